"""Positions for land cells that have none, or nonsense.

Models do not compute on land, so some leave its positions empty, at zero, or folded over.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from auvspde.errors import InputError
from auvspde.formats.ocean.positions import Pair, Positions
from auvspde.formats.ocean.variable import OceanVariable
from auvspde.types import Bools

_LEAP = 5


def mended(variable: OceanVariable, positions: Positions, water: Bools) -> Positions:
    """Positions that form a grid everywhere, and are the file's own at sea."""
    degrees, metres = positions.degrees, positions.metres
    if degrees is not None:
        degrees = _mended_degrees(variable, *degrees, water)
    if metres is not None:
        points = _mended(variable, metres[0] + 1j * metres[1], water)
        metres = points.real, points.imag
    return Positions(degrees, metres)


def _mended_degrees(
    variable: OceanVariable, lat: np.ndarray, lon: np.ndarray, water: Bools
) -> Pair:
    import pyproj

    known = np.flatnonzero(water & np.isfinite(lat))
    if not len(known):
        raise _unsound(variable)
    middle = known[len(known) // 2]
    projection = pyproj.Proj(
        proj="stere", lat_0=lat.flat[middle], lon_0=lon.flat[middle], R=6.371e6
    )
    x, y = np.nan_to_num(projection(lon, lat), nan=np.nan, posinf=np.nan, neginf=np.nan)
    given = x + 1j * y
    points = _mended(variable, given, water)
    if points is given:
        return lat, lon
    new_lon, new_lat = projection(points.real, points.imag, inverse=True)
    new_lon = lon.flat[middle] + (new_lon - lon.flat[middle] + 180) % 360 - 180
    return np.where(water, lat, new_lat), np.where(water, lon, new_lon)


def _mended(variable: OceanVariable, points: np.ndarray, water: Bools) -> np.ndarray:
    if _is_sound(points, water):
        return points
    if water.all() or not np.isfinite(points[water]).all():
        raise _unsound(variable)
    points = _extended(points, water)
    if not _is_sound(points, water):
        raise _unsound(variable)
    variable.take("land positions", "continued from the sea's, since the file's form no grid")
    return points


def _is_sound(points: np.ndarray, water: Bools) -> bool:
    along_y, along_x = np.gradient(points)
    handedness = (along_x.conj() * along_y).imag
    if not ((handedness > 0).all() or (handedness < 0).all()):
        return False
    for grid, wet in ((points, water), (points.T, water.T)):
        sizes = abs(np.diff(grid))
        one, next_one = sizes[:, :-1], sizes[:, 1:]
        # A stretched grid grows by degrees, while a misplaced cell leaps.
        leaps = np.maximum(one, next_one) > _LEAP * np.minimum(one, next_one)
        if (leaps & ~(wet[:, :-2] & wet[:, 1:-1] & wet[:, 2:])).any():
            return False
    return True


def _extended(points: np.ndarray, known: Bools) -> np.ndarray:
    """The grid that bends least and keeps the `known` points."""
    ny, nx = points.shape
    rows, columns = np.indices(points.shape)
    design = np.stack([np.ones(points.shape), rows, columns], axis=-1)
    even = design @ np.linalg.lstsq(design[known], points[known], rcond=None)[0]

    def differences(size: int, order: int) -> sp.csr_matrix:
        matrix = sp.identity(size, format="csr")
        for _ in range(order):
            matrix = matrix[1:] - matrix[:-1]
        return matrix

    bends = sp.vstack(
        [sp.kron(differences(ny, order), differences(nx, 2 - order)) for order in range(3)], "csc"
    )
    free, fixed = bends[:, ~known.ravel()], bends[:, known.ravel()]
    # The small pull toward the even grid keeps far land from swinging about.
    normal = free.T @ free + 1e-6 * sp.identity(free.shape[1])
    push = -free.T @ (fixed @ (points - even)[known])
    shifts = spsolve(normal.tocsc(), np.stack([push.real, push.imag], axis=-1))
    extended = points.copy()
    extended[~known] = even[~known] + shifts @ [1, 1j]
    return extended


def _unsound(variable: OceanVariable) -> InputError:
    return InputError(
        f"{variable.label}: its positions do not form a grid at sea, where some are missing, "
        "coincide or fold over: choose a --region without those, or mark them with --mask"
    )
