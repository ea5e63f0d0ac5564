"""One variable of one file, with its axes told apart by their CF metadata."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from auvspde.errors import InputError, require_extra
from auvspde.types import Floats

_VERTICAL = re.compile(r"s_rho|s_w|depth\w*|z|lev(el)?|layer|sig(ma|lay)|altitude", re.I)
_ALONG_X = re.compile(r"x|xc|i|xi(_\w+)?|r?lon(gitude)?|\w+_x_coordinate|grid_longitude", re.I)
_ALONG_Y = re.compile(r"y|yc|j|eta(_\w+)?|r?lat(itude)?|\w+_y_coordinate|grid_latitude", re.I)
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
_METRES |= {"cm": 0.01, "centimeter": 0.01}


def open_dataset(path: Path) -> Any:
    require_extra("netcdf", "reading NetCDF")
    import xarray

    path.stat()  # so that a missing file is reported as missing
    try:
        return xarray.open_dataset(
            path.absolute(),
            engine="netcdf4",
            decode_times=False,
            decode_timedelta=False,
            cache=False,
        )
    except (OSError, ValueError):
        raise InputError(f"{path} is damaged, or is not a NetCDF file") from None


def attribute(array: Any, name: str) -> str:
    return str(array.attrs.get(name, "")).strip()


def metres_per_unit(array: Any) -> float | None:
    return _METRES.get(attribute(array, "units").lower().removesuffix("s"))


def find_variable(dataset: Any, names: Iterable[str]) -> str | None:
    """The first of `names` that is a variable's own name or its standard name."""
    for wanted in names:
        if wanted in dataset.data_vars:
            return wanted
        for name, array in dataset.data_vars.items():
            if wanted.lower() in (name.lower(), attribute(array, "standard_name")):
                return str(name)
    return None


class Variable:
    """`array` has the dimensions `time`, `vertical` (either may be None), `y` and `x`, in order.

    Coordinates rise along `y` and `x`, where the file gives them one for each row and column.
    """

    def __init__(self, dataset: Any, name: str, path: Path) -> None:
        self.label, dims = f"{path}: {name}", dataset[name].dims
        clocks = {at.dims[0]: key for key, at in dataset.variables.items() if _is_time(at)}
        self.time = next((dim for dim in dims if dim in clocks), None)
        self.vertical = next((dim for dim in dims if _is_vertical(dataset, dim)), None)
        rest = [dim for dim in dims if dim not in (self.time, self.vertical)]
        plane = [dim for dim in rest if dataset.sizes[dim] > 1]
        if len(plane) < 2:
            raise InputError(
                f"{self.label} is not on a regular grid, but an unstructured mesh or a single line "
                f"of cells ({', '.join(rest)}): regrid it first"
            )
        if len(plane) > 2:
            raise InputError(
                f"{self.label} has the dimensions {', '.join(plane)}, of which only two can be "
                "horizontal: time needs units such as 'hours since ...', and others must be cut out"
            )
        is_swapped = _runs_along(dataset, plane[0], "X") or _runs_along(dataset, plane[1], "Y")
        self.y, self.x = plane[::-1] if is_swapped else plane
        dataset = dataset.isel({dim: 0 for dim in rest if dim not in plane})
        for dim in plane:
            # The median, since longitudes may wrap.
            if dim in dataset.coords and np.median(np.diff(dataset[dim].values)) < 0:
                dataset = dataset.isel({dim: slice(None, None, -1)})
        self.dataset, self._name = dataset, name
        self._clock = self.time if self.time in clocks.values() else clocks.get(self.time)

    @property
    def array(self) -> Any:
        order = filter(None, (self.time, self.vertical, self.y, self.x))
        return self.dataset[self._name].transpose(*order)

    def crop(self, rows: slice, columns: slice) -> None:
        self.dataset = self.dataset.isel({self.y: rows, self.x: columns})

    def on_plane(self, name: str) -> Floats:
        """Another variable of the horizontal dimensions, as `[ny, nx]`."""
        sizes = {dim: self.dataset.sizes[dim] for dim in (self.y, self.x)}
        return np.array(self.dataset[name].variable.squeeze().set_dims(sizes).values, float)

    def times(self) -> list[Any]:
        """cftime dates, in the file's calendar."""
        import cftime

        if self.time is None:
            raise InputError(f"{self.label} has no time axis with units such as 'hours since ...'")
        clock = self.dataset[self._clock]
        calendar = attribute(clock, "calendar").lower() or "standard"
        try:
            if not np.isfinite(clock.values).all():
                raise ValueError("some are missing")
            return list(cftime.num2date(clock.values.astype(float), clock.attrs["units"], calendar))
        except (ValueError, OverflowError) as error:
            raise InputError(f"{self.label}: its times cannot be read: {error}") from None

    def axes_in_metres(self) -> tuple[Floats, Floats] | None:
        """The projected x and y, if the file has them."""
        axes = [self.dataset[dim] for dim in (self.x, self.y)]
        factors = [metres_per_unit(axis) for axis in axes]
        if None in factors:
            return None
        return axes[0].values.astype(float) * factors[0], axes[1].values.astype(float) * factors[1]

    def positions(self) -> tuple[Floats, Floats] | None:
        """`[ny, nx]` latitudes and longitudes, from the file's own or from its grid mapping."""
        names = self._coordinate("latitude", "n"), self._coordinate("longitude", "e")
        if names[0] and names[1]:
            lat, lon = self.on_plane(names[0]), self.on_plane(names[1])
            if np.isfinite(lat + lon).all():
                return lat, lon
        mapping = attribute(self.array, "grid_mapping")
        if mapping not in self.dataset.variables:
            return None
        import pyproj

        try:
            crs = pyproj.CRS.from_cf(self.dataset[mapping].attrs)
        except (pyproj.exceptions.CRSError, KeyError):
            return None
        axes = self.axes_in_metres() or [self.dataset[dim].values for dim in (self.x, self.y)]
        to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
        lon, lat = to_degrees.transform(*np.meshgrid(*axes))
        return lat, lon

    def _coordinate(self, standard_name: str, bearing: str) -> str | None:
        for name, at in self.dataset.variables.items():
            long_axes = {dim for dim in at.dims if at.sizes[dim] > 1}
            if not long_axes or not long_axes <= {self.y, self.x}:
                continue
            known_as = attribute(at, "standard_name")
            if known_as == standard_name or (
                not known_as
                and (
                    re.match(f"degrees?_?{bearing}", attribute(at, "units").lower())
                    or name.lower() in (standard_name, standard_name[:3])
                )
            ):
                return str(name)
        return None


def _is_time(array: Any) -> bool:
    is_reference = "reference" in attribute(array, "standard_name")
    return array.ndim == 1 and " since " in attribute(array, "units") and not is_reference


def _is_vertical(dataset: Any, dim: str) -> bool:
    axis = dataset[dim]
    return bool(
        attribute(axis, "axis") == "Z" or "positive" in axis.attrs or _VERTICAL.fullmatch(dim)
    )


def _runs_along(dataset: Any, dim: str, axis: str) -> bool:
    pattern, bearing = (_ALONG_X, "e") if axis == "X" else (_ALONG_Y, "n")
    coordinate = dataset[dim]
    return bool(
        attribute(coordinate, "axis") == axis
        or any(map(pattern.fullmatch, (dim, attribute(coordinate, "standard_name"))))
        or re.match(f"degrees?_?{bearing}", attribute(coordinate, "units").lower())
    )
