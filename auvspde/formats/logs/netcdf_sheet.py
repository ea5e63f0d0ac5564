"""A trajectory in NetCDF, as a sheet: every variable along the trajectory is a column.

cf-xarray is not used: it refuses a standard name that several variables share, as they do in the
files of every producer here, and it would leave the choice of a dimension to be made.
"""

import math
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import combinations, repeat
from pathlib import Path
from typing import Any

import numpy as np

from auvspde.errors import InputError, require_extra
from auvspde.formats.logs.columns import Column, SheetRow, candidates, named
from auvspde.formats.logs.quality import bad_codes, flag_columns
from auvspde.formats.logs.reading import LogOptions, NotALog
from auvspde.formats.netcdf_damage import refuse_damaged
from auvspde.units import key_of

Axes = tuple[str, ...]
Owners = Callable[[Any, slice], np.ndarray]

_ROWS_AT_ONCE = 8192
_ORIGIN = ("Conventions", "format_version", "platform", "source", "institution", "title")
# These share the standard name of the quantity that they describe.
_STATISTIC = re.compile(r"(^|_)(std|stddev|stdev|sd|min|max|err|error|count|qc|flag)($|_)", re.I)
_NOT_THE_SEA = re.compile("air_|surface_air|sea_floor")


class NetcdfSheet:
    kind, preamble = "NetCDF trajectory", ""

    def __init__(self, path: Path, options: LogOptions) -> None:
        require_extra("netcdf", "reading NetCDF")
        self._path, self.name, self._options = path, str(path), options
        refuse_damaged(path)
        with self._open() as dataset:
            variables = {name: at for name, at in dataset.variables.items() if _is_usable(at)}
            self._along = {name: _long_axes(at) for name, at in variables.items()}
            columns = {name: _column(at, variables) for name, at in variables.items()}
            self._axes = self._choose_axes(columns)
            self._shape = tuple(len(dataset.dimensions[axis]) for axis in self._axes)
            self._owners = self._ragged_axes(variables)
            self._align_positions(columns, variables)
            self.columns = [at for name, at in columns.items() if self._along[name] == self._axes]
            self._add_coarser(columns, variables)
            self._check_is_trajectory(variables, _text(dataset, "featureType").lower())
            said = (_text(dataset, name) for name in _ORIGIN)
            self.signature = " ".join(["netcdf", *map(key_of, self._axes), *said])

    def rows(self, wanted: Collection[int]) -> Iterator[SheetRow]:
        width = math.prod(self._shape[1:])
        step = max(1, _ROWS_AT_ONCE // max(width, 1))
        with self._open() as dataset:
            for first in range(0, self._shape[0], step):
                span = slice(first, min(first + step, self._shape[0]))
                numbers = range(span.start * width, span.stop * width)
                block = [
                    self._read(dataset, column.label, span) if index in wanted else repeat(math.nan)
                    for index, column in enumerate(self.columns)
                ]
                for number, cells in zip(numbers, zip(*block, strict=False), strict=False):
                    yield SheetRow(number, cells, noun="record")

    def _read(self, dataset: Any, name: str, span: slice) -> Any:
        axes, variable = self._along[name], dataset[name]
        if axes and axes[0] in self._owners:
            values = _numbers(variable, {})
            owners = self._owners[axes[0]](dataset, span)
            is_owned = (owners >= 0) & (owners < len(values))
            return np.append(values, np.nan)[np.where(is_owned, owners, -1).astype(int)].tolist()
        is_sliced = axes[:1] == self._axes[:1]
        values = _numbers(variable, {_long_axes(variable)[0]: span} if is_sliced else {})
        shape = span.stop - span.start, *self._shape[1:]
        sizes = [size if axis in axes else 1 for axis, size in zip(self._axes, shape, strict=True)]
        return np.broadcast_to(values.reshape(sizes), shape).ravel().tolist()

    def _find(self, columns: list[Column], role: str) -> list[Column]:
        if wanted := self._options.columns.get(role):
            return [columns[at] for at in named(columns, wanted)]
        groups = candidates(columns, role, self._options.variable or "salinity")
        return list(dict.fromkeys(columns[index] for group in groups for index in group))

    def _choose_axes(self, columns: dict[str, Column]) -> Axes:
        """Sensors may each have a dimension of their own, as a Seaglider's do."""
        groups: dict[Axes, list[Column]] = {}
        for name, axes in self._along.items():
            groups.setdefault(axes, []).append(columns[name])
        groups.pop((), None)

        def merit(axes: Axes) -> tuple[int, ...]:
            roles = "value", "conductivity", "lat", "time"
            has = [bool(self._find(groups[axes], role)) for role in roles]
            return has[0] or has[1], has[2], has[0], has[3], len(groups[axes])

        if not groups or len(axes := max(groups, key=merit)) > 3:
            raise self._no_trajectory()
        return axes

    def _ragged_axes(self, variables: dict[str, Any]) -> dict[str, Owners]:
        """CF's ragged arrays: for a dimension of profiles, which of them each row belongs to."""
        found = {}
        for name, variable in variables.items():
            axes = self._along[name]
            is_count = (_text(variable, "sample_dimension"),) == self._axes != axes
            if is_count and len(axes) == 1:
                found[axes[0]] = _by_counts(_numbers(variable, {}))
            instances = _text(variable, "instance_dimension")
            if len(axes) == 1 and axes == self._axes and instances not in ("", *axes):
                found[instances] = _by_index(name, axes[0])
        return found

    def _align_positions(self, columns: dict[str, Column], variables: dict[str, Any]) -> None:
        """OceanSITES gives positions dimensions of their own, each as long as the time's."""
        everything = list(columns.values())
        clocks = [self._along[column.label] for column in self._find(everything, "time")]
        clock = next((axes for axes in clocks if len(axes) == 1 and axes[0] in self._axes), None)
        if clock is None or len(self._axes) > 2:
            return
        size = self._shape[self._axes.index(clock[0])]
        places = [*self._find(everything, "lat"), *self._find(everything, "lon")]
        for column in places + [flag for flag in everything if flag.keys[0] == "positionqc"]:
            axes = self._along[column.label]
            is_apart = len(axes) == 1 and axes[0] not in (*self._axes, *self._owners)
            is_own_axis = is_apart and axes[0].lower().startswith(("lat", "lon", "pos"))
            if is_own_axis and variables[column.label].size == size:
                self._along[column.label] = clock

    def _add_coarser(self, columns: dict[str, Column], variables: dict[str, Any]) -> None:
        """A time or position that is given once for a whole profile serves if there is no other."""
        fitting = [axes for count in range(3) for axes in combinations(self._axes, count)]
        fitting += [(axis,) for axis in self._owners]
        coarser = [
            column
            for name, column in columns.items()
            if self._along[name] in fitting and self._along[name] != self._axes
        ]
        for role in ("time", "lat", "lon"):
            if not self._find(self.columns, role):
                for column in self._find(coarser, role):
                    flags = flag_columns(coarser, role, coarser.index(column))
                    added = [column, *(coarser[index] for index in flags)]
                    self.columns += [new for new in added if new not in self.columns]
        if not (self._find(self.columns, "depth") or self._find(self.columns, "pressure")):
            # A lone depth could as well be the bed's, unless the file makes it a coordinate.
            stated = " ".join(_text(variables[at.label], "coordinates") for at in self.columns)
            names = [*stated.split(), *self._axes, self._options.columns.get("depth")]
            times = self._find(self.columns, "time")
            timed = {axis for column in times for axis in self._along[column.label]}
            for column in self._find(coarser, "depth") or self._find(coarser, "pressure"):
                levels = set(self._along[column.label]) & set(self._axes) - timed
                if column.label in names or (timed and levels):
                    self.columns.append(column)

    def _check_is_trajectory(self, variables: dict[str, Any], feature: str) -> None:
        """On a model's grid, the position changes along axes that the time does not."""
        times, lats, lons = (self._find(self.columns, role) for role in ("time", "lat", "lon"))
        moving = {axis for at in lats[:1] + lons[:1] for axis in self._along[at.label]}
        timed = {axis for at in times for axis in self._along[at.label]}
        is_timed = moving <= timed or (len(self._axes) == 1 and bool(timed or not times))
        is_timed |= len(moving) == 1 and feature.startswith(("timeseries", "profile"))
        if len(self.columns) < 3 or not is_timed or (len(self._axes) > 1 and not lats):
            raise self._no_trajectory()
        calendar = _text(variables[times[0].label], "calendar") if times else ""
        if re.search("leap|_day", calendar) and "time" not in self._options.units:
            raise InputError(f"{self._path} counts time in a model's calendar, {calendar[:20]}")

    def _no_trajectory(self) -> NotALog:
        return NotALog(f"{self._path} is not a trajectory; for a model's grid, see auvspde fit")

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import netCDF4

        try:
            with netCDF4.Dataset(self._path.absolute()) as dataset:
                dataset.set_auto_chartostring(False)
                yield dataset
        except InputError:
            raise
        except (OSError, RuntimeError, ValueError, TypeError, LookupError, AttributeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"{self._path} is a damaged NetCDF file: {cause}") from None


def _by_counts(counts: np.ndarray) -> Owners:
    ends = np.cumsum(np.nan_to_num(counts))
    return lambda _, span: np.searchsorted(ends, np.arange(span.start, span.stop), "right")


def _by_index(name: str, axis: str) -> Owners:
    return lambda dataset, span: _numbers(dataset[name], {axis: span})


def _text(owner: Any, attribute: str) -> str:
    value = owner.getncattr(attribute) if attribute in owner.ncattrs() else ""
    return str(value)[:2000].strip()


def _is_usable(variable: Any) -> bool:
    """Numbers, and quality flags that are written as characters, as Argo's and Seaglider's are."""
    kind = getattr(variable.dtype, "kind", "")
    return kind in ("f", "i", "u") or (kind == "S" and "qc" in variable.name.lower())


def _long_axes(variable: Any) -> Axes:
    sizes = zip(variable.dimensions, variable.shape, strict=True)
    return tuple(axis for axis, size in sizes if size != 1)


def _numbers(variable: Any, spans: dict[str, slice]) -> np.ndarray:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # of a valid_range whose type is not the variable's
        values = variable[tuple(spans.get(axis, slice(None)) for axis in variable.dimensions)]
        if values.dtype.kind == "S":
            digits = np.ma.filled(values, b" ").view("u1") - 48.0
            return np.where((digits >= 0) & (digits <= 9), digits, np.nan).ravel()
        return np.ma.filled(np.ma.asarray(values, float), np.nan).ravel()


def _column(variable: Any, variables: dict[str, Any]) -> Column:
    name, standard = variable.name, _text(variable, "standard_name")
    keys = key_of(name), key_of(standard)
    if _NOT_THE_SEA.match(standard):
        keys = key_of(f"{standard} {name}"), ""
    elif _STATISTIC.search(name) or "deviation" in _text(variable, "cell_methods"):
        keys = keys[0], ""
    unit = _text(variable, "units") or _text(variable, "unit")  # as in drafts of OG1
    if _text(variable, "positive").lower() == "up" and not re.search("pres", "".join(keys)):
        unit += " up"
    flags = [
        other
        for other in _text(variable, "ancillary_variables").replace(",", " ").split()
        if other in variables
        and (_bad_codes(variables[other]) or re.search("qc|flag", other, re.I))
    ]
    # A Saildrone has no depth, but its sensors state their heights above the water line.
    height = _text(variable, "installed_height")
    depth = -float(height) if re.fullmatch(r"-\d\.?\d*", height) else None
    names = keys[0], *filter(None, keys[1:])
    return Column(name, names, unit, tuple(flags), _bad_codes(variable), depth)


def _bad_codes(variable: Any) -> frozenset[float] | None:
    meanings = _text(variable, "flag_meanings")
    if "flag_masks" in variable.ncattrs():
        masks = bad_codes(_listed(variable, "flag_masks"), meanings) or ()
        bits = [int(mask) for mask in masks if 0 < mask < 2**16]
        codes = range(1, 2 * max(bits, default=0) | 255)
        return frozenset(float(code) for code in codes if any(code & bit for bit in bits))
    return bad_codes(_listed(variable, "flag_values"), meanings)


def _listed(variable: Any, attribute: str) -> list[float]:
    """Numbers, which some producers write as one string."""
    value = variable.getncattr(attribute) if attribute in variable.ncattrs() else []
    with suppress(ValueError):
        items = re.findall(r"-?\d+", value) if isinstance(value, str) else np.ravel(value)
        return [float(item) for item in items]
    return []
