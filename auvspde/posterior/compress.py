"""Keeps U small. Mixing makes old observations' patterns alike, and time makes them weak."""

from bisect import bisect_right
from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import dsyrk

from auvspde.linalg.low_rank import leading_directions, peaks, principal_columns, spans
from auvspde.posterior.belief import Belief, Factor
from auvspde.posterior.memory import Size
from auvspde.types import Floats
from auvspde.work import Work

# With levels or β, a dropped pattern changes covariances by its size times that of the kept ones,
# rather than by its square. So it must be smaller, by this factor, than one layer would ask.
_FIRST_ORDER_AMPLITUDE = 3e-3
_BLOCK_COLUMNS = 256


def compress(belief: Belief, most_bytes: float = np.inf) -> Work[tuple[Belief, bool]]:
    """With `U W` on fewer patterns, and whether it has the same `U Uᵀ` within the tolerance.

    W has orthonormal columns. If the result's `footprint` would be over `most_bytes`, W leaves out
    more of the weakest directions. That forgets a little, so variances can only come out too large.
    """
    factor, prior, emulator = belief.factor, belief.prior, belief.prior.emulator
    if not factor.rank:
        return belief, True
    amplitude = emulator.tolerance**0.5
    least = _FIRST_ORDER_AMPLITUDE * amplitude
    is_one_field = prior.levels == 1 and not emulator.design.size
    basis, rotation = yield from _fewer_patterns(factor, amplitude if is_one_field else least)

    # Each row of the core counts for as much as it can add to a cell.
    level_sd, reach = np.sqrt(emulator.vertical.diagonal()), peaks(basis)[:, None]
    strong = (reach * rotation)[reach[:, 0] > amplitude]
    rows = emulator.design.bounds[:, None] / level_sd.min() * factor.coefficients
    gram = (rows.T @ rows).T
    for core, sd in zip(_rotated(factor, strong), level_sd, strict=True):
        if len(core):
            gram = dsyrk(1 / sd**2, core.T, 1.0, gram, lower=True, overwrite_c=True)
        yield
    shapes = [Size(min(basis.shape[1], prior.levels * rank), rank) for rank in range(len(gram) + 1)]
    most = max(bisect_right(shapes, most_bytes, key=lambda size: size.footprint(emulator)) - 1, 1)
    summed_tolerance = prior.levels * emulator.tolerance
    columns, sizes, is_exact = yield from leading_directions(gram, summed_tolerance, most)
    del gram

    # An entry changes covariances by its size times its column's: weak columns need few patterns.
    runs = spans(len(sizes), _BLOCK_COLUMNS)
    needed = [int((reach * min(sizes[run.start :].max(), 1) > least).sum()) for run in runs]
    cuts = zip(needed, runs, strict=True)
    blocks = tuple(np.empty((prior.levels, count, run.stop - run.start)) for count, run in cuts)
    for level, core in enumerate(_rotated(factor, rotation)):
        for block, run in zip(blocks, runs, strict=True):
            np.matmul(core[: block.shape[1]], columns[:, run], out=block[level])
        yield
    factor = Factor(prior, factor.step, basis, blocks, factor.coefficients @ columns)
    belief = Belief(belief.mean, factor)
    if not is_exact and factor.patterns > prior.levels * factor.rank:
        belief, _ = yield from compress(belief)
    return belief, is_exact


def _fewer_patterns(factor: Factor, amplitude: float) -> Work[tuple[Floats, Floats]]:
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
    basis, rotation = principal_columns(factor.basis @ (axes * sizes), amplitude)
    yield
    order = np.argsort(-peaks(basis))
    return basis.take(order, axis=1), rotation[:, order].T @ (axes / sizes).T


def _rotated(factor: Factor, rotation: Floats) -> Iterator[Floats]:
    """`rotation @ core` at each level."""
    for level in range(factor.prior.levels):
        yield np.hstack([rotation[:, used] @ block[level] for block, used, _ in factor.parts()])
