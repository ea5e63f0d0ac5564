"""Spikes that are caught, and real samples that are lost: python -m benchmarks.spikes

Runs of one to three samples are planted in the real missions' salinity, at 15 to 60% of the value.
"""

import numpy as np

from auvspde.formats.logs import LogOptions, open_log
from auvspde_service.mission.sensor import SensorValue, SpikeScreen
from benchmarks import common
from benchmarks.any_site import MISSIONS
from tests.data import DATA

EVERY, SEEDS = 150, 5


def withdrawn(rows, values):
    screen, found = SpikeScreen(), np.zeros(len(rows), bool)
    for index, (row, value) in enumerate(zip(rows, values.tolist(), strict=True)):
        point = SensorValue(index, value, row.time, row.depth)
        found[screen.forget(screen.verdict(point))] = True
        screen.take(point)
    return found


def caught(rows, values, rng):
    """For each planted sample, whether it was withdrawn."""
    planted = np.zeros(len(rows), bool)
    for first in range(rng.integers(30, EVERY), len(rows) - 5, EVERY):
        planted[first : first + rng.integers(1, 4)] = True
    spoiled = np.where(planted, values * rng.uniform(0.15, 0.6, len(rows)), values)
    return withdrawn(rows, spoiled)[planted]


with common.scratch():
    every = []
    for name, _, _, (top, bottom) in MISSIONS:
        for variable in ("salinity", "temperature"):
            log = open_log(DATA / name, LogOptions(variable=variable))
            rows = [row for row in log if top <= row.depth <= bottom]
            values = np.array([row.value for row in rows])
            line = f"{name} {variable}: {withdrawn(rows, values).mean():.2%} of its own"
            if variable == "salinity":
                rngs = map(np.random.default_rng, range(SEEDS))
                every.append(np.concatenate([caught(rows, values, rng) for rng in rngs]))
                line += f", {every[-1].mean():.1%} of {len(every[-1])} planted"
            print(line, flush=True)
    print(f"in all, {np.concatenate(every).mean():.1%} of the planted samples")
