"""`replay`, `report` and `inspect` tell one story of a mission."""

from dataclasses import replace

import numpy as np
import pytest

from auvspde import load_emulator, save_emulator
from auvspde_service.replay.recording import StateRecording
from auvspde_service.report.accuracy import score
from auvspde_service.report.history import read_histories
from tests.daemons import run_json
from tests.models import make_emulator

# Not a multiple of the step.
START = 1_800_000_037


def readings(count):
    rng = np.random.default_rng(0)
    return [
        {"id": str(n), "time": START + 7 * n, "cell": [3 + n // 5 % 4, 3], "value": value}
        for n, value in enumerate((20 + rng.uniform(-1, 1, count)).tolist())
    ]


def test_a_second_variable_is_calibrated_as_it_is_alone(small_emu, tmp_path):
    salt = make_emulator()
    heat = replace(salt, site=replace(salt.site, variable="temperature", units="degC"))
    save_emulator(heat, tmp_path / "heat.emu")
    rows = (
        f"{each['time']},{each['cell'][0]},3,{each['value']},{60 - 2 * each['value']}"
        for each in readings(150)
    )
    (log := tmp_path / "log.csv").write_text("\n".join(["time,ix,iy,salinity,temperature", *rows]))
    alone = run_json("replay", log, "--emulator", tmp_path / "heat.emu")
    both = run_json("replay", log, "--emulator", small_emu, "--emulator", tmp_path / "heat.emu")
    second = both["variables"]["temperature"]
    assert second["variance_scale"] == pytest.approx(alone["variance_scale"], rel=1e-9)
    assert second["scores"] == pytest.approx(alone["scores"], rel=1e-9)


def test_withdrawn_and_recovered_samples_count_alike_everywhere(serve, small_emu):
    sent = readings(60)
    sent[30]["value"] += 15
    for after_gap in sent[45:]:
        after_gap["time"] += 600
    daemon = serve()
    with daemon.client() as client:
        client.observe(sent)
        client.withdraw(["57", "58"])
        assert (client.status()["accepted"], client.status()["withdrawn"]) == (60, 3)
    daemon.stop()

    facts = run_json("inspect", daemon.state)
    assert (facts["measurements"], facts["withdrawals"], facts["rejections"]) == (60, 1, {})
    replayed = run_json("replay", daemon.state, "--emulator", small_emu, "--horizon", 30)
    assert (replayed["accepted"], replayed["withdrawn"], replayed["rejected"]) == (60, 3, {})
    assert replayed["scores"]["samples"] == 57
    emulators = [load_emulator(small_emu)]
    (history,) = read_histories(StateRecording(daemon.state, emulators), emulators)
    assert score(history, 30).scores == pytest.approx(replayed["scores"], rel=1e-9)
