import json
from pathlib import Path

import numpy as np
import pytest

from auvspde import load_emulator
from auvspde.formats.log_extent import log_extent
from auvspde.formats.logs import Reading
from auvspde_service.commands.app import run as main
from tests.data import ROOT

YOYO = ROOT / "replay_logs" / "yoyo.csv"
BARE = ROOT / "tests" / "fixtures" / "v3" / "bare.toml"
COARSE = "--cell-metres", 150, "--levels", 3
TRIANGLE = {"type": "Polygon", "coordinates": [[[2, 64], [2.02, 64], [2, 64.01], [2, 64]]]}


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """The command's own entry point, without the seconds that a new process takes."""
    monkeypatch.chdir(tmp_path)
    Path("area.json").write_text(json.dumps(TRIANGLE))

    def call(*arguments, ok=True):
        monkeypatch.setattr("sys.argv", ["auvspde", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        said = capsys.readouterr()
        assert bool(ended.value.code) != ok, said.err
        assert ok or len(said.err.splitlines()) == 1, said.err
        return said

    return call


def test_a_polygon_gives_an_emulator_to_inspect_and_to_simulate(cli):
    said = cli("prepare", "--area", "area.json", "--max-depth", 20, *COARSE, "-o", "a.emu")
    assert "cells of 150 m" in said.err
    site = load_emulator("a.emu").site
    assert (site.units, site.valid_range, site.depths[-1]) == ("psu", (0, 45), 20)
    assert site.water[0, 0] and not site.water[-1, -1]
    facts = json.loads(cli("inspect", "a.emu", "--json", "--plot").out)
    assert facts["mean_range"] is facts["prior_sd_range"] is facts["nugget"] is None
    cli("simulate", "a.emu", "-o", "m.csv", "--steps", 3)
    replay = "replay", "m.csv", "--emulator", "a.emu", "--truth", "m.truth.npz", "--json"
    result = json.loads(cli(*replay).out)
    assert result["accepted"] == result["read"]
    assert result["truth_scores"]["rmse"] < result["truth_scores"]["prior_rmse"] < 10
    assert "no mean" in cli("prepare", "a.emu", "--mean", "f.nc", "-o", "b.emu", ok=False).err


@pytest.mark.parametrize(
    ("header", "flags", "labels"),
    [
        ("temperature", ["--variable", "temperature"], ("temperature", "degC")),
        ("temp", ["--column", "value=temp"], ("temp", "degC")),
        ("oxygen (umol/kg)", ["--variable", "oxygen"], ("oxygen", "umol/kg")),
        ("cdom", ["--column", "value=cdom"], ("cdom", "")),
        ("cdom", ["--variable", "cdom", "--units", "ppb"], ("cdom", "ppb")),
    ],
)
def test_only_salinity_is_in_psu(cli, header, flags, labels):
    Path("log.csv").write_text(YOYO.read_text().replace("value", header))
    cli("prepare", "--area", "log.csv", *flags, *COARSE, "-o", "a.emu")
    site = load_emulator("a.emu").site
    valid_range = (-3, 45) if labels[1] == "degC" else None
    assert (site.variable, site.units, site.valid_range) == (*labels, valid_range)


def test_wild_rows_change_nothing(cli):
    rows = [line.split(",") for line in YOYO.read_text().splitlines()]
    rows[50][1:3], rows[60][1], rows[70][3], rows[80][0] = ["0", "0"], "55.0", "900", "1900000000"
    Path("wild.csv").write_text("".join(",".join(row) + "\n" for row in rows))
    clean = cli("prepare", "--area", YOYO, *COARSE, "-o", "a.emu")
    wild = cli("prepare", "--area", "wild.csv", *COARSE, "-o", "b.emu")
    assert wild.out.partition("checksum")[0] == clean.out.partition("checksum")[0]
    assert (clean.err.count("left out"), wild.err.count("left out 1 of")) == (0, 3)


def test_a_short_trip_after_a_long_wait_is_not_wild():
    north = np.append(np.zeros(2000), np.linspace(0, 5000, 100))
    extent = log_extent(
        Reading(1, "", time=at, x=0, y=y, depth=y / 50) for at, y in enumerate(north)
    )
    assert (extent.remarks, extent.max_depth) == ((), 100)
    assert extent.area.diagonal > 5000


def test_a_log_alone_is_replayed_and_its_emulator_kept(cli):
    said = cli("replay", YOYO, *COARSE, "--horizon", 200, "--state", "s", "--json")
    result = json.loads(said.out)
    assert result["accepted"] == result["read"]
    assert result["sensor_sd_estimate"] is None
    assert load_emulator("s/area.emu").site.step_seconds == 400
    assert "--emulator s/area.emu" in cli("replay", "s", ok=False).err
    assert "--emulator s/area.emu" in cli("replay", YOYO, "--state", "s", ok=False).err


def test_scores_follow_the_units_in_a_log_with_metres_and_no_depth(cli):
    table = np.loadtxt(ROOT / "replay_logs" / "short.csv", delimiter=",", skiprows=1)
    scores = []
    for factor in (1, 1e-4):
        rows = table * [1, 1, 1, factor] + [0, 5e5, 7e6, 0]
        np.savetxt("log.csv", rows, "%.15g", ",", header="time,x,y,dye", comments="")
        said = cli("replay", "log.csv", "--variable", "dye", "--cell-metres", 150, "--json")
        result = json.loads(said.out)
        assert "one layer" in said.err and result["accepted"] == len(table)
        scores.append(result["scores"]["crps"] / factor)
    assert scores[1] == pytest.approx(scores[0], rel=1e-4)


@pytest.mark.parametrize(("command", "output"), [("report", "a.html"), ("export", "a.nc")])
def test_a_log_alone_is_mapped(cli, command, output):
    said = cli(command, YOYO, *COARSE, "--step-seconds", 3600, "-o", output)
    assert "no ocean model" in said.err and Path(output).stat().st_size


MODEL = '[model]\nkind = "separable"\ncorrelation = 0.9\nspace = { range = 200.0, sd = 1.0 }\n'


@pytest.mark.parametrize("has_mean", [False, True])
@pytest.mark.parametrize("has_scale", [False, True])
def test_a_description_may_leave_out_its_mean_and_its_model(cli, has_mean, has_scale):
    start = "mean = [9, 8, 6]\n" * has_mean + "nugget = 0.1\n" * has_scale
    Path("d.toml").write_text(start + BARE.read_text() + MODEL * has_scale)
    assert "psu" not in cli("prepare", "d.toml", "-o", "a.emu").out
    emulator = load_emulator("a.emu")
    assert (emulator.has_mean, emulator.has_scale) == (has_mean, has_scale)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["fit", YOYO], "auvspde report"),
        (["prepare", YOYO], "prepare --area"),
        (["prepare", "area.json"], "prepare --area"),
        (["serve", YOYO], "prepare --area"),
        (["inspect", YOYO, "--plot"], "auvspde report"),
        (["prepare", "--area", "area.json", "-o", "a"], "--max-depth"),
        (["prepare", "--area", "area.json", "--max-gap", 0, "-o", "a"], "--max-gap"),
        (["prepare", "--area", "area.json", "-o", "area.json"], "would destroy"),
        (["prepare", "--area", YOYO, "--nugget", 1, "-o", "a"], "--nugget"),
        (["prepare", "--area", YOYO, "--step-seconds", 0, "-o", "a"], "--step-seconds"),
        (["prepare", "--area", "cells.csv", "-o", "a"], "cells"),
        (["prepare", BARE, "--levels", 3, "-o", "a"], "--levels"),
        (["prepare", BARE, "--no-bias", "-o", "a"], "bias"),
        (["prepare", "nugget.toml", "-o", "a"], "nugget has units"),
        (["replay", YOYO, "--requests", "ipc://unused"], "--requests"),
        (["replay", YOYO, "--emulator", "a.emu", "--cell-metres", 9], "--cell-metres"),
    ],
)
def test_what_cannot_work_says_why(cli, arguments, cause):
    Path("cells.csv").write_text("step,ix,iy,value\n0,1,1,30\n")
    Path("nugget.toml").write_text("nugget = 0.1\n" + BARE.read_text())
    assert cause in cli(*arguments, ok=False).err
