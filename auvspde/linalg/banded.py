"""Two ways to solve with a banded matrix that are quicker than a sparse LU, where they apply.

Neither pivots outside its blocks, so their results must be checked once against a solver that does.
"""

import numpy as np
from scipy.linalg.blas import dgemm, dtbsv
from scipy.linalg.lapack import dgbtrf

from auvspde.types import Floats, Sparse


class BandLU:
    """For a column or two: on a narrow band, BLAS's loops beat a sparse factor's bookkeeping."""

    def __init__(self, matrix: Sparse, width: int) -> None:
        entries, self._width = matrix.tocoo(), width
        band = np.zeros((3 * width + 1, matrix.shape[0]), order="F")
        band[2 * width + entries.row - entries.col, entries.col] = entries.data
        factors = dgbtrf(band, width, width, overwrite_ab=True)[0]
        self._upper = np.asfortranarray(factors[width : 2 * width + 1])
        # L is kept as `Lᵀ`, since BLAS takes twice as long to transpose a lower band.
        self._lower = np.zeros_like(self._upper)
        for offset, diagonal in enumerate(factors[2 * width :]):
            self._lower[width - offset, offset:] = diagonal[: len(diagonal) - offset]

    def solve(self, columns: Floats, transpose: bool) -> Floats:
        first, second = (self._upper, self._lower) if transpose else (self._lower, self._upper)
        solved, width = np.array(columns.T, float, order="C"), self._width
        for column in solved:
            dtbsv(width, first, column, diag=not transpose, trans=True, overwrite_x=1)
            dtbsv(width, second, column, diag=transpose, overwrite_x=1)
        return solved.T


class BlockTridiagonal:
    """For many columns: `B = L D U` in dense square blocks, with L and U unit block bidiagonal."""

    def __init__(self, matrix: Sparse, order: np.ndarray | None, width: int) -> None:
        self.width = width
        self._order = order
        if order is not None:
            matrix = matrix[order][:, order]
        self._spans = [slice(row, row + width) for row in range(0, matrix.shape[0], width)]
        following = np.empty((0, 0))
        self._pivots: list[np.ndarray] = []
        self._lower: list[Floats] = []
        self._upper: list[Floats] = []
        for index, span in enumerate(self._spans):
            # Filled by hand, as slicing a sparse matrix costs more than these products.
            starts = matrix.indptr[span.start : span.stop + 1]
            entries, height = slice(starts[0], starts[-1]), len(starts) - 1
            rows, band = (
                np.repeat(np.arange(height), np.diff(starts)),
                np.zeros((height, 3 * width)),
            )
            band[rows, matrix.indices[entries] - span.start + width] = matrix.data[entries]
            block = band[:, width : width + height]
            if index:
                above = following[:, :height]
                self._lower.append(band[:, :width] @ self._pivots[-1])
                self._upper.append(self._pivots[-1] @ above)
                block = block - self._lower[-1] @ above
            self._pivots.append(np.linalg.inv(block))
            following = band[:, 2 * width :]

    def solve(self, columns: Floats, transpose: bool) -> Floats:
        # BLAS is column-major, so it is handed transposes, which it can overwrite in place.
        work = np.array(columns if self._order is None else columns[self._order], order="C")
        result = np.empty_like(work)
        rows, out = ([array[span].T for span in self._spans] for array in (work, result))
        down, up = (self._upper, self._lower) if transpose else (self._lower, self._upper)
        for index, block in enumerate(down):
            dgemm(-1.0, rows[index], block.T, 1.0, rows[index + 1], 0, transpose, 1)
        for index in reversed(range(len(rows))):
            dgemm(1.0, rows[index], self._pivots[index].T, 0.0, out[index], 0, transpose, 1)
            if index < len(up):
                dgemm(-1.0, out[index + 1], up[index].T, 1.0, out[index], 0, transpose, 1)
        if self._order is None:
            return result
        work[self._order] = result
        return work
