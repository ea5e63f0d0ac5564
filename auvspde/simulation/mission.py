"""A simulated truth, and what a vehicle would measure in it."""

from dataclasses import dataclass

import numpy as np

from auvspde.emulator.emulator import Emulator
from auvspde.emulator.site import Site
from auvspde.errors import InputError
from auvspde.simulation.paths import SPEED_METRES_PER_SECOND, Track, random_path, yoyo
from auvspde.types import Floats, Ints

MAX_TRUTH_VALUES = 100_000_000
MAX_SAMPLES = 5_000_000
# Water with no scale is given a standard deviation of 1, if its valid range spans this many.
_RANGE_DEVIATIONS = 40


@dataclass(frozen=True, eq=False)
class SimulatedMission:
    """`truth` is a map for each step. Sample i is `values[i]`, in `cells[i]` at `seconds[i]`.

    With levels, it is `depths[i]` metres deep.
    """

    truth: Floats
    seconds: Floats
    steps: Ints
    cells: Ints
    values: Floats
    depths: Floats | None = None


def simulate_truth(
    emulator: Emulator, steps: int, rng: np.random.Generator, roughness: float = 1.0
) -> Floats:
    """Returns an ocean, `[steps, ny, nx]` or `[steps, nz, ny, nx]`; nugget and bias included.

    Its deviations from the mean are `roughness` times the emulator's. With no mean, it lies about
    the middle of the valid range, or else 0.
    """
    return _as_maps(emulator.site, *_draw(emulator, steps, rng, roughness))


def _draw(
    emulator: Emulator, steps: int, rng: np.random.Generator, roughness: float
) -> tuple[Floats, Floats]:
    """The smooth field and the nugget's noise, each `[steps, levels, water cells]`."""
    site, dynamics = emulator.site, emulator.dynamics
    if not 0 < steps * site.wet.size <= MAX_TRUTH_VALUES:
        raise InputError(f"steps must be 1 to {MAX_TRUTH_VALUES // site.wet.size} on this grid")
    if not emulator.has_scale and site.valid_range:
        roughness *= min((site.valid_range[1] - site.valid_range[0]) / _RANGE_DEVIATIONS, 1)
    coefficients = rng.standard_normal((emulator.design.size, 1))
    # One independent copy of the horizontal model for each level, mixed by the root of V.
    copies = dynamics.initial.draw(site.levels, rng)
    noise_sd = roughness * np.sqrt(emulator.level_nuggets)[:, None]
    smooth, noise = np.empty((2, steps, *site.wet_levels.shape))
    for step in range(steps):
        anomaly = emulator.vertical_root @ copies[emulator.water_nodes].T
        anomaly += emulator.design.apply(step, coefficients)[..., 0]
        smooth[step] = site.level_means(step) + roughness * anomaly
        noise[step] = noise_sd * rng.standard_normal(site.wet_levels.shape)
        copies = dynamics.propagator.apply(copies + dynamics.forcing.draw(site.levels, rng))
    if not emulator.has_mean:
        # The offset stands for ignorance. As drawn, it would often leave the valid range.
        smooth += np.mean(site.valid_range or 0.0) - smooth[0][site.wet_levels].mean()
    return smooth, noise


def _as_maps(site: Site, smooth: Floats, noise: Floats) -> Floats:
    return site.to_map((smooth + noise)[:, site.wet_levels])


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
    band: tuple[float, float] | None = None,
) -> SimulatedMission:
    """Returns a flight along `track`, or a random path, through a truth drawn from `emulator`.

    The truth depends only on `seed`, `steps` (default: the window) and `roughness`. Samples come
    every `sample_seconds`, or else once on each new cell, step and level. With levels, a track
    that has no depths is flown as a yo-yo through `band`.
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
    smooth, noise = _draw(emulator, steps, rng, roughness)
    track = track or random_path(site, duration, rng, speed)
    if band is not None or (site.depths is not None and track.profile is None):
        track = yoyo(site, track, speed, band)
    seconds, cells = track.samples(site.step_seconds, sample_seconds, site.depths)
    at_steps = (seconds // site.step_seconds).astype(np.int64)
    columns = site.water_index[cells[:, 1], cells[:, 0]]
    depths, weights = None, np.ones((len(cells), 1))
    if site.depths is not None:
        depths = track.depth_at(seconds)
        weights = np.array(
            [site.depth_weights(ix, iy, z) for (ix, iy), z in zip(cells, depths, strict=True)]
        )
    # As the model has it, a sample between levels has the nugget of the nearest.
    values = np.einsum("nl,nl->n", smooth[at_steps, :, columns], weights)
    values += noise[at_steps, weights.argmax(axis=1), columns]
    values += sensor_sd * rng.standard_normal(len(cells))
    values[columns < 0] = np.nan
    return SimulatedMission(_as_maps(site, smooth, noise), seconds, at_steps, cells, values, depths)
