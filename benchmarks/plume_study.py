"""Models and options on a simulated plume that none of them made: python -m benchmarks.plume_study

As in the paper, one day gives nine training segments, and 72 segments of other days test them.
"""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from auvspde.fitting import FitSettings, evaluate, fit_emulator, read_ocean
from auvspde.fitting.emulate import cut_segments
from auvspde.simulation import random_path
from benchmarks.common import timed
from examples.simulated_ocean import write_plume

VARIANTS = {
    "nstat-ad": {},
    "nstat-sep": {"model": "nstat-sep"},
    "stat-ad": {"model": "stat-ad"},
    "each segment's mean": {"mean": "segment"},
    "the paper's likelihood": {"stride": 1, "penalty": 0},
    "the paper's likelihood, nstat-sep": {"stride": 1, "penalty": 0, "model": "nstat-sep"},
    "5 x 5 splines": {"splines": 5},
    "5 x 5 splines, every cell": {"splines": 5, "stride": 1},
    "buffer 10": {"buffer": 10},
}
PATHS = 25

threadpool_limits(1)
with tempfile.TemporaryDirectory() as folder:
    write_plume(Path(folder, "train.nc"), 50, 45, 144, seed=1)
    write_plume(Path(folder, "test.nc"), 50, 45, 72 * 15, seed=2)
    train = read_ocean([Path(folder, "train.nc")], "salinity")
    segments = cut_segments(read_ocean([Path(folder, "test.nc")], "salinity").values, 10, gap=5)
reference = None
for name, options in VARIANTS.items():
    began = time.perf_counter()
    emulator = fit_emulator(train, FitSettings(gap=5, **options))
    seconds, rng = time.perf_counter() - began, np.random.default_rng(0)
    tracks = [random_path(emulator.site, 6000, rng) for _ in range(200)]
    found = evaluate(emulator, segments, tracks[:PATHS])
    by_segment = found.posterior.mean(axis=1)
    if reference is None:
        reference, peak = (
            by_segment,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        )
        print(f"peak {peak:.2f} GB; prior mean: {found.prior.mean(axis=(0, 1)).round(3)}")
        whole = timed(evaluate, emulator, segments, tracks)
        print(f"{len(segments)} segments x {len(tracks)} paths: {whole:.0f} s")
    change = (by_segment - reference)[:, 0]
    print(
        f"{name}: RMSE, CRPS, coverage {by_segment.mean(axis=0).round(3)}; RMSE less nstat-ad's "
        f"{change.mean():+.3f} ± {change.std(ddof=1) / len(change) ** 0.5:.3f}; "
        f"fit and prepare {seconds:.0f} s; "
        f"converged {emulator.provenance['fit']['converged']}, "
        f"stride {emulator.provenance['settings']['stride']}",
        flush=True,
    )
