"""Scores of what was predicted some time before each sample, beside the simple predictors."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from auvspde import Emulator, InputError, Posterior
from auvspde.emulator.site import MAX_WINDOW_STEPS
from auvspde.scoring import coverage, crps, rmse
from auvspde.types import Floats, Ints, Progress, no_progress
from auvspde_service.mission.samples import SampleRows

# With no mean, nothing can be said until samples have come, so scoring begins later.
WARM_UP_HORIZONS = 2
# Two samples are at the same depth within this share of the mission's span of depths.
SAME_DEPTH_SHARE = 1 / 40
_RIVALS = (
    "prior_rmse",
    "persistence_rmse",
    "running_average_rmse",
    "same_depth_rmse",
    "same_depth_average_rmse",
)


class Predictions(NamedTuple):
    """For each scored sample, in order of time. `rivals` has the simple predictors, by score."""

    depths: Floats
    values: Floats
    mean: Floats
    variance: Floats
    rivals: dict[str, Floats]

    def scores(self) -> dict[str, float | None]:
        """All None if no sample is scored."""
        if not len(self.values):
            return {**dict.fromkeys(["rmse", "crps", "coverage95", *_RIVALS]), "samples": 0}
        errors = self.values - self.mean
        return {
            "rmse": rmse(errors),
            "crps": crps(errors, self.variance),
            "coverage95": coverage(errors, self.variance),
            **{name: rmse(self.values - rival) for name, rival in self.rivals.items()},
            "samples": len(errors),
        }


def lead_steps(horizon: float, step_seconds: float) -> int:
    """How many steps ahead a prediction over `horizon` seconds may have to look."""
    longest = MAX_WINDOW_STEPS * step_seconds
    if not 0 <= horizon <= longest:
        raise InputError(f"--horizon must be 0 to {longest:g} seconds on this emulator")
    return math.ceil(horizon / step_seconds)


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
        return Predictions(none, none, none, none, {})
    # The daemon has judged the samples already, perhaps with another depth band.
    site = replace(emulator.site, depth_band=None)
    samples = samples[np.argsort(samples["seconds"], kind="stable")]
    seconds, values, depths = samples["seconds"], samples["value"], np.maximum(samples["depth"], 0)
    ix, iy, steps, levels = (samples[name].astype(int) for name in ("ix", "iy", "step", "level"))
    coordinates = (ix, iy, steps) if site.depths is None else (ix, iy, steps, depths)
    places: list[Any] = list(zip(*(column.tolist() for column in coordinates), strict=True))
    known = np.searchsorted(seconds, seconds - horizon, side="left")

    lead = lead_steps(horizon, site.step_seconds)
    lagging = Posterior(
        replace(emulator, site=site),
        sensor_sd=sensor_sd,
        calibrate=calibrate,
        behind=1,
        ahead=lead,
        start=start,
    )
    mean, variance, prior = np.empty((3, len(values)))
    # Samples that know the same older ones, and share a step, are predicted together.
    firsts = np.flatnonzero(np.diff(known, prepend=-1) | np.diff(steps, prepend=-1))
    taken = 0
    for first, stop in zip(firsts, [*firsts[1:], len(values)], strict=True):
        for older in range(taken, known[first]):
            depth = None if site.depths is None else depths[older]
            lagging.observe(values[older], cell=places[older][:2], step=steps[older], depth=depth)
        taken, step, group = known[first], int(steps[first]), slice(first, stop)
        lagging.advance(step - lead)
        prediction = lagging.predict(places[group], noise=True)
        mean[group], variance[group] = prediction.mean, prediction.variance
        means = site.level_means(step, start) + (0 if emulator.has_mean else values[0])
        for index in range(first, stop):
            weights = site.depth_weights(ix[index], iy[index], depths[index])
            prior[index] = weights @ means[:, site.water_index[iy[index], ix[index]]]
        progress("Scoring at the horizon", stop, len(values))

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
    return Predictions(depths[scored], values[scored], mean[scored], variance[scored], named)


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
    for index in np.flatnonzero(known):
        near = by_depth[lows[index] : highs[index]]
        if not len(near := near[near < known[index]]):
            gaps = abs(depths[: known[index]] - depths[index])
            near = np.flatnonzero(gaps == gaps.min())
        newest[index], average[index] = values[near.max()], values[near].mean()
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
