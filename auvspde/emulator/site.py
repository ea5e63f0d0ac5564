"""Where an emulator is, and what it measures."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from auvspde.emulator.georeference import Georeference
from auvspde.errors import InputError, Refused
from auvspde.types import Bools, Floats, Ints
from auvspde.variables import is_fill_value, usual_range, variable_kind

MAX_WINDOW_STEPS = 200
MAX_LEVELS = 64
# A pressure sensor at the surface reads a little above it. DUNE's -1 for "unknown" is beyond this.
SURFACE_TOLERANCE_METRES = 0.5


@dataclass(frozen=True, eq=False)
class Site:
    """The area of interest, without the buffer.

    `x` and `y` are evenly spaced cell centres in metres. `mean` is `[ny, nx]` or
    `[steps, ny, nx]`, NaN on land. `covariates` is `[p, ny, nx]` or `[steps, p, ny, nx]`, with
    coefficients `β ~ N(0, covariate_variance · I)`. After their last step both stay as they are,
    or start again if `cyclic`. `window` is the number of steps that the model was made for.

    With `depths`, increasing metres, the site has *levels*. Its maps are then `[nz, ny, nx]`, the
    mean is NaN under the sea floor too, and covariates are the same at every level. With
    `mean_times`, the Unix times of its slices, the mean follows real time instead of the steps.
    """

    x: Floats
    y: Floats
    mean: Floats
    step_seconds: float
    window: int = 10
    variable: str = "salinity"
    units: str = "psu"
    georeference: Georeference | None = None
    depth_band: tuple[float, float] | None = None
    valid_range: tuple[float, float] | None = None
    covariates: Floats | None = None
    covariate_variance: float = 1.0
    cyclic: bool = False
    depths: Floats | None = None
    mean_times: Floats | None = None

    def __post_init__(self) -> None:
        _check_axis("x", self.x)
        _check_axis("y", self.y)
        if self.depths is not None:
            check_depths(self.depths)
        self._check_mean()
        if self.georeference is not None and self.georeference.lat.shape != self.shape:
            raise InputError(f"lat and lon are {self.georeference.lat.shape}, not {self.shape}")
        if not 0 < self.step_seconds < math.inf:
            raise InputError("step_seconds must be positive")
        if not 1 <= self.window <= MAX_WINDOW_STEPS:
            raise InputError(f"the window must have 1 to {MAX_WINDOW_STEPS} steps")
        for name, band in (("depth band", self.depth_band), ("valid range", self.valid_range)):
            if band is not None and not -math.inf < band[0] <= band[1] < math.inf:
                raise InputError(f"the {name} must be two finite numbers, the lower first")
        if self.covariates is not None:
            shape = self.covariates.shape
            if len(shape) not in (3, 4) or shape[-2:] != self.shape or 0 in shape:
                raise InputError(f"the covariates are {shape}, not [p, ny, nx]")
            if not np.isfinite(self.covariates[..., self.water]).all():
                raise InputError("the covariates must be finite in every water cell")
        if not 0 < self.covariate_variance < math.inf:
            raise InputError("covariate_variance must be positive")

    @property
    def shape(self) -> tuple[int, int]:
        """`(ny, nx)`."""
        return len(self.y), len(self.x)

    @cached_property
    def spacing(self) -> tuple[float, float]:
        """`(dx, dy)` in metres."""
        return float(np.diff(self.x).mean()), float(np.diff(self.y).mean())

    @property
    def levels(self) -> int:
        """nz, or 1 for a single layer."""
        return 1 if self.depths is None else len(self.depths)

    @property
    def map_shape(self) -> tuple[int, ...]:
        """`(ny, nx)`, or `(nz, ny, nx)` with levels."""
        return self.shape if self.depths is None else (self.levels, *self.shape)

    @cached_property
    def wet(self) -> Bools:
        """The map that is true above the sea floor."""
        return np.isfinite(self._means[0])

    @cached_property
    def water(self) -> Bools:
        """`[ny, nx]`, false on land."""
        return self.wet.reshape(-1, *self.shape)[0]

    @cached_property
    def water_index(self) -> Ints:
        """`[ny, nx]`: each cell's position among the water cells, or -1 on land."""
        return np.where(self.water, np.cumsum(self.water).reshape(self.shape) - 1, -1)

    @cached_property
    def wet_levels(self) -> Bools:
        """`[levels, water cells]`: `wet` without the land."""
        return self.wet.reshape(-1, *self.shape)[:, self.water]

    def mean_at(self, step: int, start: float | None = None) -> Floats:
        """Returns the prior mean of the wet cells.

        `start` is the Unix time of step 0, if it is known.
        """
        return self.level_means(step, start)[self.wet_levels]

    def level_means(self, step: int, start: float | None = None) -> Floats:
        """Returns `mean_at` as `[levels, water cells]`, with zeros under the sea floor."""
        if self.mean_times is None:
            return self.at_step(self.mean_series, step)
        time = (self.mean_times[0] if start is None else start) + step * self.step_seconds
        before, after, share = _bracket(self.mean_times, time)
        return (1 - share) * self.mean_series[before] + share * self.mean_series[after]

    @cached_property
    def mean_series(self) -> Floats:
        """`[slices, levels, water cells]`."""
        maps = self.mean.reshape(-1, self.levels, *self.shape)
        return np.nan_to_num(maps[..., self.water].astype(float), posinf=0, neginf=0)

    def design_at(self, step: int) -> Floats:
        """Returns `[water cells, p]` covariates, scaled for standard normal coefficients."""
        return self.at_step(self._designs, step)

    @cached_property
    def design_bounds(self) -> Floats:
        """`[p]`: the largest size of each column of `design_at`, or 1 if it is all zero."""
        bounds = abs(self._designs).max(axis=(0, 1))
        return np.where(bounds > 0, bounds, 1.0)

    def at_step(self, series: Floats, step: int) -> Floats:
        """Returns the slice that holds at `step`."""
        return series[step % len(series) if self.cyclic else min(step, len(series) - 1)]

    def to_map(self, values: Floats) -> Floats:
        """Returns `[..., wet cells]` spread over maps, with NaN on land and under the sea floor."""
        maps = np.full(values.shape[:-1] + self.map_shape, np.nan)
        maps[..., self.wet] = values
        return maps

    def levels_to_map(self, values: Floats) -> Floats:
        """Returns maps as `to_map` does, but of `[..., levels, water cells]`, and quicker."""
        maps = values.take(self.water_index.ravel(), axis=-1)
        maps += self._blanks
        return maps.reshape(values.shape[:-2] + self.map_shape)

    def depth_weights(self, ix: int, iy: int, depth: float | None) -> Floats:
        """Returns `[levels]` weights: linear between levels, constant beyond a cell's wet ones."""
        if self.depths is None:
            return np.ones(1)
        if depth is None:
            raise Refused("no_depth", "this emulator has levels, so a place needs a depth")
        if not math.isfinite(depth):
            raise Refused("not_finite", "the depth is not finite")
        above, below, share = _bracket(self.depths[self.wet[:, iy, ix]], depth)
        weights = np.zeros(self.levels)
        weights[below] = share
        weights[above] = 1 - share
        return weights

    def locate(
        self,
        *,
        cell: Sequence[int] | None = None,
        x: float | None = None,
        y: float | None = None,
        lat: float | None = None,
        lon: float | None = None,
    ) -> tuple[int, int]:
        """Returns the water cell `(ix, iy)` at `cell`, at `x` and `y`, or at `lat` and `lon`."""
        u, v = self.fractional_cell(cell=cell, x=x, y=y, lat=lat, lon=lon)
        if not (-0.5 <= u < len(self.x) - 0.5 and -0.5 <= v < len(self.y) - 0.5):
            raise Refused(
                "off_grid", f"the place is outside the {len(self.x)} × {len(self.y)} grid"
            )
        ix, iy = math.floor(u + 0.5), math.floor(v + 0.5)
        if not self.water[iy, ix]:
            raise Refused("on_land", f"cell [{ix}, {iy}] is on land")
        return ix, iy

    def fractional_cell(
        self,
        *,
        cell: Sequence[int] | None = None,
        x: float | None = None,
        y: float | None = None,
        lat: float | None = None,
        lon: float | None = None,
    ) -> tuple[float, float]:
        """Returns `(ix, iy)` as `locate` does, but unrounded, and also on land or off the grid."""
        u: float
        v: float
        if cell is not None:
            u, v = cell
        elif x is not None and y is not None:
            u = (x - float(self.x[0])) / self.spacing[0]
            v = (y - float(self.y[0])) / self.spacing[1]
        elif lat is None or lon is None:
            raise Refused("invalid", "a place needs a cell, x and y, or lat and lon")
        elif self.georeference is None:
            raise Refused("no_georeference", "this emulator has no latitudes and longitudes")
        elif abs(lat) <= 90 and abs(lon) <= 720:
            u, v = self.georeference.locate(lat, lon)
        else:
            raise Refused("off_grid", "lat and lon must be in degrees")
        return u, v

    def distance_metres(self, **position: Any) -> float:
        """Returns the distance from a position, given as to `locate`, to the nearest centre."""
        if "lat" in position and self.georeference is not None:
            return self.georeference.distance_metres(position["lat"], position["lon"])
        if "cell" in position:
            x, y = np.array([self.x[0], self.y[0]]) + np.multiply(position["cell"], self.spacing)
        else:
            x, y = position["x"], position["y"]
        return math.hypot(abs(self.x - x).min(), abs(self.y - y).min())

    def check_sample(self, value: float, depth: float | None = None) -> None:
        """Refuse a sample that is not finite, or is outside the depth band or valid range."""
        if not math.isfinite(value):
            raise Refused("not_finite", "the value is not finite")
        if depth is None and self.depths is not None:
            raise Refused("no_depth", "this emulator has levels, so a sample needs a depth")
        if depth is not None and (self.depth_band is not None or self.depths is not None):
            low, high = self.depth_band or (0, math.inf)
            at_surface = -SURFACE_TOLERANCE_METRES <= depth < 0
            if not (low <= depth <= high or (at_surface and low <= 0 <= high)):
                raise Refused("outside_depth_band", f"depth {depth:g} m is not {low:g} to {high:g}")
        low, high = self._plausible_range
        if not low <= value <= high:
            raise Refused("outside_valid_range", f"value {value:g} is not {low:g} to {high:g}")
        if is_fill_value(value):
            raise Refused("outside_valid_range", f"value {value:g} is a fill value, not a reading")

    @cached_property
    def _plausible_range(self) -> tuple[float, float]:
        """A temperature emulator may state none. It gets the usual one, if its mean agrees."""
        is_temperature = variable_kind(self.variable) == "temperature"
        usual = usual_range(self.variable, self.units, self.mean) if is_temperature else None
        return self.valid_range or usual or (-math.inf, math.inf)

    @cached_property
    def _designs(self) -> Floats:
        if self.covariates is None:
            return np.zeros((1, int(self.water.sum()), 0))
        series = self.covariates.reshape(-1, *self.covariates.shape[-3:])[..., self.water]
        return math.sqrt(self.covariate_variance) * series.transpose(0, 2, 1)

    @cached_property
    def _blanks(self) -> Floats:
        return np.where(self.wet, 0.0, np.nan).reshape(self.levels, -1)

    @property
    def _means(self) -> Floats:
        return self.mean.reshape(-1, *self.map_shape)

    def _check_mean(self) -> None:
        axes, shape = len(self.map_shape), self.mean.shape
        if len(shape) - axes not in (0, 1) or shape[-axes:] != self.map_shape or 0 in shape:
            names = "[ny, nx]" if self.depths is None else "[nz, ny, nx]"
            raise InputError(f"the mean is {shape}, not {names} = {self.map_shape}")
        if not self.wet.any() or (np.isfinite(self._means) != self.wet).any():
            raise InputError("the mean must be finite in some cells, the same ones at every step")
        if self.depths is not None:
            if (self.wet[1:] & ~self.wet[:-1]).any():
                raise InputError("the mean has a value below a NaN: NaN marks land and the floor")
            if not self.wet[-1].any():
                dry = self.depths[~self.wet.any(axis=(1, 2))][0]
                raise InputError(f"the level at {dry:g} m is under the sea floor everywhere")
        times = self.mean_times
        if times is not None and (times.shape != (len(self._means),) or not _increases(times)):
            raise InputError("mean_times must increase, with one time for each slice of the mean")


def check_depths(depths: Floats) -> None:
    if depths.ndim != 1 or not 1 <= len(depths) <= MAX_LEVELS:
        raise InputError(f"depth must list 1 to {MAX_LEVELS} levels")
    if not _increases(depths) or depths[0] < 0:
        raise InputError("the levels' depths must increase, in metres down from the surface")


def _increases(values: Floats) -> bool:
    return bool(np.isfinite(values).all() and (np.diff(values) > 0).all())


def _bracket(knots: Floats, value: float) -> tuple[int, int, float]:
    """The knots on either side of `value`, and its share of the way; one knot beyond the ends."""
    after = bisect_right(knots, value)
    if after in (0, len(knots)):
        return max(after - 1, 0), max(after - 1, 0), 0.0
    return after - 1, after, float((value - knots[after - 1]) / (knots[after] - knots[after - 1]))


def _check_axis(name: str, centres: Floats) -> None:
    if centres.ndim != 1 or len(centres) < 2 or not np.isfinite(centres).all():
        raise InputError(f"{name} must list two or more finite cell centres")
    gaps = np.diff(centres)
    if gaps.min() <= 0 or np.ptp(gaps) > 0.02 * gaps.mean():
        raise InputError(f"{name} must increase in even steps")
