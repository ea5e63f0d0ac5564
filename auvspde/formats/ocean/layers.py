"""One horizontal layer out of z-levels or ROMS s-levels, one time at a time."""

from typing import Any

import numpy as np

from auvspde.errors import InputError
from auvspde.formats.ocean.variable import Variable, attribute, metres_per_unit
from auvspde.types import Floats


def read_layer(variable: Variable, index: int | None, depth: float | None) -> Floats:
    """`[ny, nx]` at one time: the top level, or `depth` metres down. NaN where there is no sea."""
    array = variable.array if index is None else variable.array[index]
    if variable.vertical is None:
        return _values(array)
    if _follows_terrain(variable):
        if depth is None:
            levels = variable.dataset[variable.vertical].values
            return _values(array[int(levels.argmax())])
        return _interpolate_columns(_values(array), *_terrain_depths(variable, index), depth)
    levels = level_depths(variable)
    order = np.argsort(levels)
    if depth is None or depth <= levels.min():
        return _values(array[int(order[0])])
    if depth > levels.max() * (1 + 1e-6):
        raise InputError(f"{variable.label} goes no deeper than {levels.max():g} m")
    position = float(np.interp(depth, levels[order], np.arange(len(levels))))
    above, share = int(position + 1e-6), position - int(position + 1e-6)
    upper = _values(array[int(order[above])])
    return (
        upper if share < 1e-6 else upper + share * (_values(array[int(order[above + 1])]) - upper)
    )


def describe_layer(variable: Variable, depth: float | None) -> str:
    if variable.vertical is None:
        return "the file's only layer"
    if _follows_terrain(variable):
        return "the top s-level" if depth is None else f"{depth:g} m, between s-levels"
    return f"{max(depth or 0, level_depths(variable).min()):g} m"


def level_depths(variable: Variable) -> Floats:
    levels = variable.dataset[variable.vertical]
    if variable.vertical not in variable.dataset.coords and levels.size > 1:
        raise InputError(f"{variable.label}: the file gives no depths for {variable.vertical}")
    return abs(levels.values.astype(float)) * (metres_per_unit(levels) or 1.0)


def _follows_terrain(variable: Variable) -> bool:
    standard_name = attribute(variable.dataset[variable.vertical], "standard_name")
    return variable.vertical in ("s_rho", "s_w") or standard_name.startswith("ocean_s")


def _values(array: Any) -> Floats:
    values = np.array(array.values, float)
    # A fill value that the file does not declare.
    return np.where(abs(values) < 1e19, values, np.nan)


def _terrain_depths(variable: Variable, index: int | None) -> tuple[Floats, Floats]:
    """Each level's depth below the moving surface, and the sea floor's."""
    dataset, levels = variable.dataset, variable.dataset[variable.vertical]
    words = attribute(levels, "formula_terms").replace(":", " ").split()
    names = {"C": "Cs_w" if variable.vertical == "s_w" else "Cs_r", "depth": "h", "depth_c": "hc"}
    names = {**names, "eta": "zeta", **dict(zip(words[::2], words[1::2], strict=False))}
    if missing := [names[term] for term in ("C", "depth", "depth_c") if names[term] not in dataset]:
        raise InputError(f"{variable.label}: a depth on s-levels needs {', '.join(missing)}")
    shape = variable.array.shape[-2:]
    floor, surface = _regrid(dataset[names["depth"]], variable, shape), np.zeros(shape)
    if names["eta"] in dataset and index is not None:
        surface = _regrid(dataset[names["eta"]].isel({variable.time: index}), variable, shape)
    s, stretch = (at.values[:, None, None] for at in (levels, dataset[names["C"]]))
    critical = float(dataset[names["depth_c"]])
    is_first_form = attribute(levels, "standard_name").endswith("g1")
    if is_first_form or int(dataset.get("Vtransform", 2)) == 1:
        share = (critical * s + (floor - critical) * stretch) / floor
    else:
        share = (critical * s + floor * stretch) / (critical + floor)
    return -share * (floor + surface), floor + surface


def _regrid(array: Any, variable: Variable, shape: tuple[int, ...]) -> Floats:
    """A map of the cell centres, moved to the faces if that is where `variable` is."""
    if {variable.y, variable.x} == set(array.dims):
        array = array.transpose(variable.y, variable.x)
    values = _values(array)
    if values.shape[0] > shape[0]:
        values = (values[1:] + values[:-1]) / 2
    return (values[:, 1:] + values[:, :-1]) / 2 if values.shape[1] > shape[1] else values


def _interpolate_columns(values: Floats, depths: Floats, floor: Floats, depth: float) -> Floats:
    order = np.argsort(depths, axis=0)
    values, depths = (np.take_along_axis(at, order, 0) for at in (values, depths))
    below = np.clip((depths < depth).sum(axis=0, keepdims=True), 1, len(depths) - 1)
    (upper, lower), (top, bottom) = (
        [np.take_along_axis(at, level, 0)[0] for level in (below - 1, below)]
        for at in (values, depths)
    )
    share = np.clip((depth - top) / (bottom - top), 0, 1)
    return np.where(depth <= floor, upper + share * (lower - upper), np.nan)
