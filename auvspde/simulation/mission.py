"""A simulated truth, and what a vehicle would measure in it."""

from dataclasses import dataclass

import numpy as np

from auvspde.emulator.emulator import Emulator
from auvspde.errors import InputError
from auvspde.posterior.prior import Prior
from auvspde.simulation.paths import SPEED_METRES_PER_SECOND, Track, random_path
from auvspde.types import Floats, Ints

MAX_TRUTH_VALUES = 100_000_000
MAX_SAMPLES = 5_000_000


@dataclass(frozen=True, eq=False)
class SimulatedMission:
    """`truth` is `[steps, ny, nx]`. Sample i is `values[i]`, in `cells[i]` at `seconds[i]`."""

    truth: Floats
    seconds: Floats
    steps: Ints
    cells: Ints
    values: Floats


def simulate_truth(
    emulator: Emulator, steps: int, rng: np.random.Generator, roughness: float = 1.0
) -> Floats:
    """`[steps, ny, nx]`, nugget included, with deviations `roughness` times the emulator's."""
    site, prior = emulator.site, Prior(emulator)
    if not 0 < steps * site.water.size <= MAX_TRUTH_VALUES:
        raise InputError(f"steps must be 1 to {MAX_TRUTH_VALUES // site.water.size} on this grid")
    state, maps = prior.draw(0, 1, rng), []
    for step in range(steps):
        anomaly = prior.read(step, state)[:, 0]
        anomaly = anomaly + np.sqrt(emulator.nugget) * rng.standard_normal(len(anomaly))
        maps.append(site.to_map(site.mean_at(step) + roughness * anomaly))
        state = prior.simulate_step(state, rng)
    return np.array(maps)


def simulate_mission(
    emulator: Emulator,
    seed: int,
    *,
    steps: int | None = None,
    speed: float = SPEED_METRES_PER_SECOND,
    sample_seconds: float | None = None,
    sensor_sd: float = 0.0,
    roughness: float = 1.0,
    track: Track | None = None,
) -> SimulatedMission:
    """Fly `track`, or a random path, through a truth drawn from `emulator`.

    The truth depends only on `seed`, `steps` (default: the window) and `roughness`. Samples come
    every `sample_seconds`, or else once on each new cell and each new step.
    """
    site, rng = emulator.site, np.random.default_rng(seed)
    steps = site.window if steps is None else steps
    duration = steps * site.step_seconds
    if not (sensor_sd >= 0 and roughness >= 0 and (sample_seconds is None or sample_seconds > 0)):
        raise InputError("sensor_sd and roughness must be 0 or more, and sample_seconds positive")
    if (
        duration * max(speed / min(site.spacing), 1 / (sample_seconds or duration or 1))
        > MAX_SAMPLES
    ):
        raise InputError(f"the mission would have more than {MAX_SAMPLES:,} samples")
    truth = simulate_truth(emulator, steps, rng, roughness)
    track = track or random_path(site, duration, rng, speed)
    seconds, cells = track.samples(site.step_seconds, sample_seconds)
    at_steps = (seconds // site.step_seconds).astype(np.int64)
    values = truth[at_steps, cells[:, 1], cells[:, 0]] + sensor_sd * rng.standard_normal(len(cells))
    return SimulatedMission(truth, seconds, at_steps, cells, values)
