"""Read `Dynamics` back from a space-time precision that other software fitted."""

import scipy.sparse as sp

from auvspde.errors import InputError
from auvspde.model.dynamics import Dynamics, agree
from auvspde.types import Sparse

_TOLERANCE = 1e-10


def recover_dynamics(precision: Sparse, size: int) -> Dynamics:
    """The dynamics of `size` unknowns a step whose joint precision is `precision`.

    That is unique, and found here, when the forcing is white or the model is separable.
    """
    rows, columns = precision.shape
    if rows != columns or rows % size:
        raise InputError(
            f"the precision is {rows} × {columns}, which is not a whole number of steps of "
            f"{size} cells: check the site and the buffer"
        )
    steps = rows // size
    if steps < 3:
        raise InputError(f"the precision has {steps} steps, and at least 3 are needed")
    if not agree(precision, precision.T, _TOLERANCE):
        raise InputError("the precision is not symmetric")
    if (precision.diagonal() <= 0).any():
        raise InputError("the precision is not positive definite")
    entries = precision.tocoo()
    if entries.data[abs(entries.row // size - entries.col // size) > 1].any():
        raise InputError("the precision is not block-tridiagonal: check the site and the buffer")

    def block(row: int, column: int) -> Sparse:
        return precision[row * size : (row + 1) * size, column * size : (column + 1) * size]

    last, coupling = block(steps - 1, steps - 1), block(0, 1)
    correlation = -coupling[0, 0] / last[0, 0]
    if correlation != 0 and agree(coupling, -correlation * last, _TOLERANCE):
        evolution = sp.identity(size) / correlation
        forcing = correlation**2 * last
    else:
        difference = block(1, 1) - last
        forcing = sp.diags(difference.diagonal())
        if abs(difference - forcing).max() > _TOLERANCE * abs(last).max():
            raise InputError(
                "the precision has neither white forcing nor a separable form, or changes between "
                "steps, so its dynamics cannot be recovered: describe the model in TOML instead"
            )
        if (forcing.diagonal() <= 0).any():
            raise InputError("the forcing precision is not positive definite")
        evolution = -sp.diags(1 / forcing.diagonal()) @ coupling
    initial = block(0, 0) - forcing
    dynamics = Dynamics(evolution.tocsr(), _symmetric(initial), _symmetric(forcing))
    if not agree(precision, dynamics.precision(steps), _TOLERANCE):
        raise InputError("the precision is not that of one model repeated at every step")
    return dynamics


def _symmetric(matrix: Sparse) -> Sparse:
    return ((matrix + matrix.T) / 2).tocsr()
