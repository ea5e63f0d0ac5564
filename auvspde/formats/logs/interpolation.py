"""The one join by time: a quantity that is written apart from the samples, at their times.

A `Track` is fed in two ways. DUNE's `Join` waits for a stream that may be live, and gives up after
seconds. A glider's next position can be hours of rows away, so `Interpolator` reads ahead instead.
"""

import bisect
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_KEPT = 2000
_SET_BACK_SECONDS = 60.0


class Point(NamedTuple):
    time: float
    row: int
    numbers: Sequence[float]


class Reach(NamedTuple):
    """Seconds: the longest gap to interpolate across, and else the oldest point to stand in."""

    gap: float
    age: float


class Track:
    """The latest points. With `in_degrees`, their numbers start with latitude and longitude.

    A point whose last number is `unknown` is not blended with another.
    """

    def __init__(self, reach: Reach, in_degrees: bool, unknown: float | None = None) -> None:
        self._reach, self._in_degrees, self._unknown = reach, in_degrees, unknown
        self.points: list[Point] = []

    def add(self, point: Point) -> None:
        bisect.insort(self.points, point)
        if len(self.points) > 2 * _KEPT:
            del self.points[:_KEPT]

    def goes_back(self, time: float, seconds: float) -> bool:
        """Whether the clock was set back, so that the points say nothing of what comes next."""
        return bool(self.points) and time < self.points[-1].time - seconds

    def at(self, time: float) -> Sequence[float] | None:
        after = bisect.bisect_left(self.points, (time,))
        near = self.points[max(after - 1, 0) : after + 1]
        if len(near) == 2 and (gap := near[1].time - near[0].time) <= self._reach.gap:
            start, end = near[0].numbers, near[1].numbers
            if self._unknown not in (start[-1], end[-1]):
                changes = [to - since for since, to in zip(start, end, strict=True)]
                if self._in_degrees:
                    changes[1] = (changes[1] + 180) % 360 - 180
                share = (time - near[0].time) / gap
                return [since + share * by for since, by in zip(start, changes, strict=True)]
        nearest = min(near, key=lambda point: abs(point.time - time), default=None)
        return nearest.numbers if nearest and abs(nearest.time - time) <= self._reach.age else None


class Interpolator:
    """Ask in the order of the rows."""

    def __init__(self, points: Iterator[Point], reach: Reach, in_degrees: bool) -> None:
        self._points, self._track = points, Track(reach, in_degrees)
        self._next: Point | None = None

    def at(self, time: float, row: int) -> Sequence[float] | None:
        self._advance(time, row)
        return self._track.at(time)

    def _advance(self, time: float, row: int) -> None:
        known = self._track.points
        while point := self._next or next(self._points, None):
            self._next = point
            is_set_back = self._track.goes_back(point.time, _SET_BACK_SECONDS)
            if known and point.row > row:
                # One wild stamp must not use up the points that later samples need.
                is_far_ahead = len(known) > _KEPT // 2 and known[-_KEPT // 2].row > row
                if is_set_back or is_far_ahead or known[-1].time >= time:
                    return
            if is_set_back:
                known.clear()
            self._track.add(point)
            self._next = None
