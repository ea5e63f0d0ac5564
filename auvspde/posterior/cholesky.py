"""The `cholesky` engine: the factor of a fixed window's posterior precision, updated in place."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from auvspde.errors import InputError
from auvspde.linalg.cholmod import Cholesky
from auvspde.posterior.engine import Evidence, Spot
from auvspde.posterior.prior import Prior
from auvspde.types import Floats, Sparse

MAX_UNKNOWNS = 400_000


class CholeskyEngine:
    """An `Engine` whose unknowns are every step's nodes, then the covariate coefficients."""

    def __init__(self, prior: Prior, steps: int) -> None:
        if steps * prior.nodes > MAX_UNKNOWNS:
            raise InputError(
                f"{steps} steps of {prior.nodes} cells are more than the cholesky engine's "
                f"{MAX_UNKNOWNS:,} unknowns: use the sweep engine"
            )
        self.steps = range(steps)
        emulator = prior.emulator
        self._cells = len(emulator.water_nodes)
        designs = np.vstack([emulator.site.design_at(step) for step in self.steps])
        picks = sp.kron(sp.identity(steps), sp.identity(prior.nodes).tocsr()[emulator.water_nodes])
        # Row `step · cells + cell` reads that spot's anomaly from the unknowns.
        self._reader = sp.hstack([picks, sp.csr_matrix(designs)], format="csr")
        self._reader.eliminate_zeros()
        coefficients = sp.identity(designs.shape[1])
        self._factor = Cholesky(sp.block_diag([prior.dynamics.precision(steps), coefficients]))
        # The first update converts the factor, slowly: better now than on the first measurement.
        self._factor.update(0.0 * self._reader[0].T)
        self._mean = np.zeros((steps, self._cells))
        self._variance = np.array([prior.variance(step) for step in self.steps])
        self._precision = np.zeros((steps, self._cells))
        self._last: tuple[Spot, Floats] | None = None

    def advance(self, step: int) -> None:
        """The window is fixed, so there is nothing to do."""

    def assimilate(self, spot: Spot, evidence: Evidence) -> None:
        if self._last is None or self._last[0] != spot:
            self._last = spot, self.covariance([spot], self.steps)[:, :, 0]
        column = self._last[1]
        mean_gain, covariance_gain = evidence.gains(self._mean[spot], column[spot])
        self._mean = self._mean + mean_gain * column
        if evidence.precision:
            self._variance = self._variance - covariance_gain * column**2
            self._last = spot, column / (1 + evidence.precision * column[spot])
            self._precision[spot] += evidence.precision
            self._factor.update(np.sqrt(evidence.precision) * self._sources([spot]))

    def mean(self, step: int) -> Floats:
        return self._mean[step]

    def variance(self, step: int) -> Floats:
        return self._variance[step]

    def covariance(self, spots: Sequence[Spot], steps: Sequence[int]) -> Floats:
        return self._read(self._factor.solve(self._sources(spots).toarray()))[list(steps)]

    def draw(self, step: int, count: int, rng: np.random.Generator) -> Floats:
        noise = rng.standard_normal((self._reader.shape[1], count))
        return self._mean[step][:, None] + self._read(self._factor.correlate(noise))[step]

    def snapshot(self) -> dict[str, Any]:
        return {"mean": self._mean, "variance": self._variance, "precision": self._precision.copy()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._mean, self._variance = snapshot["mean"], snapshot["variance"]
        self._precision = snapshot["precision"].copy()
        (rows,) = np.nonzero(self._precision.ravel())
        if len(rows):
            weights = sp.diags(np.sqrt(self._precision.ravel()[rows]))
            self._factor.update(self._reader[rows].T @ weights)

    def _sources(self, spots: Sequence[Spot]) -> Sparse:
        return self._reader[[spot.step * self._cells + spot.cell for spot in spots]].T

    def _read(self, unknowns: Floats) -> Floats:
        return (self._reader @ unknowns).reshape(len(self.steps), self._cells, -1)
