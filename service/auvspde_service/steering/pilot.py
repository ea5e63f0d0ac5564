"""From waypoints to the one target that is safe now, judged from where the vehicle really is."""

import logging
import math
from collections import deque
from dataclasses import replace
from functools import cached_property

import numpy as np
import shapely

from auvspde import InputError
from auvspde_service.planner.chart import Point, Waypoint
from auvspde_service.planner.lattice import Lattice
from auvspde_service.planner.limits import SafeWater

# DUNE counts 15 m as near, and may not move for a target that is nearer.
ARRIVAL_METRES = 16.0
# How far a vehicle that holds its depth may be from it.
DEPTH_TOLERANCE_METRES = 0.3
# A vehicle that is found this near to the area, and over water, is brought back in.
RETURN_METRES = 50.0
_JOIN_CANDIDATES = 200

log = logging.getLogger(__name__)


class NoSafeLeg(Exception):
    """No leg from where the vehicle is keeps the limits."""


class Pilot:
    """Heads for `waypoint`, then for those in `route`. With none left, the vehicle circles.

    `previous` is where the present leg began.
    """

    def __init__(
        self, lattice: Lattice, home: Point | None = None, return_within: float = RETURN_METRES
    ) -> None:
        self._lattice, self._water, self._limits = lattice, lattice.water, lattice.water.limits
        self.home: Point | None = None
        self.waypoint: Waypoint | None = None
        self.route: deque[Waypoint] = deque()
        self.previous = Waypoint(0j, 0.0)
        self._is_in_margin, self._return_within = False, return_within
        self._metres_home = np.zeros(len(lattice.points))
        if home is not None:
            self.set_home(home)

    def set_home(self, home: Point) -> None:
        lattice, margin = self._lattice, self._limits.margin + self._limits.slack
        nodes = lattice.nearest(home, _JOIN_CANDIDATES)
        nodes = nodes[self._water.deepest(lattice.points[nodes], home, margin) >= 0]
        if not len(nodes):
            raise InputError(f"home must be in open water, {margin:g} m inside every limit")
        metres, self._toward_home = lattice.routes_to(nodes[0])
        self.home, self._metres_home = home, metres + abs(lattice.points[nodes[0]] - home)

    def set_home_near(self, at: Waypoint) -> None:
        """At the waypoint where a mission from `at` begins."""
        self.set_home(self._join(at).point)

    def obstacle(self, at: Waypoint) -> str | None:
        """Why a mission may not begin at `at`, if there is a reason."""
        deepest = self._water.deepest(at.point, at.point, self._limits.margin)
        if deepest < 0:
            return f"the vehicle is not {self._limits.margin:g} m inside the water and the area"
        if at.depth > deepest + DEPTH_TOLERANCE_METRES:
            return f"the vehicle is deeper than the {deepest:g} m that is allowed there"
        try:
            self._join(at)
        except NoSafeLeg as error:
            return str(error)
        return None

    def target(self, at: Waypoint, deepest: float = math.inf, may_go_on: bool = True) -> Waypoint:
        """Where to send a vehicle that is `at`, no deeper than `deepest`. Raises `NoSafeLeg`."""
        self._note_margin(at)
        allowed = -math.inf if self.waypoint is None else self._deepest(at, self.waypoint.point)
        if self.waypoint is None or allowed < 0:
            if self.waypoint is not None:
                log.warning("off course: the leg ahead is no longer clear, so the route is dropped")
            self.waypoint, self.previous = self._join(at), at
            allowed = self._deepest(at, self.waypoint.point)
            self.route.clear()
        if may_go_on and self.route and self.has_arrived(at):
            ahead = float(self._deepest(at, self.route[0].point))
            if ahead >= max(at.depth - DEPTH_TOLERANCE_METRES, 0):
                self.previous, self.waypoint = self.waypoint, self.route.popleft()
                allowed = ahead
            else:
                # Still too deep for the next leg: climb here first.
                deepest = min(deepest, max(ahead, 0))
        depth = min(self.waypoint.depth, deepest, float(allowed))
        return Waypoint(self.waypoint.point, max(0.0, depth))

    def has_arrived(self, at: Waypoint) -> bool:
        return self.waypoint is not None and abs(at.point - self.waypoint.point) <= ARRIVAL_METRES

    def metres_home(self, at: Waypoint) -> float:
        if self.home is None:
            return 0.0
        if self._sees_home(at):
            return abs(self.home - at.point)
        try:
            node = self._lattice.nearest((self.waypoint or self._join(at)).point)[0]
        except NoSafeLeg:
            return math.inf
        return float(abs(self._lattice.points[node] - at.point) + self._metres_home[node])

    def head_home(self, at: Waypoint) -> None:
        """Straight there once the leg is clear, and until then from node to node."""
        if self.home is None or self.waypoint is None or self.waypoint.point == self.home:
            return
        if self._sees_home(at):
            self.waypoint, self.route = Waypoint(self.home, 0.0), deque()
        elif not self.route:
            self.route = deque(self.way_home(self.waypoint.point))

    def way_home(self, start: Point) -> list[Waypoint]:
        """The waypoints after the node at `start`, at the surface."""
        if self.home is None:
            return []
        node, way = self._lattice.nearest(start)[0], []
        while (node := self._toward_home[node]) >= 0:
            way.append(Waypoint(complex(self._lattice.points[node]), 0.0))
        return [*way, Waypoint(self.home, 0.0)]

    def _sees_home(self, at: Waypoint) -> bool:
        assert self.home is not None
        margin = self._limits.margin + self._limits.slack
        return bool(self._water.deepest(at.point, self.home, margin) >= max(at.depth, 0))

    def _deepest(self, at: Waypoint, ends: Point | np.ndarray) -> np.ndarray:
        """A vehicle that has strayed into the margin may take legs that lead no further in."""
        water, margin = self._water, self._limits.margin
        if (room := water.room(at.point)) > margin + 0.01:
            return water.deepest(at.point, ends, margin)
        if not room:
            return self._from_outside(at, ends)
        legs = water.deepest(at.point, ends, np.clip(room - 0.01, 0, margin))
        return np.minimum(legs, water.deepest(ends, ends, margin))

    def _from_outside(self, at: Waypoint, ends: Point | np.ndarray) -> np.ndarray:
        """0 for a leg that soon enters the area, over water, to be flown at the surface."""
        area, margin, shape = self._limits.area, self._limits.margin, np.shape(ends)
        if area is None:
            return np.full(shape, -np.inf)
        shore = np.clip(self._open_water.room(at.point) - 0.01, 0, margin)
        is_clear = self._open_water.deepest(at.point, ends, shore) >= 0
        is_clear &= self._water.deepest(ends, ends, margin) >= 0
        legs = [[(at.point.real, at.point.imag), (end.real, end.imag)] for end in np.ravel(ends)]
        # Some slack, as the nearest waypoint is seldom straight across the edge.
        outside = shapely.length(shapely.linestrings(legs) - area).reshape(shape)
        distance = area.distance(shapely.Point(at.point.real, at.point.imag))
        is_clear &= (distance <= self._return_within) & (outside <= 1.5 * distance + 5)
        return np.where(is_clear, 0.0, -np.inf)

    @cached_property
    def _open_water(self) -> SafeWater:
        return SafeWater(self._water.chart, replace(self._limits, area=None))

    def _join(self, at: Waypoint) -> Waypoint:
        """The nearest node with a clear leg to it, and a way home from it."""
        nodes = self._lattice.nearest(at.point, _JOIN_CANDIDATES)
        depths = self._deepest(at, self._lattice.points[nodes])
        if depths.max() < 0:
            raise NoSafeLeg("no leg from the vehicle's position keeps the limits")
        depths[np.isinf(self._metres_home[nodes])] = -np.inf
        if depths.max() < 0:
            raise NoSafeLeg("no way from the vehicle's position to home keeps the limits")
        node = nodes[np.minimum(depths, max(at.depth, 0)).argmax()]
        point = complex(self._lattice.points[node])
        reach = self._limits.slope * abs(point - at.point)
        depth = np.clip(self._water.top, at.depth - reach, at.depth + reach)
        return Waypoint(point, float(np.clip(depth, 0, self._lattice.deepest[node])))

    def _note_margin(self, at: Waypoint) -> None:
        room = self._water.room(at.point)
        if room < self._limits.margin and not self._is_in_margin:
            where = f"into the margin, {room:.0f} m from the edge" if room else "past the edge"
            log.warning("the vehicle has strayed %s", where)
        self._is_in_margin = room < self._limits.margin
