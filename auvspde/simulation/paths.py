"""Vehicle tracks from cell centre to neighbouring cell centre, at constant speed, and yo-yos."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import label
from scipy.sparse import csgraph, lil_matrix

from auvspde.emulator.site import Site
from auvspde.errors import InputError
from auvspde.types import Bools, Floats, Ints

Cell = tuple[int, int]

SPEED_METRES_PER_SECOND = 0.5
PITCH_DEGREES = 10.0
_MAX_TURNS = 1_000_000
_HEADINGS = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]
# How likely a turn of 0°, 45°, 90°, 135° and 180° is, and how much a revisit lowers that.
_TURN_WEIGHTS = (1.0, 0.15, 0.01, 1e-4, 1e-6)
_CROSSING_WEIGHT = 0.01


@dataclass(frozen=True, eq=False)
class Track:
    """The vehicle enters `cells[i]`, an `(ix, iy)`, at `seconds[i]`, and stops at `duration`.

    `profile`, if it dives, is `[2, n]`: times and its depths then, with straight lines between.
    """

    seconds: Floats
    cells: Ints
    duration: float
    profile: Floats | None = None

    def samples(
        self, step_seconds: float, every: float | None = None, levels: Floats | None = None
    ) -> tuple[Floats, Ints]:
        """Returns the samples' times and cells.

        They come `every` so many seconds, or else on each new cell, step and level.
        """
        times = np.arange(0, self.duration, every or step_seconds)
        if every is None:
            times = np.union1d(times, self.seconds)
            if levels is not None and self.profile is not None:
                reached = np.clip(levels, self.profile[1].min(), self.profile[1].max())
                passes = level_passes(self.profile, reached)
                times = np.union1d(times, passes[passes < self.duration])
        return times, self.cells[np.searchsorted(self.seconds, times, side="right") - 1]

    def depth_at(self, seconds: Floats) -> Floats:
        """Returns the vehicle's depth in metres at each of `seconds`."""
        if self.profile is None:
            raise InputError("this track has no depths: give it some with yoyo")
        return np.interp(seconds, *self.profile)


@dataclass(frozen=True, eq=False)
class Dive:
    """Sample i is `values[i]`, in `cells[i]` and `depths[i]`, `seconds[i]` after step 0 began."""

    seconds: Floats
    cells: Ints
    depths: Floats
    values: Floats


def level_passes(profile: Floats, levels: Floats) -> Floats:
    """The times at which `profile`, as in `Track`, arrives at one of `levels`."""
    (times, depths), passes = profile, []
    for level in levels:
        before, after = depths[:-1] - level, depths[1:] - level
        (legs,) = np.nonzero((before != 0) & (before * after <= 0))
        left = after[legs] / (after[legs] - before[legs])
        passes.append(times[legs + 1] - left * (times[legs + 1] - times[legs]))
    return np.unique(np.concatenate(passes))


def yoyo(
    site: Site,
    track: Track,
    speed: float = SPEED_METRES_PER_SECOND,
    band: tuple[float, float] | None = None,
    pitch_degrees: float = PITCH_DEGREES,
) -> Track:
    """Returns `track`, diving and climbing through `band` in turn, from its top.

    `band` defaults to the levels that lie within the site's depth band. The vehicle rises in time
    to stay above each cell's deepest wet level.
    """
    if site.depths is None:
        raise InputError("a yo-yo needs an emulator with levels")
    if band is None:
        band = tuple(np.clip(site.depths[[0, -1]], *site.depth_band or (0, math.inf)))
    top, bottom = band
    if not (0 <= top <= bottom < math.inf and 0 < pitch_degrees < 90 and speed > 0):
        raise InputError("a yo-yo needs depths from 0, the shallower first, and a pitch under 90°")
    rate = speed * math.tan(math.radians(pitch_degrees))
    leg = (bottom - top) / rate or track.duration
    if track.duration / leg > _MAX_TURNS:
        raise InputError(f"the yo-yo would turn more than {_MAX_TURNS:,} times")
    turns = leg * np.arange(math.ceil(track.duration / leg) + 1)
    times = np.union1d(turns[turns < track.duration], [*track.seconds, track.duration])
    wanted = np.interp(times, turns, np.resize([top, bottom], len(turns)))

    floors = site.depths[site.wet.sum(axis=0)[track.cells[:, 1], track.cells[:, 0]] - 1]
    # Below the last level the model knows no floor.
    floors = np.where(floors == site.depths[-1], math.inf, np.maximum(floors, top))
    entered = floors[np.searchsorted(track.seconds, times, side="right") - 1]
    limit, climbed = np.minimum(entered, np.append(entered[0], entered[:-1])), rate * times
    ahead = np.minimum.accumulate((limit + climbed)[::-1])[::-1] - climbed
    behind = np.minimum.accumulate(limit - climbed) + climbed
    depths = np.maximum(np.minimum.reduce([wanted, limit, ahead, behind]), top)
    return replace(track, profile=np.array([times, depths]))


def neighbours(water: Bools, cell: Cell) -> dict[int, Cell]:
    """The cells one move away, by heading. A diagonal move may not cut a corner of land."""
    (ix, iy), (ny, nx) = cell, water.shape
    return {
        heading: (ix + dx, iy + dy)
        for heading, (dx, dy) in enumerate(_HEADINGS)
        if 0 <= ix + dx < nx
        and 0 <= iy + dy < ny
        and water[iy + dy, ix + dx]
        and water[iy, ix + dx]
        and water[iy + dy, ix]
    }


def random_path(
    site: Site,
    duration: float,
    rng: np.random.Generator,
    speed: float = SPEED_METRES_PER_SECOND,
    start: Cell | None = None,
) -> Track:
    """Returns a random walk of `duration` seconds, mostly straight and avoiding its own track."""
    if not (0 < speed < math.inf and 0 < duration < math.inf):
        raise InputError("the speed and the duration must be positive")
    if start is None:
        rows, columns = np.nonzero(_largest_basin(site.water))
        index = rng.integers(len(rows))
        start = int(columns[index]), int(rows[index])
    cells, heading, metres = [start], int(rng.integers(8)), 0.0
    visits = Counter(cells)
    while metres < duration * speed and (moves := neighbours(site.water, cells[-1])):
        ix, iy = cells[-1]
        weights = []
        for turn_to, (jx, jy) in moves.items():
            turn = min((turn_to - heading) % 8, (heading - turn_to) % 8)
            slips_between = jx != ix and jy != iy and visits[jx, iy] and visits[ix, jy]
            crosses = visits[jx, jy] or slips_between
            weights.append(_TURN_WEIGHTS[turn] * (_CROSSING_WEIGHT if crosses else 1))
        heading = int(rng.choice(list(moves), p=np.array(weights) / sum(weights)))
        metres += distance(site, cells[-1], moves[heading])
        cells.append(moves[heading])
        visits[cells[-1]] += 1
    return _track(site, cells, duration, speed)


def lawnmower_path(
    site: Site, duration: float, start: Cell, speed: float = SPEED_METRES_PER_SECOND
) -> Track:
    """Returns parallel legs along x, from `start`, whose length covers the area evenly."""
    (ny, nx), (dx, dy) = site.shape, site.spacing
    legs = max(2, round((duration * speed - 0.5 * ny * dy) / (0.7 * nx * dx)))
    rows = ((np.arange(legs) + 0.5) * ny / legs).astype(int)
    ends = [round(0.15 * nx), round(0.85 * nx) - 1]
    rows = rows if start[1] < ny / 2 else rows[::-1]
    ends = ends if start[0] < nx / 2 else ends[::-1]
    corners = [(end, row) for leg, row in enumerate(rows) for end in ends[:: (-1) ** leg]]

    graph = lil_matrix((nx * ny, nx * ny))
    for iy, ix in np.argwhere(site.water):
        for jx, jy in neighbours(site.water, (ix, iy)).values():
            graph[iy * nx + ix, jy * nx + jx] = distance(site, (ix, iy), (jx, jy))
    cells, (ys, xs) = [start], np.divmod(np.arange(nx * ny), nx)
    # There and back again, in case the pattern is shorter than the mission.
    for cx, cy in itertools.chain(corners, corners[-2::-1]):
        here = cells[-1][1] * nx + cells[-1][0]
        reach, previous = csgraph.dijkstra(graph, indices=here, return_predecessors=True)
        node = int(np.where(np.isfinite(reach), np.hypot(xs - cx, ys - cy), np.inf).argmin())
        leg = []
        while node != here:
            leg.append((node % nx, node // nx))
            node = int(previous[node])
        cells += leg[::-1]
    return _track(site, cells, duration, speed)


def distance(site: Site, one: Cell, other: Cell) -> float:
    dx, dy = site.spacing
    return math.hypot((one[0] - other[0]) * dx, (one[1] - other[1]) * dy)


def _track(site: Site, cells: list[Cell], duration: float, speed: float) -> Track:
    metres = [0.0, *(distance(site, *pair) for pair in itertools.pairwise(cells))]
    seconds = np.cumsum(metres) / speed
    return Track(seconds[seconds < duration], np.array(cells)[seconds < duration], duration)


def _largest_basin(water: Bools) -> Bools:
    basins = label(water)[0]
    return basins == np.bincount(basins[water]).argmax()
