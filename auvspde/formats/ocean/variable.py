"""One variable of one file, with its axes told apart.

cf-xarray is not used for this. It goes by CF's attributes alone, so it finds no time or horizontal
axis in ROMS output, which has none of them.
"""

import re
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from auvspde.errors import InputError
from auvspde.formats.ocean import producers
from auvspde.formats.ocean.files import attribute, long_dims, numbers
from auvspde.formats.ocean.selection import Account, Selection
from auvspde.formats.ocean.times import find_clock, read_times
from auvspde.types import Floats

EVERY = slice(None)


class OceanVariable:
    """`time`, `vertical` (either may be None), `y` and `x` name its dimensions.

    Coordinates rise along `y` and `x`, where the file gives them one for each row and column.
    `point` is its place on a staggered grid: `u` or `v` for a velocity, and otherwise `t`.
    """

    def __init__(
        self,
        dataset: Any,
        name: str,
        path: Path,
        selection: Selection,
        account: Account,
        point: str = "t",
    ) -> None:
        self.dataset, self.name, self.path, self.label = dataset, name, path, f"{path}: {name}"
        self.selection, self.account, self.point = selection, account, point
        self.array = dataset.variables[name]
        dims = self.array.dims
        if 0 in self.array.shape or len(set(dims)) < len(dims):
            raise InputError(f"{self.label} holds no values, or has one dimension twice")
        self.clock = find_clock(dataset, name)
        timed = dataset.variables[self.clock].dims if self.clock else ()
        self.time = _longest(
            dataset, [at for at in dims if at in timed or producers.TIME.fullmatch(at)]
        )
        rest = [dim for dim in dims if dim != self.time]
        self.vertical = _longest(dataset, [dim for dim in rest if is_vertical(dataset, dim)])
        plane = [dim for dim in rest if dim != self.vertical and dataset.sizes[dim] > 1]
        if len(plane) < 2 or any(map(producers.MESH.fullmatch, plane)):
            raise InputError(
                f"{self.label} is not on a regular grid, but an unstructured mesh or a single line "
                f"of cells ({', '.join(rest)}): regrid it first"
            )
        if len(plane) > 2:
            raise InputError(
                f"{self.label} has the dimensions {', '.join(plane)}, of which only two can be "
                "horizontal: time needs units such as 'hours since ...', levels need the attribute "
                "axis = 'Z', and others must be cut out"
            )
        self.y, self.x = _y_then_x(dataset, plane)
        self._cells = {dim: range(dataset.sizes[dim]) for dim in (self.y, self.x)}
        for dim in plane:
            if dim in dataset.variables and dataset.variables[dim].dims == (dim,):
                # The median, since longitudes may wrap.
                is_falling = np.median(np.diff(numbers(dataset.variables[dim], self.label))) < 0
                self._cells[dim] = self._cells[dim][:: -1 if is_falling else 1]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._cells[self.y]), len(self._cells[self.x])

    @property
    def level_count(self) -> int:
        return self.dataset.sizes[self.vertical] if self.vertical else 1

    @property
    def time_count(self) -> int:
        return self.dataset.sizes[self.time] if self.time else 1

    def crop(self, rows: slice, columns: slice) -> None:
        self._cells = {self.y: self._cells[self.y][rows], self.x: self._cells[self.x][columns]}

    def warn(self, text: str) -> None:
        self.account.warn(text, self.label)

    def take(self, role: str, text: str) -> None:
        if self.point == "t":
            self.account.take(role, text)

    @cached_property
    def times(self) -> list[Any]:
        """cftime dates, in the file's calendar."""
        clock = self.dataset.variables[self.clock] if self.clock else None
        if clock is None or clock.size != self.time_count:
            raise InputError(f"{self.label} has no time axis with units such as 'hours since ...'")
        self.take("time", f"{self.clock} ({attribute(clock, 'units')})")
        return read_times(clock, self.label, self.selection.epoch)

    def number_records(self) -> None:
        """Let stand-in `times` keep the records in order, where the file has no clock."""
        self.times = [datetime.min + timedelta(seconds=at) for at in range(self.time_count)]
        self.take("time", "none")

    def spans(self, name: str, *dims: str | None) -> bool:
        """Whether another variable runs along all of `dims`, and along none that this one lacks."""
        return set(dims) <= set(long_dims(self.dataset.variables[name])) <= set(self.array.dims)

    def read(self, name: str, index: int = 0, levels: slice = EVERY) -> Floats:
        """Any variable at one time, as `[levels, ny, nx]`, with length 1 along what it lacks.

        A map of the cell centres is moved to the faces, if that is where this variable is.
        """
        array, label = self.dataset.variables[name], f"{self.path}: {name}"
        own = self._matching_dims(array, label)
        picks: dict[str, int | slice] = dict.fromkeys(array.dims, 0)
        picks |= {
            own[at]: pick for at, pick in ((self.time, index), (self.vertical, levels)) if at in own
        }
        sides = {}
        for axis, (mine, cells) in enumerate(self._cells.items(), start=1):
            if mine in own:
                size = array.sizes[own[mine]]
                shifts = np.unique([0, size - self.dataset.sizes[mine]])
                around = np.clip(
                    np.add.outer(shifts, np.arange(cells.start, cells.stop, cells.step)),
                    0,
                    size - 1,
                )
                picks[own[mine]] = slice(around.min(), around.max() + 1)
                sides[axis] = around - around.min()
        part, order = array.isel(picks), (self.vertical, self.y, self.x)
        values = numbers(part, label).transpose(
            [part.dims.index(own[at]) for at in order if at in own]
        )
        values = np.expand_dims(values, [axis for axis, at in enumerate(order) if at not in own])
        for axis, around in sides.items():
            values = values.take(around, axis).mean(axis)
        return values

    def can_read(self, name: str) -> bool:
        try:
            self._matching_dims(self.dataset.variables[name], name)
        except InputError:
            return False
        return True

    def on_plane(self, name: str) -> Floats:
        """Another variable of the horizontal dimensions, as `[ny, nx]`."""
        return np.broadcast_to(self.read(name, levels=slice(1))[0], self.shape).copy()

    def _matching_dims(self, array: Any, label: str) -> dict[Any, str]:
        """For each of this variable's dimensions, the one of `array` that stands for it."""
        mine = [dim for dim in (self.time, self.vertical, self.y, self.x) if dim]
        dims = long_dims(array)
        own = {dim: dim for dim in dims if dim in mine}
        others = [dim for dim in dims if dim not in mine]
        for dim in _y_then_x(self.dataset, others) if len(others) == 2 else others:
            likely = [self.vertical] if is_vertical(self.dataset, dim) else [self.y, self.x]
            for match in filter(None, likely):
                extra = array.sizes[dim] - self.dataset.sizes[match]
                if match not in own and abs(extra) <= (match != self.vertical):
                    own[match] = dim
                    break
        if len(own) < len(dims) or len(set(array.dims)) < array.ndim:
            raise InputError(f"{label} is not on the grid of {self.name}")
        return own


def is_vertical(dataset: Any, dim: str) -> bool:
    if producers.VERTICAL.fullmatch(dim):
        return True
    return any(
        attribute(axis, "axis") == "Z"
        or ("positive" in axis.attrs and name == dim)
        or re.match("ocean_.*coordinate", attribute(axis, "standard_name"))
        or attribute(axis, "standard_name") == "depth"
        for name, axis in dataset.variables.items()
        if axis.dims == (dim,)
    )


def _longest(dataset: Any, dims: list[str]) -> str | None:
    return max(dims, key=dataset.sizes.get, default=None)


def _y_then_x(dataset: Any, dims: list[str]) -> list[str]:
    is_swapped = _runs_along(dataset, dims[0], "X") or _runs_along(dataset, dims[1], "Y")
    return dims[::-1] if is_swapped else dims


def _runs_along(dataset: Any, dim: str, axis: str) -> bool:
    pattern, bearing = (producers.ALONG_X, "e") if axis == "X" else (producers.ALONG_Y, "n")
    coordinate = dataset.variables.get(dim)
    return bool(pattern.fullmatch(dim)) or (
        coordinate is not None
        and bool(
            attribute(coordinate, "axis") == axis
            or pattern.fullmatch(attribute(coordinate, "standard_name"))
            or re.match(f"degrees?_?{bearing}", attribute(coordinate, "units").lower())
        )
    )
