"""A mission's maps as CF NetCDF."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from auvspde.emulator import Emulator
from auvspde.errors import require_extra
from auvspde.formats.files import write_atomically
from auvspde.posterior import Field
from auvspde.variables import variable_kind

EXPORT_VERSION = 1
# Units as they are shown, and the standard name and UDUNITS spelling that go with them.
_CF = {
    ("salinity", "psu"): ("sea_water_practical_salinity", "1"),
    ("temperature", "°c"): ("sea_water_temperature", "degC"),
    ("temperature", "degc"): ("sea_water_temperature", "degC"),
}


def export_fields(
    path: Path, emulator: Emulator, fields: Sequence[Field], now: int, start: float | None
) -> None:
    """`start` is the Unix time of step 0. Without one, times count from the start."""
    require_extra("netcdf", "export")
    import xarray

    site, cube, plane = emulator.site, ("time", "y", "x"), ("y", "x")
    kind = variable_kind(site.variable) or ""
    standard_name, units = _CF.get((kind, site.units.lower()), ("", site.units))
    steps = np.array([field.step for field in fields])
    if start is None:
        clock = {"long_name": "time since step 0 began", "units": "s"}
    else:
        clock = {"standard_name": "time", "units": "seconds since 1970-01-01", "axis": "T"}
    coordinates: dict[str, Any] = {
        "time": ("time", (start or 0.0) + steps * site.step_seconds, clock),
        "step": ("time", steps, {"long_name": "model step, which begins at this time"}),
    }
    for name, centres in (("x", site.x), ("y", site.y)):
        about = {
            "standard_name": f"projection_{name}_coordinate",
            "units": "m",
            "axis": name.upper(),
        }
        coordinates[name] = name, centres, about
    if (located := site.georeference) is not None:
        coordinates["lat"] = (
            plane,
            located.lat,
            {"standard_name": "latitude", "units": "degrees_north"},
        )
        coordinates["lon"] = (
            plane,
            located.lon,
            {"standard_name": "longitude", "units": "degrees_east"},
        )

    mean = {"long_name": f"posterior mean of {site.variable} ({site.units})", "units": units}
    mean |= {"standard_name": standard_name} if standard_name else {}
    squared = {"1": "1", "degC": "K2", "": ""}.get(units, f"({units})^2")
    variance = {"long_name": "posterior variance, without the nugget", "units": squared}
    scale = {"long_name": "learned factor included in the variance", "units": "1"}
    forecast = {"flag_values": np.array([0, 1], "i1"), "flag_meanings": "estimate forecast"}
    dataset = xarray.Dataset(
        {
            "mean": (cube, np.array([field.mean for field in fields]), mean),
            "variance": (cube, np.array([field.variance for field in fields]), variance),
            "variance_scale": ("time", [field.variance_scale for field in fields], scale),
            "is_forecast": ("time", (steps > now).astype("i1"), forecast),
        },
        coordinates,
        {
            "Conventions": "CF-1.8",
            "title": f"Posterior {site.variable} of an AUV mission",
            "source": "auvspde",
            "auvspde_export_version": EXPORT_VERSION,
            "emulator_checksum": emulator.checksum or "",
            "nugget": emulator.nugget,
        },
    )
    encoding: dict[str, dict[str, Any]] = {name: {"_FillValue": None} for name in coordinates}
    encoding |= {"mean": {"zlib": True}, "variance": {"zlib": True}}
    with write_atomically(path) as scratch:
        dataset.to_netcdf(scratch, engine="netcdf4", encoding=encoding)
