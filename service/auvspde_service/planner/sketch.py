"""A sketch of the posterior near the vehicle, small enough to try thousands of paths on.

The daemon gives the covariance among coarse places, at a few levels and coming steps. Its leading
patterns, with independent standard normal amplitudes, then stand for the field. They carry all that
the model knows: the current, the coast, the bias, and what has been measured.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.linalg import blas, eigh, lapack
from scipy.ndimage import binary_dilation, grey_closing

from auvspde.types import Bools, Floats, Ints
from auvspde_service.client import Client
from auvspde_service.planner.chart import Point, Points
from auvspde_service.planner.lattice import Lattice

# The daemon's cost grows with each of them, and one query for a covariance takes 1,000 places.
PLACES, MAX_STEPS, MAX_LEVELS = 50, 3, 4
PATTERNS = 120
# Places are at most this share of the correlation's reach apart.
_SPACING = 0.6
_LEAST_STAKE = 0.02
_LEAST_NOISE_SHARE = 0.005
# The width of the dip that a track leaves in the variance, in the places' spacings.
_TRACK_WIDTH = 1.5
# This many times as far from an edge as a leg must keep, steering may still forbid a dive.
_EDGE_MARGINS = 1.5


@dataclass(frozen=True)
class Region:
    """Coarse `cells` about `spacing` metres apart, which cover the water within `radius`.

    Of the water cells that they cover, `covered[i]` is nearest to `cells[nearest[i]]`.
    """

    cells: Ints
    spacing: float
    radius: float
    covered: Ints
    nearest: Ints


class Outlook(NamedTuple):
    """The `covariance` among a region's places, `[cells, steps, levels]` squared, and their maps.

    `means` and `variances` are `[steps, all levels, covered cells]`. The present step's are exact,
    and the later ones are interpolated: a map costs the daemon more than all the places do.
    `scales`, `[levels, ny, nx]`, are the present standard deviations without the tracks' dips.
    """

    levels: Ints
    covariance: Floats
    means: Floats
    variances: Floats
    scales: Floats


@dataclass(frozen=True)
class Sketch:
    """A dive measures `patterns[step, rows[node]] @ amplitudes` at each level, with unit noise.

    `worth[k]` is what it is worth to know the amplitude of pattern `k`.
    """

    worth: Floats
    patterns: Floats
    rows: Ints

    def gains(self, nodes: Ints, progress: Floats) -> Floats:
        """What each path's dives would teach, jointly. `progress` is 0 to 1, over the steps."""
        last = len(self.patterns) - 1
        before = np.minimum(progress * last, max(last - 1, 0)).astype(int)
        later = (progress * last - before).astype(np.float32)[:, None, None]
        rows, after = self.rows[nodes], np.minimum(before + 1, last)
        seen = (1 - later) * self.patterns[before, rows] + later * self.patterns[after, rows]
        seen = seen.reshape(len(nodes), -1, len(self.worth))
        gains = np.empty(len(nodes))
        noise = np.eye(seen.shape[1], dtype=np.float32, order="F")
        for path, dives in enumerate(seen):
            # With `H Hᵀ + I = L Lᵀ`, the amplitudes' variances fall by the squares of `L⁻¹ H`.
            root = lapack.spotrf(blas.ssyrk(1, dives.T, 1, noise, trans=1), overwrite_a=1)[0]
            whitened = blas.strsm(1, root, dives.T, side=1, overwrite_b=1)
            gains[path] = np.einsum("ij,ij->i", whitened, whitened) @ self.worth
        return gains

    def information(self, nodes: Ints) -> Floats:
        """What one sample now would teach at each node, summed over the levels."""
        squares = self.patterns[0, self.rows[nodes]] ** 2
        return (squares @ self.worth / (1 + squares.sum(axis=2))).sum(axis=1)


def surveyed(lattice: Lattice) -> Bools:
    """`[levels, ny, nx]`: the water where the vehicle may go. No other is worth anything."""
    water, levels = lattice.water, _levels(lattice)
    cells = np.zeros(water.chart.floor.shape, bool)
    cells[lattice.cells[:, 1], lattice.cells[:, 0]] = True
    # A waypoint stands for the cells around it, unless they are out of bounds.
    iy, ix = np.nonzero(binary_dilation(cells, np.ones((2 * lattice.stride - 1,) * 2)))
    points = water.chart.point(ix, iy)
    cells[iy, ix] = water.deepest(points, points, water.limits.margin) >= water.top
    counted = water.chart.wet & cells
    counted[: levels[0]] = counted[levels[-1] + 1 :] = False
    return counted


def measure_reach(client: Client, lattice: Lattice, step: int) -> float:
    """The metres over which the correlation falls to 1/e, from nodes both near and far apart."""
    points = lattice.points
    anchors = np.linspace(0, len(points) - 1, 7)[1:-1].astype(int)
    ranks = np.unique(np.geomspace(1, len(points), 7).astype(int) - 1)
    nodes = np.unique([lattice.nearest(points[at], len(points))[ranks] for at in anchors])
    places = [_place(lattice, lattice.cells[node], lattice.water.top, step) for node in nodes]
    covariance = client.predict(places, covariance=True)["covariance"]
    correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    distances = abs(points[nodes] - points[nodes, None]).ravel()
    reaches = np.geomspace(lattice.lengths.min(), distances.max(), 30)
    # A bias adds a correlation that no distance lowers, so curves are compared up to a constant.
    curves = np.exp(-((distances / reaches[:, None]) ** 1.5))
    return float(reaches[np.corrcoef(correlation.ravel(), curves)[0, 1:].argmax()])


def region_around(lattice: Lattice, centre: Point, reach: float, stakes: Floats) -> Region:
    """As much water at stake as `PLACES` cells can describe, closer where `stakes` is high."""
    chart = lattice.water.chart
    cells, area = np.argwhere(stakes > 0)[:, ::-1], math.prod(chart.spacing)
    distances = abs(chart.point(*cells.T) - centre)
    count = math.ceil(PLACES * max(_SPACING * reach, lattice.lengths.max()) ** 2 / area)
    radius = math.inf if count >= len(cells) else float(np.sort(distances)[count])
    cells = cells[distances <= radius]
    stakes = stakes[cells[:, 1], cells[:, 0]]
    density = (stakes / stakes.max() + _LEAST_STAKE) ** 0.25
    chosen, nearest = spread(chart.point(*cells.T), PLACES, density)
    return Region(cells[chosen], math.sqrt(len(cells) * area / len(chosen)), radius, cells, nearest)


def spread(points: Points, count: int, density: Floats | float = 1) -> tuple[Ints, Ints]:
    """Up to `count` points, each the farthest from those before it, and every point's nearest."""
    chosen, nearest, gaps = [], np.zeros(len(points), int), np.full(len(points), np.inf)
    for number in range(min(count, len(points))):
        chosen.append((gaps * density).argmax())
        distances = abs(points - points[chosen[-1]])
        nearest[distances < gaps], gaps = number, np.minimum(gaps, distances)
    return np.array(chosen), nearest


def look_ahead(
    client: Client, lattice: Lattice, region: Region, steps: Ints, mean: Floats, variance: Floats
) -> Outlook:
    """`mean` and `variance` are the maps of the first of `steps`, `[levels, ny, nx]`."""
    chart, (ix, iy) = lattice.water.chart, region.covered.T
    depths, levels = _depths(lattice), _levels(lattice)
    places = [
        _place(lattice, cell, depths[level], step)
        for cell in region.cells
        for step in steps
        for level in levels
    ]
    reply = client.predict(places, covariance=True)
    means, variances = (np.tile(at[:, iy, ix], (len(steps), 1, 1)) for at in (mean, variance))
    scales = _scales(lattice, variance, _TRACK_WIDTH * region.spacing)
    if len(steps) > 1:
        known = np.reshape([reply["mean"], reply["variance"]], (2, -1, len(steps), len(levels)))
        # Only a ratio is interpolated, so that the variance keeps its detail between the places.
        at_places = _at(scales[levels], region.cells)[:, None]
        known[1] = np.log(np.maximum(known[1] / at_places**2, 1e-12))
        between = _between(lattice, region, known.swapaxes(0, 1), region.covered)
        coarse, ratios = np.moveaxis(between, 0, -1)[:, :, _stand_ins(lattice, levels)]
        means += coarse - coarse[0]
        variances[1:] = np.exp(ratios[1:]) * (chart.wet * scales**2)[:, iy, ix]
    return Outlook(levels, reply["covariance"], means, variances, scales)


def sketch(lattice: Lattice, region: Region, outlook: Outlook, stakes: Floats) -> Sketch:
    """`stakes` is what it is worth to remove the outlook's variances, and has their shape."""
    (levels, covariance, _, variances, scales), depths = outlook, _depths(lattice)
    at_stake = np.zeros((len(region.cells), len(stakes), len(levels)))
    for level, stand_in in enumerate(_stand_ins(lattice, levels)):
        np.add.at(at_stake[..., stand_in], region.nearest, stakes[:, level].T)
    roots = np.sqrt(at_stake.ravel() / at_stake.max() / covariance.diagonal())
    leading = max(len(roots) - PATTERNS, 0), len(roots) - 1
    worth, vectors = eigh(roots[:, None] * covariance * roots, subset_by_index=leading)
    worth, vectors = worth[worth > 1e-9 * worth[-1]], vectors[:, worth > 1e-9 * worth[-1]]
    loadings = ((covariance * roots) @ vectors / np.sqrt(worth)).reshape(*at_stake.shape, -1)
    loadings /= _at(scales[levels], region.cells)[:, None, :, None]

    # Nodes outside the region share a last row, which teaches nothing.
    covered = np.full(lattice.water.chart.floor.shape, -1)
    covered[region.covered[:, 1], region.covered[:, 0]] = np.arange(len(region.covered))
    covered = covered[lattice.cells[:, 1], lattice.cells[:, 0]]
    near = np.flatnonzero(covered >= 0)
    rows = np.full(len(lattice.cells), -1)
    rows[near] = np.arange(len(near))
    loadings = _between(lattice, region, loadings, lattice.cells[near]).astype(np.float32)
    loadings = loadings.swapaxes(0, 1)
    loadings *= _at(scales[levels], lattice.cells[near])[..., None]

    # What the patterns leave out acts as noise.
    whole = variances[:, levels][..., covered[near]].swapaxes(1, 2)
    noise = np.maximum(whole - (loadings**2).sum(axis=3), _LEAST_NOISE_SHARE * whole)
    deepest = abs(depths[levels] - lattice.deepest[near, None]).argmin(axis=1)
    limits = lattice.water.limits
    points, edge = lattice.points[near], _EDGE_MARGINS * (limits.margin + limits.slack)
    deepest[lattice.water.deepest(points, points, edge) < 0] = 0
    is_reached = (np.arange(len(levels)) <= deepest[:, None]) & (whole > 0)
    loadings /= np.sqrt(np.where(is_reached, noise, np.inf))[..., None]
    return Sketch(worth / worth[-1], np.pad(loadings, ((0, 0), (0, 1), (0, 0), (0, 0))), rows)


def _scales(lattice: Lattice, variance: Floats, metres: float) -> Floats:
    """Standard deviations, with dips up to `metres` wide filled. A dry level has the last wet's."""
    width = 1 + 2 * math.ceil(metres / 2 / min(lattice.water.chart.spacing))
    wet = variance > 0
    scales = np.sqrt(np.where(wet, grey_closing(variance, (1, width, width)), variance.max()))
    for level in range(1, len(scales)):
        scales[level] = np.where(wet[level], scales[level], scales[level - 1])
    return scales


def _at(maps: Floats, cells: Ints) -> Floats:
    """`[cells, levels]`."""
    return maps[:, cells[:, 1], cells[:, 0]].T


def _between(lattice: Lattice, region: Region, values: Floats, cells: Ints) -> Floats:
    """`values` at the region's places, interpolated to `cells`."""
    spacing = lattice.water.chart.spacing
    # Solving for the weights is cheaper than for the values, of which there are thousands.
    weights = RBFInterpolator(region.cells * spacing, np.eye(len(values)), kernel="linear")
    return np.tensordot(weights(cells * spacing), values, 1)


def _depths(lattice: Lattice) -> Floats:
    depths = lattice.water.chart.depths
    return np.zeros(1) if depths is None else depths


def _stand_ins(lattice: Lattice, levels: Ints) -> Ints:
    """For each of the site's levels, which of `levels` is nearest."""
    depths = _depths(lattice)
    return abs(depths[:, None] - depths[levels]).argmin(axis=1)


def _levels(lattice: Lattice) -> Ints:
    """A few, from the survey's top to its bottom."""
    water, depths = lattice.water, _depths(lattice)
    first, last = (abs(depths - depth).argmin() for depth in (water.top, water.bottom))
    return np.unique(np.linspace(first, last, MAX_LEVELS).round().astype(int))


def _place(lattice: Lattice, cell: Ints, depth: float, step: int) -> dict[str, Any]:
    place = {"cell": cell.tolist(), "step": int(step)}
    return place if lattice.water.chart.depths is None else place | {"depth": float(depth)}
