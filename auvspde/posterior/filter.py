"""The present and the forecasts: a Kalman filter that never forms a covariance matrix."""

import numpy as np

from auvspde.linalg.low_rank import diagonal
from auvspde.posterior.belief import Belief
from auvspde.types import Floats

# Updates that may wait for a forecast; past this, starting afresh is as cheap.
_MAX_WAITING = 64


class Filter:
    """`belief` given every measurement, and maps for `ahead` more steps, updated when asked."""

    def __init__(self, belief: Belief, ahead: int) -> None:
        self.belief = belief
        self._prior, self._ahead = belief.prior, ahead
        self._variance = belief.variance()
        self._forecast_means = [belief.mean]
        self._forecast_variances: list[Floats] = []
        self._waiting: list[Floats] = []
        # A sensor samples the same cell many times in a row.
        self._last: tuple[int, Floats] | None = None

    def column(self, cell: int) -> Floats:
        """`[size, 1]`: the state's covariance with a cell, now."""
        if self._last is None or self._last[0] != cell:
            source = self._prior.lift(self.belief.step, np.array([cell]), np.ones((1, 1)))
            self._last = cell, self.belief.covariance(source)
        return self._last[1]

    def update(self, column: Floats, mean_gain: float, covariance_gain: float) -> None:
        """Apply `Evidence.gains` along `column`."""
        self.belief.mean = self.belief.mean + mean_gain * column
        self._forecast_means = [self.belief.mean]
        if covariance_gain == 0:
            return
        lost = np.sqrt(covariance_gain) * column
        in_cells = self._prior.read(self.belief.step, lost)[:, 0]
        self.belief.subtract(lost)
        self._variance = self._variance - in_cells**2
        if self._last is not None:
            cell, cached = self._last
            self._last = cell, cached - in_cells[cell] * lost
        if self._forecast_variances and len(self._waiting) < _MAX_WAITING:
            self._waiting.append(lost)
        else:
            self._forecast_variances, self._waiting = [], []

    def mean(self, step: int) -> Floats:
        lead = step - self.belief.step
        while len(self._forecast_means) <= lead:
            self._forecast_means.append(self._prior.propagate(self._forecast_means[-1]))
        return self._prior.read(step, self._forecast_means[lead])[:, 0]

    def variance(self, step: int) -> Floats:
        now = self.belief.step
        if step == now:
            return self._variance
        if not self._forecast_variances:
            leads = range(1, self._ahead + 1)
            self._forecast_variances = [self._prior.variance(now + lead) for lead in leads]
            self._lower_forecasts(self.belief.factor)
        elif self._waiting:
            self._lower_forecasts(np.hstack(self._waiting))
        return self._forecast_variances[step - now - 1]

    def _lower_forecasts(self, lost: Floats) -> None:
        self._waiting = []
        for index, variance in enumerate(self._forecast_variances):
            lost = self._prior.propagate(lost)
            in_cells = self._prior.read(self.belief.step + index + 1, lost)
            self._forecast_variances[index] = variance - diagonal(in_cells)
