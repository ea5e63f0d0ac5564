"""A Gaussian at one step: the prior there, less a low-rank term for what was measured."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from auvspde.linalg.conjugate_gradients import conjugate_gradients
from auvspde.linalg.low_rank import compress, diagonal
from auvspde.posterior.engine import Spot, by_step
from auvspde.posterior.prior import Prior
from auvspde.types import Floats, Ints

# Columns that U may gain before it is compressed again.
_HEADROOM = 96


class Belief:
    """`x[step] ~ N(mean, P[step] − U Uᵀ)`. `mean` is `[size, 1]` and `factor` is U."""

    _rank: int
    _rows: Floats
    _shrinkage: Floats | None

    def __init__(self, prior: Prior, step: int, mean: Floats, factor: Floats) -> None:
        self.prior, self.step, self.mean = prior, step, mean
        self._store(factor)

    @classmethod
    def initial(cls, prior: Prior) -> "Belief":
        return cls(prior, 0, np.zeros((prior.size, 1)), np.zeros((prior.size, 0)))

    def snapshot(self) -> dict[str, Any]:
        """The constructor's arguments after `prior`."""
        return {"step": self.step, "mean": self.mean, "factor": self.factor}

    @property
    def factor(self) -> Floats:
        return self._rows[: self._rank].T

    def variance(self) -> Floats:
        return self.prior.variance(self.step) - diagonal(self.prior.read(self.step, self.factor))

    def covariance(self, states: Floats) -> Floats:
        return self.prior.covariance(self.step, states) - self.factor @ (self.factor.T @ states)

    def sweep(
        self, spots: Sequence[Spot], weights: Floats, last: int
    ) -> Iterator[tuple[int, Floats]]:
        """Yield each step up to `last`, and its states' covariance with weighted sums of `spots`.

        `weights` is `[spots, columns]`, and no spot is earlier than this belief.
        """
        sources = {
            step: self.prior.lift(step, cells, weights[rows])
            for step, (rows, cells) in by_step(spots).items()
        }
        return self.prior.sweep(self.step, self.covariance, sources, last)

    def later(self, steps: int) -> "Belief":
        """This belief, `steps` later, with nothing measured meanwhile."""
        carried = self.prior.carry(np.hstack([self.mean, self.factor]), steps)
        factor = self._compressed(carried[:, 1:])
        return Belief(self.prior, self.step + steps, carried[:, :1].copy(), factor)

    def subtract(self, columns: Floats) -> None:
        """Lower the covariance by `columns columnsᵀ`."""
        self._shrinkage = None
        rank = self._rank + columns.shape[1]
        if rank > len(self._rows):
            self._store(self._compressed(np.hstack([self.factor, columns])))
        else:
            self._rows[self._rank : rank] = columns.T
            self._rank = rank

    def condition(self, cells: Ints, anomalies: Floats, noise: Floats) -> None:
        """Take in one observation in each of `cells`, at this step."""
        prior = self.prior
        columns = self.covariance(prior.lift(self.step, cells, np.eye(len(cells))))
        root = np.linalg.cholesky(prior.read(self.step, columns, cells) + np.diag(noise))
        innovations = anomalies[:, None] - prior.read(self.step, self.mean, cells)
        columns = solve_triangular(root, columns.T, lower=True).T
        self.mean = self.mean + columns @ solve_triangular(root, innovations, lower=True)
        self.subtract(columns)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """States with this distribution: prior draws z, shrunk to `z − U M Uᵀ P⁻¹ z`.

        That has the right covariance for `M = (I + √(I − Uᵀ P⁻¹ U))⁻¹`.
        """
        if self._shrinkage is None:
            whitened = conjugate_gradients(
                lambda states: self.prior.covariance(self.step, states),
                lambda states: self.prior.approximate_precision(self.step, states),
                self.factor,
            )
            explained, axes = np.linalg.eigh(self.factor.T @ whitened)
            weights = 1 / (1 + np.sqrt(np.clip(1 - explained, 0, None)))
            self._shrinkage = (axes * weights) @ (whitened @ axes).T
        draws = self.prior.draw(self.step, count, rng)
        return self.mean + draws - self.factor @ (self._shrinkage @ draws)

    def _compressed(self, factor: Floats) -> Floats:
        # A coefficient's row counts for as much as it can add to a cell.
        scale = np.ones((self.prior.size, 1))
        scale[self.prior.nodes :, 0] = self.prior.emulator.site.design_bounds
        return compress(factor * scale, self.prior.tolerance) / scale

    def _store(self, factor: Floats) -> None:
        self._rank = factor.shape[1]
        self._rows = np.empty((self._rank + _HEADROOM, self.prior.size))
        self._rows[: self._rank] = factor.T
        self._shrinkage = None
