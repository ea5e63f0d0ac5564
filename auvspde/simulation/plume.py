"""A simulated river plume off an invented coast, for the demo, the examples and the benchmarks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import spsolve

from auvspde.emulator.georeference import Georeference
from auvspde.emulator.site import Site, check_depths
from auvspde.model.coefficients import Gridded
from auvspde.model.grid import Grid
from auvspde.model.spde import AdvectionDiffusion, Diffusion, Matern
from auvspde.types import Floats

SEA_PSU, RIVER_PSU = 32.0, 14.0
_STEP_SECONDS = 600.0
_MOUTH = 0.28  # as a share of the width


def river_plume(
    nx: int = 50, ny: int = 45, cell_metres: float = 32.0, depths: Sequence[float] | None = None
) -> tuple[Site, Grid, AdvectionDiffusion, float]:
    """Returns the arguments of `prepare_model`: a river enters from the south and is bent east.

    With `depths` the site has those levels. The plume then thins with depth and away from the
    mouth, over a sea floor that slopes down from the shore.
    """
    east, north = np.meshgrid((np.arange(nx) + 0.5) / nx, (np.arange(ny) + 0.5) / ny)
    shore = 0.09 + 0.025 * np.cos(3 * np.pi * east) + 0.10 * np.exp(-(((east - 0.72) / 0.11) ** 2))
    water = (north > shore) | (abs(east - _MOUTH) < 0.045)
    grid = Grid(nx, ny, cell_metres, cell_metres, buffer=5, boundary="dirichlet", water=water)

    # A stream function that is level along the coast gives a current that follows it.
    offshore = np.maximum(north - 0.1 - (shore - 0.1) * np.exp(3 * (shore - north)), 0)
    jet = np.tanh((east - _MOUTH - 0.8 * offshore**1.5) / (0.05 + 0.35 * offshore))
    stream = ny * cell_metres * (0.045 * offshore - 0.011 * jet)
    along_y, along_x = np.array(np.gradient(stream, cell_metres))
    model = AdvectionDiffusion(
        damping=1 / 14_400,
        diffusion=Diffusion(4.0, (1.5, 0.5)),
        velocity=(Gridded(along_y), Gridded(-along_x)),
        initial=Matern.with_range(500.0, 1.0),
    )

    freshness = _steady_plume(grid, model, water & (north < shore))
    # The plume varies more than the open sea does.
    sd = 0.5 + 3.0 * np.sqrt(freshness) * (1 - freshness)
    model = replace(
        model,
        initial=_matern(500.0, sd),
        forcing=_matern(400.0, sd),
        forcing_scale=0.55 / np.sqrt(_STEP_SECONDS),
    )
    site = Site(
        x=grid.x,
        y=grid.y,
        mean=np.where(water, SEA_PSU - (SEA_PSU - RIVER_PSU) * freshness, np.nan),
        step_seconds=_STEP_SECONDS,
        georeference=Georeference.rotated(64.0, 2.0, 0.0, grid.x, grid.y),
        depth_band=(0.0, 2.0),
        valid_range=(0.0, 45.0),
    )
    if depths is not None:
        site = _with_levels(site, np.array(depths, float), freshness, north - shore)
    return site, grid, model, 0.01


def _with_levels(site: Site, depths: Floats, freshness: Floats, offshore: Floats) -> Site:
    check_depths(depths)
    z, thickness = depths[:, None, None], 1.5 + 2.5 * freshness
    mean = SEA_PSU + 0.1 * z - (SEA_PSU - RIVER_PSU) * freshness * np.exp(-((z / thickness) ** 2))
    floor = depths[0] + np.ptp(depths) * (0.4 + 5 * np.maximum(offshore, 0))
    mean = np.where(site.water & (z <= floor), mean, np.nan)
    return replace(site, mean=mean, depths=depths, depth_band=(0.0, float(depths[-1]) + 1))


def _steady_plume(grid: Grid, model: AdvectionDiffusion, river: np.ndarray) -> Floats:
    """The share of river water, 0 to 1, where a steady source balances transport and mixing."""
    source = np.zeros(grid.size)
    source[grid.nodes[river]] = 1
    mixing = replace(model, damping=1 / 9000).discretize(grid, 1e9)
    share = np.maximum(spsolve(mixing.evolution.tocsc(), source), 0)[grid.nodes]
    share = np.minimum(share / np.median(share[river]), 1)
    return np.where(river, 1, share**0.7)


def _matern(distance: float, sd: Floats) -> Matern:
    """Locally, `Matern.with_range(distance, sd)`."""
    gamma = distance / (sd * np.sqrt(32 * np.pi))
    return Matern(Gridded(8 * gamma / distance**2), Diffusion(Gridded(gamma)))
