"""A position that stands still for a whole dive and then jumps is the last fix, repeated.

This works on the readings of all files together, since a glider starts a new file at each dive.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, pairwise

from auvspde.formats.logs.reading import Reading

LONGEST_DIVE_SECONDS = 12 * 3600.0
SURFACE_METRES = 1.0
_SHORTEST_DIVE_SECONDS = 60.0
_MOST_HELD = 200_000
_SHALLOWEST_DIVE_METRES = 2.5
# Less may be the scatter of the fixes.
_LEAST_JUMP_METRES = 50.0
# In m/s: more than a vehicle makes under water, and more than a ship makes between two casts.
_VEHICLE_SPEED, _SHIP_SPEED = 3.0, 15.0
_SHORTEST_TRANSIT_SECONDS = 300.0
_METRES_PER_DEGREE = 111_200.0


def bare_fix(record: Mapping[str, float]) -> Reading:
    """For a row that has a position but no sample, as at the surface. Its id is empty."""
    depth = record.get("depth", record.get("pressure", math.nan))
    place = record["time"], None, record["lat"], record["lon"]
    return Reading(math.nan, "", *place, depth=None if math.isnan(depth) else depth)


class FixToFix:
    """Moves such a dive's readings onto the line between its two fixes, evenly in time.

    `cannot_hover` is for a vehicle that is known to repeat its fixes and never to stand still.
    Any other log must show that by itself.
    """

    def __init__(self, longest: float, cannot_hover: bool) -> None:
        self._longest, self._cannot_hover = longest, cannot_hover
        self._navigates = False
        self._dives, self._unfixed, self._farthest = 0, 0, 0.0

    def remarks(self) -> Iterator[str]:
        if self._dives:
            yield (
                f"the position was frozen during {_dives(self._dives)} and then jumped by up to "
                f"{self._farthest:.0f} m, so it was interpolated in time from fix to fix "
                "(--max-gap 0 leaves it as written)"
            )
        if self._unfixed:
            yield (
                f"the position was frozen during {_dives(self._unfixed)} with no later fix to go "
                "to, and was left as written: give the next log too, if there is one"
            )

    def apply(self, readings: Iterable[Reading]) -> Iterator[Reading]:
        held: list[Reading] = []
        is_moored = False
        for reading, following in pairwise(chain(readings, [None])):
            assert reading is not None
            if held and (reading.lat != held[0].lat or reading.lon != held[0].lon):
                yield from held if is_moored else self._settled(held, reading, following)
                held, is_moored = [], False
            elif held and (
                len(held) >= _MOST_HELD or not 0 <= _seconds(held[0], reading) <= self._longest
            ):
                yield from held
                held, is_moored = [], True
            held.append(reading)
        self._unfixed += self._cannot_hover and not is_moored and bool(self._dive_in(held))
        yield from held

    def _settled(
        self, held: list[Reading], fix: Reading, following: Reading | None
    ) -> list[Reading]:
        if self._navigates:
            return held
        if not self._cannot_hover and _depth(fix) > SURFACE_METRES:
            # A position that changes under water comes from navigation, and may be believed.
            self._navigates = min(_depth(held[-1]), _depth(fix)) > _near_surface(held)
        if self._navigates or not (dive := self._dive_in(held)):
            return held
        start, jump = dive[0], _metres(dive[0], fix)
        seconds = _seconds(start, fix)
        is_wild = following is not None and _metres(start, following) < jump / 2
        is_within_reach = seconds <= self._longest and jump <= _VEHICLE_SPEED * seconds
        if is_wild or not (jump >= _LEAST_JUMP_METRES and is_within_reach):
            return held
        if not (self._cannot_hover or _is_blind(dive, fix)):
            return held
        self._dives, self._farthest = self._dives + 1, max(self._farthest, jump)
        moved = (_toward(at, fix, _seconds(start, at) / seconds) for at in dive[1:])
        return [*held[: len(held) - len(dive) + 1], *moved]

    def _dive_in(self, held: list[Reading]) -> list[Reading]:
        """From the last reading before it left the surface. Empty if it did not dive."""
        if len(held) < 2 or max(map(_depth, held)) < _SHALLOWEST_DIVE_METRES:
            return []
        under = next(index for index, at in enumerate(held) if _depth(at) > SURFACE_METRES)
        dive = held[max(under - 1, 0) :]
        return dive if _seconds(dive[0], dive[-1]) >= _SHORTEST_DIVE_SECONDS else []


def _is_blind(dive: list[Reading], fix: Reading) -> bool:
    """Whether it went down and up once, and then was farther off than it could have gone."""
    if max(_depth(dive[0]), min(_depth(dive[-1]), _depth(fix))) > _near_surface(dive):
        return False
    is_under = [_depth(at) > SURFACE_METRES for at in dive]
    descents = sum(now and not before for before, now in pairwise([False, *is_under]))
    gap = _seconds(dive[-1], fix)
    speed = _VEHICLE_SPEED if gap < _SHORTEST_TRANSIT_SECONDS else _SHIP_SPEED
    return descents == 1 and gap >= 0 and _metres(dive[-1], fix) > speed * gap


def _near_surface(readings: list[Reading]) -> float:
    """A deep diver samples sparsely, and may have no reading in the top metre."""
    return max(SURFACE_METRES, 0.1 * max(map(_depth, readings)))


def _depth(reading: Reading) -> float:
    return reading.depth or 0.0


def _seconds(start: Reading, end: Reading) -> float:
    return (end.time or 0.0) - (start.time or 0.0)


def _degrees(start: Reading, end: Reading) -> tuple[float, float]:
    east = (end.lon or 0.0) - (start.lon or 0.0)
    return (end.lat or 0.0) - (start.lat or 0.0), (east + 180) % 360 - 180


def _metres(start: Reading, end: Reading) -> float:
    north, east = _degrees(start, end)
    return _METRES_PER_DEGREE * math.hypot(north, east * math.cos(math.radians(start.lat or 0.0)))


def _toward(reading: Reading, fix: Reading, share: float) -> Reading:
    (north, east), share = _degrees(reading, fix), min(max(share, 0.0), 1.0)
    lat, lon = reading.lat or 0.0, reading.lon or 0.0
    return reading._replace(lat=lat + share * north, lon=lon + share * east)


def _dives(count: int) -> str:
    return f"{count} dive{'s' * (count != 1)}"
