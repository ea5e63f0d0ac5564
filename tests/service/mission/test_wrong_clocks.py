"""A simulated vehicle whose clock reboots and is set back, and whose daemon is killed."""

import math

import numpy as np
import pytest

from auvspde import load_emulator
from auvspde_service.daemon.handlers import Handlers
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol import messages
from tests.daemons import handle
from tests.stores import kill, open_store

START, STEP_SECONDS = 1_700_000_000, 60
# Five stamps confirm a set-back.
MOST_REJECTED = 4
STAMPS = {"exact": float, "whole seconds": math.floor, "float32": lambda t: float(np.float32(t))}


def flight(rng, stamp, legs):
    """Lists of `(stamp, whether the clock is right)`, with one event before each list."""
    true, error = START + 0.0, 0.0
    for leg in range(legs):
        event = rng.choice(["gap", "reboot", "set back", "future", "fix", "fix"]) if leg else None
        gap = 10 ** rng.uniform(0, 5.5)
        if event == "reboot":
            true += 30 + gap
            error = rng.uniform(20, 30) - true
        elif event == "set back":
            error = max(error - 10 ** rng.uniform(1, 5.5), -true)
        elif event == "future":
            error = rng.uniform(1e9, 2e9)
        elif event == "fix":
            true, error = true + gap * rng.integers(2), 0.0
        elif event == "gap":
            true += gap
        interval = rng.choice([0.25, 0.5, 1, 7])
        times = true + interval * np.arange(rng.integers(6, 14))
        true = times[-1] + interval
        yield [(stamp(time + error), error == 0) for time in times]


def send(store, measurement):
    request = messages.Observe(measurements=[measurement], details=True)
    return handle(Handlers(store), request)["results"][0]


def fly(emulator, folder, seed, stamp, legs=10):
    rng = np.random.default_rng(seed)
    settings = MissionSettings(start=START if seed % 2 else None)
    store, sent = open_store(folder, emulator, settings), 0
    for leg in flight(rng, stamp, legs):
        rejected = 0
        for time, is_true in leg:
            sent += 1
            measurement = {"id": str(sent), "cell": [3, 3], "time": time, "value": 20 + sent % 3}
            result = send(store, measurement)
            if rng.random() < 0.03:
                if rng.random() < 0.5:
                    store.close()
                else:
                    kill(store)
                store = open_store(folder, emulator, settings)
                again = send(store, measurement)["status"]
                assert again == {"accepted": "duplicate", "rejected": "rejected"}[result["status"]]
            rejected = rejected + 1 if result["status"] == "rejected" else 0
            assert rejected <= MOST_REJECTED
            if is_true and not rejected:
                assert result["step"] == (time - START) // STEP_SECONDS
        if is_true:
            assert store.mission.first.posterior.now == (time - START) // STEP_SECONDS
            assert store.mission.clock.origin == START
    store.close()


@pytest.mark.parametrize("stamps", STAMPS)
@pytest.mark.parametrize("seed", range(4))
def test_true_time_gives_the_true_step_whatever_came_before(small_emu, tmp_path, seed, stamps):
    fly(load_emulator(small_emu), tmp_path, seed, STAMPS[stamps])
