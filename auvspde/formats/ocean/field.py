"""A variable over evenly spaced times, put together from one file or several."""

import math
import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from auvspde.emulator.georeference import Georeference
from auvspde.errors import InputError
from auvspde.formats.ocean.currents import read_currents
from auvspde.formats.ocean.layers import describe_layer, read_layer
from auvspde.formats.ocean.plane import region_slices, sea_mask, uniform_plane
from auvspde.formats.ocean.variable import Variable, attribute, find_variable, open_dataset
from auvspde.model.grid import MAX_CELLS
from auvspde.types import Bools, Floats

MAX_VALUES = 200_000_000
_DATE = re.compile(r"\d{4}(-\d\d(-\d\d(T\d\d(:\d\d(:\d\d)?)?)?)?)?")


@dataclass(frozen=True)
class Selection:
    """`depth` is in metres (default: the top level) and `region` is west, east, south, north.

    `first` and `last` are ISO dates in the file's calendar, as precise as you like, both included.
    """

    depth: float | None = None
    region: tuple[float, float, float, float] | None = None
    first: str | None = None
    last: str | None = None

    def __post_init__(self) -> None:
        if self.depth is not None and not 0 <= self.depth < math.inf:
            raise InputError("the depth must be 0 or more metres")
        for date in filter(None, (self.first, self.last)):
            if not _DATE.fullmatch(_tidy(date)):
                raise InputError(f"{date!r} is not a date such as 2024-01-31 or 2024-01-31T12:00")

    def times_in(self, variable: Variable) -> list[int]:
        first, last = _tidy(self.first or ""), _tidy(self.last or "9999")
        dates = (time.isoformat() for time in variable.times())
        return [
            index for index, date in enumerate(dates) if first <= date and date[: len(last)] <= last
        ]


@dataclass(frozen=True, eq=False)
class OceanField:
    """`values` is `[times, ny, nx]`, NaN where missing. `velocity` is `[2, ny, nx]`, in m/s."""

    values: Floats
    x: Floats
    y: Floats
    step_seconds: float
    dates: list[str]
    variable: str
    standard_name: str
    units: str
    georeference: Georeference | None
    velocity: Floats | None
    selection: Selection
    files: list[str]
    notes: list[str]

    @property
    def water(self) -> Bools:
        return np.isfinite(self.values).max(axis=0)


def read_ocean(
    paths: Sequence[str | PathLike[str]],
    variable: str,
    selection: Selection | None = None,
    currents: Sequence[str | PathLike[str]] = (),
) -> OceanField:
    """`variable` is a name or a CF standard name. `currents` are files that hold velocities."""
    selection = selection or Selection()
    if not paths:
        raise InputError("no NetCDF file was given")
    with ExitStack() as stack:
        parts = [_open(Path(path), variable, stack) for path in paths]
        first, velocity = parts[0], None
        window = region_slices(first, selection.region)
        grid = first.positions() or first.axes_in_metres() or ()
        for part in parts[1:]:
            other = part.positions() or part.axes_in_metres() or ()
            if len(grid) != len(other) or not all(map(np.array_equal, grid, other)):
                raise InputError(f"{part.label} is on another grid than {first.label}")
        frames = _frames(parts, selection)
        cells = math.prod(first.array[..., *window].shape[-2:])
        if cells > MAX_CELLS or cells * len(frames) > MAX_VALUES:
            raise InputError(
                f"{first.label} has {cells:,} cells at {len(frames):,} times, which is too much: "
                "narrow it with --region, --from and --until"
            )
        if currents:
            files = [Path(path) for path in currents]
            velocity = read_currents(files, first, selection.depth, selection.times_in)[:, *window]
        for part in parts:
            part.crop(*window)

        step_seconds, plane = _step_seconds(first.label, list(frames)), uniform_plane(first)
        values = np.array([read_layer(*source, selection.depth) for source in frames.values()])
        values[:, ~sea_mask(first)] = np.nan
        if np.isnan(values).all():
            raise InputError(f"{first.label} has no water in that region at that depth")
        dates = [time.isoformat() for time in frames]
        span = f"{len(dates)} times, {step_seconds:g} s apart, from {dates[0]} to {dates[-1]}"
        return OceanField(
            values=values,
            x=plane.x,
            y=plane.y,
            step_seconds=step_seconds,
            dates=dates,
            variable=str(first.array.name),
            standard_name=attribute(first.array, "standard_name"),
            units=attribute(first.array, "units"),
            georeference=plane.georeference,
            velocity=velocity,
            selection=selection,
            files=[Path(path).name for path in paths],
            notes=[plane.note, f"{span}, at {describe_layer(first, selection.depth)}"],
        )


def _open(path: Path, wanted: str, stack: ExitStack) -> Variable:
    dataset = stack.enter_context(open_dataset(path))
    if (name := find_variable(dataset, [wanted])) is None:
        maps = [str(name) for name, array in dataset.data_vars.items() if array.ndim >= 2]
        raise InputError(
            f"{path} has no variable {wanted!r}; it has {', '.join(maps[:30]) or 'none'}"
        )
    return Variable(dataset, name, path)


def _frames(parts: list[Variable], selection: Selection) -> dict[Any, tuple[Variable, int]]:
    """Where each time is, in order. Of files that overlap, the later one named counts."""
    frames: dict[Any, tuple[Variable, int]] = {}
    for part in parts:
        times = part.times()
        frames |= {times[index]: (part, index) for index in selection.times_in(part)}
    if len({time.calendar for time in frames}) > 1:
        raise InputError("the files use different calendars")
    if len(frames) < 2:
        dates = sorted(time.isoformat() for part in parts for time in part.times()) or ["never"]
        raise InputError(
            f"too little data: {len(frames)} times are selected, of {dates[0]} to {dates[-1]}"
        )
    return dict(sorted(frames.items()))


def _step_seconds(label: str, times: list[Any]) -> float:
    gaps = np.diff([(time - times[0]).total_seconds() for time in times])
    usual = float(np.median(gaps))
    # Times stored in single precision wobble a little.
    (odd,) = np.nonzero(abs(gaps - usual) > 0.02 * usual)
    if len(odd):
        raise InputError(
            f"{label} has uneven time steps: {gaps[odd[0]]:g} s after {times[odd[0]].isoformat()}, "
            f"but {usual:g} s elsewhere; choose an even stretch with --from and --until"
        )
    return round(float(gaps.mean()), 3)


def _tidy(date: str) -> str:
    return date.strip().replace(" ", "T").removesuffix("Z")
