"""The paper's models. Units are the caller's, as long as grid and coefficients agree."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from auvspde.errors import InputError
from auvspde.model.coefficients import Coefficient, evaluate
from auvspde.model.dynamics import Dynamics
from auvspde.model.faces import faces_of
from auvspde.model.grid import Grid
from auvspde.types import Floats, Sparse


@dataclass(frozen=True, eq=False)
class Diffusion:
    """The tensor `H = γ I + v vᵀ`: `isotropic` is γ and `anisotropy` is v."""

    isotropic: Coefficient = 1.0
    anisotropy: tuple[Coefficient, Coefficient] = (0.0, 0.0)

    def tensor(self, grid: Grid, points: Floats) -> Floats:
        """Returns `[3, points]`: Hxx, Hyy and Hxy."""
        gamma = evaluate(self.isotropic, grid, points, "diffusion", positive=True)
        vx, vy = (evaluate(part, grid, points, "anisotropy") for part in self.anisotropy)
        return np.array([gamma + vx * vx, gamma + vy * vy, vx * vy])

    def operator(self, grid: Grid) -> Sparse:
        """Returns `∇·H∇`, which is the paper's `A_H / V`."""
        total = sp.csr_matrix((grid.size, grid.size))
        for axis, faces in enumerate(faces_of(grid)):
            tensor = self.tensor(grid, faces.points)
            total += faces.diffusion(tensor[axis], tensor[2])
        return total


class LogDiffusion(Diffusion):
    """`H = γ exp([[a, b], [b, −a]])`, where `anisotropy` is `(a, b)`.

    Each tensor has exactly one such form, whereas v and −v give the same `Diffusion`.
    """

    def tensor(self, grid: Grid, points: Floats) -> Floats:
        gamma = evaluate(self.isotropic, grid, points, "diffusion", positive=True)
        a, b = (evaluate(part, grid, points, "anisotropy") for part in self.anisotropy)
        radius = np.maximum(np.hypot(a, b), 1e-30)
        even, odd = np.cosh(radius), np.sinh(radius) / radius
        return gamma * np.array([even + odd * a, even - odd * a, odd * b])


@dataclass(frozen=True, eq=False)
class Matern:
    """The Whittle-Matérn field `(κ² − ∇·H∇) u = white noise`; `damping` is κ²."""

    damping: Coefficient
    diffusion: Diffusion = field(default_factory=Diffusion)

    @classmethod
    def with_range(cls, distance: float, sd: float) -> "Matern":
        """Returns the isotropic field of deviation `sd` whose correlation is 0.14 at `distance`."""
        if not (distance > 0 and sd > 0):
            raise InputError("a Matérn field's range and sd must be positive")
        gamma = distance / (sd * np.sqrt(32 * np.pi))
        return cls(8 * gamma / distance**2, Diffusion(gamma))

    def operator(self, grid: Grid) -> Sparse:
        """Returns `κ² − ∇·H∇`."""
        damping = evaluate(self.damping, grid, grid.centres, "damping", positive=True)
        return sp.diags(damping) - self.diffusion.operator(grid)

    def precision(self, grid: Grid) -> Sparse:
        """Returns the field's sparse precision matrix over the nodes of `grid`."""
        operator = self.operator(grid)
        return (grid.cell_area * operator.T @ operator).tocsr()


@dataclass(frozen=True, eq=False)
class AdvectionDiffusion:
    """`∂u/∂t + (κ² − ∇·H∇) u + ∇·(ωu) = τ ∂B/∂t`, by backward Euler.

    `damping` is κ², `velocity` is ω and `forcing_scale` is τ. The increments of B are
    `Matern(κ², I)` for "matern", white noise over κ² for "white", or any given `Matern`.
    `current` is added to `velocity`, so that a spline can correct a gridded field. Under the speed
    `slack`, the upwind side changes gradually, so that the model is smooth in its velocity.
    """

    damping: Coefficient
    diffusion: Diffusion
    velocity: tuple[Coefficient, Coefficient]
    initial: Matern
    forcing_scale: float = 1.0
    forcing: Literal["matern", "white"] | Matern = "matern"
    current: tuple[Coefficient, Coefficient] = (0.0, 0.0)
    slack: float = 0.0

    def speed(self, grid: Grid, points: Floats, axis: int) -> Floats:
        """Returns one component of ω, untapered."""
        own = evaluate(self.velocity[axis], grid, points, "velocity")
        return own + evaluate(self.current[axis], grid, points, "current")

    def advection(self, grid: Grid) -> Sparse:
        """Returns `∇·(ω ·)`, tapered in the buffer, which is the paper's `A_ω / V`."""
        total = sp.csr_matrix((grid.size, grid.size))
        for axis, faces in enumerate(faces_of(grid)):
            speed = self.speed(grid, faces.points, axis)
            total += faces.advection(speed * grid.taper(faces.points), self.slack)
        return total

    def maps(self, grid: Grid) -> dict[str, Floats]:
        """Returns maps of `velocity` (x, y) and `diffusion` (xx, yy, xy), each `[…, ny, nx]`."""
        velocity = [self.speed(grid, grid.centres, axis) for axis in range(2)]
        return {
            "velocity": np.array(velocity)[:, grid.nodes],
            "diffusion": self.diffusion.tensor(grid, grid.centres)[:, grid.nodes],
        }

    def discretize(self, grid: Grid, time_step: float = 1.0) -> Dynamics:
        """Returns the model on `grid`, for steps of `time_step`, as sparse matrices."""
        if not (0 < time_step < np.inf and 0 < self.forcing_scale < np.inf):
            raise InputError("the time step and the forcing scale must be positive")
        damping = evaluate(self.damping, grid, grid.centres, "damping", positive=True)
        rate = sp.diags(damping) - self.diffusion.operator(grid) + self.advection(grid)
        if isinstance(self.forcing, Matern):
            forcing = self.forcing.precision(grid)
        elif self.forcing == "matern":
            forcing = Matern(self.damping).precision(grid)
        elif self.forcing == "white":
            forcing = sp.diags(grid.cell_area * damping**2)
        else:
            raise InputError("the forcing must be 'matern', 'white' or a Matern field")
        return Dynamics(
            evolution=(sp.identity(grid.size) + time_step * rate).tocsr(),
            initial_precision=self.initial.precision(grid),
            forcing_precision=(forcing / (self.forcing_scale**2 * time_step)).tocsr(),
        )


@dataclass(frozen=True, eq=False)
class Separable:
    """An autoregression of Matérn fields; `correlation` (a) is between successive steps."""

    space: Matern
    correlation: float

    def discretize(self, grid: Grid, time_step: float = 1.0) -> Dynamics:
        """Returns the model on `grid`. `time_step` is unused: the correlation is per step."""
        a = self.correlation
        if not 0 < abs(a) < 1:
            raise InputError("the correlation must lie between -1 and 1, and not be 0")
        precision = self.space.precision(grid)
        return Dynamics(
            evolution=sp.identity(grid.size, format="csr") / a,
            initial_precision=precision,
            forcing_precision=precision * (a**2 / (1 - a**2)),
        )


Model: TypeAlias = AdvectionDiffusion | Separable
