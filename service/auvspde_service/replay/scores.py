"""Scores of a mission: against its own measurements, and against a truth if there is one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from auvspde import Site
from auvspde.scoring import coverage, crps, rmse
from auvspde.types import Floats
from auvspde_service.client import Client


@dataclass(slots=True)
class ScoredCellStep:
    """What was predicted before the first sample, and what the samples then showed."""

    prior_mean: float
    last_value: float
    predicted_mean: float
    variance_scale: float
    predicted_variance: float = math.nan
    count: int = 0
    average: float = 0.0
    squared_deviations: float = 0.0


class Scorecard:
    """`cell_steps` maps `(ix, iy, step)` to its record, in the order first measured."""

    def __init__(self) -> None:
        self.cell_steps: dict[tuple[int, ...], ScoredCellStep] = {}
        self._previous: ScoredCellStep | None = None

    def add(self, value: float, details: Mapping[str, Any]) -> None:
        """Count an accepted sample, given its result from `observe` with `details`."""
        key = *details["cell"], details["step"]
        if key not in self.cell_steps:
            prior = details["prior_mean"]
            last = prior if self._previous is None else self._previous.average
            self.cell_steps[key] = ScoredCellStep(
                prior, last, details["predicted_mean"], details["variance_scale"]
            )
        seen = self.cell_steps[key]
        seen.predicted_variance = details["predicted_variance"]
        seen.count += 1
        surprise = value - seen.average
        seen.average += surprise / seen.count
        seen.squared_deviations += surprise * (value - seen.average)
        self._previous = seen

    def column(self, name: str) -> Floats:
        return np.array([getattr(seen, name) for seen in self.cell_steps.values()], dtype=float)

    def scores(self) -> dict[str, float | None]:
        """All None if nothing was accepted."""
        if not self.cell_steps:
            return dict.fromkeys(("rmse", "crps", "coverage95", "prior_rmse", "persistence_rmse"))
        average, variance = self.column("average"), self.column("predicted_variance")
        errors = average - self.column("predicted_mean")
        return {
            "rmse": rmse(errors),
            "crps": crps(errors, variance),
            "coverage95": coverage(errors, variance),
            "prior_rmse": rmse(average - self.column("prior_mean")),
            "persistence_rmse": rmse(average - self.column("last_value")),
        }

    def sensor_sd(self) -> float | None:
        """The pooled deviation of samples within a cell-step, if any was sampled twice."""
        freedom = (self.column("count") - 1).sum()
        return math.sqrt(self.column("squared_deviations").sum() / freedom) if freedom else None


class TruthScore:
    """Compares a daemon's maps with `truth`, `[steps, ny, nx]`, in the cells not measured."""

    def __init__(self, truth: Floats, site: Site, client: Client, scorecard: Scorecard) -> None:
        self._truth, self._site, self._client, self._scorecard = truth, site, client, scorecard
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
            unseen = self._site.water & np.isfinite(truth)
            for ix, iy, seen_step in self._scorecard.cell_steps:
                unseen[iy, ix] &= seen_step != step
            if unseen.any():
                errors = (truth - field["mean"])[unseen]
                prior_errors = (truth - self._site.to_map(self._site.mean_at(step)))[unseen]
                variance = field["variance"][unseen] + field["variance_scale"] * status["nugget"]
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
