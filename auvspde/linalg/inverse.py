"""The inverse of a sparse, unsymmetric matrix, applied to few columns or many."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dgemm
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from auvspde.errors import InputError
from auvspde.types import Floats, Sparse

# SuperLU costs the same for each column. From this many, and from a tenth of their
# width, dense blocks are faster.
MANY_COLUMNS = 6
MIN_BLOCK, MAX_BLOCK = 32, 256


class Inverse:
    """`B⁻¹` as an operator on `[K, columns]` arrays. `name` labels B in errors."""

    def __init__(self, matrix: Sparse, name: str) -> None:
        self._matrix = sp.csr_matrix(matrix)
        diagonal = self._matrix.diagonal()
        is_diagonal = diagonal.all() and self._matrix.count_nonzero() == len(diagonal)
        self._reciprocal = 1 / diagonal[:, None] if is_diagonal else None
        try:
            self._lu = splu(
                self._matrix.tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.01,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            raise InputError(f"{name} is singular") from None

    @property
    def entries(self) -> int:
        """Entries in the factors, a measure of what one solve costs."""
        return int(self._lu.nnz)

    def apply(self, columns: Floats, transpose: bool = False) -> Floats:
        if self._reciprocal is not None:
            return self._reciprocal * columns
        blocks = self._blocks if columns.shape[1] >= MANY_COLUMNS else None
        if blocks is not None and columns.shape[1] * 10 >= blocks.width:
            return blocks.solve(columns, transpose)
        return self._lu.solve(columns, "T" if transpose else "N")

    @cached_property
    def _blocks(self) -> "_BlockTridiagonal | None":
        """Dense block factors, unless the band is too wide or they need pivoting."""
        pattern = abs(self._matrix) + abs(self._matrix).T
        orders = [np.arange(pattern.shape[0]), reverse_cuthill_mckee(pattern, True)]
        widths = [_bandwidth(pattern[order][:, order]) for order in orders]
        if min(widths) > MAX_BLOCK:
            return None
        order = None if widths[0] <= widths[1] else orders[1]
        try:
            blocks = _BlockTridiagonal(self._matrix, order, max(min(widths), MIN_BLOCK))
        except np.linalg.LinAlgError:
            return None
        probe = np.random.default_rng(0).standard_normal((pattern.shape[0], 1))
        expected = self._lu.solve(probe)
        accurate = abs(blocks.solve(probe, False) - expected).max() <= 1e-12 * abs(expected).max()
        return blocks if accurate else None


def _bandwidth(matrix: Sparse) -> int:
    entries = matrix.tocoo()
    return int(abs(entries.row - entries.col).max())


class _BlockTridiagonal:
    """`B = L D U` with dense square blocks; L and U are unit block bidiagonal."""

    def __init__(self, matrix: Sparse, order: np.ndarray | None, width: int) -> None:
        self.width = width
        self._order = order
        if order is not None:
            matrix = matrix[order][:, order]
        self._spans = [slice(at, at + width) for at in range(0, matrix.shape[0], width)]
        self._pivots: list[Floats] = []
        self._lower: list[Floats] = []
        self._upper: list[Floats] = []
        for index, span in enumerate(self._spans):
            block = matrix[span, span].toarray()
            if index:
                previous = self._spans[index - 1]
                below, above = matrix[span, previous], matrix[previous, span].toarray()
                self._lower.append(below @ self._pivots[-1])
                self._upper.append(self._pivots[-1] @ above)
                block -= self._lower[-1] @ above
            self._pivots.append(np.linalg.inv(block))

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
