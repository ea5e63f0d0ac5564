"""A fitted precision and its site file, as the parts of an emulator."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from auvspde.emulator.georeference import Georeference
from auvspde.emulator.site import Site
from auvspde.errors import InputError
from auvspde.formats.numpy_files import read_arrays, read_sparse
from auvspde.model.dynamics import Dynamics
from auvspde.model.grid import Grid
from auvspde.model.recover import recover_dynamics
from auvspde.types import Ints


def read_fitted_precision(
    precision_path: Path, site_path: Path, buffer: int, **site_settings: Any
) -> tuple[Site, Dynamics, Ints]:
    """The first three arguments of `prepare`. `site_settings` are further fields of `Site`."""
    arrays = read_arrays(site_path)
    if missing := [name for name in ("x", "y", "mean") if name not in arrays]:
        raise InputError(f"{site_path} lacks {' and '.join(missing)}")
    if ("lat" in arrays) != ("lon" in arrays):
        raise InputError(f"{site_path} must hold both lat and lon, or neither")
    georeference = Georeference(arrays["lat"], arrays["lon"]) if "lat" in arrays else None
    site = Site(
        arrays["x"], arrays["y"], arrays["mean"], georeference=georeference, **site_settings
    )

    # The fit has an unknown in every cell, so land is only left off the maps.
    grid = Grid(len(site.x), len(site.y), buffer=buffer)
    precision = read_sparse(precision_path)
    try:
        dynamics = recover_dynamics(precision, grid.size)
    except InputError as error:
        raise InputError(f"{precision_path}: {error}") from None
    return replace(site, window=precision.shape[0] // grid.size), dynamics, grid.nodes
