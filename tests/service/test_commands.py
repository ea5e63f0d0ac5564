import subprocess
import sys
from dataclasses import replace

import pytest

from auvspde import InputError, save_emulator
from auvspde_service.vehicle import SimulatedVehicle
from tests.daemons import run, run_json
from tests.models import make_emulator

HEAVY = ("xarray", "netCDF4", "pandas", "matplotlib", "cmocean", "imcpy", "pyproj")


def without(*modules):
    """The command, on a machine where `modules` are not installed."""
    hide = f"import sys; sys.modules.update(dict.fromkeys({modules!r}))"
    return [sys.executable, "-c", f"{hide}; from auvspde_service.cli import main; main()"]


def test_the_adaptive_demo_beats_the_prior_and_draws_its_picture(tmp_path):
    result = run_json("demo", "--adaptive", cwd=tmp_path)
    assert result["truth_scores"]["rmse"] < result["truth_scores"]["prior_rmse"]
    assert 66 <= result["accepted"] <= 104  # 3 km in cells of 32 to 45 m, and 10 steps
    assert result["publications_heard"].keys() == {"posterior", "forecast", "status"}
    assert (tmp_path / result["picture"]).read_bytes().startswith(b"\x89PNG")


def test_without_extras_the_demo_runs_and_says_how_to_get_the_picture(tmp_path):
    done = subprocess.run([*without(*HEAVY), "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "prior_rmse" in done.stdout, done.stderr
    assert "pip install '.[plot]'" in done.stderr


def test_the_daemon_loads_no_extra_and_the_library_no_service():
    def loaded(*modules):
        code = f"import sys, {', '.join(modules)}; print(*sys.modules)"
        return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())

    assert not loaded("auvspde_service.cli", "auvspde_service.daemon.loop") & set(HEAVY)
    assert not loaded("auvspde", "auvspde.simulation") & {"zmq", "auvspde_service"}


def test_inspect_describes_an_emulator_and_keeps_its_text_as_text(tmp_path):
    emulator = make_emulator()
    site = replace(emulator.site, variable="[red]salt\x1b[2J")
    save_emulator(replace(emulator, site=site), tmp_path / "site")
    facts = run_json("inspect", tmp_path / "site")
    assert (facts["cells"], facts["water_cells"], facts["nugget"]) == ([8, 6], 46, 0.02)
    assert "[red]salt\\x1b[2J" in run("inspect", tmp_path / "site").stdout


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("serve", "emulator"),
        ("serve missing.emu", "missing.emu: No such file"),
        ("serve a.emu --engine kalman", "kalman"),
        ("inspect junk.emu", "not an auvspde emulator"),
        ("prepare --precision Q.npz -o a.emu", "--site"),
        ("prepare junk.emu -o nowhere/a.emu", "folder is missing"),
        ("replay log.csv", "--emulator"),
        ("status --requests nonsense", "tcp://HOST:PORT"),
        ("report log.csv --emulator a.emu -o a.html --threshold nan", "finite"),
        ("fly", "No such command"),
    ],
)
def test_wrong_input_gives_one_line_that_names_the_cause(arguments, cause, tmp_path):
    (tmp_path / "junk.emu").write_text("junk")
    assert cause in run(*arguments.split(), ok=False, cwd=tmp_path).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["junk.emu"]


def test_the_simulated_vehicle_neither_jumps_nor_crosses_land(serve):
    site = make_emulator().site
    with serve().client() as client:
        vehicle = SimulatedVehicle(client, site, site.mean, (1, 1))
        for cell in ((2, 1), (2, 2), (1, 3)):
            with pytest.raises(InputError, match="not one move"):
                vehicle.move_to(cell)
        vehicle.move_to((0, 2))
        assert vehicle.seconds == pytest.approx(200**0.5 / 0.5)
        assert client.status()["accepted"] == 2
