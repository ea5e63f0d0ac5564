"""One fit with levels against one fit a layer: python -m benchmarks.levels_study [NX NY [SEED …]]

Both are fitted to six depths of one day of the simulated, stratified plume, and tested by yo-yos
through the next three. The plume is simulated every half metre, and sampled wherever the vehicle
is. The levels take every sample, and each layer those in its band of depths.
"""

import math
import sys
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from auvspde.emulator.prepare import renew
from auvspde.fitting.segments import cut_segments
from auvspde.linalg.kriging import Kriging
from auvspde.posterior.observations import Rows
from auvspde.posterior.prior import Prior
from auvspde.scoring import coverage, crps, rmse
from auvspde.simulation import random_path, yoyo
from benchmarks.plume_study import SEEDS, WINDOW, first_day_and_rest, paired, timed_fit
from examples.simulated_ocean import STEP_SECONDS

SIMULATED = np.arange(13) / 2
FITTED = [0, 2, 4, 6, 9, 12]
PATHS, SAMPLE_SECONDS = 8, 1.0
# How far from its own depth a layer takes samples, if no other layer is nearer.
REACHES = {"nearest layer": math.inf, "within 0.25 m": 0.25}


def elsewhere(truth):
    """Water that the fit's mean is wrong for: fresher near the surface, the plume further east."""
    columns = np.arange(nx := truth.shape[-1]) - round(nx / 8)
    return truth[..., columns.clip(0)] - 2 * np.exp(-SIMULATED / 3)[:, None, None]


def sampled(site, track, truth):
    """Each sample's step, ix, iy, depth and weights, and `[missions, samples]` values."""
    seconds, cells = track.samples(STEP_SECONDS, SAMPLE_SECONDS)
    steps, (ix, iy), depths = (
        (seconds // STEP_SECONDS).astype(int),
        cells.T,
        track.depth_at(seconds),
    )
    weights = np.array([site.depth_weights(*at) for at in zip(ix, iy, depths, strict=True)])
    place = np.interp(depths, SIMULATED, np.arange(len(SIMULATED))).round(9)
    above, below = (truth[:, steps, at(place).astype(int), iy, ix] for at in (np.floor, np.ceil))
    return steps, ix, iy, depths, weights, above + place % 1 * (below - above)


def mapped(emulator, steps, ix, iy, weights, values):
    """`[missions, steps, levels, ny, nx]` means, and their variances, as the daemon has them."""
    site = emulator.site
    cells = site.water_index[iy, ix]
    keys, which = np.unique([steps, cells, weights.argmax(axis=1)], axis=1, return_inverse=True)
    average = (which.ravel() == np.arange(keys.shape[1])[:, None]) / np.bincount(which.ravel())[
        :, None
    ]
    anomalies = values - (weights * site.level_means(0)[:, cells].T).sum(axis=1)
    rows = Rows(keys[0], keys[1], average @ weights)
    cross = Prior(emulator).with_maps(rows, range(WINDOW))
    nuggets = emulator.level_nuggets
    among = np.einsum("pl,plq->pq", rows.weights, cross[rows.steps, :, rows.cells])
    kriging = Kriging.of(among + np.diag(nuggets[keys[2]]))
    explained = kriging.whiten(cross.reshape(-1, rows.size).T)
    changes = kriging.whiten(average @ anomalies.T).T @ explained
    means = site.levels_to_map(site.level_means(0) + changes.reshape(-1, *cross.shape[:3]))
    gains = (explained**2).sum(axis=0).reshape(cross.shape[:3]) - nuggets[:, None]
    priors = np.array([emulator.prior_variance(step) for step in range(WINDOW)])
    return means, priors - site.levels_to_map(gains)


def by_layer(layers, levels, reach, steps, ix, iy, depths, weights, values):
    maps = []
    for level, layer in enumerate(layers):
        own = (weights.argmax(axis=1) == level) & (abs(depths - levels[level]) <= reach)
        maps.append(
            mapped(layer, steps[own], ix[own], iy[own], np.ones((own.sum(), 1)), values[:, own])
        )
    return tuple(np.stack(each, axis=-3) for each in zip(*maps, strict=True))


def compare(levels, layers, held_out):
    """For each contender `[2, missions, 3]` scores: with the mean right, and then wrong."""
    site, rng, found = levels.site, np.random.default_rng(0), {}
    truth = np.concatenate([cut_segments(at, WINDOW) for at in (held_out, elsewhere(held_out))])
    for _ in range(PATHS):
        track = yoyo(site, random_path(site, WINDOW * STEP_SECONDS, rng))
        samples = steps, ix, iy, _, weights, values = sampled(site, track, truth)
        unseen = np.repeat([site.wet], WINDOW, axis=0)
        unseen[steps, weights.argmax(axis=1), iy, ix] = False
        for bias in (False, True):
            maps = {"levels": mapped(renew(levels, bias=bias), steps, ix, iy, weights, values)}
            for name, reach in REACHES.items():
                apart = [renew(layer, bias=bias) for layer in layers]
                maps[name] = by_layer(apart, site.depths, reach, *samples)
            for name, (means, variances) in maps.items():
                errors, variance = (means - truth[:, :, FITTED])[:, unseen], variances[unseen]
                scores = [(rmse(at), crps(at, variance), coverage(at, variance)) for at in errors]
                found.setdefault((name, bias), []).append(scores)
    return {key: np.mean(scores, axis=0).reshape(2, -1, 3) for key, scores in found.items()}


def report(found):
    for case, title in enumerate(("the model's own water", "a wrong mean")):
        print(f"  {title}: RMSE, CRPS, coverage; the levels' RMSE and CRPS less these")
        for (name, bias), scores in found.items():
            gaps = (found["levels", bias] - scores)[case]
            versus = "" if name == "levels" else f"; {paired(gaps[:, 0])}, {paired(gaps[:, 1])}"
            means = scores[case].mean(axis=0).round(3)
            print(f"    {name}, {'bias' if bias else 'no bias'}: {means}{versus}", flush=True)


def study(nx, ny, seed):
    fine, held_out = first_day_and_rest(nx, ny, seed, days=4, depths=tuple(SIMULATED))
    train = replace(fine, values=fine.values[:, FITTED], depths=SIMULATED[FITTED])
    levels, seconds = timed_fit(train)
    fields = [replace(train, values=at, depths=None) for at in train.values.swapaxes(0, 1)]
    layers, times = zip(*(timed_fit(field, bias=True) for field in fields), strict=True)
    print(f"seed {seed}: levels {seconds:.0f} s, layers {np.round(times)} s")
    report(compare(levels, layers, held_out))


if __name__ == "__main__":
    threadpool_limits(1)
    numbers = [*map(int, sys.argv[1:])] or [25, 22]
    for each in numbers[2:] or SEEDS:
        study(*numbers[:2], each)
