"""Two variables through the commands, and the live page."""

import json
import re
import shutil
import subprocess
import urllib.request
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from auvspde import load_emulator, save_emulator
from auvspde_service.replay.recording import StateRecording
from auvspde_service.report.history import read_histories
from auvspde_service.report.maps import recent_track
from tests.daemons import COMMAND, Daemon, run, run_json
from tests.models import make_emulator

T = 1_800_000_000
pytestmark = pytest.mark.xdist_group("variables")


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    """A folder with a log and two emulators, the flags for those, and a daemon that has the log."""
    folder, salt = tmp_path_factory.mktemp("variables"), make_emulator(depths=(0.0, 2.0, 5.0))
    heat = replace(salt, site=replace(salt.site, variable="temperature", units="degC"))
    for emulator, name in ((salt, "salt.emu"), (heat, "heat.emu")):
        save_emulator(emulator, folder / name)
    rows = [
        f"{T + 9 * at},{3 + at // 7 % 5},3,{abs(0.4 * at % 8 - 4):.1f},"
        f"{20 + np.sin(at / 9):.3f},{18 + np.cos(at / 7):.3f}"
        for at in range(120)
    ]
    (folder / "log.csv").write_text("\n".join(["time,ix,iy,depth,salinity,temperature", *rows]))
    flags = "--emulator", folder / "salt.emu", "--emulator", folder / "heat.emu"
    with Daemon(folder / "salt.emu", folder / "state", folder / "heat.emu") as daemon:
        result = run_json("replay", folder / "log.csv", *flags, "--requests", daemon.requests)
        assert [at["accepted"] for at in result["variables"].values()] == [120, 120]
        yield folder, flags, daemon


def browse(address, profile):
    if not shutil.which("chromium"):
        pytest.skip("chromium is not installed, so the page's script was not run")
    flags = "--headless", "--no-sandbox", f"--user-data-dir={profile}", "--virtual-time-budget=1500"
    # The page needs no name, so the browser may look none up.
    flags += ("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server")
    command = "chromium", *flags, "--dump-dom", address
    return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout


def test_one_export_has_both_as_the_daemon_has_them(flown):
    folder, flags, daemon = flown
    for source in ("log.csv", "state"):
        run("export", folder / source, *flags, "-o", folder / f"{source}.nc")
        with xr.open_dataset(folder / f"{source}.nc") as maps, daemon.client() as client:
            for name, ending in (("salinity", ""), ("temperature", "_temperature")):
                field = client.request("field", variable=name)
                found = maps[f"mean{ending}"].values[maps["step"].values == field["step"]][0]
                np.testing.assert_allclose(found, field["mean"], atol=1e-6)
                assert maps[f"obs_value{ending}"].size == 120


def test_one_page_has_both(flown, tmp_path):
    folder, flags, _ = flown
    run("report", folder / "state", *flags, "-o", folder / "page.html")
    page = browse((folder / "page.html").as_uri(), tmp_path)
    assert page.count('<h1 class="variable">') == page.count("the whole survey</output>") == 2


def test_an_export_and_a_page_keep_the_vehicles_apart(serve, small_emu, tmp_path):
    sent = [
        {"cell": [3 + at, 3 + bool(source)], "step": 0, "value": 20.0 + at, "source": source}
        for at in range(3)
        for source in (None, "=bæ")
    ]
    daemon = serve()
    with daemon.client() as client:
        client.observe(sent)
    run("export", daemon.state, "--emulator", small_emu, "-o", tmp_path / "maps.nc")
    with xr.open_dataset(tmp_path / "maps.nc") as maps:
        assert maps["obs_source"].values.tolist() == ["", "=bæ"] * 3
    emulator = load_emulator(small_emu)
    (history,) = read_histories(StateRecording(daemon.state, [emulator]), [emulator])
    assert re.findall("[ML]", recent_track(history, 0)) == list("MLLMLL")


def test_a_log_alone_gives_both_variables(tmp_path):
    rows = [f"{T + 9 * at},{7 * at},{at % 9 * 9},{30 + at % 7},{8 - at % 5}" for at in range(40)]
    (log := tmp_path / "log.csv").write_text("\n".join(["time,x,y,psal,temp", *rows]))
    flags = "--variable", "salinity", "--variable", "temperature", "--cell-metres", 40
    result = run_json("replay", log, *flags, "--state", state := tmp_path / "state")
    assert [at["accepted"] for at in result["variables"].values()] == [40, 40]
    hint = run("export", state, "-o", tmp_path / "maps.nc", ok=False).stderr
    run("export", state, "-o", tmp_path / "maps.nc", *hint.partition(": give ")[2].split())
    with xr.open_dataset(tmp_path / "maps.nc") as maps:
        assert 4 < maps["mean_temperature"].mean() < 8 and 30 < maps["mean"].mean() < 36
        assert maps["mean_temperature"].units == "degC"


def test_the_last_variable_counts_where_only_one_can(flown, tmp_path):
    log, flags = flown[0] / "log.csv", ("--variable", "salinity", "--variable", "temperature")
    assert run_json("replay", log, *flown[1][2:], *flags)["accepted"] == 120
    (log := tmp_path / "log.csv").write_text("step,x,y,psal,temp\n0,0,0,30,8\n0,90,90,31,9\n")
    run("prepare", "--area", log, "--cell-metres", 30, *flags, "-o", tmp_path / "a.emu")
    assert load_emulator(tmp_path / "a.emu").site.variable == "temperature"


def test_one_column_is_not_read_as_two_variables(flown, tmp_path):
    (tmp_path / "log.csv").write_text("step,ix,iy,depth,value\n0,3,3,1,20\n")
    assert "one column" in run("replay", tmp_path / "log.csv", *flown[1], ok=False).stderr


def test_the_live_page_shows_the_mission_and_says_when_the_daemon_is_away(flown, tmp_path):
    daemon, name = flown[2], "<img src=x>$_"
    with daemon.client() as client:
        step = client.status()["step"]
        client.observe([{"cell": [6, 4], "step": step, "depth": 0, "value": 20, "source": name}])
    command = *COMMAND, "watch", "--requests", daemon.requests, "--port", "0"
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            address = process.stdout.readline().strip()
            fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
            asked = "variable=temperature", "level=1", ""
            assert len({json.load(fetch(f"{address}state?{at}"))["maps"] for at in asked}) == 3
            page = browse(address, tmp_path)
            assert "121 samples" in page and "<option>temperature" in page and "data:image" in page
            assert "&lt;img src=x&gt;$_: " in page and "<img src=" not in page
            daemon.kill()
            assert f"{daemon.requests} does not answer. What" in browse(address, tmp_path)
        finally:
            process.kill()
