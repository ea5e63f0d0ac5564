"""The prior covariance at any step, however late, at bounded cost.

With `G = B⁻¹` and `W = Q_w⁻¹`, the covariance at a step `t ≥ J` is

    Σ_{j=1..J} Gʲ W Gʲᵀ  +  Gᴶ P[t − J] Gᴶᵀ.

Diffusion and damping leave `Gᴶ` with few significant directions, the orthonormal columns of `Φ`.
So the second term, the *tail*, is `Φ C[t] Φᵀ`, and its small core obeys `C ← A C Aᵀ + N`.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from auvspde.errors import InputError
from auvspde.linalg.low_rank import pivoted_root, quadratic_forms
from auvspde.model.dynamics import Dynamics
from auvspde.types import Floats, Ints, Progress, Sparse

MAX_RANK = 768
MAX_LAG = 4096
# A steady model's covariance needs no tail, which then only crosses gaps. A narrow one is enough.
_STEADY_RANK, _STEADY_LAG = 96, 128
_OVERSAMPLING, _SKETCH_ROWS = 16, 5


@dataclass(frozen=True, eq=False)
class Tail:
    """`lag` is J, `basis` Φ, `transition` A, `forcing` N and `start` is `C[J]`.

    `radius` is A's spectral radius: the share of the slowest pattern that outlives a step.
    """

    lag: int
    basis: Floats
    transition: Floats
    forcing: Floats
    start: Floats
    radius: float

    def __post_init__(self) -> None:
        cores = (self.transition, self.forcing, self.start)
        if self.basis.ndim != 2 or any(core.shape != (self.rank, self.rank) for core in cores):
            raise InputError("the tail's arrays do not fit together")
        if not (1 <= self.lag <= MAX_LAG and 0 <= self.radius < math.inf):
            raise InputError("the tail's lag or radius is out of range")
        if not all(np.isfinite(array).all() for array in (self.basis, *cores)):
            raise InputError("the tail holds values that are not finite")

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])

    def advance(self, core: Floats, steps: int) -> Floats:
        """The core `steps` later, by repeated doubling."""
        transition, forcing = self.transition, self.forcing
        while steps:
            if steps & 1:
                core = transition @ core @ transition.T + forcing
            steps >>= 1
            if steps:
                forcing = transition @ forcing @ transition.T + forcing
                transition = transition @ transition
        return core

    def factor(self, core: Floats, tolerance: float) -> Floats:
        """`[K, columns]` F with `F Fᵀ = Φ C Φᵀ`, but for entries of about `tolerance`."""
        return self.basis @ pivoted_root(core, tolerance)

    def columns(self, core: Floats, nodes: Ints) -> Floats:
        """Those of `Φ C Φᵀ` at `nodes`."""
        return self.basis @ (core @ self.basis[nodes].T)

    def variance(self, core: Floats, nodes: Ints) -> Floats:
        """The diagonal of `Φ C Φᵀ` at `nodes`."""
        return (
            quadratic_forms(self.basis[nodes], core.copy()) if self.rank else np.zeros(len(nodes))
        )

    def carry(self, states: Floats, steps: int) -> Floats:
        """`G^steps states`, for states that have already been through `Gᴶ`."""
        return self.basis @ (
            np.linalg.matrix_power(self.transition, steps) @ (self.basis.T @ states)
        )


def find_tail(dynamics: Dynamics, amplitude: float, progress: Progress) -> Tail:
    """The cheapest tail that leaves out only patterns weaker than `amplitude`."""
    search = partial(_cheapest_basis, dynamics, amplitude, progress)
    found = search(_STEADY_RANK, _STEADY_LAG) if dynamics.is_steady else None
    found = found or search(MAX_RANK, MAX_LAG)
    if found is None:
        raise InputError(
            f"the model remembers more than {MAX_RANK} patterns after {MAX_LAG} steps: "
            "give it more damping or diffusion, or longer steps"
        )
    lag, basis = found
    if basis.shape[1] == 0:
        empty = np.zeros((0, 0))
        return Tail(lag, basis, empty, empty, empty, 0.0)
    propagator = dynamics.propagator
    origins = basis
    for _ in range(lag):
        origins = propagator.apply(origins, transpose=True)
    earlier = propagator.apply(origins, transpose=True)
    transition = basis.T @ propagator.apply(basis)
    return Tail(
        lag=lag,
        basis=basis,
        transition=transition,
        forcing=earlier.T @ dynamics.forcing.apply(earlier),
        start=origins.T @ dynamics.initial.apply(origins),
        radius=float(abs(np.linalg.eigvals(transition)).max()),
    )


def _cheapest_basis(
    dynamics: Dynamics, amplitude: float, progress: Progress, most_rank: int, most_lag: int
) -> tuple[int, Floats] | None:
    """Watch random fields lose rank. A longer lag costs solves, a higher rank costs products."""
    rng = np.random.default_rng(0)
    count = min(dynamics.size, most_rank) + _OVERSAMPLING
    probes = (dynamics.initial.draw(count, rng) + dynamics.forcing.draw(count, rng)) / count**0.5
    sketch = _sketch(dynamics.size, _SKETCH_ROWS * count, rng)
    solve_cost = dynamics.propagator.entries
    best_cost, best_lag, best_probes, best_rank = math.inf, 0, probes, 0
    trial = 1
    for lag in range(1, most_lag + 1):
        if lag * solve_cost >= best_cost:
            break
        progress("Finding the tail", lag, 2 * lag + 8)
        probes = dynamics.propagator.apply(probes)
        if not abs(probes).max() < 1e100:
            raise InputError("the model is unstable: its fields grow without bound")
        if lag < trial:
            continue
        trial = min(math.ceil(lag * 1.3), most_lag)
        rank = int((scipy.linalg.svdvals(sketch @ probes) > amplitude).sum())
        cost = lag * solve_cost + dynamics.size * rank
        if rank <= most_rank and cost < best_cost:
            best_cost, best_lag, best_probes, best_rank = cost, lag, probes, rank
        # Few patterns need few probes to show them.
        if (needed := math.ceil(1.1 * rank) + _OVERSAMPLING) < count:
            probes, count = probes[:, :needed] * (count / needed) ** 0.5, needed
    if not best_lag:
        return None
    progress("Finding the tail", 1, 1)
    directions = scipy.linalg.svd(best_probes, full_matrices=False)[0]
    return best_lag, np.ascontiguousarray(directions[:, :best_rank])


def _sketch(size: int, rows: int, rng: np.random.Generator) -> Sparse:
    """Sums nodes at random into fewer rows, nearly keeping the fields' singular values."""
    entries = rng.choice([-1.0, 1.0], size), (rng.permutation(size) % rows, np.arange(size))
    return sp.csr_matrix(entries, (min(rows, size), size))
