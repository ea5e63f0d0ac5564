"""A look at ocean-model files before they are fitted."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from auvspde.errors import InputError
from auvspde.formats.ocean import producers
from auvspde.formats.ocean.field import OceanField, check_fittable, read_field
from auvspde.formats.ocean.files import attribute, long_dims, maps_in, open_dataset
from auvspde.formats.ocean.plane import region_slices
from auvspde.formats.ocean.quantity import choose_variable
from auvspde.formats.ocean.selection import Selection
from auvspde.formats.ocean.series import Paths, Series
from auvspde.model.grid import MAX_CELLS

# A look should take seconds, so a long series is sampled.
_MOST_TIMES, _MOST_CELL_TIMES = 500, 2_000_000


def is_ocean_file(path: Path) -> bool:
    """Whether this is NetCDF with maps in it. A vehicle's log has positions that change in time."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        if not file.read(4).startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
            return False
    with open_dataset(path, whole=False) as dataset:
        variables = dataset.variables.items()
        clocks = [
            set(long_dims(at))
            for name, at in variables
            # A map called T is a temperature.
            if " since " in attribute(at, "units")
            or name.lower() == "time"
            or (producers.TIME.fullmatch(name) and len(long_dims(at)) < 2)
        ]
        latitudes = {
            name: at
            for name, at in variables
            if producers.LATITUDE.fullmatch(name) or attribute(at, "standard_name") == "latitude"
        }
        fullest = max(latitudes.values(), key=lambda at: at.size, default=None)
        is_log = fullest is not None and any(set(long_dims(fullest)) <= at for at in clocks)
        feature, maps = attribute(dataset, "featureType").lower(), maps_in(dataset)
        is_log |= feature.startswith("trajectory")
        if fullest is not None and len(along := long_dims(fullest)) == 1:
            shapes = [dict(zip(array.dims, array.shape, strict=True)) for array in maps.values()]
            is_log |= feature.startswith(("profile", "timeseries")) and along[0] not in latitudes
            # OceanSITES gives the positions a dimension of their own, as long as the time's.
            is_log |= all(len(shape) == 2 and along[0] not in shape for shape in shapes) and any(
                shape.get(dim) == fullest.size for shape in shapes for dim in set().union(*clocks)
            )
        return bool(maps) and not is_log


def list_contents(path: Path) -> tuple[dict[str, str], str | None]:
    """A line on each variable that has maps, and the one that is likeliest to be wanted."""
    with open_dataset(path) as dataset:
        maps, lines = maps_in(dataset), {}
        for name, array in maps.items():
            sizes = " × ".join(
                f"{dim} {size}" for dim, size in zip(array.dims, array.shape, strict=True)
            )
            title = attribute(array, "standard_name") or attribute(array, "long_name")
            lines[name] = "; ".join(filter(None, (sizes, title, attribute(array, "units"))))
        usual = choose_variable(dataset, "salinity") or choose_variable(dataset, "temperature")
        return lines, usual or max(maps, key=lambda name: maps[name].ndim, default=None)


def preview(paths: Paths, variable: str, selection: Selection, currents: Paths = ()) -> OceanField:
    """Like `read_ocean`, but of a sample of the times. What only a fit refuses is a warning."""
    with ExitStack() as stack:
        series = Series(paths, [variable], selection, stack, may_lack_time=True)
        series.require_times(1)
        series.crop(*region_slices(series.first, series.positions))
        try:
            check_fittable(series)
        except InputError as error:
            series.account.warn(f"this cannot be fitted as it is: {error}")
        if currents and not series.is_dated:
            series.account.warn("the currents are left out, since the data has no time to match")
            currents = ()
        (ny, nx), account = series.first.shape, series.account
        stride = min(math.ceil(math.sqrt(ny * nx / MAX_CELLS)), ny - 1, nx - 1)
        if stride > 1:
            series.crop(slice(None, None, stride), slice(None, None, stride))
            account.take("cells", f"one in {stride} each way, of {nx} × {ny}, and no currents")
        most = min(max(_MOST_CELL_TIMES // math.prod(series.first.shape), 3), _MOST_TIMES)
        count = len(series.times)
        rows = np.linspace(0, count - 1, min(count, most)).round().astype(int)
        if len(rows) < count:
            account.take("sample", f"{len(rows)} of the {count} times")
        return read_field(
            series, [series.times[row] for row in rows], currents if stride == 1 else ()
        )


def summarize(field: OceanField) -> dict[str, Any]:
    located, values = field.georeference, field.values
    speeds = None if field.velocity is None else np.hypot(*field.velocity)[field.water]
    spans = {"value": values, "x": field.x, "y": field.y, "speed": speeds}
    spans |= {"lat": located.lat, "lon": located.lon} if located else {}
    return {
        "grid": field.notes[0],
        "times": field.notes[1],
        "water_cells": field.wet.sum(axis=(-2, -1)).tolist(),
        **{
            f"{name}_span": [float(np.nanmin(at)), float(np.nanmax(at))]
            for name, at in spans.items()
            if at is not None
        },
    }
