"""Latitude and longitude to cell, on any smooth grid: rotated, projected or curvilinear."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from auvspde.errors import InputError
from auvspde.types import Floats

EARTH_RADIUS_METRES = 6_371_000.0
_WGS84_AXIS_METRES, _WGS84_ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669437999014


def earth_radii(lat: float) -> tuple[float, float]:
    """The ellipsoid's radii of curvature in metres: along the meridian, and across it."""
    stretch = 1 - _WGS84_ECCENTRICITY_SQUARED * math.sin(math.radians(lat)) ** 2
    across = _WGS84_AXIS_METRES / math.sqrt(stretch)
    return across * (1 - _WGS84_ECCENTRICITY_SQUARED) / stretch, across


def unit_vectors(lat: Floats, lon: Floats) -> Floats:
    """`[..., 3]` from degrees: points on the unit sphere, with no seam at ±180° or the poles."""
    lat, lon = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


@dataclass(frozen=True, eq=False)
class Georeference:
    """`lat` and `lon` of the cell centres, `[ny, nx]`, in degrees; bilinear between them."""

    lat: Floats
    lon: Floats

    def __post_init__(self) -> None:
        if self.lat.ndim != 2 or self.lat.shape != self.lon.shape or min(self.lat.shape) < 2:
            raise InputError("lat and lon must both be [ny, nx]")
        if not ((abs(self.lat) <= 90).all() and (abs(self.lon) <= 720).all()):
            raise InputError("lat and lon must be finite degrees in every cell, land included")
        along_y, along_x = np.gradient(self._plane)
        handedness = (along_x.conj() * along_y).imag
        if not ((handedness > 0).all() or (handedness < 0).all()):
            raise InputError("lat and lon do not form a grid: cells coincide or fold over")

    @classmethod
    def rotated(
        cls, lat: float, lon: float, degrees: float, x: Floats, y: Floats
    ) -> "Georeference":
        """Returns the georeference that has cell `[0, 0]` at `lat`, `lon`.

        Its x axis points `degrees` anticlockwise from east.
        """
        offsets = ((x - x[0]) + 1j * (y - y[0])[:, None]) * np.exp(1j * np.radians(degrees))
        meridian, across = earth_radii(lat)
        lats = lat + np.degrees(offsets.imag / meridian)
        return cls(lats, lon + np.degrees(offsets.real / (across * np.cos(np.radians(lats)))))

    def locate(self, lat: float, lon: float) -> tuple[float, float]:
        """Returns fractional `(ix, iy)`, extrapolated outside the grid."""
        target = complex(self._project(np.float64(lat), np.float64(lon)))
        ny, nx = self.lat.shape
        return invert_bilinear(self._plane, target, (nx - 1) / 2, (ny - 1) / 2)

    def distance_metres(self, lat: float, lon: float) -> float:
        """Returns the great-circle distance to the nearest cell centre."""
        lats, own = np.radians(self.lat), math.radians(lat)
        haversine = (
            np.sin((lats - own) / 2) ** 2
            + np.cos(lats) * math.cos(own) * np.sin(np.radians(self.lon - lon) / 2) ** 2
        )
        return 2 * EARTH_RADIUS_METRES * math.asin(math.sqrt(min(haversine.min(), 1)))

    def _project(self, lat: Floats | np.float64, lon: Floats | np.float64) -> np.ndarray:
        """Stereographic about the grid's middle, as x + iy: no seam at ±180° or the poles."""
        middle = self.lat.shape[0] // 2, self.lat.shape[1] // 2
        lat0, phi = math.radians(self.lat[middle]), np.radians(lat)
        turn = np.radians(lon - self.lon[middle])
        inward = np.cos(phi) * np.cos(turn)
        north = math.cos(lat0) * np.sin(phi) - math.sin(lat0) * inward
        nearness = 1 + math.sin(lat0) * np.sin(phi) + math.cos(lat0) * inward
        # Clamped so that the antipode lands far away instead of on 0 / 0.
        return np.where(
            nearness > 1e-9, (np.cos(phi) * np.sin(turn) + 1j * north) / (nearness + 1e-300), 1e6
        )

    @cached_property
    def _plane(self) -> np.ndarray:
        return self._project(self.lat, self.lon)


def invert_bilinear(grid: np.ndarray, target: complex, u: float, v: float) -> tuple[float, float]:
    """Fractional `(ix, iy)` of `target` among `[ny, nx]` points x + iy, by Newton from `(u, v)`.

    In plain Python, since each measurement asks for one point and NumPy's overhead would dominate.
    """
    for _ in range(30):
        point, along_x, along_y = _patch(grid, u, v)
        miss, area = target - point, (along_x.conjugate() * along_y).imag
        if not abs(area) > 0:  # a cell that has collapsed, as at a pole, or has no position
            break
        du = (miss.conjugate() * along_y).imag / area
        dv = (along_x.conjugate() * miss).imag / area
        u, v = u + du, v + dv
        if abs(du) + abs(dv) < 1e-7:
            break
    return u, v


def _patch(grid: np.ndarray, u: float, v: float) -> tuple[complex, complex, complex]:
    """The point at `(u, v)` and its derivatives; linear beyond the edge."""
    ny, nx = grid.shape
    inner_u, inner_v = min(max(u, 0), nx - 1), min(max(v, 0), ny - 1)
    ix, iy = min(int(inner_u), nx - 2), min(int(inner_v), ny - 2)
    (a, b), (c, d) = grid[iy : iy + 2, ix : ix + 2].tolist()
    s, t, twist = inner_u - ix, inner_v - iy, a - b - c + d
    along_x, along_y = b - a + t * twist, c - a + s * twist
    point = a + s * (b - a) + t * along_y
    return point + (u - inner_u) * along_x + (v - inner_v) * along_y, along_x, along_y
