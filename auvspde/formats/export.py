"""A mission's maps and samples as CF NetCDF."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from auvspde.emulator import Emulator, Site
from auvspde.errors import require_extra
from auvspde.formats.files import write_atomically
from auvspde.formats.overwriting import EXPORT_MARK
from auvspde.posterior import Field
from auvspde.types import Floats, Ints
from auvspde.units import udunits_spelling
from auvspde.variables import variable_kind

EXPORT_VERSION = 2
KEPT, SPIKE, WITHDRAWN = range(3)
_STANDARD_NAMES = {
    ("salinity", "1"): "sea_water_practical_salinity",
    ("temperature", "degC"): "sea_water_temperature",
}
_OWN_ATTRIBUTES = "emulator_checksum", "nugget", "cells_held_in_range", "held_range"
_PLACES = {
    "x": {"standard_name": "projection_x_coordinate", "units": "m"},
    "y": {"standard_name": "projection_y_coordinate", "units": "m"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "depth": {"standard_name": "depth", "units": "m", "positive": "down"},
}


@dataclass(frozen=True, eq=False)
class Observations:
    """Samples, each `seconds` after step 0 began, in `cells[i] = (ix, iy)`.

    `given` has the `lat`, `lon`, `x`, `y` and `depth` that they came with, or NaN. `flags` is 0
    for a sample that is in the maps, 1 for a spike, and 2 for one that was withdrawn on request.
    `sources` names the vehicle that sent each, and is empty text for this one.
    """

    seconds: Floats
    cells: Ints
    values: Floats
    given: Mapping[str, Floats]
    flags: Ints | None = None
    sources: Sequence[str] = ()


def within_range(site: Site, mean: Floats) -> Floats:
    """A Gaussian field knows no bounds, so it overshoots beside a sharp front."""
    return mean if site.valid_range is None else np.clip(mean, *site.valid_range)


def count_held(site: Site, fields: Sequence[Field]) -> int:
    """How many cells, over all steps and levels, `within_range` changes."""
    low, high = site.valid_range or (-np.inf, np.inf)
    return sum(int(((field.mean < low) | (field.mean > high)).sum()) for field in fields)


def export_fields(
    path: str | PathLike[str],
    emulator: Emulator,
    fields: Sequence[Field],
    now: int,
    start: float | None,
    observations: Observations | None = None,
    *,
    lag: int | None = None,
) -> None:
    """`start` is the Unix time of step 0. Without one, step 0 is put at the start of 1970.

    Means are held within the site's valid range. `lag` is how many later steps each map has seen.
    """
    write_datasets(path, [as_dataset(emulator, fields, now, start, observations, lag)])


def write_datasets(path: str | PathLike[str], datasets: Sequence[Any]) -> None:
    """The first keeps its names. The others' end in their variable's, unless they are shared."""
    whole, *others = datasets
    for other in others:
        ending = "_" + re.sub(r"\W", "_", other.attrs["variable"], flags=re.ASCII)
        shared = {
            name
            for name in other.coords
            if name in whole.coords
            and not name.startswith("obs")
            and other[name].variable.equals(whole[name].variable)
        }
        if not {"time", "step"} <= shared:
            shared -= {"time", "step"}
        names = {*other.variables, *other.dims} - shared
        own = {name + ending: other.attrs[name] for name in _OWN_ATTRIBUTES if name in other.attrs}
        other = other.rename({name: name + ending for name in names})
        whole = whole.merge(other, compat="override", join="exact").assign_attrs(own)
    encoding: dict[str, dict[str, Any]] = {
        name: {"_FillValue": None} for name in whole.coords if not name.startswith("obs_depth")
    }
    encoding |= {name: {"zlib": True} for name in whole.data_vars if whole[name].ndim > 2}
    with write_atomically(Path(path)) as scratch:
        whole.to_netcdf(scratch, engine="netcdf4", encoding=encoding)


def as_dataset(
    emulator: Emulator,
    fields: Sequence[Field],
    now: int,
    start: float | None,
    observations: Observations | None,
    lag: int | None,
) -> Any:
    require_extra("netcdf", "export")
    import xarray

    site = emulator.site
    cube = ("time", "y", "x") if site.depths is None else ("time", "depth", "y", "x")
    kind = variable_kind(site.variable) or ""
    units = udunits_spelling(site.units)  # the long names keep the original
    standard_name = _STANDARD_NAMES.get((kind, units))
    quantity = {"units": units} | ({"standard_name": standard_name} if standard_name else {})
    steps = np.array([field.step for field in fields])
    clock = {"standard_name": "time", "units": "seconds since 1970-01-01", "calendar": "standard"}
    if start is None:
        clock["comment"] = "the mission had no clock times: these count from the start of step 0"
    coordinates: dict[str, Any] = {
        "time": ("time", (start or 0.0) + steps * site.step_seconds, {**clock, "axis": "T"}),
        "step": ("time", steps.astype("i4"), {"long_name": "model step that begins at this time"}),
        "x": ("x", site.x.astype(float), {**_PLACES["x"], "axis": "X"}),
        "y": ("y", site.y.astype(float), {**_PLACES["y"], "axis": "Y"}),
    }
    if site.depths is not None:
        coordinates["depth"] = "depth", site.depths.astype(float), {**_PLACES["depth"], "axis": "Z"}
    if (located := site.georeference) is not None:
        coordinates["lat"] = ("y", "x"), located.lat, _PLACES["lat"]
        coordinates["lon"] = ("y", "x"), located.lon, _PLACES["lon"]

    mean = {"long_name": f"posterior mean of {site.variable} ({site.units})", **quantity}
    squared = {"1": "1", "degC": "K2", "": ""}.get(units, f"({units})^2")
    variance = {"long_name": "posterior variance, without the nugget", "units": squared}
    scale = {
        "long_name": "learned factor included in the variance",
        "units": "1" if emulator.has_scale else squared,
    }
    forecast = {
        "long_name": "whether the step lies after the mission's last",
        "flag_values": np.array([0, 1], "i1"),
        "flag_meanings": "estimate forecast",
    }
    variables: dict[str, Any] = {
        "mean": (cube, np.array([within_range(site, field.mean) for field in fields]), mean),
        "variance": (cube, np.array([field.variance for field in fields]), variance),
        "variance_scale": ("time", [float(field.variance_scale) for field in fields], scale),
        "is_forecast": ("time", (steps > now).astype("i1"), forecast),
    }
    if site.depths is not None:
        ones = np.ones(site.levels)
        shares = [ones if field.level_scales is None else field.level_scales for field in fields]
        about = {"long_name": "further factor of each level included in the variance", "units": "1"}
        variables["level_scales"] = ("time", "depth"), np.array(shares), about
    if observations is not None and len(observations.values):
        measured = {"long_name": f"measured {site.variable} ({site.units})", **quantity}
        variables["obs_value"] = "obs", observations.values, measured
        if observations.flags is not None:
            measured["ancillary_variables"] = "obs_flag"
            flag = {
                "long_name": "whether the sample is in the maps",
                "flag_values": np.array([KEPT, SPIKE, WITHDRAWN], "i1"),
                "flag_meanings": "kept spike withdrawn",
            }
            variables["obs_flag"] = "obs", observations.flags.astype("i1"), flag
        if any(observations.sources):
            about = {"long_name": "the vehicle that sent the sample, unless the daemon's own"}
            variables["obs_source"] = "obs", np.array(observations.sources, object), about
        coordinates["obs_time"] = "obs", (start or 0.0) + observations.seconds, clock
        for name, places in _observed_places(site, observations).items():
            coordinates[f"obs_{name}"] = "obs", places, _PLACES[name]
        for name, indices in zip("xy", observations.cells.T, strict=True):
            about = {"long_name": f"index along {name} of the sample's cell"}
            variables[f"obs_i{name}"] = "obs", indices.astype("i4"), about
    attributes = {
        "Conventions": "CF-1.8",
        "title": f"Posterior {site.variable} of an AUV mission",
        "source": "auvspde",
        "history": "written by auvspde export",
        EXPORT_MARK: np.int32(EXPORT_VERSION),
        "emulator_checksum": emulator.checksum or "",
        "variable": site.variable,
        "nugget": emulator.nugget,
        "cells_held_in_range": np.int32(count_held(site, fields)),
    }
    if site.valid_range is not None:
        attributes["held_range"] = np.array(site.valid_range, float)
    if lag is not None:
        attributes["smoothing_lag_steps"] = np.int32(lag)
    return xarray.Dataset(variables, coordinates, attributes)


def _observed_places(site: Site, observations: Observations) -> dict[str, Floats]:
    """Each coordinate as it was given, and otherwise that of the cell's centre."""
    (ix, iy), given = observations.cells.T, observations.given
    centres = {"x": site.x[ix], "y": site.y[iy]}
    if (located := site.georeference) is not None:
        centres |= {"lat": located.lat[iy, ix], "lon": located.lon[iy, ix]}
    places = {
        name: np.where(np.isnan(given[name]), at, given[name]) for name, at in centres.items()
    }
    return places | ({} if np.isnan(given["depth"]).all() else {"depth": given["depth"]})
