"""Where an emulator is, and what it measures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from auvspde.emulator.georeference import Georeference
from auvspde.errors import InputError, Refused
from auvspde.types import Bools, Floats, Ints

MAX_WINDOW_STEPS = 200


@dataclass(frozen=True, eq=False)
class Site:
    """The area of interest, without the buffer.

    `x` and `y` are evenly spaced cell centres in metres. `mean` is `[ny, nx]` or
    `[steps, ny, nx]`, NaN on land. `covariates` is `[p, ny, nx]` or `[steps, p, ny, nx]`, with
    coefficients `β ~ N(0, covariate_variance · I)`. After their last step both stay as they are,
    or start again if `cyclic`. `window` is the number of steps that the model was made for.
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

    def __post_init__(self) -> None:
        _check_axis("x", self.x)
        _check_axis("y", self.y)
        if self.mean.ndim not in (2, 3) or self.mean.shape[-2:] != self.shape or not self.mean.size:
            raise InputError(f"the mean is {self.mean.shape}, not [ny, nx] = {self.shape}")
        if not self.water.any() or (np.isfinite(self._means) != self.water).any():
            raise InputError("the mean must be finite in some cells, the same ones at every step")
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
        return len(self.y), len(self.x)

    @cached_property
    def spacing(self) -> tuple[float, float]:
        """`(dx, dy)` in metres."""
        return float(np.diff(self.x).mean()), float(np.diff(self.y).mean())

    @cached_property
    def water(self) -> Bools:
        return np.isfinite(self._means[0])

    @cached_property
    def water_index(self) -> Ints:
        """`[ny, nx]`: each cell's position among the water cells, or -1 on land."""
        return np.where(self.water, np.cumsum(self.water).reshape(self.shape) - 1, -1)

    def mean_at(self, step: int) -> Floats:
        """The prior mean of the water cells."""
        return self._at(self._water_means, step)

    def design_at(self, step: int) -> Floats:
        """`[water cells, p]` covariates, scaled so that their coefficients are standard normal."""
        return self._at(self._designs, step)

    @cached_property
    def design_bounds(self) -> Floats:
        """`[p]`: the largest size of each column of `design_at`, or 1 if it is all zero."""
        bounds = abs(self._designs).max(axis=(0, 1))
        return np.where(bounds > 0, bounds, 1.0)

    def to_map(self, values: Floats) -> Floats:
        """Spread `[..., water cells]` over `[..., ny, nx]`, with NaN on land."""
        maps = np.full(values.shape[:-1] + self.shape, np.nan)
        maps[..., self.water] = values
        return maps

    def locate(
        self,
        *,
        cell: Sequence[int] | None = None,
        x: float | None = None,
        y: float | None = None,
        lat: float | None = None,
        lon: float | None = None,
    ) -> tuple[int, int]:
        """The water cell `(ix, iy)` at `cell`, at `x` and `y`, or at `lat` and `lon`."""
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
        if not (-0.5 <= u < len(self.x) - 0.5 and -0.5 <= v < len(self.y) - 0.5):
            raise Refused(
                "off_grid", f"the place is outside the {len(self.x)} × {len(self.y)} grid"
            )
        ix, iy = math.floor(u + 0.5), math.floor(v + 0.5)
        if not self.water[iy, ix]:
            raise Refused("on_land", f"cell [{ix}, {iy}] is on land")
        return ix, iy

    def distance_metres(self, **position: Any) -> float:
        """From a position, given as to `locate`, to the nearest cell centre."""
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
        if depth is not None and self.depth_band is not None:
            low, high = self.depth_band
            if not low <= depth <= high:
                raise Refused("outside_depth_band", f"depth {depth:g} m is not {low:g} to {high:g}")
        # Without a stated range, still keep out fill values such as 9.97e36.
        low, high = self.valid_range or (-1e15, 1e15)
        if not low <= value <= high:
            raise Refused("outside_valid_range", f"value {value:g} is not {low:g} to {high:g}")

    @property
    def _means(self) -> Floats:
        return self.mean.reshape(-1, *self.shape)

    @cached_property
    def _water_means(self) -> Floats:
        return self._means[:, self.water].astype(float)

    @cached_property
    def _designs(self) -> Floats:
        if self.covariates is None:
            return np.zeros((1, int(self.water.sum()), 0))
        series = self.covariates.reshape(-1, *self.covariates.shape[-3:])
        return math.sqrt(self.covariate_variance) * series[..., self.water].transpose(0, 2, 1)

    def _at(self, series: Floats, step: int) -> Floats:
        return series[step % len(series) if self.cyclic else min(step, len(series) - 1)]


def _check_axis(name: str, centres: Floats) -> None:
    if centres.ndim != 1 or len(centres) < 2 or not np.isfinite(centres).all():
        raise InputError(f"{name} must list two or more finite cell centres")
    gaps = np.diff(centres)
    if gaps.min() <= 0 or np.ptp(gaps) > 0.02 * gaps.mean():
        raise InputError(f"{name} must increase in even steps")
