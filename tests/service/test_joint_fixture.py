"""A folder of two variables and another source, as release 0.3 left it. Never make it anew.

`sent.json` lists each measurement with its step and its fate. The clock was set back by a day in
step 5. At the checkpoint, in step 6, two readings from step 12 were held, and one of the other
source's was too early. The checkpoint in `v4` is of the same mission.
"""

import json
import shutil
from itertools import groupby
from types import SimpleNamespace

import pytest

from auvspde import load_emulator
from tests.data import ROOT
from tests.machine.daemon import Daemon
from tests.models import Dense

FOLDER = ROOT / "tests" / "fixtures" / "v3" / "joint"
VARIABLES = "salinity", "temperature"
EMULATORS = {name: load_emulator(FOLDER / f"{name}.emu") for name in VARIABLES}
RECORDS = json.loads((FOLDER / "sent.json").read_text())
KEPT = [record for record in RECORDS if record["fate"] == "kept"]
WAITING = [record for record in RECORDS if record["fate"] in ("held", "early")]
ACCEPTED = [record for record in RECORDS if record not in WAITING]
SETTINGS = {"sensor_sd": 0.1}
FIRST_ORIGIN = 1_700_000_000
ORIGIN = FIRST_ORIGIN - 86_400


@pytest.fixture(params=["journal", "checkpoint", "journal checkpoint", "../../v4/joint/checkpoint"])
def daemon(request, tmp_path):
    for name in request.param.split():
        shutil.copy(FOLDER / name, tmp_path)
    daemon = Daemon(tmp_path, list(EMULATORS.values()), SETTINGS)
    daemon.start()
    yield daemon
    daemon.kill()


def ask(daemon, op, **fields):
    reply = daemon.ask({"op": op, **fields})
    assert reply["ok"], reply
    return reply


def counts(daemon, variable):
    status = ask(daemon, "status", variable=variable)
    names = "accepted", "rejected", "withdrawn"
    others = status["health"]["spikes"], status["sources"]["skua"]["accepted"]
    return *(status[name] for name in names), *others


def assert_maps(daemon, records):
    for variable, emulator in EMULATORS.items():
        samples = [
            (*record["sent"]["cell"], record["step"], record["sent"]["value"])
            for record in records
            if record["sent"]["variable"] == variable
            for _ in range(record["sent"].get("count", 1))
        ]
        status = ask(daemon, "status", variable=variable)
        steps = range(status["first_step"], status["last_step"] + 1)
        dense = Dense(emulator, samples, steps, SETTINGS["sensor_sd"])
        for step in steps:
            field = ask(daemon, "field", variable=variable, step=step)
            dense.assert_matches(SimpleNamespace(**field))


def test_it_has_its_counts_its_clock_and_its_maps(daemon):
    assert counts(daemon, "salinity") == (39, 2, 2, 1, 1)
    assert counts(daemon, "temperature") == (39, 3, 1, 0, 1)
    for variable in VARIABLES:
        status = ask(daemon, "status", variable=variable)
        assert (status["start"], status["step"]) == (ORIGIN, 6)
        assert status["health"]["clock_resets"] == 1
    assert_maps(daemon, KEPT)


def test_all_that_was_accepted_is_a_duplicate(daemon):
    results = ask(daemon, "observe", measurements=[each["sent"] for each in ACCEPTED])["results"]
    assert [result["status"] for result in results] == ["duplicate"] * len(ACCEPTED)


@pytest.mark.parametrize(
    ("variable", "name", "source"),
    [("salinity", "r7", None), ("temperature", "m27", None), ("temperature", "s0", "skua")],
)
def test_a_sample_in_the_window_is_withdrawn_by_its_id(daemon, variable, name, source):
    reply = ask(daemon, "withdraw", variable=variable, ids=[name], source=source)
    assert (reply["withdrawn"], reply["unknown"]) == (1, 0)
    gone = variable, name
    left = [each for each in KEPT if (each["sent"]["variable"], each["sent"]["id"]) != gone]
    assert_maps(daemon, left)


def merged_on_shore(folder, data, start):
    """The steps and cells of the digest's samples that fit a mission which began at `start`."""
    settings = {"start": start, "behind": 6, "despike": False}
    shore = Daemon(folder, list(EMULATORS.values()), settings)
    shore.start()
    ask(shore, "tick", step=6, force=True)
    results = ask(shore, "merge", data=data, details=True)["results"]
    shore.kill()
    return [(each["step"], each["cell"]) for each in results if each["status"] == "accepted"]


def test_a_digest_has_the_vehicles_own_samples(daemon, tmp_path):
    digest = ask(daemon, "digest", bytes=10_000)
    assert (digest["full"], digest["missed"], digest["seq"]) == (True, 0, len(ACCEPTED))
    before_reset = merged_on_shore(tmp_path / "before", digest["data"], FIRST_ORIGIN)
    after_reset = merged_on_shore(tmp_path / "after", digest["data"], ORIGIN)
    own = [(each["step"], each["sent"]["cell"]) for each in KEPT if "source" not in each["sent"]]
    assert sorted(before_reset + after_reset) == sorted(own)


def track_of(source, steps):
    records = [each for each in ACCEPTED if each["sent"].get("source") == source]
    cells = [each["sent"]["cell"] for each in records if each["step"] in steps]
    return [cell for cell, _ in groupby(cells)]


def test_the_tracks_have_each_sources_cells(daemon):
    tracks = {track["source"]: track["cells"] for track in ask(daemon, "tracks")["tracks"]}
    assert tracks.keys() == {None, "skua"}
    assert tracks["skua"] == track_of("skua", range(7))
    # The times go back within step 5, which leaves the order of its cells open.
    before, during, after = (track_of(None, steps) for steps in (range(5), [5], [6]))
    assert tracks[None][: len(before)] == before
    assert tracks[None][-len(after) :] == after
    assert all(cell in tracks[None][len(before) - 1 : 1 - len(after)] for cell in during)


def test_the_held_and_the_early_are_let_in_when_the_jump_is_confirmed(daemon):
    common = {"id": "third", "cell": [1, 1], "time": ORIGIN + 740, "value": 20.0}
    reading = [common | {"variable": variable} for variable in VARIABLES]
    reply = ask(daemon, "observe", measurements=reading)
    assert [result["status"] for result in reply["results"]] == ["accepted"] * 2
    assert reply["step"] == 12
    assert counts(daemon, "salinity") == (42, 0, 2, 1, 1)
    assert counts(daemon, "temperature") == (43, 0, 1, 0, 2)
    assert_maps(daemon, [*KEPT, *WAITING, *({"sent": sent, "step": 12} for sent in reading)])
