"""Where a variable's cells are, as the file has it: in degrees, or in projected metres."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from auvspde.errors import InputError
from auvspde.formats.ocean import producers
from auvspde.formats.ocean.files import attribute, long_dims, metres_per_unit
from auvspde.formats.ocean.variable import OceanVariable
from auvspde.types import Floats

Pair = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class Positions:
    """`degrees` is latitude and longitude, and `metres` is x and y: `[ny, nx]`, NaN if unknown."""

    degrees: Pair | None
    metres: Pair | None

    def same_as(self, other: "Positions") -> bool:
        mine, theirs = self.degrees or self.metres or (), other.degrees or other.metres or ()
        # Files of one run may differ in precision.
        return np.shape(mine) == np.shape(theirs) and np.allclose(
            mine, theirs, rtol=2e-7, atol=1e-9, equal_nan=True
        )


def find_positions(variable: OceanVariable) -> Positions:
    """Either kind is None if the file lacks it, or has only a constant in its place."""
    names = _pair(variable, _is_latitude, _is_longitude)
    degrees = _varying(variable, names)
    if degrees is not None:
        variable.take("position", ", ".join(names))
        _doubt_axes(variable, names)
    names = [variable.x, variable.y]
    has_axes = all(
        dim in variable.dataset.variables and metres_per_unit(variable.dataset.variables[dim])
        for dim in names
    )
    if not has_axes:
        names = [] if degrees else _pair(variable, _is_x, _is_y)
    metres = _varying(variable, names)
    if metres is not None:
        x, y = (metres_per_unit(variable.dataset.variables[name]) or 1.0 for name in names)
        metres = metres[0] * x, metres[1] * y
    if degrees is None and (degrees := _unprojected(variable, metres)):
        variable.take("position", f"the grid mapping {attribute(variable.array, 'grid_mapping')}")
    if metres is not None:
        variable.take("position", f"{', '.join(names)}, with no latitudes")
    if degrees is not None:
        is_sound = (abs(degrees[0]) <= 90) & (abs(degrees[1]) <= 720)
        degrees = np.where(is_sound, degrees[0], np.nan), np.where(is_sound, degrees[1], np.nan)
    return Positions(degrees, metres)


def require_positions(variable: OceanVariable) -> Positions:
    positions = find_positions(variable)
    if not np.isfinite(positions.degrees or positions.metres or np.nan).any():
        raise InputError(
            f"{variable.label} has neither latitudes and longitudes nor x and y in metres: "
            "if they are in another file, give that with --grid"
        )
    return positions


def _pair(variable: OceanVariable, *tests: Callable[[str, Any], bool]) -> list[str]:
    """The best match of each test; empty unless together they span the plane."""
    variables, plane = variable.dataset.variables, {variable.y, variable.x}
    listed = attribute(variable.array, "coordinates").split()

    def rank(name: str) -> tuple[bool, ...]:
        is_standard = attribute(variables[name], "standard_name") in ("latitude", "longitude")
        is_own = producers.point_of(name) == variable.point
        # Beside a position for every cell, the axes only label the rows and columns.
        is_map = plane <= set(variables[name].dims)
        return not _is_nominal(variables[name]), name in listed, is_own, is_map, is_standard

    on_plane = [
        name
        for name, at in variables.items()
        if set() < set(long_dims(at)) - {variable.time} <= plane and name != variable.name
    ]
    names = [
        max((name for name in on_plane if test(name, variables[name])), key=rank, default="")
        for test in tests
    ]
    if not all(names):
        return []
    if not plane <= {dim for name in names for dim in variables[name].dims}:
        raise InputError(
            f"{variable.label} is on an unstructured mesh or along a track, since "
            f"{' and '.join(names)} run along one dimension: regrid it first"
        )
    return names


def _is_nominal(array: Any) -> bool:
    words = (attribute(array, at) for at in ("long_name", "standard_name", "comment"))
    return len(long_dims(array)) == 1 and bool(re.search("nominal|pseudo", " ".join(words), re.I))


def _doubt_axes(variable: OceanVariable, names: list[str]) -> None:
    """Warn if the file shows that its axes are not where the cells are."""
    variables = variable.dataset.variables
    listed = attribute(variable.array, "coordinates").split()
    absent = [at for at in listed if producers.LATITUDE.fullmatch(at) and at not in variables]
    is_axis = len(long_dims(variables[names[0]])) == 1
    if any(_is_nominal(variables[name]) for name in names) or (absent and is_axis):
        variable.warn(
            f"has only the nominal axes {' and '.join(names)}, which on a curved grid can be far "
            "from the true positions: give the model's static or grid file with --grid"
        )


def _varying(variable: OceanVariable, names: list[str]) -> Pair | None:
    if not names:
        return None
    one, other = map(variable.on_plane, names)
    known = (one + 1j * other)[np.isfinite(one + other)]
    return (one, other) if (known != known[:1]).any() else None


def _is_angle(name: str, array: Any, word: str, bearing: str, usual: re.Pattern[str]) -> bool:
    known_as, units = attribute(array, "standard_name"), attribute(array, "units").lower()
    # On a grid with a rotated pole, `grid_latitude` is no latitude.
    if known_as == f"grid_{word}" or metres_per_unit(array) or units.startswith("rad"):
        return False
    return bool(
        known_as == word or re.match(f"degrees?[_ ]?{bearing}", units) or usual.fullmatch(name)
    )


def _is_latitude(name: str, array: Any) -> bool:
    return _is_angle(name, array, "latitude", "n", producers.LATITUDE)


def _is_longitude(name: str, array: Any) -> bool:
    return _is_angle(name, array, "longitude", "e", producers.LONGITUDE)


def _is_length(name: str, array: Any, usual: re.Pattern[str]) -> bool:
    names = name, attribute(array, "standard_name")
    return bool(metres_per_unit(array)) and any(map(usual.fullmatch, names))


def _is_x(name: str, array: Any) -> bool:
    return _is_length(name, array, producers.X_METRES)


def _is_y(name: str, array: Any) -> bool:
    return _is_length(name, array, producers.Y_METRES)


def _unprojected(variable: OceanVariable, metres: Pair | None) -> Pair | None:
    variables = variable.dataset.variables
    mapping = attribute(variable.array, "grid_mapping").partition(":")[0]
    if mapping not in variables:
        return None
    import pyproj

    try:
        crs = pyproj.CRS.from_cf(variables[mapping].attrs)
        if crs.is_projected and metres:
            per_unit = crs.axis_info[0].unit_conversion_factor
            axes = [at / per_unit for at in metres]
        elif crs.is_geographic and {variable.x, variable.y} <= set(variables):
            axes = [variable.on_plane(variable.x), variable.on_plane(variable.y)]
        else:
            return None
        to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
        lon, lat = to_degrees.transform(axes[0], axes[1])
    except (pyproj.exceptions.ProjError, LookupError, ValueError, TypeError, AttributeError):
        variable.warn(f"has a grid mapping, {mapping}, that cannot be read")
        return None
    return lat, lon
