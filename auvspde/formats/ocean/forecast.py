"""The day's forecast as an emulator's mean: on its cells and levels, and tied to real time."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from auvspde.emulator import Emulator, Site
from auvspde.errors import InputError
from auvspde.formats.ocean.mending import mended
from auvspde.formats.ocean.plane import span
from auvspde.formats.ocean.positions import Positions
from auvspde.formats.ocean.quantity import kind_of, offset_between
from auvspde.formats.ocean.regrid import Regridder, common_points, window_around
from auvspde.formats.ocean.selection import Selection
from auvspde.formats.ocean.series import Paths, Series
from auvspde.formats.ocean.variable import OceanVariable
from auvspde.types import Bools, Floats
from auvspde.variables import variable_kind

MAX_VALUES = 25_000_000
_LEAST_COVERED = 0.5


@dataclass(frozen=True, eq=False)
class ForecastMean:
    """`emulator` has the new mean. `taken` and `warnings` are as in `OceanField`."""

    emulator: Emulator
    taken: dict[str, str]
    warnings: list[str]


def with_forecast(
    emulator: Emulator,
    paths: Paths,
    variable: str | None = None,
    selection: Selection | None = None,
) -> ForecastMean:
    """Returns a `ForecastMean`, whose emulator has a new mean and the same covariances.

    The variable and the depths are the emulator's, unless `variable` or `selection.depth` is given.
    """
    site, selection = emulator.site, selection or Selection()
    fitted = emulator.provenance.get("source", {})
    names = [variable] if variable else [fitted.get("variable", site.variable), site.variable]
    depths = _depths(emulator, selection)
    with ExitStack() as stack:
        series = Series(paths, names, selection, stack)
        series.require_times(1)
        values = _on_cells(series, site, depths)
    first, account = series.first, series.account
    kind, own_kind = kind_of(first), variable_kind(site.variable)
    if kind and own_kind and kind != own_kind:
        raise InputError(f"{first.label} is {kind}, but the emulator is for {own_kind}")
    values += offset_between(series.units, site.units, kind or own_kind, first.label)

    is_present = np.isfinite(values).max(axis=(1, 2, 3))
    times = [time for time, kept in zip(series.times, is_present, strict=True) if kept]
    own = site.mean.reshape(-1, site.levels, *site.shape).mean(axis=0)
    mean = _filled(site, values[is_present], own)
    mean_times = _unix_times(first, times)
    if site.valid_range and not site.valid_range[0] <= np.nanmedian(mean) <= site.valid_range[1]:
        raise InputError(f"{first.label} has values of {span(mean)}, outside the emulator's range")
    dates = [times[0].isoformat(), times[-1].isoformat()]
    change = math.sqrt(np.nanmean((mean - own) ** 2))
    account.take(
        "forecast", f"{len(times)} times, from {dates[0]} to {dates[1]} UTC, at {series.layer}"
    )
    account.take("change", f"{change:.3g} {site.units} from the old mean, as a root mean square")
    origin = {"files": [Path(path).name for path in paths], "variable": first.name, "dates": dates}
    today = replace(
        emulator,
        site=replace(site, mean=mean.reshape(-1, *site.map_shape), mean_times=mean_times),
        provenance={**emulator.provenance, "forecast": origin},
        checksum=None,
    )
    return ForecastMean(today, account.taken, account.warnings)


def _depths(emulator: Emulator, selection: Selection) -> list[float] | None:
    """The levels; for one layer, the depth that was fitted, or else the middle of its band."""
    site = emulator.site
    if selection.levels or selection.region or (site.depths is not None and selection.depths):
        raise InputError("the emulator's own cells and levels say where its forecast is read")
    if site.depths is not None:
        return site.depths.tolist()
    band = site.depth_band and sum(site.depth_band) / 2
    fitted = emulator.provenance.get("source", {}).get("selection", {"depth": band}).get("depth")
    depth = fitted if selection.depth is None else selection.depth
    return None if depth is None else [max(depth, 0)]


def _on_cells(series: Series, site: Site, depths: list[float] | None) -> Floats:
    """`[times, levels, ny, nx]`, NaN where the forecast has nothing or the site is dry."""
    first, located = series.first, site.georeference
    x, y = np.meshgrid(site.x, site.y)
    target = Positions((located.lat, located.lon) if located else None, (x, y))
    if (points := common_points(series.positions, target)) is None:
        raise InputError(
            f"{first.label} has latitudes and longitudes only, and the emulator has none to place "
            "them by"
        )
    if located and not series.positions.degrees:
        first.warn("has no latitudes, so its x and y were taken to be the emulator's")
    extents = _extents(series.positions, target)
    series.crop(*window_around(*points))
    cells = max(math.prod(first.shape), math.prod(site.shape))
    if cells * site.levels * len(series.times) > MAX_VALUES:
        raise InputError(
            f"{first.label} has {len(series.times):,} times, which is too much for an area of this "
            "size: choose the mission's days with --from and --until"
        )
    values = series.read(series.times, depths, may_fall_short=True)
    if not (water := np.isfinite(values[:, 0]).max(axis=0)).any():
        raise InputError(
            f"{first.label} does not cover the emulator's area at {series.layer}: it has no water "
            f"there; {extents}"
        )
    points = common_points(mended(first, series.positions, water), target)
    assert points is not None
    regrid = Regridder(*points)
    inside = regrid.covered[site.water].mean()
    if inside < _LEAST_COVERED:
        raise InputError(
            f"{first.label} does not cover the emulator's area, but {inside:.0%} of its water: "
            f"{extents}"
        )
    if inside < 1:
        first.warn(
            f"does not cover all of the area: {_count(site.water & ~regrid.covered, site.water)} "
            "are outside it, and get their old mean plus the change in the nearest cell"
        )
    values = np.where(regrid.covered & site.wet, regrid(values), np.nan)
    _check_wet(series, site, np.isfinite(values).max(axis=0), regrid.covered)
    return values


def _check_wet(series: Series, site: Site, known: Bools, covered: Bools) -> None:
    """Say where the forecast's coast or floor leaves out some of the emulator's water."""
    first, wet = series.first, site.wet.reshape(known.shape)
    if known[0].sum() < _LEAST_COVERED * site.water.sum():
        raise InputError(
            f"{first.label} does not cover the emulator's area: at {series.layer} it has land or "
            f"floor in {_count(site.water & ~known[0], site.water)}"
        )
    is_reached = known.max(axis=(1, 2))
    if site.depths is not None and not is_reached.all():
        listed = ", ".join(f"{depth:g}" for depth in site.depths[~is_reached])
        first.warn(f"does not cover the depths of {listed} m, which keep their old mean")
    if (lacking := (wet & covered & ~known)[is_reached]).any():
        first.warn(
            f"has land or floor in {_count(lacking, wet)}, which get their old mean plus the "
            "change in the nearest cell at their level"
        )


def _filled(site: Site, values: Floats, own: Floats) -> Floats:
    """Gaps get the old mean plus the nearest known change, so that no false front appears."""
    for frame in values:
        for layer, old in zip(frame, own, strict=True):
            if not (is_known := np.isfinite(layer)).any():
                layer[:] = old
            elif (is_known != np.isfinite(old)).any():
                nearest = scipy.ndimage.distance_transform_edt(
                    ~is_known, site.spacing[::-1], False, True
                )
                filled = np.clip(old + (layer - old)[*nearest], *site.valid_range or (None, np.inf))
                layer[~is_known] = filled[~is_known]
    return values


def _unix_times(first: OceanVariable, times: list[Any]) -> Floats:
    """A model's calendar that lacks some days is taken by its dates."""
    try:
        if times[0].calendar == "julian":
            first.warn("is in the Julian calendar, whose dates were taken as they are written")
        dates = [datetime.fromisoformat(time.isoformat()).replace(tzinfo=UTC) for time in times]
    except ValueError:
        raise InputError(
            f"{first.label} has dates that do not exist, so it cannot be tied to real time"
        ) from None
    seconds = np.array([date.timestamp() for date in dates])
    gaps = np.diff(seconds)
    if len(times) == 1:
        first.warn("has only one time, so the mean will not change during the mission")
    elif gaps.max() > 3.5 * np.median(gaps):
        after = times[gaps.argmax()].isoformat()
        first.warn(f"has a gap of {gaps.max() / 3600:g} h after {after}, which is bridged linearly")
    return seconds


def _count(cells: Bools, among: Bools) -> str:
    return f"{cells.sum():,} of the emulator's {among.sum():,} wet cells"


def _extents(source: Positions, target: Positions) -> str:
    if source.degrees and target.degrees:
        own, wanted = (
            f"{span(lat)} °N, {span(lon)} °E" for lat, lon in (source.degrees, target.degrees)
        )
    else:
        assert source.metres and target.metres
        own, wanted = (f"x {span(x)} m, y {span(y)} m" for x, y in (source.metres, target.metres))
    return f"it spans {own}, and the emulator {wanted}"
