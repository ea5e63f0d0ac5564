"""The uniform grid that stands in for a file's own, and the part of it that is asked for."""

from dataclasses import dataclass

import numpy as np

from auvspde.emulator.georeference import Georeference
from auvspde.errors import InputError
from auvspde.formats.ocean.variable import Variable, attribute
from auvspde.types import Bools, Floats


@dataclass(frozen=True, eq=False)
class Plane:
    """`note` says how far the true cells stray from the uniform ones."""

    x: Floats
    y: Floats
    georeference: Georeference | None
    note: str


def region_slices(variable: Variable, region: tuple[float, ...] | None) -> tuple[slice, slice]:
    """Rows and columns that cover `(west, east, south, north)`: degrees, or else metres."""
    if region is None:
        return slice(None), slice(None)
    west, east, south, north = region
    positions, axes = variable.positions(), variable.axes_in_metres()
    if positions is not None and (axes is None or max(map(abs, region)) <= 360):
        along_y, along_x = positions
        width = 360 if east - west >= 360 else (east - west) % 360
        inside = ((along_x - west) % 360 <= width) & (along_y >= south) & (along_y <= north)
    elif axes is not None:
        along_x, along_y = np.meshgrid(*axes)
        inside = (along_x >= west) & (along_x <= east) & (along_y >= south) & (along_y <= north)
    else:
        raise _no_coordinates(variable)
    rows, columns = np.nonzero(inside)
    if len(rows) == 0 or np.ptp(rows) == 0 or np.ptp(columns) == 0:
        raise InputError(
            f"{variable.label}: the region holds fewer than 2 × 2 cells; the file spans "
            f"{along_x.min():g} to {along_x.max():g} and {along_y.min():g} to {along_y.max():g}"
        )
    if len(np.unique(columns)) <= np.ptp(columns) / 2:
        raise InputError(f"{variable.label}: the region crosses the file's seam in longitude")
    return slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)


def uniform_plane(variable: Variable) -> Plane:
    """A projected grid keeps its own metres. Any other gets its mean cell, from (0, 0)."""
    positions, axes = variable.positions(), variable.axes_in_metres()
    if positions is not None:
        sizes = [abs(offsets) for offsets in cell_offsets(*positions)]
    elif axes is not None:
        sizes = [np.diff(axis) for axis in axes]
    else:
        raise _no_coordinates(variable)
    ny, nx = variable.array.shape[-2:]
    if axes is None:
        x, y = np.arange(nx) * sizes[0].mean(), np.arange(ny) * sizes[1].mean()
    else:
        x, y = (np.linspace(axis[0], axis[-1], len(axis)) for axis in axes)
    spacing = x[1] - x[0], y[1] - y[0]
    strays = [100 * abs(size / step - 1).max() for size, step in zip(sizes, spacing, strict=True)]
    note = (
        f"{nx} × {ny} cells of {spacing[0]:.0f} × {spacing[1]:.0f} m; true sizes stray by up to "
        f"{strays[0]:.1f}% in x and {strays[1]:.1f}% in y"
    )
    return Plane(x, y, positions and Georeference(*positions), note)


def cell_offsets(lat: Floats, lon: Floats) -> tuple[np.ndarray, np.ndarray]:
    """From each cell to the next along x, and along y, as metres east + i · metres north."""
    import pyproj

    def offsets(one: tuple[slice, slice], other: tuple[slice, slice]) -> np.ndarray:
        out, back, metres = pyproj.Geod(ellps="WGS84").inv(
            lon[one], lat[one], lon[other], lat[other]
        )
        # The mean of the bearings at the two ends.
        return metres * 1j * (np.exp(-1j * np.radians(out)) - np.exp(-1j * np.radians(back))) / 2

    every, early, late = slice(None), slice(None, -1), slice(1, None)
    return offsets((every, early), (every, late)), offsets((early, every), (late, every))


def sea_mask(variable: Variable) -> Bools:
    """What a mask variable calls sea; everything, if there is none."""
    for name, array in variable.dataset.variables.items():
        long_axes = {dim for dim in array.dims if array.sizes[dim] > 1}
        words = f"{name} {attribute(array, 'standard_name')}".lower()
        if "mask" in words and long_axes == {variable.y, variable.x} and "ice" not in words:
            mask, meanings = variable.on_plane(name), attribute(array, "flag_meanings").split()
            seas = [at for at, word in enumerate(meanings) if word in ("water", "sea", "ocean")]
            if seas and np.size(array.attrs.get("flag_values")) == len(meanings):
                return mask == array.attrs["flag_values"][seas[0]]
            return mask == 0 if "land" in words and "sea" not in words else mask > 0
    return np.ones(variable.array.shape[-2:], bool)


def _no_coordinates(variable: Variable) -> InputError:
    return InputError(
        f"{variable.label} has neither latitudes and longitudes nor x and y in metres"
    )
