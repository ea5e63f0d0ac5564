"""A variable over evenly spaced times on a uniform grid, ready to be fitted."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from auvspde.emulator.georeference import Georeference
from auvspde.errors import InputError
from auvspde.formats.ocean.currents import DataGrid, read_currents
from auvspde.formats.ocean.files import attribute
from auvspde.formats.ocean.mending import mended
from auvspde.formats.ocean.plane import region_slices, uniform_plane
from auvspde.formats.ocean.quantity import kind_of
from auvspde.formats.ocean.selection import Selection
from auvspde.formats.ocean.series import Paths, Series
from auvspde.model.grid import MAX_CELLS
from auvspde.types import Bools, Floats
from auvspde.variables import variable_kind

MAX_VALUES = 200_000_000


@dataclass(frozen=True, eq=False)
class OceanField:
    """`values` is `[times, ny, nx]`, NaN where missing. `velocity` is `[2, ny, nx]`, in m/s.

    With levels, `depths` lists them, `values` is `[times, nz, ny, nx]`, NaN under the floor too,
    and `velocity` is the mean over each column's wet levels. `notes` describe the grid and the
    times, `taken` says what was taken for what, and `warnings` are for the user to check.
    """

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
    depths: Floats | None = None
    taken: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def wet(self) -> Bools:
        """The cells that ever have a value, with the levels first if there are any."""
        return np.isfinite(self.values).max(axis=0)

    @property
    def water(self) -> Bools:
        """`[ny, nx]`."""
        return self.wet if self.depths is None else self.wet[0]


def read_ocean(
    paths: Paths, variable: str, selection: Selection | None = None, currents: Paths = ()
) -> OceanField:
    """Returns the selected part of an ocean model's output.

    `variable` is a name or a CF standard name. `currents` are files that hold velocities.
    """
    with ExitStack() as stack:
        series = Series(paths, [variable], selection or Selection(), stack)
        series.crop(*region_slices(series.first, series.positions))
        check_fittable(series)
        return read_field(series, series.times, currents)


def check_fittable(series: Series) -> None:
    """Refuse what can be read, but not fitted."""
    first, times = series.first, series.times
    if not series.is_dated:
        raise InputError(f"{first.label} has no time axis with units such as 'hours since ...'")
    series.require_times(2)
    cells = math.prod(first.shape)
    if cells > MAX_CELLS or cells * len(times) * len(first.selection.depths or [0]) > MAX_VALUES:
        raise InputError(
            f"{first.label} has {cells:,} cells at {len(times):,} times, which is too much: "
            "narrow it with --region, --from and --until"
        )
    gaps = _gaps(times)
    usual = float(np.median(gaps))
    # Times stored in single precision wobble a little.
    (odd,) = np.nonzero(abs(gaps - usual) > 0.02 * usual)
    if len(odd):
        raise InputError(
            f"{first.label} has uneven time steps: {gaps[odd[0]]:g} s after "
            f"{times[odd[0]].isoformat()}, but {usual:g} s elsewhere; choose an even stretch with "
            "--from and --until"
        )


def read_field(series: Series, times: list[Any], currents: Paths) -> OceanField:
    first, selection = series.first, series.first.selection
    values = series.read(times, selection.depths)
    wet = np.isfinite(values).max(axis=0)
    if not wet.any():
        raise InputError(f"{first.label} has no water in that region at that depth")
    if selection.levels is not None and not wet[-1].any():
        dry = selection.levels[wet.any(axis=(1, 2)).argmin()]
        raise InputError(f"{first.label} has no water as deep as {dry:g} m: leave that level out")
    positions = mended(first, series.positions, wet[0])
    plane, velocity = uniform_plane(first, positions), None
    if currents:
        velocity = read_currents(currents, DataGrid(series, positions, wet))
    gaps = _gaps(series.times)
    step_seconds = round(float(gaps.mean()), 3) if len(gaps) else 0.0
    begin, end = series.times[0].isoformat(), series.times[-1].isoformat()
    span = f"{len(series.times)} times, {step_seconds:g} s apart, from {begin} to {end}"
    if len(series.times) == 1:
        span = f"one time, {begin}"
    if not series.is_dated:
        step_seconds, span = 0.0, "no time axis"
    known_as, kind = attribute(first.array, "standard_name"), kind_of(first)
    if kind and not (variable_kind(known_as) or variable_kind(first.name)):
        known_as = f"sea_water_{kind}"
    return OceanField(
        values=values[:, 0] if selection.levels is None else values,
        x=plane.x,
        y=plane.y,
        step_seconds=step_seconds,
        dates=[series.name_of(time) for time in times],
        variable=first.name,
        standard_name=known_as,
        units=series.units,
        georeference=plane.georeference,
        velocity=velocity,
        selection=selection,
        files=[Path(path).name for path in series.paths],
        notes=[plane.note, f"{span}, at {series.layer}"],
        depths=None if selection.levels is None else np.array(selection.levels, float),
        taken=series.account.taken,
        warnings=series.account.warnings,
    )


def _gaps(times: list[Any]) -> Floats:
    return np.diff([(time - times[0]).total_seconds() for time in times])
