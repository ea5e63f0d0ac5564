"""The one shape that every model takes once it is discretized."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from auvspde.errors import InputError
from auvspde.linalg.covariance import Covariance
from auvspde.linalg.inverse import Inverse
from auvspde.types import Floats, Sparse

_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`u[0] ~ N(0, Q_I⁻¹)` and `B u[t+1] = u[t] + w[t]` with `w[t] ~ N(0, Q_w⁻¹)`.

    `evolution` is B, `initial_precision` Q_I and `forcing_precision` Q_w, all K × K.
    They are factorized when first used.
    """

    evolution: Sparse
    initial_precision: Sparse
    forcing_precision: Sparse

    def __post_init__(self) -> None:
        for name in ("evolution", "initial_precision", "forcing_precision"):
            matrix = getattr(self, name)
            if matrix.shape != (self.size, self.size):
                raise InputError(f"{name} is {matrix.shape}, not {self.size} × {self.size}")
            if not np.isfinite(matrix.data).all():
                raise InputError(f"{name} holds values that are not finite")

    @property
    def size(self) -> int:
        """The number of nodes, K."""
        return int(self.evolution.shape[0])

    @cached_property
    def propagator(self) -> Inverse:
        """`G = B⁻¹`."""
        return Inverse(self.evolution, "the evolution matrix")

    @cached_property
    def initial(self) -> Covariance:
        """`Q_I⁻¹`, the covariance of `u[0]`."""
        return Covariance(self.initial_precision, "the initial precision")

    @cached_property
    def forcing(self) -> Covariance:
        """`Q_w⁻¹`, the covariance of each `w[t]`."""
        return Covariance(self.forcing_precision, "the forcing precision")

    @cached_property
    def stationary_correlation(self) -> float | None:
        """`a`, if this is a separable model, whose covariance is `Q_I⁻¹` at every step."""
        scale = self.evolution[0, 0]
        if abs(scale) <= 1 or not agree(self.evolution, scale * sp.identity(self.size)):
            return None
        stationary = agree(self.forcing_precision * (scale**2 - 1), self.initial_precision)
        return float(1 / scale) if stationary else None

    @cached_property
    def is_steady(self) -> bool:
        """Whether the model is reversible in time, with the covariance `Q_I⁻¹` at every step.

        That needs `B Q_I⁻¹ Bᵀ = Q_I⁻¹ + Q_w⁻¹`, which has a sparse form if `Q_I B` is symmetric.
        """
        evolution, initial = self.evolution, self.initial_precision
        flux = initial @ evolution
        if not agree(flux, flux.T, _ROUNDING):
            return False
        growth = evolution @ evolution - sp.identity(self.size)
        return agree(initial, self.forcing_precision @ growth, _ROUNDING)

    def precision(self, steps: int) -> Sparse:
        """Returns the block-tridiagonal precision Q of `u[0], …, u[steps − 1]`."""
        first = sp.csr_matrix(([1.0], ([0], [0])), (steps, steps))
        noise = sp.kron(sp.eye(steps - 1, steps, 1), self.evolution) - sp.kron(
            sp.eye(steps - 1, steps), sp.identity(self.size)
        )
        weight = sp.kron(sp.identity(steps - 1), self.forcing_precision)
        total = (sp.kron(first, self.initial_precision) + noise.T @ weight @ noise).tocsr()
        total.eliminate_zeros()
        return total

    def simulate(self, steps: int, count: int, rng: np.random.Generator) -> Floats:
        """Returns `[count, steps, K]` independent realizations."""
        states = [self.initial.draw(count, rng)]
        for _ in range(steps - 1):
            states.append(self.propagator.apply(states[-1] + self.forcing.draw(count, rng)))
        return np.stack(states).transpose(2, 0, 1)


def agree(one: Sparse, other: Sparse, tolerance: float = 1e-12) -> bool:
    """Whether two matrices differ by no more than `tolerance` times their largest entry."""
    return bool(abs(sp.csr_matrix(one - other)).max() <= tolerance * abs(sp.csr_matrix(one)).max())
