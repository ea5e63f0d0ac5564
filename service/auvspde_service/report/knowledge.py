"""A mission's maps, with how much the samples say about each place in them."""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from auvspde import Field
from auvspde.formats.export import within_range
from auvspde.types import Floats
from auvspde_service.daemon.queries import anomaly_variance
from auvspde_service.report.history import History


@dataclass(frozen=True, eq=False)
class Estimate:
    """Each array is `[levels, ny, nx]`. `step` is None for the whole survey.

    `shown` is the mean without its overshoots: see `estimates`.
    """

    step: int | None
    mean: Floats
    shown: Floats
    variance: Floats
    relative_error: Floats


def relative_error(
    variance: Floats, anomaly: Floats, scale: float, level_scales: Floats | list[float] | None
) -> Floats:
    """`variance` over the `anomaly`'s prior variance, once that has the same scales."""
    by_level = 1.0 if level_scales is None else np.reshape(level_scales, (-1, 1, 1))
    return variance / (scale * by_level * anomaly)


def estimates(history: History) -> list[Estimate]:
    """One for each step that has a mean.

    A smooth field overshoots beside a sharp front. Where the samples are all that is known, there
    is no ground for showing a value beyond them.
    """
    site, samples = history.emulator.site, history.samples
    shape, anomaly = (site.levels, *site.shape), anomaly_variance(history.emulator)
    # With no scale there are no variances, and only the measured cells count as known.
    unmeasured = np.where(site.wet.reshape(shape), 1.0, np.nan)
    unmeasured[samples["level"], samples["iy"], samples["ix"]] = 0

    def estimate(field: Field) -> Estimate:
        error = relative_error(field.variance, anomaly, field.variance_scale, field.level_scales)
        error = error.reshape(shape) if history.knows_scale else unmeasured
        mean = field.mean.reshape(shape)
        shown = within_range(site, mean)
        if len(samples) and not history.emulator.has_mean:
            shown = np.clip(shown, samples["value"].min(), samples["value"].max())
        return Estimate(field.step, mean, shown, field.variance.reshape(shape), error)

    return [estimate(field) for field in history.known_fields]


def whole_survey(steps: list[Estimate]) -> Estimate:
    """Each place at the step when it was best known, and of equals the latest."""
    survey = replace(deepcopy(steps[0]), step=None)
    for step in steps[1:]:
        is_better = step.relative_error <= survey.relative_error
        for name in ("mean", "shown", "variance", "relative_error"):
            np.copyto(getattr(survey, name), getattr(step, name), where=is_better)
    return survey
