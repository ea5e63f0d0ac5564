"""The window's samples, gathered into observations, and the calibration that they give."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from auvspde.errors import Refused
from auvspde.posterior.calibration import Calibration
from auvspde.posterior.observations import Key, Observation, Row, Rows
from auvspde.posterior.prior import Prior
from auvspde.types import Floats

# The sweep engine's smoother keeps a dense matrix over the window's observations.
MAX_CELL_STEPS, MAX_OBSERVATIONS = 4000, 8000
# The first observed step has no earlier one to be predicted from, so this many observations serve.
PRECEDING = 32
# Of the errors of predictions a step ahead, one cell apart. The model's own would take a solve.
NEIGHBOUR_CORRELATION = 0.95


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

    def read(self, weights: Floats, level: int) -> tuple[float, float]:
        near = weights[levels_around(level)]
        return float(near @ self.mean), float(near @ self.covariance @ near)


class _Miss(NamedTuple):
    """An observation less its prediction a step ahead, with the field's and its own variance."""

    key: Key
    error: float
    variance: float
    noise: float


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
        seen = CellStep(0.0, 0.0, 0.0, scale, level=key.level)
        nothing = Predicted(near, np.diag(near))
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
        anomaly, variance = self.latest.read(self.weights, self.seen.level)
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

    def __init__(self, prior: Prior, sensor_sd: float, calibrates: bool) -> None:
        self._prior, self.calibrates, emulator = prior, calibrates, prior.emulator
        self._nuggets = emulator.level_nuggets.tolist()
        self._sensor_variance = sensor_sd**2
        self._cell_indices = np.argwhere(emulator.site.water)
        self._initial = Calibration.initial(emulator.site.levels, emulator.has_scale)
        self._begin(self._initial)

    def _begin(self, calibration: Calibration) -> None:
        self.by_key: dict[Key, Average] = {}
        # Calibration goes by step and then arrival. A revision only undoes what follows it.
        self._order: list[Key] = []
        self._calibrations = [calibration]
        self.last_calibration = calibration if self.calibrates else self._initial
        """What `calibration` last gave."""
        self._outdated = 0
        """So many of the last in order must have their predictions a step ahead made anew."""

    def noise(self, level: int, samples: int) -> float:
        """The variance of an average of `samples` about the model's field."""
        return self._nuggets[level] + self._sensor_variance / samples

    def observation(self, key: Key, average: Average) -> Observation:
        seen, row = average.seen, Row(key.step, key.cell, tuple(average.weights.tolist()))
        return Observation(row, self.noise(key.level, seen.count), seen.average - seen.prior_mean)

    @property
    def spare(self) -> int:
        """So many more pass `check_room`, wherever they lie."""
        return min(MAX_CELL_STEPS, MAX_OBSERVATIONS) - len(self.by_key)

    def check_room(self, key: Key) -> None:
        if key in self.by_key or self.spare > 0:
            return
        if len({other[:2] for other in (*self.by_key, key)}) > MAX_CELL_STEPS:
            raise Refused("window_full", f"the window holds {MAX_CELL_STEPS} cell-steps already")
        if len(self.by_key) >= MAX_OBSERVATIONS:
            message = f"the window holds {MAX_OBSERVATIONS} observations already"
            raise Refused("window_full", message)

    def put(self, key: Key, average: Average | None) -> None:
        """None removes it."""
        if key not in self.by_key:
            position = self._start_of(key.step + 1)
            self._order.insert(position, key)
            self._outdated += bool(self._outdated)
        else:
            position = self._order.index(key, self._start_of(key.step))
        del self._calibrations[position + 1 :]
        if average is None:
            self._outdated -= position >= len(self._order) - self._outdated
            del self.by_key[key], self._order[position]
        else:
            self.by_key[key] = average

    def outdate(self, first_step: int) -> None:
        self._outdated = max(self._outdated, len(self._order) - self._start_of(first_step))

    def first_outdated(self) -> Key | None:
        return self._order[-self._outdated] if self._outdated else None

    def renew(self, key: Key, step_ahead: Predicted) -> None:
        """Give the first that is outdated its prediction."""
        average = self.by_key[key]._replace(step_ahead=step_ahead)
        if math.isnan(average.seen.predicted_mean):
            average = average._replace(latest=step_ahead).about(average.seen.prior_mean)
        self.put(key, average)
        self._outdated -= 1

    def calibration(self) -> Calibration:
        first = len(self._calibrations) - 1
        for key, (surprise, jump) in zip(self._order[first:], self._surprises(first), strict=True):
            state, value = self._calibrations[-1], self.by_key[key].seen.average
            is_predicted = not math.isnan(surprise)
            self._calibrations.append(
                state.after(surprise, value, key.level, jump) if is_predicted else state
            )
        if self.calibrates:
            self.last_calibration = self._calibrations[-1]
        return self.last_calibration

    def retire(self, first_step: int) -> None:
        """Forget the observations before `first_step`, but not what they taught the calibration."""
        self.calibration()
        gone = self._start_of(first_step)
        for key in self._order[:gone]:
            del self.by_key[key]
        del self._order[:gone], self._calibrations[:gone]

    def snapshot(self) -> dict[str, Any]:
        rows = [[*key, astuple(average.seen), *average[1:]] for key, average in self.by_key.items()]
        first = self.first_outdated()
        outdated = None if first is None else first.step
        return {"averages": rows, "calibration": list(self._calibrations[0]), "outdated": outdated}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._begin(Calibration(*snapshot["calibration"]))
        for step, cell, level, seen, weights, *predictions, rounding in snapshot["averages"]:
            latest, step_ahead = map(Predicted._make, predictions)
            average = Average(CellStep(*seen), weights, latest, step_ahead, rounding)
            self.put(Key(step, cell, level), average)
        if snapshot["outdated"] is not None:
            self.outdate(snapshot["outdated"])

    def _surprises(self, first: int) -> Iterator[tuple[float, float]]:
        """From this position on, each squared miss over the model's variance, and its jump."""
        opens_mission = bool(self._order) and self._calibrations[0].is_blank
        opening = self._start_of(self._order[0].step + 1) if opens_mission else 0
        for start in range(first, opening, PRECEDING):
            positions = range(start, min(start + PRECEDING, opening))
            yield from ((surprise, 0.0) for surprise in self._opening_surprises(positions))
        first = max(first, opening)
        previous = self._miss(self._order[first - 1]) if 0 < first < len(self._order) else None
        for miss in map(self._miss, self._order[first:]):
            yield miss.error**2 / (miss.variance + miss.noise), self._jump(previous, miss)
            previous = miss

    def _miss(self, key: Key) -> _Miss:
        seen, weights, _, step_ahead, _ = self.by_key[key]
        anomaly, variance = step_ahead.read(weights, key.level)
        error = seen.average - seen.prior_mean - anomaly
        return _Miss(key, error, max(variance, 0.0), self.noise(key.level, seen.count))

    def _jump(self, previous: _Miss | None, miss: _Miss) -> float:
        """The squared change from one miss to the next in a step and level, over its variance.

        Patchy water can be as expected a step ahead, and yet surprise from cell to cell.
        """
        key = miss.key
        if previous is None or (previous.key.step, previous.key.level) != (key.step, key.level):
            return 0.0
        distance = math.dist(self._cell_indices[previous.key.cell], self._cell_indices[key.cell])
        shared = NEIGHBOUR_CORRELATION**distance * math.sqrt(previous.variance * miss.variance)
        variance = previous.variance + miss.variance - 2 * shared + previous.noise + miss.noise
        return (miss.error - previous.error) ** 2 / variance

    def _opening_surprises(self, positions: range) -> Iterator[float]:
        """Each from the `PRECEDING` observations as they stand now, so that history has no say."""
        keys = self._order[max(positions.start - PRECEDING, 0) : positions.stop]
        rows, noises, anomalies = zip(
            *(self.observation(key, self.by_key[key]) for key in keys), strict=True
        )
        covariance = self._prior.among(Rows.of(rows, self._prior.levels)) + np.diag(noises)
        for index in range(len(keys) - len(positions), len(keys)):
            used = slice(max(index - PRECEDING, 0), index + 1)
            root = np.linalg.cholesky(covariance[used, used])
            yield float(solve_triangular(root, anomalies[used], lower=True)[-1] ** 2)

    def _start_of(self, step: int) -> int:
        """The position in the order of the first observation at `step` or later."""
        return bisect_left(self._order, step, key=lambda key: key.step)
