"""Conditioning on noisy observations, through the Cholesky factor of their covariance."""

import numpy as np
from scipy.linalg.lapack import dtrtrs

from auvspde.linalg.low_rank import unit_columns
from auvspde.types import Floats, Ints


class Kriging:
    """`S = L Lᵀ` is the covariance of some observations, noise included. It never changes.

    If C is their covariance with anything else, `solve(y)ᵀ C` is what their values y say of it,
    and the squares of `whiten(C)` are the variance that they explain.
    """

    def __init__(self, root: np.ndarray) -> None:
        self._root = root

    @classmethod
    def of(cls, covariance: Floats) -> "Kriging":
        return cls(np.linalg.cholesky(covariance))

    def whiten(self, right: Floats) -> Floats:
        """`L⁻¹ right`."""
        return self._triangular(right, transpose=False)

    def unwhiten(self, right: Floats) -> Floats:
        """`L⁻ᵀ right`."""
        return self._triangular(right, transpose=True)

    def whitening(self, rows: Ints) -> Floats:
        """Columns W of `L⁻ᵀ`: `Cᵀ W Wᵀ C` is what each of `rows` explains beyond those before."""
        return self.unwhiten(unit_columns(len(self._root), rows))

    def solve(self, right: Floats) -> Floats:
        """`S⁻¹ right`."""
        return self.unwhiten(self.whiten(right))

    def share(self, rows: Ints) -> Floats:
        """Weights W such that `Cᵀ W Wᵀ C` is what `rows` explain beyond all the others."""
        whitened = self.whiten(unit_columns(len(self._root), rows))
        orthonormal = Kriging.of(whitened.T @ whitened).whiten(whitened.T).T
        return self.unwhiten(orthonormal)

    def kept(self, rows: Ints) -> "Kriging":
        """Only `rows`, which increase. The cost depends on how many follow the first gap."""
        same = int((rows == np.arange(len(rows))).sum())
        root = self._root[: len(rows), : len(rows)]
        if same < len(rows):
            root, later = root.copy(), self._root[rows[same:]]
            root[same:, :same] = later[:, :same]
            root[same:, same:] = np.linalg.cholesky(later[:, same:] @ later[:, same:].T)
        return Kriging(root)

    def extended(self, covariance: Floats) -> "Kriging":
        """With more observations, given the covariance `[old and new, new]`."""
        old = len(self._root)
        cross = self.whiten(covariance[:old]).T
        root = np.zeros((len(covariance),) * 2)
        root[:old, :old], root[old:, :old] = self._root, cross
        root[old:, old:] = np.linalg.cholesky(covariance[old:] - cross @ cross.T)
        return Kriging(root)

    def _triangular(self, right: Floats, transpose: bool) -> Floats:
        if not right.size:
            return np.zeros(right.shape)
        # LAPACK directly, since scipy's checks cost ten times a small solve.
        return dtrtrs(self._root.T, right, lower=False, trans=not transpose)[0]
