"""A DUNE sensor's samples, held until the vehicle's navigation can place them."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from auvspde.emulator.georeference import earth_radii
from auvspde.formats.logs.interpolation import Point, Reach, Track
from auvspde.formats.logs.reading import Reading, Skipped, stable_id

# A position is interpolated across a gap up to this long. Otherwise the nearest must be fresh.
MAX_GAP_SECONDS = 5.0
MAX_AGE_SECONDS = 0.5
# DUNE itself takes a vehicle to be under water from this depth on.
SUBMERGED_METRES = 0.3
_KEPT = 2000


class Fix(NamedTuple):
    """Degrees, and metres below the surface."""

    time: float
    lat: float
    lon: float
    depth: float


class Sample(NamedTuple):
    time: float
    value: float
    where: str


def displace(lat: float, lon: float, north: float, east: float) -> tuple[float, float]:
    """Degrees, after moving some metres in the plane that touches the ellipsoid at the start."""
    meridian, across = earth_radii(lat)
    phi = math.radians(lat)
    radius = across * math.cos(phi) - north * math.sin(phi)
    # A straight line to the east leaves the parallel, toward the equator.
    north -= east**2 * math.tan(phi) / (2 * across)
    return lat + math.degrees(north / meridian), lon + math.degrees(math.atan2(east, radius))


class Join:
    """Feed it in roughly rising time. A sample comes out once the fix after it is known."""

    def __init__(self, skipped: Skipped, is_salinity: bool) -> None:
        self._skipped, self._is_salinity = skipped, is_salinity
        # DUNE marks an unknown depth with -1.
        self._track = Track(Reach(MAX_GAP_SECONDS, MAX_AGE_SECONDS), in_degrees=True, unknown=-1)
        self._waiting: deque[Sample] = deque()
        self._salinities: deque[Sample] = deque(maxlen=32)

    def add_fix(self, fix: Fix) -> Iterator[Reading]:
        if self._track.goes_back(fix.time, MAX_GAP_SECONDS):
            yield from self.finish()
            self._track.points.clear()
        self._track.add(Point(fix.time, 0, fix[1:]))
        while self._waiting and self._waiting[0].time < fix.time:
            yield from self._resolve(self._waiting.popleft())

    def add_sample(self, sample: Sample) -> Iterator[Reading]:
        self._waiting.append(sample)
        while (
            len(self._waiting) > _KEPT or abs(sample.time - self._waiting[0].time) > MAX_GAP_SECONDS
        ):
            yield from self._resolve(self._waiting.popleft())

    def add_salinity(self, sample: Sample) -> None:
        """When joining temperatures: at the surface, no salinity means that it is in air."""
        self._salinities.append(sample)

    def finish(self) -> Iterator[Reading]:
        while self._waiting:
            yield from self._resolve(self._waiting.popleft())

    def _resolve(self, sample: Sample) -> Iterator[Reading]:
        salinities = [sample] if self._is_salinity else self._salinities
        nearest = min(salinities, key=lambda other: abs(other.time - sample.time), default=None)
        # DUNE's salinity is -1, or 0 from the OEMX driver, in air and also outside 2 to 42 psu.
        lacks_salinity = (
            nearest and nearest.value <= 0 and abs(nearest.time - sample.time) < MAX_GAP_SECONDS
        )
        place = self._track.at(sample.time)
        fix = Fix(sample.time, *place) if place else None
        if not math.isfinite(sample.value):
            self._skipped.add("missing_value", sample.where, "no value")
        elif lacks_salinity and (fix is None or fix.depth <= SUBMERGED_METRES):
            self._skipped.add("in_air", sample.where, "the sensor is out of the water")
        elif lacks_salinity and self._is_salinity:
            why = "no salinity although submerged: DUNE gives none below 2 or above 42 psu"
            self._skipped.add("in_air", sample.where, why)
        elif fix is None:
            self._skipped.add("stale_position", sample.where, "no position is near it in time")
        else:
            name = stable_id(sample.time, sample.value)
            yield Reading(
                sample.value, name, sample.time, lat=fix.lat, lon=fix.lon, depth=fix.depth
            )
