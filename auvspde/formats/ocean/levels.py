"""What a variable's levels are: which is the top, and how deep each one lies."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from auvspde.errors import InputError
from auvspde.formats.ocean import producers
from auvspde.formats.ocean.files import attribute, metres_per_unit, numbers
from auvspde.formats.ocean.formulas import DOUBLE_SIGMA, SIGMA_Z, Formula, Terms
from auvspde.formats.ocean.variable import OceanVariable
from auvspde.types import Floats, Ints
from auvspde.units import METRES_PER_DECIBAR
from auvspde.variables import variable_kind

Columns = Callable[[int], tuple[Floats, Floats | None]]
"""From a time's index to the depths of the levels and, if known, of the floor."""


@dataclass(frozen=True, eq=False)
class Levels:
    """`order` lists the file's levels from the top down.

    Their depths are `fixed`, in that order, or differ between `columns`, or are unknown. If
    `is_ragged`, the upper levels may be dry, so a column's top is its first level with a value.
    """

    order: Ints
    note: str
    fixed: Floats | None = None
    columns: Columns | None = None
    is_ragged: bool = False


def find_levels(variable: OceanVariable, terms: Terms) -> Levels:
    dim, count = variable.vertical, variable.level_count
    if terms.stated_kind in (SIGMA_Z, DOUBLE_SIGMA):
        return _from_columns(variable, Formula(terms, None), terms.stated_kind)
    is_roms = dim in ("s_rho", "s_w")
    for name in _coordinates(variable):
        depths = _fixed_depths(variable, name)
        if depths is not None and not ((is_roms or terms.stated_kind) and depths.max() <= 1):
            return _unless_nominal(variable, terms, _fixed_levels(terms, name, depths))
    if dim is None:
        _check_is_top(variable)
        return Levels(np.arange(1), "none")
    if not (terms.stated_kind or is_roms) and (given := _given(variable, terms)):
        return given
    values = variable.read(dim).ravel() if dim in _coordinates(variable) else None
    if terms.name("s"):
        values = terms.get("s").ravel()
    is_fraction = (
        values is not None and (abs(values) <= 1.001).all() and (count > 2 or (values % 1).any())
    )
    if values is not None and is_fraction:
        s = _fractions(variable, values)
        note = f"{count} terrain-following levels along {dim}"
        return Levels(np.argsort(-s), note, columns=Formula(terms, s))
    curve = terms.get("c").ravel() if is_roms and terms.name("c") else None
    is_last = _top_is_last(variable) if curve is None else curve[-1] > curve[0]
    order = np.arange(count)[:: -1 if is_last else 1]
    note = f"{count} numbered levels along {dim}, the {'last' if order[0] else 'first'} on top"
    return Levels(order, note, columns=Formula(terms, None) if is_roms else None, is_ragged=True)


def _check_is_top(variable: OceanVariable) -> None:
    """A level that was picked from ROMS's by the number 0 is the one on the floor."""
    for name in {"s_rho", "s_w"} & set(attribute(variable.array, "coordinates").split()):
        array = variable.dataset.variables.get(name)
        if array is not None and array.size == 1 and (s := variable.read(name).item()) < -0.1:
            variable.warn(f"has only the level at {name} = {s:.2g}, well below the surface")


def _coordinates(variable: OceanVariable) -> list[str]:
    """The variables with one value for each level that may be their depths; the axis first."""
    variables, dim = variable.dataset.variables, variable.vertical
    listed, names = attribute(variable.array, "coordinates").split(), []
    for name, array in variables.items():
        is_depth = any(
            map(producers.LEVEL_DEPTHS.fullmatch, (name, attribute(array, "standard_name")))
        )
        if dim is None:
            is_along = array.ndim == 0 and name in listed
        else:
            is_along = array.dims in ((dim,), (producers.TWIN_LEVELS.get(dim),))
            is_along &= array.size == variable.level_count
        if is_along and (is_depth or name == dim):
            names.append(name)
    return sorted(names, key=lambda name: name != dim)


def _fixed_depths(variable: OceanVariable, name: str) -> Floats | None:
    """Metres down, if that is what the coordinate's values are."""
    axis = variable.dataset.variables[name]
    values = numbers(axis, variable.label).ravel()
    units, positive = attribute(axis, "units").lower(), attribute(axis, "positive").lower()
    is_depth = "depth" in f"{name} {attribute(axis, 'standard_name')}".lower()
    scale = metres_per_unit(axis) or (METRES_PER_DECIBAR if units in ("dbar", "decibar") else None)
    if scale is None and not units and name not in ("s_rho", "s_w"):
        is_counted = (abs(np.diff(values)) == 1).all() and abs(values).min() <= 1
        scale = 1.0 if is_depth or not (is_counted or (abs(values) <= 1).all()) else None
    if scale is None:
        return None
    if not np.isfinite(values).all() or len(np.unique(values)) < len(values):
        raise InputError(f"{variable.label}: some depths in {name} are missing or equal")
    if values.min() < 0 < values.max():
        is_up = positive == "up" if positive else -values.min() > values.max()
        return scale * (-values if is_up else values)
    # Heights above the floor, or above a datum far below, say nothing of depth.
    if positive == "up" and values.max() > 0 and not is_depth and len(values) > 1:
        return None
    return scale * abs(values)


def _fixed_levels(terms: Terms, name: str, depths: Floats) -> Levels:
    order = np.argsort(depths)
    span = f"{depths.min():g} to {depths.max():g}" if len(depths) > 1 else f"{depths[0]:g}"
    note = f"{len(depths)} from {name}, at {span} m"
    if depths.min() >= 0:
        return Levels(order, note, fixed=depths[order])

    # Levels above the datum are there for the tide to fill.
    def columns(index: int) -> tuple[Floats, None]:
        return depths[:, None, None] + terms.surface(index), None

    return Levels(order, note, columns=columns, is_ragged=True)


def _unless_nominal(variable: OceanVariable, terms: Terms, stated: Levels) -> Levels:
    """NEMO lists one depth a level even where its levels follow the floor."""
    if stated.fixed is None or len(stated.fixed) < 3:
        return stated
    given = _given(variable, terms, top_is_last=bool(stated.order[0]))
    if given is None or given.columns is None:
        return stated
    has_value = np.nan_to_num(variable.read(variable.name)) != 0
    depths, fixed = given.columns(0)[0][stated.order], stated.fixed[:, None, None]
    # The tide and a thin last layer move levels a little, or only a few of them.
    is_off = abs(depths - fixed) > 0.1 * fixed + 1
    return given if (is_off & has_value[stated.order]).sum() > 0.25 * has_value.sum() else stated


def _given(variable: OceanVariable, terms: Terms, top_is_last: bool | None = None) -> Levels | None:
    """Levels whose heights or thicknesses the file holds for every cell."""
    for pattern in (producers.LEVEL_HEIGHTS, producers.THICKNESS):
        for name, array in variable.dataset.variables.items():
            is_named = any(map(pattern.fullmatch, (name, attribute(array, "standard_name"))))
            if is_named and variable.spans(name, variable.vertical, variable.y, variable.x):
                scale = metres_per_unit(array) or 1.0
                if pattern is producers.THICKNESS:
                    is_last = _top_is_last(variable) if top_is_last is None else top_is_last
                    return _from_thickness(variable, terms, name, scale, -1 if is_last else 1)
                return _from_heights(variable, terms, name, scale)
    return None


def _from_heights(variable: OceanVariable, terms: Terms, name: str, scale: float) -> Levels:
    first = variable.read(name)
    down = scale if (first > 0).sum() > (first < 0).sum() else -scale
    is_from_datum = attribute(variable.dataset.variables[name], "standard_name") != "depth"

    def columns(index: int) -> tuple[Floats, Floats | None]:
        eta = terms.surface(index)
        floor = terms.get("depth", index) + eta if terms.name("depth") else None
        return down * variable.read(name, index) + eta * is_from_datum, floor

    return _from_columns(variable, columns, f"the heights in {name}")


def _from_thickness(
    variable: OceanVariable, terms: Terms, name: str, scale: float, step: int
) -> Levels:
    def columns(index: int) -> tuple[Floats, Floats]:
        thickness = scale * np.fmax(variable.read(name, index), 0)[::step]
        bottoms = thickness.cumsum(axis=0)
        return np.where(thickness > 0, bottoms - thickness / 2, np.nan)[::step], bottoms[-1:]

    if terms.has_sure_floor:
        total, floor = columns(0)[1], terms.get("depth") + terms.surface(0)
        if ((total > 0) & (total < 0.9 * floor - 1)).sum() > 0.5 * (total > 0).sum():
            variable.warn("lacks some of its levels; if upper ones, its depths are wrong")
    return _from_columns(variable, columns, f"the thicknesses in {name}")


def _from_columns(variable: OceanVariable, columns: Columns, source: str) -> Levels:
    depths = columns(0)[0]
    if len(depths) != variable.level_count:
        raise InputError(f"{variable.label}: {source} gives no depth for each level")
    step = 1 if np.nansum(np.diff(depths, axis=0)) >= 0 else -1
    note = f"{variable.level_count} along {variable.vertical}, at depths from {source}"
    return Levels(np.arange(len(depths))[::step], note, columns=columns, is_ragged=True)


def _fractions(variable: OceanVariable, values: Floats) -> Floats:
    """A sigma of any convention, as −1 at the floor to 0 at the surface."""
    if (values < 0).any():
        # GETM lists the layers' upper faces, after one for the floor.
        if producers.is_getm(variable.dataset) and values[0] == -1 and values[-1] == 0:
            return np.append(-1, (values[1:] + values[:-1]) / 2)
        return values
    is_one_on_top = _top_is_last(variable) == (values[-1] > values[0]) and len(values) > 1
    return values - 1 if is_one_on_top else -values


def _top_is_last(variable: OceanVariable) -> bool:
    """By the user's word, the file's, or the model's custom; failing those, by the data."""
    dataset, dim = variable.dataset, str(variable.vertical)
    if (chosen := variable.selection.vertical or "").startswith("top"):
        return chosen == "top-last"
    axis = dataset.variables.get(dim)
    if axis is not None and (positive := attribute(axis, "positive").lower()) in ("up", "down"):
        values = variable.read(dim).ravel()
        return bool(values[-1] > values[0]) == (positive == "up")
    if (custom := producers.top_is_last(dataset, dim)) is not None:
        return custom
    column = variable.read(variable.name, variable.time_count - 1)
    if np.array_equal(column[0], column[-1], equal_nan=True):
        return False
    # Fixed levels run into the floor, and so have fewer values the deeper they are.
    counts = (np.nan_to_num(column) != 0).sum(axis=(1, 2))
    if (
        counts.min() > 0
        and counts[0] != counts[-1]
        and len(set(np.sign(np.diff(counts))) - {0}) == 1
    ):
        return bool(counts[-1] > counts[0])
    # GETM counts `level` upward. Fresher water on top confirms that, but proves nothing alone.
    is_salinity = variable_kind(variable.name) == "salinity"
    if axis is not None and attribute(axis, "units") == "level" and is_salinity:
        changes = np.diff(column, axis=0)
        if (changes < 0).sum() > 4 * (changes > 0).sum():
            return True
    raise InputError(
        f"{variable.label}: the file does not say which end of {dim} is the surface: give "
        "--vertical top-first or --vertical top-last"
    )
