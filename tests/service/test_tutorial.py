import os
import re
import subprocess
import sys
from pathlib import Path

from auvspde import load_emulator
from tests.daemons import run, run_json
from tests.data import DATA, ROOT, needs_data


def test_the_tutorials_commands_run_as_written(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    script = "".join(
        re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.S)
    )
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-ec", script], cwd=tmp_path, env=os.environ | path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert re.search(r"converged +True", done.stdout) and "not held out" not in done.stderr
    prior, fitted = map(float, re.findall(r"(?:prior mean|plume\.emu) +rmse ([\d.]+)", done.stdout))
    assert fitted < prior
    assert {"plume.png", "scores.png", "mission.html"} <= {at.name for at in tmp_path.iterdir()}
    source = load_emulator(tmp_path / "plume.emu").provenance["source"]
    assert source["files"] == ["plume.nc"]


@needs_data
def test_a_roms_file_fits_on_its_own_currents_and_serves(serve, tmp_path):
    data, output = DATA / "ocean" / "norfjords_roms.nc", tmp_path / "fjord.emu"
    flags = "--variable", "salt", "--window", 6, "--model", "stat-ad", "--currents", data
    flags += "--advection", "currents", "--mean", "segment", "--covariate", "offset"
    assert run_json("fit", data, *flags, "-o", output)["converged"]
    located = load_emulator(output).site.georeference
    sample = {"lat": located.lat[1, 1], "lon": located.lon[1, 1], "step": 0, "value": 25.0}
    with serve(emulator=output).client() as client:
        before = client.field()["mean"][1, 1]
        assert client.observe([sample])["seq"] == 1
        assert abs(client.field()["mean"][1, 1] - 25) < abs(before - 25) / 2


@needs_data
def test_three_hours_of_output_are_too_little(tmp_path):
    flags = "--variable", "salinity", "--window", 3, "-o", tmp_path / "a.emu"
    assert (
        "too little data"
        in run("fit", DATA / "ocean" / "norkyst_zlevel.nc", *flags, ok=False).stderr
    )
