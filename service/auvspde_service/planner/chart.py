"""What a planner knows of the site: the reply to the `site` request, with its geometry."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import RegularGridInterpolator

from auvspde import Georeference, InputError
from auvspde.emulator.georeference import EARTH_RADIUS_METRES, unit_vectors
from auvspde.types import Floats

Point = complex
"""`x + iy`, in the site's metres."""
Points = NDArray[np.complex128]

_MAX_DISTORTION = 1.25


class Waypoint(NamedTuple):
    point: Point
    depth: float


class Chart:
    """`floor` is `[ny, nx]`: how deep each cell is known to be, and `-inf` on land.

    That is the depth of its deepest wet level. With one layer nothing is known, and it is `inf`.
    """

    def __init__(self, site: Mapping[str, Any]) -> None:
        self.x, self.y = np.asarray(site["x"], float), np.asarray(site["y"], float)
        self.spacing = float(np.diff(self.x).mean()), float(np.diff(self.y).mean())
        self.depths: Floats | None = site.get("depths")
        self.depth_band: tuple[float, float] | None = site.get("depth_band")
        self.wet = np.asarray(site["water"], bool).reshape(-1, len(self.y), len(self.x))
        levels = np.array([np.inf]) if self.depths is None else self.depths
        wet_from_top = np.logical_and.accumulate(self.wet).sum(axis=0)
        self.floor = np.append(-np.inf, levels)[wet_from_top]
        self._georeference, self._is_distorted = None, False
        self.stretch = 1.0
        """At most this many of the site's metres make one metre at sea."""
        if site.get("lat") is not None:
            self._georeference = Georeference(site["lat"], site["lon"])
            up = unit_vectors(site["lat"], site["lon"])
            self._up = RegularGridInterpolator(
                (np.arange(len(self.y)), np.arange(len(self.x))), up, "linear", False, None
            )
            ratios = np.concatenate(
                [
                    metres / EARTH_RADIUS_METRES / np.linalg.norm(np.diff(up, axis=axis), axis=2)
                    for metres, axis in zip(self.spacing, (1, 0), strict=True)
                ],
                axis=None,
            )
            self.stretch = max(1.0, float(ratios.max()))
            self._is_distorted = max(ratios.max(), 1 / ratios.min()) > _MAX_DISTORTION

    @property
    def georeference(self) -> Georeference:
        self.check_georeference()
        assert self._georeference is not None
        return self._georeference

    def check_georeference(self) -> None:
        if self._georeference is None:
            raise InputError("the daemon's emulator has no latitudes and longitudes to steer by")
        if self._is_distorted:
            raise InputError("the emulator's x and y are not the metres that its lat and lon span")

    def point(self, ix: Any, iy: Any) -> Any:
        """The point at cell coordinates, which may be fractions or arrays."""
        return self.x[0] + ix * self.spacing[0] + 1j * (self.y[0] + iy * self.spacing[1])

    def cell(self, point: Point) -> tuple[int, int]:
        ix, iy = self._fractional_cell(point)
        return round(ix), round(iy)

    def locate(self, lat: float, lon: float) -> Point:
        return complex(self.point(*self.georeference.locate(lat, lon)))

    def degrees(self, point: Point) -> tuple[float, float]:
        """Latitude and longitude: the inverse of `locate`."""
        x, y, z = self._up(self._fractional_cell(point)[::-1])
        return float(np.degrees(np.arctan2(z, np.hypot(x, y)))), float(np.degrees(np.arctan2(y, x)))

    def _fractional_cell(self, point: Point) -> tuple[float, float]:
        offset = point - self.point(0, 0)
        return offset.real / self.spacing[0], offset.imag / self.spacing[1]
