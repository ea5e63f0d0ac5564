"""Scores of what was predicted some time before each sample, beside the simple predictors."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from auvspde import Emulator, InputError, Posterior
from auvspde.emulator.site import MAX_WINDOW_STEPS
from auvspde.scoring import coverage, crps, rmse
from auvspde.types import Floats, Ints, Progress, no_progress
from auvspde_service.replay.samples import Samples
from auvspde_service.replay.scores import SCORE_NAMES


def lead_steps(horizon: float, step_seconds: float) -> int:
    """How many steps ahead a prediction over `horizon` seconds may have to look."""
    longest = MAX_WINDOW_STEPS * step_seconds
    if not 0 <= horizon <= longest:
        raise InputError(f"--horizon must be 0 to {longest:g} seconds on this emulator")
    return math.ceil(horizon / step_seconds)


def horizon_scores(
    emulator: Emulator,
    samples: Samples,
    horizon: float,
    *,
    start: float | None,
    sensor_sd: float,
    calibrate: bool,
    progress: Progress = no_progress,
) -> dict[str, float | None]:
    """Each sample against a posterior that holds only those more than `horizon` seconds older."""
    if not len(samples):
        return {**dict.fromkeys([*SCORE_NAMES, "running_average_rmse"]), "samples": 0}
    # The daemon has judged the samples already, perhaps with another depth band.
    site = replace(emulator.site, depth_band=None)
    seconds = samples.seconds(start, site.step_seconds)
    order = np.lexsort((seconds, samples.column("step")))
    seconds, values = seconds[order], samples.column("value")[order]
    ix, iy, steps, levels = (samples.indices(at)[order] for at in ("ix", "iy", "step", "level"))
    depths = np.maximum(samples.column("depth")[order], 0)
    coordinates = (ix, iy, steps) if site.depths is None else (ix, iy, steps, depths)
    places: list[Any] = list(zip(*(at.tolist() for at in coordinates), strict=True))
    known = np.searchsorted(np.maximum.accumulate(seconds), seconds - horizon, side="left")
    known = np.maximum.accumulate(known)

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
    noise = emulator.level_nuggets[levels] + sensor_sd**2
    # Samples that know the same older ones, and share a step, are predicted together.
    firsts = np.flatnonzero(np.diff(known, prepend=-1) | np.diff(steps, prepend=-1))
    taken = 0
    for first, stop in zip(firsts, [*firsts[1:], len(values)], strict=True):
        for older in range(taken, known[first]):
            depth = None if site.depths is None else depths[older]
            lagging.observe(values[older], cell=places[older][:2], step=steps[older], depth=depth)
        taken, step, group = known[first], int(steps[first]), slice(first, stop)
        lagging.advance(step - lead)
        prediction = lagging.predict(places[group])
        mean[group] = prediction.mean
        variance[group] = prediction.variance + lagging.variance_scale * noise[group]
        means = site.level_means(step, start)
        for at in range(first, stop):
            weights = site.depth_weights(ix[at], iy[at], depths[at])
            prior[at] = weights @ means[:, site.water_index[iy[at], ix[at]]]
        progress("Scoring at the horizon", stop, len(values))

    last, average = _simple_predictions(values, levels, known, prior)
    return {
        "rmse": rmse(values - mean),
        "crps": crps(values - mean, variance),
        "coverage95": coverage(values - mean, variance),
        "prior_rmse": rmse(values - prior),
        "persistence_rmse": rmse(values - last),
        "running_average_rmse": rmse(values - average),
        "samples": len(values),
    }


def _simple_predictions(
    values: Floats, levels: Ints, known: Ints, prior: Floats
) -> tuple[Floats, Floats]:
    """The last value and the average at each sample's level, among the first `known` samples.

    Where there is none yet, both are the prior mean.
    """
    last, average = prior.copy(), prior.copy()
    for level in np.unique(levels):
        (own,) = np.nonzero(levels == level)
        counts = np.searchsorted(own, known[own])
        informed, counts = own[counts > 0], counts[counts > 0]
        last[informed] = values[own][counts - 1]
        average[informed] = values[own].cumsum()[counts - 1] / counts
    return last, average
