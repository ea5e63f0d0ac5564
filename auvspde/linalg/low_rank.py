"""Factors `F` that stand for `F Fᵀ`."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk, dtrmm, dtrsm
from scipy.linalg.lapack import dpotrf, dpstrf

from auvspde.types import Floats, Ints
from auvspde.work import Work

# A Gram matrix tells directions apart only down to about this share of the strongest.
_RESOLVED = 1e-5


def principal_columns(factor: Floats, amplitude: float) -> tuple[Floats, Floats]:
    """`factor @ W` and W, whose orthonormal columns leave out only entries under `amplitude`."""
    squares, rotation = np.linalg.eigh(factor.T @ factor)
    columns = factor @ rotation
    weak = slice(int((squares < _RESOLVED**2 * squares.max(initial=0)).sum()))
    if amplitude < _RESOLVED**1.5 * squares.max(initial=0) ** 0.5:
        _, finer = np.linalg.eigh(columns[:, weak].T @ columns[:, weak])
        columns[:, weak] = columns[:, weak] @ finer
        rotation[:, weak] = rotation[:, weak] @ finer
    keep = peaks(columns) > amplitude
    return columns.compress(keep, axis=1), rotation[:, keep]


class Directions(NamedTuple):
    """Orthonormal `columns` W, the norms of those of `F W`, and whether `F W Wᵀ` is all of F."""

    columns: Floats
    sizes: Floats
    is_whole: bool


def leading_directions(gram: Floats, tolerance: float, most: int) -> Work[Directions]:
    """At most `most` of them, strongest first.

    `gram` is the lower triangle of `Fᵀ F` in Fortran order, and is overwritten. W spans its pivoted
    Cholesky factor, which takes a fraction of the time and memory that eigenvectors would.
    """
    if gram.diagonal().max(initial=0) <= tolerance:
        return Directions(np.zeros((len(gram), 0)), np.zeros(0), True)
    root, order, rank, _ = dpstrf(gram, tol=tolerance, lower=True, overwrite_a=True)
    root = root[:, : min(rank, most)]
    pivots = root.diagonal().copy()
    for index, column in enumerate(root.T):
        column[:index] = 0
    root /= pivots
    yield
    # Pivoting has left a well-conditioned matrix, so Cholesky can make it orthonormal.
    among = dpotrf(dsyrk(1.0, root, trans=True), overwrite_a=True)[0]
    yield
    root = dtrsm(1.0, among, root, side=1, overwrite_b=True)
    sizes = np.sqrt(diagonal(np.multiply(among, pivots, out=among)))
    del among
    yield
    return Directions(root[np.argsort(order)], sizes, rank <= most)


def peaks(factor: Floats) -> Floats:
    """The largest size in each column."""
    return np.maximum(factor.max(axis=0, initial=0), -factor.min(axis=0, initial=0))


def pivoted_root(covariance: Floats, tolerance: float) -> Floats:
    """A narrow factor of a semidefinite matrix, which leaves out variances under `tolerance`."""
    if covariance.diagonal().max(initial=0) <= tolerance:
        return np.zeros((len(covariance), 0))
    packed, order, rank, _ = dpstrf(covariance, tol=tolerance, lower=True)
    return np.tril(packed)[np.argsort(order), :rank]


def diagonal(factor: Floats) -> Floats:
    """The diagonal of `F Fᵀ`."""
    return dots(factor, factor)


def dots(left: Floats, right: Floats) -> Floats:
    """The diagonal of `left rightᵀ`."""
    return np.einsum("ij,ij->i", left, right)


def quadratic_forms(rows: Floats, upper: Floats) -> Floats:
    """The diagonal of `rows M rowsᵀ`, from a symmetric M's `upper` triangle, which is spoiled."""
    upper[np.diag_indices(len(upper))] /= 2
    return dots(dtrmm(2.0, upper.T, rows.T, lower=True).T, rows)


def unit_columns(size: int, rows: Ints) -> Floats:
    """The columns `rows` of the identity."""
    units = np.zeros((size, len(rows)))
    units[rows, np.arange(len(rows))] = 1
    return units


def spans(count: int, width: int) -> list[slice]:
    """Cut `count` columns into even runs of at most `width`, to bound working memory."""
    runs = -(-count // width)
    return [slice(count * run // runs, count * (run + 1) // runs) for run in range(runs)]
