"""A quantity that is written on other rows than the samples, interpolated to their times.

DUNE's join waits for a stream that may be live, and so gives up after seconds. A glider's next
position can be hours of rows away, so this reads ahead in the file instead, and holds no samples.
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


class Interpolator:
    """Ask in the order of the rows. With `in_degrees`, points are latitude and longitude."""

    def __init__(self, points: Iterator[Point], reach: Reach, in_degrees: bool) -> None:
        self._points, self._reach, self._in_degrees = points, reach, in_degrees
        self._known: list[Point] = []
        self._next: Point | None = None

    def at(self, time: float, row: int) -> Sequence[float] | None:
        self._advance(time, row)
        after = bisect.bisect_left(self._known, (time,))
        near = self._known[max(after - 1, 0) : after + 1]
        if len(near) == 2 and (gap := near[1].time - near[0].time) <= self._reach.gap:
            start, end = (point.numbers for point in near)
            changes = [to - since for since, to in zip(start, end, strict=True)]
            if self._in_degrees:
                changes[1] = (changes[1] + 180) % 360 - 180
            share = (time - near[0].time) / gap
            return [since + share * change for since, change in zip(start, changes, strict=True)]
        nearest = min(near, key=lambda point: abs(point.time - time), default=None)
        return nearest.numbers if nearest and abs(nearest.time - time) <= self._reach.age else None

    def _advance(self, time: float, row: int) -> None:
        known = self._known
        while point := self._next or next(self._points, None):
            self._next = point
            is_set_back = bool(known) and point.time < known[-1].time - _SET_BACK_SECONDS
            if known and point.row > row:
                # One wild stamp must not use up the points that later samples need.
                is_far_ahead = len(known) > _KEPT // 2 and known[-_KEPT // 2].row > row
                if is_set_back or is_far_ahead or known[-1].time >= time:
                    return
            if is_set_back:
                known.clear()
            bisect.insort(known, point)
            if len(known) > 2 * _KEPT:
                del known[:_KEPT]
            self._next = None
