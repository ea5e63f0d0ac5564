"""Vehicle tracks from cell centre to neighbouring cell centre, at constant speed."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import label
from scipy.sparse import csgraph, lil_matrix

from auvspde.emulator.site import Site
from auvspde.errors import InputError
from auvspde.types import Bools, Floats, Ints

Cell = tuple[int, int]

SPEED_METRES_PER_SECOND = 0.5
_HEADINGS = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]
# How likely a turn of 0°, 45°, 90°, 135° and 180° is, and how much a revisit lowers that.
_TURN_WEIGHTS = (1.0, 0.15, 0.01, 1e-4, 1e-6)
_CROSSING_WEIGHT = 0.01


@dataclass(frozen=True, eq=False)
class Track:
    """The vehicle enters `cells[i]`, an `(ix, iy)`, at `seconds[i]`, and stops at `duration`."""

    seconds: Floats
    cells: Ints
    duration: float

    def samples(self, step_seconds: float, every: float | None = None) -> tuple[Floats, Ints]:
        """Times and cells: `every` so many seconds, or else on each new cell and each new step."""
        times = np.arange(0, self.duration, every or step_seconds)
        if every is None:
            times = np.union1d(times, self.seconds)
        return times, self.cells[np.searchsorted(self.seconds, times, side="right") - 1]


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
    """A random walk of `duration` seconds that favours straight lines and avoids its own track."""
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
    """Parallel legs along x, from `start`, spaced so that the length covers the area evenly."""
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
