"""Where, how deep and for how long a log was taken. Its values play no part."""

import math
from array import array
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from auvspde.emulator import Emulator
from auvspde.emulator.area import MOST_DEPTH_METRES, Area
from auvspde.emulator.georeference import EARTH_RADIUS_METRES, unit_vectors
from auvspde.errors import InputError
from auvspde.formats.logs import Reading
from auvspde.types import Bools, Floats

_FIELDS = ("lat", "lon", "x", "y", "depth", "time")
_MOST_WILD_SHARE = 0.1
# A gap of this size is never a sign of a wild number, however still the vehicle lay.
_GAP_METRES, _GAP_DEPTH_METRES, _GAP_SECONDS = 500.0, 5.0, 3600.0
# A leap is this many of the track's usual steps, and faster than a ship, in m/s.
_LEAP_STEPS, _LEAP_SPEED = 10.0, 20.0
_MOST_LEAPS_AWAY = 10


@dataclass(frozen=True, eq=False)
class Extent:
    """`middle` is the area's, in the log's own x and y, if it has those in place of degrees."""

    area: Area
    max_depth: float | None = None
    seconds: float | None = None
    middle: Floats | None = None
    remarks: tuple[str, ...] = ()

    def placed(self, emulator: Emulator) -> Emulator:
        """The area's emulator, in the coordinates that the log uses."""
        if self.middle is None:
            return emulator
        site = emulator.site
        x, y = site.x - site.x.mean() + self.middle[0], site.y - site.y.mean() + self.middle[1]
        return replace(emulator, site=replace(site, x=x, y=y, georeference=None))


def log_extent(log: Iterable[Reading], band: tuple[float, float] | None = None) -> Extent:
    """Wild fixes, depths and times are left out, and so are depths outside `band`."""
    numbers = array("d")
    for reading in log:
        numbers.extend(
            math.nan if (at := getattr(reading, name)) is None else at for name in _FIELDS
        )
    if not numbers:
        raise InputError("the log gives no measurement: auvspde inspect LOG says why")
    lat, lon, x, y, depths, times = np.reshape(numbers, (-1, len(_FIELDS))).T
    remarks: list[str] = []

    def tame(points: Floats, gap: float, what: str, possible: Bools | bool = True) -> Bools:
        given = np.asarray(np.isfinite(points).all(axis=1))
        kept = given & possible
        kept[kept] = _near_the_rest(points[kept], gap)
        if points.shape[1] > 1:
            kept[kept] = _on_the_track(points[kept], times[kept])
        if wild := given.sum() - kept.sum():
            remarks.append(f"left out {wild:,} of {given.sum():,} {what}: far from the rest")
        return kept

    middle = None
    if np.isfinite(lat).any():
        if np.isfinite(x).any():
            raise InputError("some of these logs have degrees and others x and y: give one kind")
        points = EARTH_RADIUS_METRES * unit_vectors(lat, lon)
        kept = tame(points, _GAP_METRES, "fixes in choosing the area", abs(lat) <= 90)
        if not kept.any():
            raise InputError("the log has no latitude within ±90°: see --column and --angles")
        area = Area.around(lat[kept], lon[kept])
    elif np.isfinite(x).any():
        points = np.column_stack([x, y])
        points = points[tame(points, _GAP_METRES, "fixes in choosing the area")]
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        # Laid on the equator, where metres and degrees are in proportion.
        east, north = np.degrees(np.clip((points - middle) / EARTH_RADIUS_METRES, -1, 1)).T
        area = Area.around(north, east)
    else:
        raise InputError(
            "the log's positions are cells, which mean nothing without the emulator that they "
            "belong to: an area needs lat and lon, or x and y"
        )

    what, possible = "depths in choosing the levels", abs(depths) <= MOST_DEPTH_METRES
    depths = np.maximum(depths[tame(depths[:, None], _GAP_DEPTH_METRES, what, possible)], 0)
    if band is not None and len(depths):
        depths = depths[(band[0] <= depths) & (depths <= band[1])]
        if not len(depths):
            raise InputError(f"the log has no sample within --depth {band[0]:g} {band[1]:g}")
    times = times[tame(times[:, None], _GAP_SECONDS, "times in choosing the step")]
    return Extent(
        area,
        math.ceil(10 * depths.max()) / 10 if len(depths) else None,
        float(np.ptp(times)) if len(times) else None,
        middle,
        tuple(remarks),
    )


def _on_the_track(points: Floats, times: Floats) -> Bools:
    """False for the few fixes that the track leaps to and back from, or starts or ends with."""
    count, kept = len(points), np.ones(len(points), bool)
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    if count < 5 or not steps.any():
        return kept
    is_long = steps > _GAP_METRES + _LEAP_STEPS * np.median(steps[steps > 0])
    is_travel = steps <= _LEAP_SPEED * abs(np.diff(times))
    landings = [int(step) + 1 for step in np.flatnonzero(is_long & ~is_travel)]
    most, most_at_an_end = max(_MOST_WILD_SHARE * count, 2), max(count // 50, 2)
    if landings and landings[0] <= most_at_an_end:
        kept[: landings.pop(0)] = False
    back = 0
    for number, away in enumerate(landings):
        if away <= back:
            continue
        for later in landings[number + 1 : number + 1 + _MOST_LEAPS_AWAY]:
            is_back = np.linalg.norm(points[later] - points[away - 1]) < steps[away - 1] / 2
            if is_back and later - away <= most:
                kept[away:later], back = False, later
                break
        if back < away and count - away <= most_at_an_end:
            kept[away:] = False
    # Two vehicles in one log leap between each other all the time.
    if (~kept).sum() > most:
        return np.ones(count, bool)
    low, high = points[kept].min(axis=0) - _GAP_METRES, points[kept].max(axis=0) + _GAP_METRES
    return np.asarray(((low <= points) & (points <= high)).all(axis=1))


def _near_the_rest(points: Floats, gap: float) -> Bools:
    """False for the few that lie beyond a wide gap. A long excursion leaves no gap, so it stays."""
    if len(points) < 5:
        return np.ones(len(points), bool)
    distances = np.hypot.reduce(abs(points - np.median(points, axis=0)), axis=1)
    farthest = np.sort(distances)[-max(int(_MOST_WILD_SHARE * len(points)), 2) - 1 :]
    last_before_gap = farthest[:-1][farthest[1:] > 3 * farthest[:-1] + gap]
    return distances <= last_before_gap.min(initial=math.inf)
