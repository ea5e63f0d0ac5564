"""Keeps U small. Mixing makes old observations' patterns alike, and time makes them weak."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import dsyrk

from auvspde.emulator.emulator import Emulator
from auvspde.linalg.low_rank import leading_directions, peaks, principal_columns, spans
from auvspde.posterior.belief import Factor
from auvspde.types import Floats
from auvspde.work import Work

# With levels or β, a dropped pattern changes covariances by its size times that of the kept ones,
# rather than by its square. So it must be smaller, by this factor, than one layer would ask.
_FIRST_ORDER_AMPLITUDE = 3e-3
_BLOCK_COLUMNS = 256


def compress(factor: Factor, most_bytes: float = np.inf) -> Work[tuple[Factor, bool]]:
    """`U W` on fewer patterns, and whether it has the same `U Uᵀ` within the tolerance.

    W has orthonormal columns. If the result's `footprint` would be over `most_bytes`, W leaves out
    more of the weakest directions. That forgets a little, so variances can only come out too large.
    """
    if not factor.rank:
        return factor, True
    prior, emulator = factor.prior, factor.prior.emulator
    basis, rotation = yield from _fewer_patterns(factor)

    # Each row of the core counts for as much as it can add to a cell.
    level_sd, reach = np.sqrt(emulator.vertical.diagonal()), peaks(basis)[:, None]
    strong = (reach * rotation)[reach[:, 0] > emulator.tolerance**0.5]
    rows = emulator.design.bounds[:, None] / level_sd.min() * factor.coefficients
    gram = (rows.T @ rows).T
    for core, sd in zip(_rotated(factor, strong), level_sd, strict=True):
        if len(core):
            gram = dsyrk(1 / sd**2, core.T, 1.0, gram, lower=True, overwrite_c=True)
        yield
    ranks = np.arange(factor.rank + 1)
    needs = footprint(factor, np.minimum(basis.shape[1], prior.levels * ranks), ranks)
    most = int(ranks[needs <= most_bytes].max(initial=1))
    summed_tolerance = prior.levels * emulator.tolerance
    columns, sizes, is_exact = yield from leading_directions(gram, summed_tolerance, most)
    del gram

    # An entry changes covariances by its size times its column's: weak columns need few patterns.
    runs, least = spans(len(sizes), _BLOCK_COLUMNS), _first_order_amplitude(emulator)
    needed = [int((reach * min(sizes[run.start :].max(), 1) > least).sum()) for run in runs]
    shapes = zip(needed, runs, strict=True)
    blocks = tuple(np.empty((prior.levels, count, run.stop - run.start)) for count, run in shapes)
    for level, core in enumerate(_rotated(factor, rotation)):
        for block, run in zip(blocks, runs, strict=True):
            np.matmul(core[: block.shape[1]], columns[:, run], out=block[level])
        yield
    factor = Factor(prior, factor.step, basis, blocks, factor.coefficients @ columns)
    if not is_exact and factor.patterns > prior.levels * factor.rank:
        factor, _ = yield from compress(factor)
    return factor, is_exact


def footprint(factor: Factor, patterns: np.ndarray | int, rank: np.ndarray | int) -> np.ndarray:
    """The bytes of such a factor at another size, with the Gram matrix that compresses it."""
    prior = factor.prior
    return 8 * np.asarray(rank * (prior.levels * patterns + rank) + prior.nodes * patterns)


def _fewer_patterns(factor: Factor) -> Work[tuple[Floats, Floats]]:
    """A new basis, strongest first, and the matrix from the old amplitudes to the new."""
    emulator, usage = factor.prior.emulator, np.zeros((factor.patterns,) * 2)
    for level, variance in enumerate(emulator.vertical.diagonal()):
        for block, used, _ in factor.parts():
            usage[used, used] += block[level] @ block[level].T / variance
        yield
    # Weighted by how much they are used, the patterns' principal columns are the ones to keep.
    squares, axes = np.linalg.eigh(usage)
    sizes = np.sqrt(squares.clip(max(1e-15 * squares.max(initial=0), 1e-300)))
    yield
    is_one_field = factor.prior.levels == 1 and not emulator.design.size
    amplitude = emulator.tolerance**0.5 if is_one_field else _first_order_amplitude(emulator)
    basis, rotation = principal_columns(factor.basis @ (axes * sizes), amplitude)
    yield
    order = np.argsort(-peaks(basis))
    return basis.take(order, axis=1), rotation[:, order].T @ (axes / sizes).T


def _first_order_amplitude(emulator: Emulator) -> float:
    return _FIRST_ORDER_AMPLITUDE * emulator.tolerance**0.5


def _rotated(factor: Factor, rotation: Floats) -> Iterator[Floats]:
    """`rotation @ core` at each level."""
    for level in range(factor.prior.levels):
        yield np.hstack([rotation[:, used] @ block[level] for block, used, _ in factor.parts()])
