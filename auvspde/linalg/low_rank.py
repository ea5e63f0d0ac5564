"""Factors `F` that stand for `F Fᵀ`."""

import numpy as np

from auvspde.types import Floats


def compress(factor: Floats, tolerance: float) -> Floats:
    """Rotate to orthogonal columns, and drop each that adds at most `tolerance` to any entry."""
    _, rotation = np.linalg.eigh(factor.T @ factor)
    return significant(factor @ rotation, tolerance)


def significant(factor: Floats, tolerance: float) -> Floats:
    """The columns that add more than `tolerance` to some entry."""
    return factor[:, abs(factor).max(axis=0) ** 2 > tolerance]


def diagonal(factor: Floats) -> Floats:
    """The diagonal of `F Fᵀ`."""
    return np.einsum("ij,ij->i", factor, factor)


def spans(count: int, width: int) -> list[slice]:
    """Cut `count` columns into even runs of at most `width`, to bound working memory."""
    edges = np.linspace(0, count, -(-count // width) + 1).round().astype(int).tolist()
    return [slice(edges[index], edges[index + 1]) for index in range(len(edges) - 1)]
