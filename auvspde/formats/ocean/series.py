"""One variable through time, put together from one file or several."""

from collections.abc import Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from auvspde.errors import InputError
from auvspde.formats.ocean.files import attribute, long_dims, maps_in, open_dataset
from auvspde.formats.ocean.layers import Layers
from auvspde.formats.ocean.positions import require_positions
from auvspde.formats.ocean.quantity import choose_variable, kind_of, offset_between, true_units
from auvspde.formats.ocean.selection import Account, Selection
from auvspde.formats.ocean.variable import EVERY, OceanVariable, is_vertical
from auvspde.types import Floats

Paths = Sequence[str | PathLike[str]]


class Series:
    """`times` are the selected ones, in order. Of files that overlap, the later one named counts.

    `wanted` are names for the variable, the best first. The files stay open until `stack` closes.
    `window` is the part in use of the grid's `whole` shape. `units`, `layer` and `top_depth` (of
    fixed levels) are known after `read`. With `may_lack_time`, one file with no clock is read
    too: then `is_dated` is false, and `times` are stand-ins.
    """

    def __init__(
        self,
        paths: Paths,
        wanted: Sequence[str],
        selection: Selection,
        stack: ExitStack,
        may_lack_time: bool = False,
    ) -> None:
        if not paths:
            raise InputError("no NetCDF file was given")
        self.account = Account()
        self._parts = [self._open(Path(path), wanted, selection, stack) for path in paths]
        self.first = first = self._parts[0]
        known_as, units = (attribute(first.array, at) for at in ("standard_name", "units"))
        about = ", ".join(filter(None, (known_as, units)))
        first.take("variable", f"{first.name} ({about})" if about else first.name)
        self.positions = require_positions(first)
        for part in self._parts[1:]:
            if not self.positions.same_as(require_positions(part)):
                raise InputError(f"{part.label} is on another grid than {first.label}")
        needs_dates = len(paths) > 1 or selection.first or selection.last or not may_lack_time
        self.is_dated = bool(needs_dates or first.clock)
        if not self.is_dated:
            first.number_records()
        elif len({part.times[0].calendar for part in self._parts}) > 1:
            raise InputError("the files use different calendars")
        self._frames = {
            time: (part, index) for part in self._parts for index, time in enumerate(part.times)
        }
        self.times = sorted(time for time in self._frames if selection.includes(time.isoformat()))
        self.units = self.layer = ""
        self.top_depth: list[float] | None = None
        self.paths, self.whole, self.window = paths, first.shape, (EVERY, EVERY)

    def name_of(self, time: Any) -> str:
        return time.isoformat() if self.is_dated else f"record {self._frames[time][1] + 1}"

    def require_times(self, count: int) -> None:
        if len(self.times) < count:
            first, last = min(self._frames).isoformat(), max(self._frames).isoformat()
            raise InputError(
                f"too little data: {len(self.times)} times are selected, of {first} to {last}"
            )

    def crop(self, rows: slice, columns: slice) -> None:
        for part in self._parts:
            part.crop(rows, columns)
        self.window, self.positions = (rows, columns), require_positions(self.first)

    def read(
        self, times: list[Any], depths: Sequence[float] | None, may_fall_short: bool = False
    ) -> Floats:
        """`[times, depths, ny, nx]`, in the units of the first file that is used."""
        values = np.empty((len(times), len(depths or [0]), *self.first.shape))
        rows: dict[OceanVariable, list[int]] = {part: [] for part in self._parts}
        for row, time in enumerate(times):
            rows[self._frames[time][0]].append(row)
        for part in filter(rows.get, self._parts):
            layers = Layers(part, depths, may_fall_short)
            for row in rows[part]:
                values[row] = layers.read(self._frames[times[row]][1])
            units = true_units(part, values[rows[part][-1]])
            if not self.layer:
                self.units, self.layer = units, layers.note
                if layers.levels.fixed is not None:
                    self.top_depth = layers.levels.fixed[:1].tolist()
            if offset := offset_between(units, self.units, kind_of(part), part.label):
                part.take(
                    "units", f"{self.units}, to which {units} in {part.path.name} was converted"
                )
                values[rows[part]] += offset
        # Nothing is under the floor, so a value below a gap is none.
        values[~np.logical_and.accumulate(np.isfinite(values), axis=1)] = np.nan
        self._check_zeros(values, times)
        return values

    def _check_zeros(self, values: Floats, times: list[Any]) -> None:
        """A run that was stopped leaves whole records at 0, and a cell that dries may be 0 too."""
        first = self.first
        is_blank = np.array([not np.nan_to_num(frame).any() for frame in values])
        if not kind_of(first) or first.selection.mask == "none" or is_blank.all():
            return
        if is_blank.any():
            values[is_blank] = np.nan
            first.warn(
                f"is empty or all 0 at {is_blank.sum()} times, from "
                f"{self.name_of(times[is_blank.argmax()])}, which count as missing"
            )
        zeros = values == 0
        is_apart = zeros.any() and not ((values > -1) & (values < 1) & ~zeros).any()
        if is_apart and (zeros := zeros & ~zeros[~is_blank].all(axis=0)).any():
            values[zeros] = np.nan
            first.warn(
                f"leaps to exactly 0 in {zeros.sum():,} values, which were taken for dry cells: "
                "give --mask none if they are water"
            )

    def _open(
        self, path: Path, wanted: Sequence[str], selection: Selection, stack: ExitStack
    ) -> OceanVariable:
        dataset = open_with_grid(path, selection, stack)
        if not (name := next(filter(None, (choose_variable(dataset, at) for at in wanted)), None)):
            maps = ", ".join(list(maps_in(dataset))[:30]) or "none"
            raise InputError(f"{path} has no variable {wanted[-1]!r}; it has {maps}")
        return OceanVariable(dataset, name, path, selection, self.account)


def open_with_grid(path: Path, selection: Selection, stack: ExitStack) -> Any:
    """The file, with what it lacks taken from the selection's grid file."""
    dataset = stack.enter_context(open_dataset(path))
    if selection.grid is None:
        return dataset
    grid = stack.enter_context(open_dataset(Path(selection.grid)))
    # NEMO's mesh file has its own name for the levels.
    levels = {dataset.sizes[dim]: dim for dim in dataset.dims if is_vertical(dataset, dim)}
    added = {}
    for name, array in grid.variables.items():
        if name in dataset.variables or (name in dataset.dims and array.dims != (name,)):
            continue
        array = array.isel({dim: 0 for dim in array.dims if dim not in long_dims(array)})
        for dim, size in array.sizes.items():
            if dataset.sizes.get(dim, size) != size:
                raise InputError(
                    f"{selection.grid} is not the grid of {path}: its {dim} has {size} cells, "
                    f"not {dataset.sizes[dim]}"
                )
        array.dims = tuple(
            levels.get(size, dim) if dim not in dataset.dims and is_vertical(grid, dim) else dim
            for dim, size in array.sizes.items()
        )
        if name not in grid.dims or name in dataset.dims:
            added[name] = array
    merged = dataset.assign(added)
    merged.attrs = grid.attrs | dataset.attrs
    return merged
