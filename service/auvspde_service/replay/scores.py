"""Scores of what was predicted for each observation, just before its first sample."""

import math
from dataclasses import dataclass

import numpy as np

from auvspde import Emulator
from auvspde.scoring import interval_scores, rmse
from auvspde.types import Bools, Floats
from auvspde_service.mission.samples import SampleRows

SCORE_NAMES = ("rmse", "crps", "coverage95", "sd_ratio", "prior_rmse", "persistence_rmse")
PREDICTED = ("prior_mean", "predicted_mean", "predicted_variance", "variance_scale")


@dataclass(slots=True)
class ScoredCellStep:
    """What was predicted before the first sample, and what the samples then showed.

    `first` is that sample's number among those scored.
    """

    first: int
    last_value: float
    variance_scale: float
    prior_mean: float = math.nan
    predicted_mean: float = math.nan
    predicted_variance: float = math.nan
    count: int = 0
    average: float = 0.0
    squared_deviations: float = 0.0

    def add(self, value: float, prior: float, mean: float, variance: float) -> None:
        before = self.average - self.predicted_mean if self.count else 0.0
        # A further sample moves the average's depth, and with it what had been predicted there.
        self.prior_mean, self.predicted_mean, self.predicted_variance = prior, mean, variance
        self.count += 1
        self.average += (value - self.average) / self.count
        # Welford's update, about the prediction, so that the change with depth is not noise.
        moved = self.average - mean - before
        self.squared_deviations += self.count * (self.count - 1) * moved**2


class Scorecard:
    """`cell_steps` maps `(ix, iy, step, level)` to its record, in the order first measured.

    `predicted` has the `PREDICTED` of each sample. What was predicted before the emulator had a
    mean and a scale is not scored.
    """

    def __init__(self, emulator: Emulator, samples: SampleRows, predicted: Floats) -> None:
        self._has_mean, self._has_scale = emulator.has_mean, emulator.has_scale
        self.cell_steps: dict[tuple[int, ...], ScoredCellStep] = {}
        previous: dict[int, ScoredCellStep] = {}
        keys = samples[["ix", "iy", "step", "level"]].tolist()
        for index, (key, value) in enumerate(zip(keys, samples["value"].tolist(), strict=True)):
            prior, mean, variance, scale = predicted[index].tolist()
            if key not in self.cell_steps:
                last = previous[key[3]].average if key[3] in previous else prior
                self.cell_steps[key] = ScoredCellStep(index, last, scale)
            previous[key[3]] = self.cell_steps[key]
            previous[key[3]].add(value, prior, mean, variance)

    def column(self, name: str) -> Floats:
        return np.array([getattr(seen, name) for seen in self.cell_steps.values()], dtype=float)

    def informed(self) -> Bools:
        """Which cell-steps were predicted with a mean and a scale."""
        # A scale that is yet to be learned is exactly 1.
        scaled = (self.column("variance_scale") != 1) | self._has_scale
        return scaled & ((self.column("first") > 0) | self._has_mean)

    def scores(self) -> dict[str, float | None]:
        """All None if there is nothing to score."""
        if not (scored := self.informed()).any():
            return dict.fromkeys(SCORE_NAMES)
        average = self.column("average")[scored]
        variance = self.column("predicted_variance")[scored]
        errors = average - self.column("predicted_mean")[scored]
        return {
            "rmse": rmse(errors),
            **interval_scores(errors, variance),
            "prior_rmse": rmse(average - self.column("prior_mean")[scored]),
            "persistence_rmse": rmse(average - self.column("last_value")[scored]),
        }

    def sensor_sd(self) -> float | None:
        """The pooled standard deviation within a cell-step, if any was sampled twice.

        None too if the emulator has no scale, since it could not take the setting.
        """
        if not self._has_scale:
            return None
        freedom = (self.column("count") - 1).sum()
        return math.sqrt(self.column("squared_deviations").sum() / freedom) if freedom else None
