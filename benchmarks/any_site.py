"""Real missions with nothing but their logs: python -m benchmarks.any_site [horizon|map]

`horizon` predicts each sample from older ones. `map` leaves out each step's track in turn, and
fills it in from all the others.
"""

import sys

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from threadpoolctl import threadpool_limits

from auvspde.emulator.area import Area, prepare_area
from auvspde.formats.logs import LogOptions, open_log
from auvspde.posterior.observations import Rows
from auvspde.posterior.prior import Prior
from auvspde.scoring import coverage, rmse
from auvspde_service.mission.samples import COLUMNS
from auvspde_service.replay.horizon import SAME_DEPTH_SHARE, predict_at_horizon
from benchmarks import common
from tests.data import DATA

BOTH, ONE, ANY_DEPTH = ("salinity", "temperature"), ("temperature",), (-1, np.inf)
# The log, its horizon in seconds, the variables, and the depths that count.
MISSIONS = [
    ("missions/douro_20170423.csv", 300, BOTH, ANY_DEPTH),
    ("missions/biscayne_20210130.csv", 300, ONE, ANY_DEPTH),
    ("missions/calvert_20190620.csv", 1800, BOTH, ANY_DEPTH),
    ("missions/tworocks_20180503.csv", 3600, ONE, ANY_DEPTH),
    ("missions/bornholm_20221208.csv", 10_800, BOTH, ANY_DEPTH),
    *((f"nidelva/{name}", 300, BOTH, (0.25, 6)) for name in common.REAL_MISSIONS),
]


def series():
    """Each one's name, horizon, emulator, samples and start."""
    for name, horizon, variables, (top, bottom) in MISSIONS:
        emulator = None
        for variable in variables:
            log = open_log(DATA / name, LogOptions(variable=variable))
            rows = [row for row in log if top <= row.depth <= bottom]
            lat, lon, depths = np.array([(row.lat, row.lon, row.depth) for row in rows]).T
            emulator = emulator or prepare_area(
                Area.around(lat, lon), depths.max(), step_seconds=2 * horizon
            )
            site, samples = emulator.site, np.zeros(len(rows), COLUMNS)
            samples["count"] = 1
            names = ["ix", "iy", "step", "level", "time", "seconds", "depth", "value"]
            for index, row in enumerate(rows):
                cell, seconds = site.locate(lat=row.lat, lon=row.lon), row.time - rows[0].time
                place = *cell, seconds // site.step_seconds
                level = site.depth_weights(*cell, row.depth).argmax()
                samples[names][index] = *place, level, row.time, seconds, row.depth, row.value
            yield f"{name.split('/')[1][:-4]} {variable}", horizon, emulator, samples, rows[0].time


def at_horizon(horizon, emulator, samples, start):
    found = predict_at_horizon(emulator, samples, horizon, start=start, sensor_sd=0, calibrate=True)
    scores, errors = found.scores(), found.values - found.mean
    thirds = np.array_split(np.argsort(found.depths, kind="stable"), 3)
    rivals = scores["same_depth_rmse"], scores["same_depth_average_rmse"]
    worst_third = min(coverage(errors[at], found.variance[at]) for at in thirds)
    return scores["rmse"] / min(rivals), scores["rmse"], *rivals, scores["coverage95"], worst_third


def left_out(horizon, emulator, samples, start):
    """By dense algebra among the observations, whose inverse gives every such fill at once."""
    site = emulator.site
    keys = np.column_stack([samples[name] for name in ("step", "ix", "iy", "level")])
    keys, which, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    values, depths, times = (
        np.bincount(which, samples[name]) / counts for name in ("value", "depth", "time")
    )
    weights = [site.depth_weights(*key[1:3], at) for key, at in zip(keys, depths, strict=True)]
    rows = Rows(keys[:, 0], site.water_index[keys[:, 2], keys[:, 1]], np.array(weights))
    prior, (distinct, spot) = Prior(emulator), rows.distinct()
    columns, design = prior.columns_of(distinct), prior.design_rows(rows)
    among = prior.between(columns, columns)[np.ix_(spot, spot)]
    among = among * (rows.weights @ emulator.vertical @ rows.weights.T) + design @ design.T
    among += np.diag(emulator.level_nuggets[keys[:, 3]])
    precision = cho_solve(cho_factor(among), np.eye(len(among)))
    pulled, errors = precision @ (values - values[0]), np.empty(len(values))
    for _, at in rows.by_step():
        errors[at] = np.linalg.solve(precision[np.ix_(at, at)], pulled[at])

    depths = depths if site.depths is not None else 0 * depths
    fills, points = np.empty((3, len(values))), keys[:, 1] + 1j * keys[:, 2]
    for at in range(len(values)):
        gaps = np.where(rows.steps == rows.steps[at], np.inf, abs(depths - depths[at]))
        near = np.flatnonzero(gaps <= max(SAME_DEPTH_SHARE * np.ptp(depths), gaps.min()))
        near = near[np.argsort(times[near])]
        nearest = values[near[abs(points[near] - points[at]).argmin()]]
        fills[:, at] = values[near].mean(), nearest, np.interp(times[at], times[near], values[near])
    rivals = [rmse(values - fill) for fill in fills]
    return rmse(errors) / min(rivals), rmse(errors), *rivals


PARTS = {
    "horizon": (at_horizon, "ratio, RMSE, newest, average, coverage, its worst third by depth"),
    "map": (left_out, "ratio, RMSE, average, nearest in space, line in time"),
}


def main():
    threadpool_limits(1)
    with common.scratch():
        results = {part: [] for part in sys.argv[1:] or PARTS}
        for name, *mission in series():
            for part, found in results.items():
                found.append(PARTS[part][0](*mission))
                print(f"{part}: {name}:", *(f"{at:.3f}" for at in found[-1]), flush=True)
        for part, found in results.items():
            ratios = np.array(found)[:, 0]
            print(f"{part} ({PARTS[part][1]}): means {np.mean(found, axis=0).round(3)}")
            print(f"  geometric mean {np.exp(np.log(ratios).mean()):.3f}, worst {ratios.max():.3f}")


if __name__ == "__main__":
    main()
