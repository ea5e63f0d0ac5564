"""Preconditioned conjugate gradients for many right-hand sides, which scipy takes one by one."""

from collections.abc import Callable

import numpy as np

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
    energy = _dots(residual, direction)
    for _ in range(_MAX_ITERATIONS):
        going = energy > tolerance**2
        if not going.any():
            return solution
        active, energy = active[going], energy[going]
        residual, direction = residual[:, going], direction[:, going]
        product = multiply(direction)
        length = energy / _dots(direction, product)
        solution[:, active] += length * direction
        residual -= length * product
        preconditioned = precondition(residual)
        energy, previous = _dots(residual, preconditioned), energy
        direction = preconditioned + energy / previous * direction
    raise np.linalg.LinAlgError("conjugate gradients did not converge")


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->j", left, right)
