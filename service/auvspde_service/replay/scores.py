"""Scores of a mission: against its own measurements, and against a truth if there is one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from auvspde import Emulator
from auvspde.scoring import coverage, crps, rmse
from auvspde.types import Bools, Floats
from auvspde_service.client import Client

SCORE_NAMES = ("rmse", "crps", "coverage95", "prior_rmse", "persistence_rmse")


@dataclass(slots=True)
class ScoredCellStep:
    """What was predicted before the first sample, and what the samples then showed.

    `first` is that sample's number among those accepted.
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


class Scorecard:
    """`cell_steps` maps `(ix, iy, step, level)` to its record, in the order first measured.

    Given the `emulator`, what was predicted before it had a mean and a scale is not scored.
    """

    def __init__(self, emulator: Emulator | None = None) -> None:
        self._has_mean = emulator is None or emulator.has_mean
        self._has_scale = emulator is None or emulator.has_scale
        self.cell_steps: dict[tuple[int, ...], ScoredCellStep] = {}
        self._previous: dict[int, ScoredCellStep] = {}
        self._count = 0

    def add(self, value: float, details: Mapping[str, Any]) -> None:
        """Count an accepted sample, given its result from `observe` with `details`."""
        level = details.get("level") or 0
        key = *details["cell"], details["step"], level
        if key not in self.cell_steps:
            previous = self._previous.get(level)
            last = details["prior_mean"] if previous is None else previous.average
            self.cell_steps[key] = ScoredCellStep(self._count, last, details["variance_scale"])
        self._count += 1
        seen = self.cell_steps[key]
        before = seen.average - seen.predicted_mean if seen.count else 0.0
        # A further sample moves the average's depth, and with it what had been predicted there.
        seen.prior_mean, seen.predicted_mean = details["prior_mean"], details["predicted_mean"]
        seen.predicted_variance = details["predicted_variance"]
        seen.count += 1
        seen.average += (value - seen.average) / seen.count
        # Welford's update, about the prediction, so that the change with depth is not noise.
        moved = seen.average - seen.predicted_mean - before
        seen.squared_deviations += seen.count * (seen.count - 1) * moved**2
        self._previous[level] = seen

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
            "crps": crps(errors, variance),
            "coverage95": coverage(errors, variance),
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


class TruthScore:
    """Compares a daemon's maps with `truth`, a map for each step, where nothing was measured."""

    def __init__(
        self, truth: Floats, emulator: Emulator, client: Client, scorecard: Scorecard
    ) -> None:
        self._truth, self._client, self._scorecard = truth, client, scorecard
        self._site, self._has_mean = emulator.site, emulator.has_mean
        self._nuggets = emulator.level_nuggets[:, None, None]
        self._next_step = 0
        self._counts: list[int] = []
        self._means: list[list[float]] = []

    def score_until(self, stop: int) -> None:
        """Score each step before `stop` that the daemon holds and that is not scored yet."""
        if stop <= self._next_step:
            return
        status = self._client.status()
        stop = min(stop, status["last_step"] + 1, len(self._truth))
        for step in range(max(self._next_step, status["first_step"]), stop):
            field, truth = self._client.field(step), self._truth[step]
            unseen = self._site.wet & np.isfinite(truth)
            by_level = unseen.reshape(-1, *self._site.shape)
            for ix, iy, seen_step, level in self._scorecard.cell_steps:
                if seen_step == step:
                    by_level[level, iy, ix] = False
            if unseen.any() and field.get("informed", True):
                errors = (truth - field["mean"])[unseen]
                prior = self._site.to_map(self._site.mean_at(step, status["start"]))
                if not self._has_mean:
                    prior = prior + self._scorecard.column("prior_mean")[:1].sum()
                prior_errors = (truth - prior)[unseen]
                shares = np.reshape(field.get("level_scales", 1.0), (-1, 1, 1))
                nuggets = field["variance_scale"] * shares * self._nuggets
                variance = (field["variance"] + nuggets)[by_level]
                self._counts.append(len(errors))
                self._means.append(
                    [
                        rmse(errors) ** 2,
                        rmse(prior_errors) ** 2,
                        crps(errors, variance),
                        coverage(errors, variance),
                    ]
                )
        self._next_step = max(stop, self._next_step)

    def finish(self) -> dict[str, float] | None:
        self.score_until(len(self._truth))
        if not self._counts:
            return None
        error, prior_error, score, inside = np.average(self._means, 0, self._counts).tolist()
        return {
            "rmse": math.sqrt(error),
            "crps": score,
            "coverage95": inside,
            "prior_rmse": math.sqrt(prior_error),
            "cell_steps": sum(self._counts),
        }
