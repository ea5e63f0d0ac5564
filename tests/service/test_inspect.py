import numpy as np
import pytest
from matplotlib.image import imread

from auvspde import load_emulator
from tests.daemons import run, run_json
from tests.oceans import roms


def test_a_state_folder_is_described_and_not_taken_for_a_log(serve, small_emu):
    daemon = serve()
    with daemon.client() as client:
        client.observe([{"cell": [x, 0], "step": 1, "value": 20.0} for x in range(3)])
    facts = run_json("inspect", daemon.state)
    assert (facts["measurements"], facts["rejections"], facts["step"]) == (2, {"on_land": 1}, 1)
    assert load_emulator(small_emu).checksum[:16] == facts["emulator_checksum_starts"]


def test_an_ocean_file_is_listed_read_as_fit_would_and_drawn(tmp_path):
    roms().to_netcdf(path := tmp_path / "fjord.nc")
    facts = run_json("inspect", path, "--levels", "3,8", "--currents", path, "--plot", cwd=tmp_path)
    assert facts["variables"]["salt"] == "ocean_time 4 × s_rho 12 × eta_rho 5 × xi_rho 6"
    assert (facts["water_cells"], facts["value_span"]) == ([25, 25], pytest.approx([23, 28]))
    assert facts["speed_span"] == pytest.approx([np.hypot(0.2, 0.1)] * 2)
    assert "mask_rho" in facts["land"] and facts["times"].startswith("4 times, 3600 s apart")
    assert imread(tmp_path / "fjord.png")[..., :3].std() > 0.1


def test_what_only_a_fit_refuses_is_shown_and_what_cannot_be_read_is_still_listed(tmp_path):
    dataset = roms().isel(ocean_time=[0, 1, 3])
    dataset.ocean_time.attrs["units"] = "hours"
    dataset.to_netcdf(path := tmp_path / "bare.nc")
    refused = run("inspect", path, ok=False)
    assert "--epoch" in refused.stderr and "mask_rho" in refused.stdout
    shown = run("inspect", path, "--epoch", "2025-03-01")
    assert "from 2025-03-01T00:00:00" in shown.stdout and "uneven time steps" in shown.stderr


def test_a_log_that_gives_no_sample_is_an_error(tmp_path):
    (path := tmp_path / "log.csv").write_text("time,lat,lon,psal,psal_qc\n1767225600,60,5,30,4\n")
    refused = run("inspect", path, ok=False)
    assert "gives no sample" in refused.stderr and "--keep-flagged" in refused.stderr
    assert "psal_qc" in refused.stdout
