"""Where a vehicle may be sent. Every target and leg is judged here, by exact geometry."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from auvspde import InputError
from auvspde.types import Bools, Floats
from auvspde_service.planner.chart import Chart, Point, Points

# A vehicle does not hold its depth exactly, so it stays this far inside the accepted band.
_BAND_INSET_METRES = 0.25
SURFACE_METRES = 0.4
# Turns make a climb slower than the speed and the pitch say.
_CLIMB_DELAY = 1.15


class NoRoom(InputError):
    """The limits leave the vehicle nowhere to go."""


@dataclass(frozen=True)
class Limits:
    """In metres, metres a second and degrees. `area` is a shapely polygon in the site's metres.

    `margin` is kept from land, the grid's edge and the edge of `area`, and `clearance` from the
    sea floor. `slack` is how far from a waypoint the vehicle may turn for the next one; planned
    legs keep it on top of the margin. `overshoot` is how far the vehicle may sink below its target;
    targets keep it above `max_depth`. `least_altitude` takes the place of `clearance` over a floor
    that the vehicle measures. `least_charge` is the per cent of battery to end with.
    `max_current` is the strongest that the operator expects.
    """

    speed: float
    max_depth: float = math.inf
    min_depth: float = 0.0
    margin: float = 0.0
    slack: float = 0.0
    clearance: float = 0.0
    turn_radius: float = 0.0
    max_pitch: float = 15.0
    area: Any = None
    overshoot: float = 0.0
    least_altitude: float | None = None
    least_charge: float = 0.0
    max_current: float = 0.5

    def __post_init__(self) -> None:
        if not 0 < self.speed < math.inf:
            raise InputError("the speed must be a positive number")
        for name in ("min_depth", "margin", "slack", "clearance", "turn_radius"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"the {name.replace('_', ' ')} must be 0 or more metres")
        if not 0 <= self.max_current < math.inf:
            raise InputError("--max-current must be 0 or more metres a second")
        if not self.min_depth <= self.max_depth:
            raise InputError(f"the max depth must be at least the min depth, {self.min_depth:g} m")
        if not 0 < self.max_pitch < 90:
            raise InputError("the max pitch must be between 0 and 90 degrees")

    @property
    def deepest_target(self) -> float:
        return max(self.max_depth - self.overshoot, 0.0)

    @property
    def altitude(self) -> float:
        return self.clearance if self.least_altitude is None else self.least_altitude

    @property
    def slope(self) -> float:
        """Metres of depth for each metre ahead, at the steepest."""
        return math.tan(math.radians(self.max_pitch))

    def climb_seconds(self, depth: float) -> float:
        rate = self.speed * math.sin(math.radians(self.max_pitch))
        return _CLIMB_DELAY * depth / rate if depth > SURFACE_METRES else 0.0


class SafeWater:
    """The limits, laid over a chart. The survey keeps between the depths `top` and `bottom`."""

    def __init__(self, chart: Chart, limits: Limits) -> None:
        self.chart, self.limits = chart, limits
        self.top, self.bottom = _survey_depths(chart, limits)
        depths = np.minimum(chart.floor - limits.clearance, limits.deepest_target)
        # For each depth that some cell allows, the region that allows it. Each lies in the last.
        self._regions = []
        for depth in np.unique(depths[depths >= 0]):
            region = _outline(chart, depths >= depth)
            if limits.area is not None:
                region = _polygons(region & limits.area)
            if not region.is_empty:
                edge = region.boundary
                shapely.prepare([region, edge])
                self._regions.append((float(depth), region, edge))
        if not self._regions:
            within = "" if limits.area is None else " inside the area"
            raise NoRoom(
                f"no water cell{within} is known to be as deep as the clearance, "
                f"{limits.clearance:g} m"
            )

    def room(self, point: Point) -> float:
        """Metres from `point` to the nearest edge of the water or the area; 0 if it is outside."""
        _, region, edge = self._regions[0]
        if not shapely.contains_xy(region, point.real, point.imag):
            return 0.0
        return float(edge.distance(shapely.Point(point.real, point.imag))) / self.chart.stretch

    def room_along(self, path: Sequence[Point], marks: Floats) -> Floats:
        """`room` at so many metres along a path, or at its end."""
        metres = np.append(0, abs(np.diff(path)).cumsum())
        points = np.interp(marks, metres, np.array(path, complex))
        _, region, edge = self._regions[0]
        rooms = shapely.distance(edge, shapely.points(points.real, points.imag))
        return rooms * shapely.contains_xy(region, points.real, points.imag) / self.chart.stretch

    def deepest(self, starts: Point | Points, ends: Point | Points, margin: float) -> Floats:
        """How deep each straight leg may be flown, or `-inf` if not even at the surface.

        One depth holds for the whole leg, since a vehicle changes depth when it sees fit.
        """
        pairs = np.stack(np.broadcast_arrays(starts, ends), axis=-1).astype(complex)
        first = pairs[..., 0].ravel()
        xy = np.stack([pairs.real, pairs.imag], axis=-1).reshape(-1, 2, 2)
        legs = shapely.linestrings(xy)
        is_point = first == pairs[..., 1].ravel()
        legs[is_point] = shapely.points(xy[is_point, 0])
        # The extra millimetre keeps rounding from opening a corner where two land cells meet.
        reach = margin * self.chart.stretch + 1e-3
        depths, clear = np.full(len(legs), -np.inf), np.arange(len(legs))
        for depth, region, edge in self._regions:
            clear = clear[shapely.contains_xy(region, first[clear].real, first[clear].imag)]
            clear = clear[~shapely.dwithin(edge, legs[clear], reach)]
            depths[clear] = depth
        return depths.reshape(pairs.shape[:-1])


def _survey_depths(chart: Chart, limits: Limits) -> tuple[float, float]:
    """The depths between which samples are allowed, accepted by the daemon, and of use."""
    low, high = chart.depth_band or (0.0, math.inf)
    shallowest = min(limits.min_depth, limits.deepest_target)
    if shallowest > high or limits.deepest_target < low:
        raise InputError(
            f"the emulator accepts samples at {low:g} to {high:g} m, but targets are kept to "
            f"{shallowest:g} to {limits.deepest_target:g} m"
        )
    if chart.depths is None:
        wanted = np.full(2, (low + high) / 2 if chart.depth_band else 0.0)
    else:
        inset = min(_BAND_INSET_METRES, (high - low) / 2)
        wanted = np.clip(chart.depths[[0, -1]], low + inset if low > 0 else 0, high - inset)
    top, bottom = np.clip(wanted, shallowest, limits.deepest_target)
    return float(top), float(bottom)


def _outline(chart: Chart, cells: Bools) -> Any:
    """The marked cells as one shape, joined from each row's runs."""
    rows, columns = np.nonzero(np.diff(np.pad(cells, ((0, 0), (1, 1))), axis=1))
    low = chart.point(columns[::2] - 0.5, rows[::2] - 0.5)
    high = chart.point(columns[1::2] - 0.5, rows[::2] + 0.5)
    return shapely.union_all(shapely.box(low.real, low.imag, high.real, high.imag))


def _polygons(shape: Any) -> Any:
    """Without the lines and points where two shapes only touch."""
    return shapely.MultiPolygon([part for part in shapely.get_parts(shape) if part.area > 0])
