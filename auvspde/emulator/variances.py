"""The exact prior variances, and the sums of squared covariances behind the information map.

Both have a row for each step before the tail's lag, and then one for the share that the last
`lag` steps' forcing has at any later step. A stationary model has one row.
"""

from collections.abc import Iterator

import numpy as np

from auvspde.emulator.tail import Tail
from auvspde.linalg.covariance import Covariance
from auvspde.linalg.low_rank import diagonal, principal_columns, spans, unit_columns
from auvspde.linalg.patch import Patch
from auvspde.model.dynamics import Dynamics
from auvspde.types import Bools, Floats, Ints, Progress

# Up to here, two whole covariance matrices take under 700 MB, and are the quickest way.
DENSE_NODES = 6500
# Relative to the smallest variance that matters.
_NEGLIGIBLE_VARIANCE = 1e-11
# What lies outside a patch counts by its size and not its square, so it must be smaller still.
_OUTSIDE_PATCH = 0.1
_COLUMNS, _RUNS_IN_GROUP, _LOCAL_STEPS = 192, 6, 6
_BLURRED_AT = {6, 9, 13, *(2**power for power in range(5, 12))}


def prior_maps(
    dynamics: Dynamics,
    water_nodes: Ints,
    tail: Tail | None,
    least_variance: float,
    masks: Bools | None,
    progress: Progress,
) -> tuple[Floats, Floats | None]:
    """`Emulator.variances`, and its `squares` if there are wet `masks` to sum over."""
    if masks is None:
        negligible = _NEGLIGIBLE_VARIANCE * least_variance
        return _variances(dynamics, tail, negligible, progress)[:, water_nodes], None
    rows, cells = 1 if tail is None else tail.lag + 1, len(water_nodes)
    variances, squares = np.empty((rows, cells)), np.empty((rows, len(masks), cells))
    method = _whole if dynamics.size <= DENSE_NODES and tail is not None else _by_columns
    if tail is not None and dynamics.is_steady:
        method, rows = _steady, 2
    for done, (row, span, columns) in enumerate(method(dynamics, water_nodes, tail), 1):
        in_water = columns[water_nodes]
        variances[row, span] = in_water[span].diagonal()
        squares[row, :, span] = masks @ in_water**2
        progress("Prior covariances", done, rows * len(spans(cells, _COLUMNS)))
    if method is _steady:
        variances[1:-1], squares[1:-1] = variances[0], squares[0]
    return variances, squares


def _whole(
    dynamics: Dynamics, water_nodes: Ints, tail: Tail | None
) -> Iterator[tuple[int, slice, Floats]]:
    """Each row's covariance with runs of water cells, by `P ← G (P + W) Gᵀ` on the whole of P."""
    assert tail is not None
    size, move = dynamics.size, dynamics.propagator.apply
    covariance, forcing = np.empty((2, size, size))
    runs = spans(size, _COLUMNS)
    for run in runs:
        units = unit_columns(size, np.arange(size)[run])
        covariance[:, run] = dynamics.initial.apply(units)
        forcing[:, run] = dynamics.forcing.apply(units)
    for row in range(tail.lag + 1):
        if row:
            for run in runs:
                covariance[:, run] = move(covariance[:, run] + forcing[:, run])
            for run in runs:
                covariance[run] = move(covariance[run].T).T
        for span in spans(len(water_nodes), _COLUMNS):
            columns = covariance[water_nodes[span]].T
            if row == tail.lag:
                columns -= tail.columns(tail.start, water_nodes[span])
            yield row, span, columns


def _by_columns(
    dynamics: Dynamics, water_nodes: Ints, tail: Tail | None
) -> Iterator[tuple[int, slice, Floats]]:
    """The same in little memory, at a cost that grows with the square of the lag."""
    move, lag = dynamics.propagator.apply, 0 if tail is None else tail.lag
    for span in spans(len(water_nodes), _COLUMNS):
        pulled = unit_columns(dynamics.size, water_nodes[span])
        forced = np.zeros_like(pulled)
        yield 0, span, dynamics.initial.apply(pulled)
        for row in range(1, lag + 1):
            pulled = move(pulled, transpose=True)
            both = np.hstack([dynamics.forcing.apply(pulled), dynamics.initial.apply(pulled)])
            for _ in range(row):
                both = move(both)
            forcing, initial = np.hsplit(both, 2)
            forced = forced + forcing
            yield row, span, forced + initial if row < lag else forced


def _steady(
    dynamics: Dynamics, water_nodes: Ints, tail: Tail | None
) -> Iterator[tuple[int, slice, Floats]]:
    """Only the first row and the last, since those between equal the first."""
    assert tail is not None
    for span in spans(len(water_nodes), _COLUMNS):
        columns = dynamics.initial.apply(unit_columns(dynamics.size, water_nodes[span]))
        yield 0, span, columns
        yield tail.lag, span, columns - tail.columns(tail.start, water_nodes[span])


def _variances(
    dynamics: Dynamics, tail: Tail | None, negligible: float, progress: Progress
) -> Floats:
    if tail is None or dynamics.is_steady:
        variances = _carried(dynamics, dynamics.initial, 0, negligible, "Prior variances", progress)
        if tail is not None:
            variances = variances.repeat(tail.lag + 1, axis=0)
            variances[-1] -= tail.variance(tail.start, np.arange(dynamics.size))
        return variances
    lag, tasks = tail.lag, ("Variance of the initial field", "Variance of the forcing")
    variances = np.zeros((lag + 1, dynamics.size))
    variances[:-1] = _carried(dynamics, dynamics.initial, lag - 1, negligible, tasks[0], progress)
    forced = _carried(dynamics, dynamics.forcing, lag, negligible, tasks[1], progress)
    variances[1:] += forced[1:].cumsum(axis=0)
    return variances


def _carried(
    dynamics: Dynamics,
    source: Covariance,
    lag: int,
    negligible: float,
    task: str,
    progress: Progress,
) -> Floats:
    """`[lag + 1, K]`: the diagonal of `Gʲ S Gʲᵀ`, summed over the columns of a root of S."""
    size, local_steps = dynamics.size, min(lag, _LOCAL_STEPS)
    variances = np.zeros((lag + 1, size))
    for group in spans(size, _RUNS_IN_GROUP * _COLUMNS):
        # Neighbouring columns stay close together at first, and then blur into a few.
        blurred = [np.zeros((size, 0))]
        for run in spans(group.stop - group.start, _COLUMNS):
            columns = source.root(unit_columns(size, np.arange(size)[group][run]))
            variances[0] += diagonal(columns)
            if not lag:
                continue
            outside = _OUTSIDE_PATCH * negligible**0.5
            patch = Patch(dynamics.evolution, dynamics.propagator, columns, outside)
            for j in range(1, local_steps + 1):
                patch.solve()
                variances[j, patch.nodes] += diagonal(patch.columns)
            if lag > local_steps:
                few, _ = principal_columns(patch.columns, negligible**0.5)
                blurred.append(np.zeros((size, few.shape[1])))
                blurred[-1][patch.nodes] = few
        columns = np.hstack(blurred)
        for j in range(local_steps, lag):
            if j in _BLURRED_AT:
                columns, _ = principal_columns(columns, negligible**0.5)
            columns = dynamics.propagator.apply(columns)
            variances[j + 1] += diagonal(columns)
        progress(task, group.stop, size)
    return variances
