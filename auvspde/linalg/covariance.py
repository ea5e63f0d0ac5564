"""A covariance that is known through its sparse precision."""

import numpy as np

from auvspde.linalg.cholmod import Cholesky, NotPositiveDefinite
from auvspde.types import Floats, Sparse


class Covariance:
    """`Q⁻¹` as an operator on `[K, columns]` arrays. `name` labels Q in errors."""

    def __init__(self, precision: Sparse, name: str) -> None:
        diagonal = precision.diagonal()
        if (diagonal <= 0).any():
            raise NotPositiveDefinite(f"{name} is not positive definite")
        if abs(precision - precision.T).max() > 1e-10 * diagonal.max():
            raise NotPositiveDefinite(f"{name} is not symmetric")
        self._variance = 1 / diagonal[:, None]
        is_diagonal = precision.count_nonzero() == len(diagonal)
        self._factor = None if is_diagonal else Cholesky(precision, name)

    def apply(self, columns: Floats) -> Floats:
        return self._variance * columns if self._factor is None else self._factor.solve(columns)

    def root(self, columns: Floats) -> Floats:
        """`R columns`, where `R Rᵀ = Q⁻¹`."""
        if self._factor is None:
            return np.sqrt(self._variance) * columns
        return self._factor.correlate(columns)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.root(rng.standard_normal((len(self._variance), count)))
