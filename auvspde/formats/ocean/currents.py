"""The mean current: which two variables hold it, and its parts along the grid that is fitted."""

import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from auvspde.errors import InputError
from auvspde.formats.ocean import producers
from auvspde.formats.ocean.files import attribute, maps_in
from auvspde.formats.ocean.formulas import NEAR_METRES
from auvspde.formats.ocean.layers import Layers
from auvspde.formats.ocean.mending import mended
from auvspde.formats.ocean.plane import cell_axes
from auvspde.formats.ocean.positions import Positions, find_positions
from auvspde.formats.ocean.regrid import Regridder, common_points, window_around
from auvspde.formats.ocean.selection import Account, Axes, Selection
from auvspde.formats.ocean.series import Paths, Series, open_with_grid
from auvspde.formats.ocean.variable import OceanVariable, is_vertical
from auvspde.types import Bools, Floats
from auvspde.units import metres_per_second

_FASTEST = 20.0
_SLIGHT_TURN = np.radians(5)
_MOST_WITHOUT_VALUES = 0.1
_COMPASS = r"(surface_)?{}ward_sea_water_velocity(_at_\w+)?"
_GRID = r"(surface_)?(sea_water_{0}|{0}_sea_water|sea_water_{0}_?ward)_velocity(_at_\w+)?"
_STANDARD: dict[Axes, list[str]] = {
    "compass": [_COMPASS.format(way) for way in ("east", "north")],
    "grid": [_GRID.format(axis) for axis in "xy"],
}


@dataclass(frozen=True, eq=False)
class DataGrid:
    """The data that the current is for, with its mended positions and `[depths, ny, nx]` water."""

    series: Series
    positions: Positions
    wet: Bools


def read_currents(paths: Paths, target: DataGrid) -> Floats:
    """`[2, ny, nx]` in m/s: the mean over the data's times and depths, or 0 where there is none."""
    selection, account = target.series.first.selection, target.series.account
    with ExitStack() as stack:
        datasets = {Path(path): open_with_grid(Path(path), selection, stack) for path in paths}
        one, other = _find_velocities(datasets, selection, account)
        (u, along_u), (v, along_v) = (_component(parts, target) for parts in (one, other))
    axes = _stated_axes(one[0], other[0])
    turn = abs(np.angle([along_u, along_v / 1j]))[:, target.wet[0]].max()
    if axes is None and turn > _SLIGHT_TURN:
        raise InputError(
            f"{one[0].label} and {other[0].name} may point east and north, or along their grid, "
            f"which is up to {np.degrees(turn):.0f}° off: give --current-axes compass or "
            "--current-axes grid"
        )
    way = "east and north" if axes == "compass" else "along their own grid"
    account.take("currents", f"{one[0].name}, {other[0].name}: {way}")
    lacking = (np.isnan(u) & np.isnan(v))[target.wet[0]].mean()
    if lacking > _MOST_WITHOUT_VALUES:
        one[0].warn(f"has no values in {lacking:.0%} of the water, where the current is taken as 0")
    u, v = np.nan_to_num(u), np.nan_to_num(v)
    flow = u + 1j * v if axes == "compass" else u * along_u + v * along_v
    along_x, along_y = cell_axes(target.positions)
    # The inverse of `u * along_x + v * along_y`, also where the axes are not square.
    parts = (flow.conj() * along_y).imag, (along_x.conj() * flow).imag
    return np.array(parts) / (along_x.conj() * along_y).imag


def _component(parts: list[OceanVariable], target: DataGrid) -> tuple[Floats, np.ndarray]:
    """On the target's cells: one velocity, and the direction of its own grid's axis."""
    source, axis = parts[0], "uv".index(parts[0].point)
    positions = find_positions(source)
    for part in parts[1:]:
        if part.shape != source.shape or not positions.same_as(find_positions(part)):
            raise InputError(f"{part.label} is on another grid than {source.label}")
    points = common_points(positions, target.positions)
    if points is not None and not np.isfinite(points[0]).all(axis=-1).any():
        points = None
    cut = _Cut.between(source.shape, target)
    if cut is not None and (points is None or cut.agrees(*points, target.wet[0])):
        if points is None and source.path not in map(Path, target.series.paths):
            source.warn("has no positions, and was taken to be on the data's grid by its size")
        values = _time_mean(parts, cut.window, target)
        is_known = np.isfinite(cut.to_cells(np.where(np.isfinite(values), 1.0, np.nan), np.fmax))
        # No water crosses a face that is land.
        on_cells = np.where(is_known & target.wet, cut.to_cells(np.nan_to_num(values)), np.nan)
        return _mean(on_cells), cell_axes(target.positions)[axis]
    if points is None:
        raise InputError(f"{source.label} is on another grid, with no latitudes to place it by")

    values = _time_mean(parts, window_around(*points), target)
    is_moving = np.nan_to_num(values[0]) != 0
    positions = mended(source, find_positions(source), is_moving if is_moving.any() else ~is_moving)
    points = common_points(positions, target.positions)
    assert points is not None
    regrid = Regridder(*points)
    covered = regrid.covered[target.wet[0]].mean()
    if covered == 0:
        raise InputError(f"{source.label} does not cover the grid: it is for another place")
    if covered < 0.95:
        source.warn(f"covers only {covered:.0%} of the water; the rest gets the nearest current")
    direction = regrid(cell_axes(positions)[axis])
    return _mean(np.where(target.wet, regrid(values), np.nan)), direction / abs(direction)


@dataclass(frozen=True)
class _Cut:
    """The part of a velocity's grid that lies around the target's cells, if the grids are one.

    Along each axis the velocity is at the cells, on the faces between them, or on all their faces.
    """

    window: tuple[slice, slice]
    extra: tuple[int, ...]
    inner: tuple[slice, ...]

    @classmethod
    def between(cls, shape: tuple[int, int], target: DataGrid) -> "_Cut | None":
        extra = tuple(own - size for own, size in zip(shape, target.series.whole, strict=True))
        if sum(map(abs, extra)) > 1:
            return None
        window, inner = [], []
        for cells, size, more in zip(target.series.window, target.series.whole, extra, strict=True):
            start, stop, _ = cells.indices(size)
            first = max(start - 1, 0) if more < 0 else start
            window.append(slice(first, stop + max(more, 0)))
            skipped = start - first + max(more, 0)
            inner.append(slice(skipped, skipped + stop - start))
        return cls((window[0], window[1]), extra, tuple(inner))

    def to_cells(self, values: Floats, join: Any = lambda one, other: (one + other) / 2) -> Floats:
        """`[n, ny, nx]`, from the window."""
        for axis in np.flatnonzero(self.extra) + 1:
            padded = np.pad(values, [(int(at == axis),) * 2 for at in range(3)], mode="edge")
            values = join(np.delete(padded, 0, axis), np.delete(padded, -1, axis))
        return values[:, *self.inner]

    def agrees(self, source: Floats, target: Floats, water: Bools) -> bool:
        """Whether the positions bear out what the sizes suggest."""
        moved = self.to_cells(np.moveaxis(source[self.window], -1, 0))
        misses = np.linalg.norm(np.moveaxis(moved, 0, -1) - target, axis=-1)
        sizes = [np.linalg.norm(slope, axis=-1) for slope in np.gradient(target, axis=(0, 1))]
        if not any(self.extra):
            return bool((misses / np.minimum(*sizes) < 0.01)[water].all())
        # An edge cell has one face only, which is half a cell off.
        return bool(np.mean((misses / sizes[self.extra[0] == 0] < 0.6)[water]) > 0.8)


def _time_mean(parts: list[OceanVariable], window: tuple[slice, slice], target: DataGrid) -> Floats:
    """`[depths, ny, nx]` in m/s."""
    total, count = np.zeros((2, 1, 1, 1))
    for part, indices in _frames(parts, target).items():
        part.crop(*window)
        layers, scale = _layers(part, target), _speed_scale(part)
        for index in indices:
            layer = scale * layers.read(index)
            is_known = abs(layer) < _FASTEST
            total, count = total + np.where(is_known, layer, 0), count + is_known
    if not count.any():
        raise InputError(f"{parts[0].label} has no values there: does it cover the grid?")
    return total / np.where(count > 0, count, np.nan)


def _layers(part: OceanVariable, target: DataGrid) -> Layers:
    """At the data's depths, as far as the velocity has levels."""
    asked = part.selection.depths
    if part.level_count > 1:
        top = Layers(part, None)
        has_depths = top.levels.fixed is not None
        depths = asked or (target.series.top_depth if has_depths else None)
        return Layers(part, depths) if depths else top
    layers, wanted = Layers(part, None), (asked or target.series.top_depth or [0])[-1]
    own = layers.levels.fixed
    if producers.is_no_layer(part.name, part.array):
        part.warn(f"is for the whole depth or the floor, and was taken for that at {wanted:g} m")
    elif abs(wanted - (0 if own is None else own[0])) > NEAR_METRES:
        depth = "no stated depth" if own is None else f"{own[0]:g} m"
        part.warn(f"has one layer, at {depth}, which was taken for the current at {wanted:g} m")
    return layers


def _frames(parts: list[OceanVariable], target: DataGrid) -> dict[OceanVariable, list[int]]:
    """The times that fall among the data's; failing those, all. Every part is a key."""
    if any(part.clock is None for part in parts):
        return {parts[0]: list(range(parts[0].time_count))}
    frames = {
        at.isoformat(): (part, index) for part in parts for index, at in enumerate(part.times)
    }
    times = target.series.times
    slack = (times[-1] - times[0]) / max(len(times) - 1, 1) / 2
    first, last = (times[0] - slack).isoformat(), (times[-1] + slack).isoformat()
    dates = sorted(date for date in frames if first <= date <= last)
    begin, end = times[0].isoformat(), times[-1].isoformat()
    if not dates:
        dates = sorted(frames)
        parts[0].warn(
            f"is for {dates[0]} to {dates[-1]}, not for the data's {begin} to {end}: "
            "its mean over those other times was used"
        )
    elif sum(dates[0] <= time.isoformat() <= dates[-1] for time in times) < len(times) / 2:
        parts[0].warn(f"covers only {dates[0]} to {dates[-1]} of the data's {begin} to {end}")
    chosen: dict[OceanVariable, list[int]] = {part: [] for part in parts}
    for part, index in map(frames.__getitem__, dates):
        chosen[part].append(index)
    return chosen


def _mean(layers: Floats) -> Floats:
    count = np.isfinite(layers).sum(axis=0)
    return np.nansum(layers, axis=0) / np.where(count > 0, count, np.nan)


def _find_velocities(
    datasets: Mapping[Path, Any], selection: Selection, account: Account
) -> tuple[list[OceanVariable], list[OceanVariable]]:
    """Each component, in every file that has it."""
    maps = {name: at for dataset in datasets.values() for name, at in maps_in(dataset).items()}
    named = selection.current_names
    pairs = [at for at in ([tuple(named)] if named else _pairs(maps)) if set(at) <= set(maps)]
    if not pairs:
        wanted = " and ".join(named) if named else "pair of eastward and northward, or u and v,"
        raise InputError(
            f"{', '.join(map(str, datasets))}: no {wanted} velocities; name two of "
            f"{', '.join(list(maps)[:30])} with --current-names"
        )
    layered = {dim for at in datasets.values() for dim in at.dims if is_vertical(at, dim)}
    pairs.sort(key=lambda pair: not layered & set(maps[pair[0]].dims))
    pairs.sort(key=lambda pair: producers.is_no_layer(pair[0], maps[pair[0]]))
    one, other = (
        [
            OceanVariable(dataset, name, path, selection, account, point)
            for path, dataset in datasets.items()
            if name in dataset.variables
        ]
        for name, point in zip(pairs[0], "uv", strict=True)
    )
    return one, other


def _pairs(maps: Mapping[str, Any]) -> Iterator[tuple[str, ...]]:
    """The likeliest first."""
    lower = {name.lower(): name for name in maps}
    customary = producers.COMPASS_CURRENTS, producers.PLAIN_CURRENTS + producers.GRID_CURRENTS
    for patterns, names in zip(_STANDARD.values(), customary, strict=True):
        found = [
            [
                name
                for name, at in maps.items()
                if re.fullmatch(pattern, attribute(at, "standard_name"))
            ]
            for pattern in patterns
        ]
        yield from zip(
            *(sorted(at, key=lambda name: -maps[name].ndim) for at in found), strict=False
        )
        for pair in names:
            yield tuple(name if name in maps else lower.get(name.lower(), name) for name in pair)


def _stated_axes(one: OceanVariable, other: OceanVariable) -> Axes | None:
    """None if the user does not say, and the file does not either, or contradicts itself."""
    if one.selection.current_axes:
        return one.selection.current_axes
    # Components on different faces of a cell lie along the grid, whatever they are called.
    if (one.y, one.x) != (other.y, other.x):
        return None if _labelled_axes(one, other) == "compass" else "grid"
    return _labelled_axes(one, other)


def _labelled_axes(one: OceanVariable, other: OceanVariable) -> Axes | None:
    for axes, (pattern, _) in _STANDARD.items():
        if re.fullmatch(pattern, attribute(one.array, "standard_name")):
            return axes
    pair, words = (one.name, other.name), attribute(one.array, "long_name").lower()
    if pair in producers.COMPASS_CURRENTS or "eastward" in words:
        return "compass"
    is_along = pair in producers.GRID_CURRENTS or re.search(r"momentum|\b(i|xi).(axis|dir)", words)
    return "grid" if is_along else None


def _speed_scale(variable: OceanVariable) -> float:
    """What brings its values to m/s, which they are taken to be in if it has no units."""
    units = attribute(variable.array, "units").lower()
    if scale := metres_per_second(units or "m/s"):
        return scale
    raise InputError(f"{variable.label} has units of {units!r}, which are no speed such as m/s")
