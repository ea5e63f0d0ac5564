"""The uniform grid that stands in for a file's own, and the part of it that is asked for."""

from dataclasses import dataclass

import numpy as np

from auvspde.emulator.georeference import Georeference
from auvspde.errors import InputError
from auvspde.formats.ocean.positions import Positions
from auvspde.formats.ocean.variable import OceanVariable
from auvspde.types import Floats

_MOST_STRAY_PERCENT = 25


@dataclass(frozen=True, eq=False)
class Plane:
    """`note` says how far the true cells stray from the uniform ones."""

    x: Floats
    y: Floats
    georeference: Georeference | None
    note: str


def region_slices(variable: OceanVariable, positions: Positions) -> tuple[slice, slice]:
    """Rows and columns that cover the selected region: in degrees, or else in metres."""
    if (region := variable.selection.region) is None:
        return slice(None), slice(None)
    west, east, south, north = region
    if positions.degrees and (positions.metres is None or max(map(abs, region)) <= 360):
        along_y, along_x = positions.degrees
        width = 360 if east - west >= 360 else (east - west) % 360
        inside = ((along_x - west) % 360 <= width) & (along_y >= south) & (along_y <= north)
    else:
        assert positions.metres is not None
        along_x, along_y = positions.metres
        inside = (along_x >= west) & (along_x <= east) & (along_y >= south) & (along_y <= north)
    rows, columns = np.nonzero(inside)
    if len(rows) == 0 or np.ptp(rows) == 0 or np.ptp(columns) == 0:
        raise InputError(
            f"{variable.label}: the region holds fewer than 2 × 2 cells; the file spans "
            f"{span(along_x)} and {span(along_y)}"
        )
    if len(np.unique(columns)) <= np.ptp(columns) / 2:
        raise InputError(f"{variable.label}: the region crosses the file's seam in longitude")
    return slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)


def span(values: Floats) -> str:
    return f"{np.nanmin(values):g} to {np.nanmax(values):g}"


def uniform_plane(variable: OceanVariable, positions: Positions) -> Plane:
    """A grid along a projection's axes keeps its metres. Others get their mean cell, from 0."""
    sizes = [abs(offsets) for offsets in cell_offsets(positions)]
    ny, nx = variable.shape
    x, y = np.arange(nx) * sizes[0].mean(), np.arange(ny) * sizes[1].mean()
    if positions.metres is not None:
        east, north = positions.metres
        drift = max(np.ptp(east, axis=0).max() / x[1], np.ptp(north, axis=1).max() / y[1])
        # Mercator's metres are not the sea's, and some files call their cells' numbers metres.
        scales = np.array([east[0, -1] - east[0, 0], north[-1, 0] - north[0, 0]]) / [x[-1], y[-1]]
        if drift < 0.1 and (100 * abs(scales - 1) < _MOST_STRAY_PERCENT).all():
            x = np.linspace(east[0, 0], east[0, -1], nx)
            y = np.linspace(north[0, 0], north[-1, 0], ny)
        elif positions.degrees is None:
            variable.warn(
                "has no latitudes, and its grid is turned against its x and y: the emulator's x "
                "and y are not the file's, but metres along the grid from its first cell"
            )
    spacing = x[1] - x[0], y[1] - y[0]
    strays = [100 * abs(size / step - 1).max() for size, step in zip(sizes, spacing, strict=True)]
    note = (
        f"{nx} × {ny} cells of {spacing[0]:.0f} × {spacing[1]:.0f} m; true sizes stray by up to "
        f"{strays[0]:.1f}% in x and {strays[1]:.1f}% in y"
    )
    if max(strays) > _MOST_STRAY_PERCENT:
        variable.warn(
            f"has cells up to {max(strays):.0f}% off the one size that the model gives them all: "
            "a smaller --region would be truer"
        )
    return Plane(x, y, positions.degrees and Georeference(*positions.degrees), note)


def cell_axes(positions: Positions) -> tuple[np.ndarray, np.ndarray]:
    """At each cell, the directions of the grid's x and y, as east + i · north of length 1."""
    along_x, along_y = cell_offsets(positions)
    along_x, along_y = centred(along_x, 1), centred(along_y, 0)
    return along_x / abs(along_x), along_y / abs(along_y)


def centred(on_faces: np.ndarray, axis: int) -> np.ndarray:
    """From the faces between cells to the cells, which are one more. An edge cell has one face."""
    padded = np.pad(on_faces, [(int(at == axis),) * 2 for at in range(2)], mode="edge")
    return (np.delete(padded, 0, axis) + np.delete(padded, -1, axis)) / 2


def cell_offsets(positions: Positions) -> tuple[np.ndarray, np.ndarray]:
    """From each cell to the next along x, and along y, as metres east + i · metres north."""
    import pyproj

    if positions.degrees is None:
        assert positions.metres is not None
        points = positions.metres[0] + 1j * positions.metres[1]
        return np.diff(points, axis=1), np.diff(points, axis=0)
    lat, lon = positions.degrees

    def offsets(one: tuple[slice, slice], other: tuple[slice, slice]) -> np.ndarray:
        out, back, metres = pyproj.Geod(ellps="WGS84").inv(
            lon[one], lat[one], lon[other], lat[other]
        )
        # The mean of the bearings at the two ends.
        return metres * 1j * (np.exp(-1j * np.radians(out)) - np.exp(-1j * np.radians(back))) / 2

    every, early, late = slice(None), slice(None, -1), slice(1, None)
    return offsets((every, early), (every, late)), offsets((early, every), (late, every))
