"""Scores of what was predicted some time before each sample, beside the simple predictors."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from auvspde import Emulator, InputError, Posterior
from auvspde.emulator.site import MAX_WINDOW_STEPS
from auvspde.scoring import interval_scores, rmse
from auvspde.types import Floats, Ints, Progress, no_progress
from auvspde_service.mission.samples import SampleRows
from auvspde_service.replay.lagging import LaggingMap

# With no mean, nothing can be said until samples have come, so scoring begins later.
WARM_UP_HORIZONS = 2
# Two samples are at the same depth within this share of the mission's span of depths.
SAME_DEPTH_SHARE = 1 / 40
# An exact filter's cost grows as the cube of its rank. So that of a mission with more observations
# than this is kept to so many bytes, and forgets the faintest traces of old ones.
MOST_EXACT_OBSERVATIONS, LARGE_MISSION_BYTES = 6000, 100e6
_RIVALS = (
    "prior_rmse",
    "persistence_rmse",
    "running_average_rmse",
    "same_depth_rmse",
    "same_depth_average_rmse",
)


class Predictions(NamedTuple):
    """For each scored sample, in order of time. `rivals` has the simple predictors, by score.

    A `variance` is NaN if there was no scale yet.
    """

    seconds: Floats
    depths: Floats
    values: Floats
    mean: Floats
    variance: Floats
    rivals: dict[str, Floats]

    def scores(self) -> dict[str, float | None]:
        """All None if no sample is scored."""
        if not len(self.values):
            return {
                **dict.fromkeys(["rmse", "crps", "coverage95", "sd_ratio", *_RIVALS]),
                "samples": 0,
            }
        errors = self.values - self.mean
        return {
            "rmse": rmse(errors),
            **interval_scores(errors, self.variance),
            **{name: rmse(self.values - rival) for name, rival in self.rivals.items()},
            "samples": len(errors),
        }


def lead_steps(horizon: float, step_seconds: float) -> int:
    """How many steps ahead a prediction over `horizon` seconds may have to look."""
    longest = MAX_WINDOW_STEPS * step_seconds
    if not 0 <= horizon <= longest:
        raise InputError(f"--horizon must be 0 to {longest:g} seconds on this emulator")
    return math.ceil(horizon / step_seconds)


def filter_bytes(samples: SampleRows) -> float:
    observations = len(np.unique(samples[["step", "ix", "iy", "level"]]))
    return math.inf if observations <= MOST_EXACT_OBSERVATIONS else LARGE_MISSION_BYTES


def predict_at_horizon(
    emulator: Emulator,
    samples: SampleRows,
    horizon: float,
    *,
    start: float | None,
    sensor_sd: float,
    calibrate: bool,
    progress: Progress = no_progress,
) -> Predictions:
    """Each sample from a posterior that holds only those more than `horizon` seconds older."""
    if not len(samples):
        none = np.empty(0)
        return Predictions(none, none, none, none, none, {})
    # The daemon has judged the samples already, perhaps with another depth band.
    site = replace(emulator.site, depth_band=None)
    samples = samples[np.argsort(samples["seconds"], kind="stable")]
    seconds, values, depths = samples["seconds"], samples["value"], np.maximum(samples["depth"], 0)
    known = np.searchsorted(seconds, seconds - horizon, side="left")
    lead, levels = lead_steps(horizon, site.step_seconds), samples["level"]
    memory_bytes = filter_bytes(samples)
    posterior = Posterior(
        replace(emulator, site=site),
        sensor_sd=sensor_sd,
        calibrate=calibrate,
        behind=1,
        ahead=lead,
        start=start,
        memory_bytes=memory_bytes,
    )
    lagging = LaggingMap(posterior, samples, known, is_large=memory_bytes < math.inf)
    for done in lagging.run():
        progress("Scoring at the horizon", done, len(samples))
    mean, variance, prior = lagging.mean, lagging.variance, lagging.prior
    if calibrate:
        variance[known == 0] = np.nan  # No sample has yet given a scale.

    alike = np.zeros(len(values)) if site.depths is None else depths
    rivals = (
        prior,
        *_at_level(values, levels, known, prior),
        *same_depth(values, alike, known, prior),
    )
    scored = np.ones(len(values), bool)
    if not emulator.has_mean:
        scored = (seconds >= seconds.min() + WARM_UP_HORIZONS * horizon) & (known > 0)
    named = {name: rival[scored] for name, rival in zip(_RIVALS, rivals, strict=True)}
    return Predictions(
        seconds[scored], depths[scored], values[scored], mean[scored], variance[scored], named
    )


def same_depth(values: Floats, depths: Floats, known: Ints, prior: Floats) -> tuple[Floats, Floats]:
    """The newest and the average of the first `known` samples at each sample's own depth.

    Where none is at that depth, both are the nearest in depth, and before any, the prior mean.
    """
    newest, average = prior.copy(), prior.copy()
    by_depth, reach = np.argsort(depths, kind="stable"), SAME_DEPTH_SHARE * np.ptp(depths)
    if not reach:
        return _at_level(values, np.zeros(len(values), np.int64), known, prior)
    lows = np.searchsorted(depths[by_depth], depths - reach)
    highs = np.searchsorted(depths[by_depth], depths + reach, side="right")
    # In order of depth, so that those alike are one slice. A sample is blank until it is known.
    numbers, terms = np.full(len(values), -1), np.zeros(len(values))
    positions, taken = np.argsort(by_depth), 0
    for index in np.flatnonzero(known).tolist():
        fresh, taken = np.arange(taken, known[index]), known[index]
        numbers[positions[fresh]], terms[positions[fresh]] = fresh, values[fresh]
        alike = slice(lows[index], highs[index])
        if count := np.count_nonzero(numbers[alike] >= 0):
            newest[index], average[index] = values[numbers[alike].max()], terms[alike].sum() / count
        else:
            gaps = abs(depths[:taken] - depths[index])
            nearest = values[:taken][gaps == gaps.min()]
            newest[index], average[index] = nearest[-1], nearest.mean()
    return newest, average


def _at_level(values: Floats, levels: Ints, known: Ints, prior: Floats) -> tuple[Floats, Floats]:
    """The same at each sample's level. Where there is none yet, both are the prior mean."""
    last, average = prior.copy(), prior.copy()
    for level in np.unique(levels):
        (own,) = np.nonzero(levels == level)
        counts = np.searchsorted(own, known[own])
        informed, counts = own[counts > 0], counts[counts > 0]
        last[informed] = values[own][counts - 1]
        average[informed] = values[own].cumsum()[counts - 1] / counts
    return last, average
