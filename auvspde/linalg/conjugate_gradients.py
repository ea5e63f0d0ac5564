"""Preconditioned conjugate gradients for many right-hand sides, which scipy takes one by one."""

from collections.abc import Callable

import numpy as np

from auvspde.linalg.low_rank import dots
from auvspde.types import Floats

_MAX_ITERATIONS = 5000


def conjugate_gradients(
    multiply: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    right: Floats,
    tolerance: float = 1e-6,
) -> Floats:
    """Solve until each column's residual has at most `tolerance` in the preconditioner's norm."""
    solution = np.zeros(right.shape)
    active = np.arange(right.shape[1])
    residual = np.array(right)
    direction = precondition(residual)
    energy = dots(residual.T, direction.T)
    for _ in range(_MAX_ITERATIONS):
        going = energy > tolerance**2
        if not going.any():
            return solution
        active, energy = active[going], energy[going]
        residual, direction = residual[:, going], direction[:, going]
        product = multiply(direction)
        length = energy / dots(direction.T, product.T)
        solution[:, active] += length * direction
        residual -= length * product
        preconditioned = precondition(residual)
        energy, previous = dots(residual.T, preconditioned.T), energy
        direction = preconditioned + energy / previous * direction
    raise np.linalg.LinAlgError("conjugate gradients did not converge")
