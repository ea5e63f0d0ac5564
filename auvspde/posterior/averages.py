"""The window's samples, gathered into observations, and the calibration that they give."""

import math
from bisect import bisect_left
from collections import Counter
from dataclasses import astuple, dataclass, replace
from fractions import Fraction
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from auvspde.emulator.emulator import Emulator
from auvspde.errors import Refused
from auvspde.posterior.calibration import Calibration
from auvspde.posterior.observations import Key, Observation, Row, Rows
from auvspde.types import Floats

# The sweep engine's smoother keeps a dense matrix over the window's observations.
MAX_CELL_STEPS, MAX_OBSERVATIONS = 4000, 8000


@dataclass(frozen=True)
class CellStep:
    """The samples in one cell and step, nearest to `level`, and their prediction before the first.

    `predicted_variance` is the model's own, without noise; `variance_scale` was the scale then,
    at that level.
    """

    prior_mean: float
    predicted_mean: float
    predicted_variance: float
    variance_scale: float
    count: int = 0
    average: float = 0.0
    level: int = 0


class Predicted(NamedTuple):
    """The anomaly's mean and covariance at the levels that `levels_around` gives."""

    mean: Floats
    covariance: Floats

    def at(self, weights: Floats, level: int) -> tuple[float, float]:
        near = weights[levels_around(level)]
        return float(near @ self.mean), float(near @ self.covariance @ near)


class Average(NamedTuple):
    """One observation's samples so far. `weights` are their average.

    The predictions follow the weights as they are revised. `latest` is from all that was known
    before the first sample, and `step_ahead` from earlier steps alone. One not yet made is NaN.
    """

    seen: CellStep
    weights: Floats
    latest: Predicted
    step_ahead: Predicted
    rounding: float = 0.0
    """What `seen.average` lacks. It lets a wild value be taken out again without a trace."""

    @classmethod
    def blank(cls, key: Key, levels: int, scale: float = 1.0) -> "Average":
        """With no prediction."""
        near = np.full(levels, math.nan)[levels_around(key.level)]
        seen, nothing = (
            CellStep(0.0, 0.0, 0.0, scale, level=key.level),
            Predicted(near, np.diag(near)),
        )
        return cls(seen, np.zeros(levels), nothing, nothing)

    def plus(self, value: float, weights: Floats, means: Floats, sign: int = 1) -> "Average":
        """With one more sample, or one less. `means` is the prior mean at each level."""
        seen, samples = self.seen, self.seen.count + sign
        weights = (self.weights + sign * (weights - self.weights) / samples).clip(0)
        exact = Fraction(seen.average) + Fraction(self.rounding)
        exact += sign * (Fraction(value) - exact) / samples
        seen = replace(seen, count=samples, average=float(exact))
        rounding = float(exact - Fraction(seen.average))
        revised = self._replace(seen=seen, weights=weights, rounding=rounding)
        return revised.about(float(weights @ means))

    def about(self, prior_mean: float) -> "Average":
        """With this prior mean, and the prediction that follows from it."""
        anomaly, variance = self.latest.at(self.weights, self.seen.level)
        seen = replace(self.seen, prior_mean=prior_mean, predicted_mean=prior_mean + anomaly)
        return self._replace(seen=replace(seen, predicted_variance=variance))


def levels_around(level: int) -> slice:
    return slice(max(level - 1, 0), level + 2)


def rows_around(key: Key, levels: int) -> Rows:
    """What `Predicted` is of."""
    weights = np.eye(levels)[levels_around(key.level)]
    return Rows(np.full(len(weights), key.step), np.full(len(weights), key.cell), weights)


class Averages:
    """Unless it `calibrates`, the calibration stays as it began, with every scale at one."""

    def __init__(self, emulator: Emulator, sensor_sd: float, calibrates: bool) -> None:
        self.calibrates = calibrates
        self._nuggets = emulator.level_nuggets.tolist()
        self._sensor_variance = sensor_sd**2
        self._initial = Calibration.initial(emulator.site.levels, emulator.has_scale)
        self._begin(self._initial)

    def _begin(self, calibration: Calibration) -> None:
        self.by_key: dict[Key, Average] = {}
        self._cell_steps: Counter[tuple[int, int]] = Counter()
        # Calibration goes by step and then arrival. A revision only undoes what follows it.
        self._arrivals = count()
        self._ranks: dict[Key, tuple[int, int, Key]] = {}
        self._order: list[tuple[int, int, Key]] = []
        self._calibrations = [calibration]
        self.last_calibration = calibration if self.calibrates else self._initial
        """What `calibration` last gave."""
        self._outdated: tuple[int, ...] | None = None
        """From this rank on, the predictions a step ahead must be made anew."""

    def noise(self, level: int, samples: int) -> float:
        """The variance of an average of `samples` about the model's field."""
        return self._nuggets[level] + self._sensor_variance / samples

    def observation(self, key: Key, average: Average) -> Observation:
        seen, row = average.seen, Row(key.step, key.cell, tuple(average.weights.tolist()))
        return Observation(row, self.noise(key.level, seen.count), seen.average - seen.prior_mean)

    def check_room(self, key: Key) -> None:
        if len(self._cell_steps) >= MAX_CELL_STEPS and key[:2] not in self._cell_steps:
            raise Refused("window_full", f"the window holds {MAX_CELL_STEPS} cell-steps already")
        if len(self.by_key) >= MAX_OBSERVATIONS and key not in self.by_key:
            raise Refused(
                "window_full", f"the window holds {MAX_OBSERVATIONS} observations already"
            )

    def put(self, key: Key, average: Average) -> None:
        is_new = key not in self.by_key
        if is_new:
            self._ranks[key] = key.step, next(self._arrivals), key
            self._cell_steps[key.step, key.cell] += 1
        self.by_key[key], position = average, bisect_left(self._order, self._ranks[key])
        if is_new:
            self._order.insert(position, self._ranks[key])
        del self._calibrations[position + 1 :]

    def remove(self, key: Key) -> None:
        position = bisect_left(self._order, self._ranks.pop(key))
        del self.by_key[key], self._order[position], self._calibrations[position + 1 :]
        self._cell_steps -= Counter([(key.step, key.cell)])

    def outdate(self, first_step: int) -> None:
        self._outdated = min((first_step,), self._outdated or (first_step,))

    def first_outdated(self) -> Key | None:
        if self._outdated is not None:
            if (position := bisect_left(self._order, self._outdated)) < len(self._order):
                return self._order[position][2]
            self._outdated = None
        return None

    def renew(self, key: Key, step_ahead: Predicted | None) -> None:
        """Give the first that is outdated its prediction, if earlier steps make one."""
        if step_ahead is not None:
            average = self.by_key[key]._replace(step_ahead=step_ahead)
            if math.isnan(average.seen.predicted_mean):
                average = average._replace(latest=step_ahead).about(average.seen.prior_mean)
            self.put(key, average)
        self._outdated = key.step, self._ranks[key][1] + 1

    def calibration(self) -> Calibration:
        for *_, key in self._order[len(self._calibrations) - 1 :]:
            seen, weights, _, step_ahead, _ = self.by_key[key]
            anomaly, variance = step_ahead.at(weights, key.level)
            miss, before = seen.average - seen.prior_mean - anomaly, self._calibrations[-1]
            surprise = miss**2 / (variance + self.noise(key.level, seen.count))
            self._calibrations.append(
                before if math.isnan(anomaly) else before.after(surprise, seen.average, key.level)
            )
        if self.calibrates:
            self.last_calibration = self._calibrations[-1]
        return self.last_calibration

    def retire(self, first_step: int) -> None:
        """Forget the observations before `first_step`, but not what they taught the calibration."""
        self.calibration()
        gone = bisect_left(self._order, (first_step,))
        for *_, key in self._order[:gone]:
            del self.by_key[key], self._ranks[key], self._cell_steps[key.step, key.cell]
        del self._order[:gone], self._calibrations[:gone]

    def snapshot(self) -> dict[str, Any]:
        rows = [[*key, astuple(average.seen), *average[1:]] for key, average in self.by_key.items()]
        outdated = self._outdated and self._outdated[0]
        return {"averages": rows, "calibration": list(self._calibrations[0]), "outdated": outdated}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._begin(Calibration(*snapshot["calibration"]))
        if snapshot["outdated"] is not None:
            self.outdate(snapshot["outdated"])
        for step, cell, level, seen, weights, *predictions, rounding in snapshot["averages"]:
            latest, step_ahead = map(Predicted._make, predictions)
            average = Average(CellStep(*seen), weights, latest, step_ahead, rounding)
            self.put(Key(step, cell, level), average)
