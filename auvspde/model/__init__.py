"""From coefficient fields on a grid to the three sparse matrices of `Dynamics`."""

from auvspde.model.coefficients import Gridded, Spline
from auvspde.model.dynamics import Dynamics
from auvspde.model.grid import Grid
from auvspde.model.spde import AdvectionDiffusion, Diffusion, Matern, Separable

__all__ = [
    "AdvectionDiffusion",
    "Diffusion",
    "Dynamics",
    "Grid",
    "Gridded",
    "Matern",
    "Separable",
    "Spline",
]
