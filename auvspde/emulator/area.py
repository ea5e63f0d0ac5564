"""An emulator for any site, from nothing but its extent. docs/model.md gives the reasons.

The mean depends only on ratios of variances, so this prior needs no units. The anomaly has a
variance of about 1, and the daemon learns what that is in the variable's own.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import shapely

from auvspde.emulator.design import Bias
from auvspde.emulator.emulator import Emulator
from auvspde.emulator.georeference import EARTH_RADIUS_METRES, Georeference, unit_vectors
from auvspde.emulator.prepare import prepare
from auvspde.emulator.site import MAX_LEVELS, Site
from auvspde.errors import InputError
from auvspde.linalg.low_rank import unit_columns
from auvspde.model.dynamics import Dynamics
from auvspde.model.grid import Grid
from auvspde.model.spde import Diffusion
from auvspde.types import Floats, Progress, no_progress

CELLS, LEVELS = 1500, 16
MOST_CELLS, MOST_METRES, MOST_DEPTH_METRES = 20_000, 2e6, 11_000
# Water that is no deeper than this is one layer.
LAYER_METRES = 1.0
_BUFFER, _LEAST_METRES = 3, 20.0
# A track's box has a margin, and is not much narrower than it is long.
_MARGIN_SHARE, _LEAST_WIDTH_SHARE = 0.02, 0.25
_ROUND_STEPS = (30, 60, 120, 300, 600, 1200, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400)
_STEPS_IN_MISSION, _METRES_PER_STEP_SECOND = 20, 4.5

# The prior, in shares of the area's diagonal and of its depth, and in steps.
_RANGE_SHARE, _VERTICAL_SHARE, _MEMORY_STEPS = 0.3, 0.3, 30
_NUGGET = 0.05
# The offset is from the first value, so it need not be vast, which would cost digits.
_OFFSET_VARIANCE = 100.0
# Of the change from the first level to the last, where there is no mean.
_WALK_VARIANCE = 50.0
# Of the error at each level, where there is one.
_ERROR_VARIANCE, _ERROR_DEPTH_SHARE, _ROUGH_ERROR = 8.0, 1 / 3, 0.05


@dataclass(frozen=True, eq=False)
class Area:
    """A `shape` in metres east and north of a `centre`, which is a unit vector."""

    shape: Any
    centre: Floats

    @classmethod
    def within(cls, outline: Any) -> "Area":
        """From shapely polygons in longitude and latitude."""
        # Their edges are straight in degrees.
        outline = shapely.segmentize(outline, outline.length / 2000)
        centre = _middle(unit_vectors(*shapely.get_coordinates(outline).T[::-1]))
        parts = shapely.get_parts(shapely.transform(outline, lambda at: _to_metres(centre, *at.T)))
        return cls(shapely.union_all(shapely.make_valid(parts)), centre)

    @classmethod
    def around(cls, lat: Floats, lon: Floats) -> "Area":
        """A box that holds a track."""
        centre = _middle(unit_vectors(lat, lon))
        points = _to_metres(centre, lon, lat)
        low, high = points.min(axis=0), points.max(axis=0)
        longest = max((high - low).max(), _LEAST_METRES)
        half = np.maximum(high - low, _LEAST_WIDTH_SHARE * longest) / 2 + _MARGIN_SHARE * longest
        return cls(shapely.box(*((low + high) / 2 - half), *((low + high) / 2 + half)), centre)

    @property
    def diagonal(self) -> float:
        return math.dist(self.shape.bounds[:2], self.shape.bounds[2:])

    def gridded(self, cell_metres: float | None = None) -> tuple[Grid, Georeference]:
        """Square cells, by default about `CELLS` of them. One that the shape misses is land."""
        if not 0 < self.diagonal <= MOST_METRES or not self.shape.area:
            raise InputError(
                f"the area is {self.diagonal / 1000:,.0f} km across, and must have a size, of at "
                f"most {MOST_METRES / 1000:,.0f} km"
            )
        low, high = np.reshape(self.shape.bounds, (2, 2))
        if cell_metres is None:
            # The edge crosses cells too, which counts in a thin or scattered shape.
            edge = 0.64 * self.shape.length / CELLS
            size = edge / 2 + math.sqrt(edge**2 / 4 + self.shape.area / CELLS)
            size = max(size, math.sqrt(np.prod(high - low) / MOST_CELLS))
            cell_metres = float(f"{size:.2g}")
        if not 0 < cell_metres < math.inf:
            raise InputError("the cells' size must be positive")
        counts = np.maximum(np.ceil((high - low) / cell_metres), 2)
        if counts.prod() > 2 * MOST_CELLS:
            raise InputError(
                f"cells of {cell_metres:g} m would make a grid of {counts[0]:,.0f} × "
                f"{counts[1]:,.0f}, and it may have {2 * MOST_CELLS:,} cells: choose larger ones"
            )
        first = (low + high) / 2 - (counts - 1) / 2 * cell_metres
        x, y = np.meshgrid(*(first[at] + cell_metres * np.arange(counts[at]) for at in (0, 1)))
        half = 0.499 * cell_metres
        shapely.prepare(self.shape)
        water = shapely.intersects(self.shape, shapely.box(x - half, y - half, x + half, y + half))
        grid = Grid(x.shape[1], x.shape[0], cell_metres, cell_metres, _BUFFER, water=water)
        return grid, Georeference(*_to_degrees(self.centre, x, y))


def level_depths(max_depth: float, levels: int | None = None) -> Floats | None:
    """Closest at the surface, where water changes fastest. None stands for one layer."""
    if not 0 <= max_depth <= MOST_DEPTH_METRES:
        raise InputError(f"the greatest depth must be 0 to {MOST_DEPTH_METRES:,} m")
    if levels is None:
        levels = LEVELS if max_depth > LAYER_METRES else 1
    if not 1 <= levels <= MAX_LEVELS or (levels > 1 and not max_depth):
        raise InputError(f"there may be 1 to {MAX_LEVELS} levels, and only one at a depth of 0")
    if levels == 1:
        return None
    return np.array([float(f"{at:.4g}") for at in max_depth * np.linspace(0, 1, levels) ** 1.5])


def usual_step(area: Area, mission_seconds: float | None = None) -> float:
    """A round share of the mission or, if that is not known, of the time to cross the area."""
    seconds = area.diagonal / _METRES_PER_STEP_SECOND
    if mission_seconds:
        seconds = mission_seconds / _STEPS_IN_MISSION
    return float(min(_ROUND_STEPS, key=lambda step: abs(math.log(step / seconds))))


def prepare_area(
    area: Area,
    max_depth: float,
    *,
    step_seconds: float,
    cell_metres: float | None = None,
    levels: int | None = None,
    information: bool | None = None,
    provenance: Mapping[str, Any] | None = None,
    progress: Progress = no_progress,
    **labels: Any,
) -> Emulator:
    """`labels` are more of `Site`'s arguments, such as `variable` and `units`."""
    depths, (grid, georeference) = level_depths(max_depth, levels), area.gridded(cell_metres)
    mean = np.where(grid.nodes >= 0, 0.0, np.nan)
    # A vehicle overshoots a little, but far below the last level its values would mislead.
    labels.setdefault("depth_band", (0.0, max_depth + max(LAYER_METRES, 0.1 * max_depth)))
    site = Site(
        grid.x,
        grid.y,
        mean if depths is None else np.repeat([mean], len(depths), axis=0),
        step_seconds,
        georeference=georeference,
        depths=depths,
        **labels,
    )
    options: dict[str, Any] = {"information": information, "provenance": provenance}
    return without_mean(prepare_without_model(site, grid, progress=progress, **options))


def prepare_without_model(
    site: Site,
    grid: Grid,
    *,
    information: bool | None = None,
    provenance: Mapping[str, Any] | None = None,
    progress: Progress = no_progress,
) -> Emulator:
    """An emulator with the site's mean, whose anomaly has no units until samples give it some."""
    if site.covariates is not None:
        raise InputError("covariates have units, so they need a model")
    vertical = None
    if site.depths is not None:
        vertical = np.exp(-_separations(site) / _VERTICAL_SHARE)
    emulator = prepare(
        site,
        _mixing(grid),
        grid.nodes,
        _NUGGET,
        vertical_covariance=vertical,
        bias=False,
        information=information,
        provenance=provenance,
        progress=progress,
    )
    return replace(emulator, bias=Bias(_error_covariance(site), 0.0), has_scale=False)


def without_mean(emulator: Emulator) -> Emulator:
    """`emulator`, whose site's mean is zero, with an unknown offset and profile in its place."""
    variance = 1.0
    if emulator.has_scale:
        variance = float(np.median(emulator.variances[0]) * emulator.vertical.max())
    bias = Bias(variance * (_OFFSET_VARIANCE + _walk_covariance(emulator.site.levels)), 0.0)
    return replace(emulator, bias=bias, has_mean=False, checksum=None)


def _mixing(grid: Grid) -> Dynamics:
    """Damping and diffusion `R = (1 − ℓ²∇²) / memory` with no current, in its steady state.

    With `B = I + R` and a forcing of precision R, the covariance is `R⁻² (2 I + R)⁻¹` at every
    step, which is nearly a Matérn field. Small patterns fade quickly, and broad ones slowly.
    """
    diagonal = math.hypot(grid.nx * grid.dx, grid.ny * grid.dy)
    identity = sp.identity(grid.size)
    mixing = Diffusion((_RANGE_SHARE * diagonal) ** 2 / 8).operator(grid)
    rate = ((identity - mixing) / _MEMORY_STEPS).tocsr()
    steady = (rate @ rate @ (2 * identity + rate)).tocsr()
    unscaled = Dynamics((identity + rate).tocsr(), (steady + steady.T) / 2, rate)
    nodes = grid.nodes[grid.nodes >= 0]
    spread = np.linspace(0, len(nodes) - 1, min(len(nodes), 64)).astype(int)
    picked = unit_columns(grid.size, nodes[spread])
    typical = np.median((picked * unscaled.initial.apply(picked)).sum(axis=0))
    return Dynamics(unscaled.evolution, typical * unscaled.initial_precision, typical * rate)


def _walk_covariance(levels: int) -> Floats:
    """A random walk down the levels, so that below the deepest sample the last value holds."""
    shares = np.linspace(0, 1, levels)
    return _WALK_VARIANCE * np.minimum.outer(shares, shares)


def _error_covariance(site: Site) -> Floats:
    """Mostly smooth (Matérn 3/2). Far from the sampled depths, the site's mean holds again."""
    scaled = _separations(site) / _ERROR_DEPTH_SHARE
    smooth = (1 + 3**0.5 * scaled) * np.exp(-(3**0.5) * scaled)
    return _ERROR_VARIANCE * ((1 - _ROUGH_ERROR) * smooth + _ROUGH_ERROR * np.eye(len(scaled)))


def _separations(site: Site) -> Floats:
    """Between the levels, in shares of their span."""
    depths = np.zeros(1) if site.depths is None else site.depths
    return abs(depths - depths[:, None]) / (np.ptp(depths) or 1)


def _middle(points: Floats) -> Floats:
    middle = points.min(axis=0) + points.max(axis=0)
    return middle / np.linalg.norm(middle) if middle.any() else points[0]


def _axes(centre: Floats) -> Floats:
    """East, north and up."""
    lon = math.atan2(centre[1], centre[0])
    east = np.array([-math.sin(lon), math.cos(lon), 0])
    return np.array([east, np.cross(centre, east), centre])


def _to_metres(centre: Floats, lon: Floats, lat: Floats) -> Floats:
    """Stereographic, so there is no seam at ±180° or the poles."""
    local = unit_vectors(lat, lon) @ _axes(centre).T
    return 2 * EARTH_RADIUS_METRES * local[:, :2] / np.maximum(1 + local[:, 2:], 1e-9)


def _to_degrees(centre: Floats, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Latitudes, and longitudes that run on past ±180° without a jump."""
    u, v = x / (2 * EARTH_RADIUS_METRES), y / (2 * EARTH_RADIUS_METRES)
    px, py, pz = np.tensordot(_axes(centre), [2 * u, 2 * v, 1 - u**2 - v**2], (0, 0))
    middle = math.degrees(math.atan2(centre[1], centre[0]))
    lon = middle + (np.degrees(np.arctan2(py, px)) - middle + 180) % 360 - 180
    return np.degrees(np.arctan2(pz, np.hypot(px, py))), lon
