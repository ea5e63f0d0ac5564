"""Opening a NetCDF file, and getting numbers out of it whatever state it is in."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from auvspde.errors import InputError, require_extra
from auvspde.formats.netcdf_damage import refuse_damaged
from auvspde.types import Floats
from auvspde.units import METRES, size_of

MAX_AT_ONCE = 50_000_000
# What netCDF4 and xarray raise on damaged bytes and on attributes of the wrong type.
_FAULTS = (OSError, RuntimeError, ValueError, TypeError, LookupError, AttributeError)


def open_dataset(path: Path, *, whole: bool = True) -> Any:
    """An xarray dataset of which nothing is read yet. Unless `whole`, it may be cut short."""
    require_extra("netcdf", "reading NetCDF")
    import xarray

    refuse_damaged(path, whole=whole)
    try:
        with warnings.catch_warnings(action="ignore"):
            return xarray.open_dataset(
                path.absolute(),
                engine="netcdf4",
                decode_times=False,
                decode_timedelta=False,
                decode_coords=False,
                create_default_indexes=False,
                cache=False,
            )
    except _FAULTS:
        raise InputError(f"{path} is damaged or cut short, or is not a NetCDF file") from None


def numbers(array: Any, label: str) -> Floats:
    """The values of an xarray variable, with NaN for the huge ones that mark gaps."""
    if array.size > MAX_AT_ONCE:
        raise InputError(
            f"{label} has {array.size:,} values at one time, which is too much: "
            "narrow it with --region, or cut the area out of the file"
        )
    try:
        with np.errstate(all="ignore"):
            values = np.array(array.values, float)
    except _FAULTS as error:
        raise InputError(f"{label} is damaged, and cannot be read as numbers: {error}") from None
    return np.where(abs(values) < 1e19, values, np.nan)


def attribute(array: Any, name: str) -> str:
    return str(array.attrs.get(name, "")).strip()


def numeric_attribute(array: Any, name: str) -> Floats:
    """Flat, and empty if the attribute is absent or is not numbers."""
    value = array.attrs.get(name, ())
    try:
        return np.array(
            value.replace(",", " ").split() if isinstance(value, str) else value, float
        ).ravel()
    except ValueError:
        return np.empty(0)


def long_dims(array: Any) -> list[str]:
    return [dim for dim, size in zip(array.dims, array.shape, strict=True) if size != 1]


def metres_per_unit(array: Any) -> float | None:
    return size_of(attribute(array, "units").lower().partition(" below ")[0], METRES)


def maps_in(dataset: Any) -> dict[str, Any]:
    """The numeric variables that have at least two dimensions of some length."""
    found = dataset.variables.items()
    return {name: at for name, at in found if len(long_dims(at)) >= 2 and at.dtype.kind in "fiu"}
