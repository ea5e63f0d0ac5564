"""Fits to a plume that none of the models made: python -m benchmarks.plume_study [NX NY [SEED …]]

For each seed, one simulated day is fitted, and the next six test the fit: in missions of ten steps
from step 0, and in the ten steps that follow a day of flying.
"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from auvspde.fitting import (
    FitSettings,
    Selection,
    evaluate,
    fit_emulator,
    read_ocean,
)
from auvspde.fitting.segments import cut_segments
from auvspde.posterior.prior import Prior
from auvspde.simulation import random_path
from examples.simulated_ocean import STEP_SECONDS, STEPS_A_DAY, write_plume

# The defaults were chosen on seeds 0 to 4.
SEEDS = 101, 102, 103
VARIANTS = {
    "default": {},
    "nstat-sep": {"model": "nstat-sep"},
    "nstat-sep, constant": {"model": "nstat-sep", "splines": 1},
}
WINDOW, LAST_STEP = 10, 288
# From step 0 and after a day, on small grids and on large ones.
PATHS = {True: (12, 2), False: (6, 1)}


def first_day_and_rest(nx, ny, seed, days=7, depths=None):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plume.nc")
        write_plume(path, nx, ny, days * STEPS_A_DAY, seed, depths)
        field = read_ocean([path], "salinity", Selection(levels=depths))
    return replace(field, values=field.values[:STEPS_A_DAY]), field.values[STEPS_A_DAY:]


def timed_fit(field, **options):
    """The emulator, and the processor time of fitting and preparing it."""
    began = time.process_time()
    return fit_emulator(field, FitSettings(**options)), time.process_time() - began


def paired(differences):
    error = differences.std(ddof=1) / len(differences) ** 0.5
    return f"{differences.mean():+.3f} ± {error:.3f}"


def path_counts(emulator):
    return PATHS[bool(emulator.site.water.size < 1000)]


def from_step_0(emulator, held_out):
    rng, count = np.random.default_rng(0), path_counts(emulator)[0]
    tracks = [random_path(emulator.site, WINDOW * STEP_SECONDS, rng) for _ in range(count)]
    return evaluate(emulator, cut_segments(held_out, WINDOW), tracks)


def deviations(emulator, train):
    """The least and the greatest, over all steps, of the median prior deviation over the data's."""
    prior = Prior(emulator)
    medians = [np.median(prior.variance(step)) ** 0.5 for step in range(LAST_STEP + 1)]
    return (np.array([min(medians), max(medians)]) / np.median(train.values.std(axis=0))).round(3)


def after_a_day(emulator, held_out):
    segments, rng = cut_segments(held_out, WINDOW, lead=STEPS_A_DAY), np.random.default_rng(0)
    duration = segments.shape[1] * STEP_SECONDS
    tracks = [random_path(emulator.site, duration, rng) for _ in range(path_counts(emulator)[1])]
    return evaluate(emulator, segments, tracks, after=STEPS_A_DAY).posterior.mean(axis=(0, 1))


def study(nx, ny, seed):
    train, held_out = first_day_and_rest(nx, ny, seed)
    found = {}
    for name, options in VARIANTS.items():
        emulator, seconds = timed_fit(train, **options)
        scores, facts = from_step_0(emulator, held_out), emulator.provenance
        found[name] = scores.posterior.mean(axis=1)
        print(
            f"seed {seed}, {name}: RMSE, CRPS, coverage {found[name].mean(axis=0).round(3)}; "
            f"RMSE less the default's {paired((found[name] - found['default'])[:, 0])}; "
            f"deviation {deviations(emulator, train)}; {seconds:.0f} s; "
            f"converged {facts['fit']['converged']}, stride {facts['settings']['stride']}, "
            f"lag {emulator.tail and emulator.tail.lag}",
            flush=True,
        )
        if name == "default":
            print(f"  the prior mean {scores.prior.mean(axis=(0, 1)).round(3)}")
            print(f"  after a day {after_a_day(emulator, held_out).round(3)}", flush=True)
    return found


if __name__ == "__main__":
    threadpool_limits(1)
    numbers = [*map(int, sys.argv[1:])] or [50, 45]
    for each in numbers[2:] or SEEDS:
        study(*numbers[:2], each)
