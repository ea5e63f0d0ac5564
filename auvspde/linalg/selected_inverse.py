"""The entries of `Q⁻¹` on the pattern of `Q`, by Takahashi's recursion on dense blocks.

A *supernode* is a run of columns of the Cholesky factor that share their rows. With its diagonal
block `L₁`, the block `L₂` below it, and `Y = L₂ L₁⁻¹`, the inverse on those rows is

    Z₂₁ = −Z₂₂ Y        Z₁₁ = (L₁ L₁ᵀ)⁻¹ − Yᵀ Z₂₁

and `Z₂₂` is part of the same dense *front* of its parent. So one pass from the root does it all.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dlauum, dtrtri

from auvspde.linalg.cholmod import Cholesky
from auvspde.types import Floats, Ints, Sparse


@dataclass(eq=False)
class _Supernode:
    starts: list[int]
    """Where each of its columns starts in the factor's values."""
    height: int
    parent: int
    in_parent: Ints
    """Where the rows below the diagonal block are in the parent's front."""
    wanted: Ints
    """Where the entries that it gives the result are in its `[width, height]` panel."""
    first_child: int = -1


class SelectedInverse:
    """A plan that serves every refactorization of `factor`. `pattern` is what it analysed."""

    def __init__(self, factor: Cholesky, pattern: Sparse) -> None:
        self._factor = factor
        self._pattern = sp.csr_matrix(pattern)
        lower, order = factor.lower()
        size, heights = len(order), np.diff(lower.indptr)
        second_row = lower.indices[np.minimum(lower.indptr[:-2] + 1, lower.nnz - 1)]
        joined = (heights[:-1] == heights[1:] + 1) & (second_row == np.arange(1, size))
        edges = np.flatnonzero(np.r_[True, ~joined, True])
        owner = np.repeat(np.arange(len(edges) - 1), np.diff(edges))

        entries, rank = self._pattern.tocoo(), np.argsort(order)
        one, other = rank[entries.row], rank[entries.col]
        keys = np.minimum(one, other) * size + np.maximum(one, other)
        keys, self._spread = np.unique(keys, return_inverse=True)
        columns, rows = np.divmod(keys, size)
        self._cuts = np.searchsorted(columns, edges)

        fronts = [lower.indices[lower.indptr[at] : lower.indptr[at + 1]] for at in edges[:-1]]
        self._supernodes: list[_Supernode] = []
        for index, front in enumerate(fronts):
            first, last = edges[index : index + 2]
            below, mine = front[last - first :], slice(*self._cuts[index : index + 2])
            parent = int(owner[below[0]]) if len(below) else -1
            self._supernodes.append(
                _Supernode(
                    starts=lower.indptr[first:last].tolist(),
                    height=len(front),
                    parent=parent,
                    in_parent=_positions(fronts[parent], below),
                    wanted=(columns[mine] - first) * len(front) + _positions(front, rows[mine]),
                )
            )
        for index, node in reversed(list(enumerate(self._supernodes))):
            if node.parent >= 0:
                self._supernodes[node.parent].first_child = index

    def compute(self) -> Sparse:
        """The inverse of the matrix that was last factorized, on the pattern."""
        values = self._factor.lower()[0].data
        result = np.empty(self._cuts[-1])
        fronts: dict[int, Floats] = {}
        for index, node in reversed(list(enumerate(self._supernodes))):
            width = len(node.starts)
            front = np.empty((node.height, node.height))
            if node.parent >= 0:
                _gather(fronts[node.parent], node.in_parent, front[width:, width:])
                if self._supernodes[node.parent].first_child == index:
                    del fronts[node.parent]
            _complete(front, _panel(values, node))
            result[self._cuts[index] : self._cuts[index + 1]] = front.take(node.wanted)
            if node.first_child >= 0:
                front[width:, :width] = front[:width, width:].T
                fronts[index] = front
        pattern = self._pattern
        return sp.csr_matrix((result[self._spread], pattern.indices, pattern.indptr), pattern.shape)


def _positions(front: Ints, rows: Ints) -> Ints:
    positions = np.searchsorted(front, rows)
    if not np.array_equal(front.take(positions, mode="clip"), rows):
        raise ValueError("the factor does not cover the pattern")
    return positions


def _panel(values: Floats, node: _Supernode) -> Floats:
    """`[L₁ᵀ L₂ᵀ]`, unpacked from columns that each start on the diagonal."""
    panel = np.zeros((len(node.starts), node.height))
    for column, start in enumerate(node.starts):
        panel[column, column:] = values[start : start + node.height - column]
    return panel


def _gather(source: Floats, at: Ints, out: Floats) -> None:
    # A few rows at a time, so that what the first `take` copies stays in the cache.
    for row in range(0, len(at), 32):
        out[row : row + 32] = source.take(at[row : row + 32], 0).take(at, 1, mode="clip")


def _complete(front: Floats, panel: Floats) -> None:
    """Fill the first rows of `front`, `[Z₁₁ Z₁₂]`, from `Z₂₂`."""
    width = len(panel)
    inverse = dtrtri(panel[:, :width].T, lower=1)[0]
    corner = dlauum(inverse, lower=1)[0]
    corner += np.tril(corner, -1).T
    if width < len(front):
        reach = dtrmm(-1.0, inverse, panel[:, width:].T, side=1, lower=1).T
        np.matmul(reach, front[width:, width:], out=front[:width, width:])
        corner += front[:width, width:] @ reach.T
    front[:width, :width] = corner
