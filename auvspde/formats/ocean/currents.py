"""The mean current, along the axes of the grid that is fitted."""

import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy.interpolate import griddata

from auvspde.errors import InputError
from auvspde.formats.ocean.layers import read_layer
from auvspde.formats.ocean.plane import cell_offsets
from auvspde.formats.ocean.variable import Variable, attribute, find_variable, open_dataset
from auvspde.types import Floats

_COMPASS = [
    (f"{way}ward_sea_water_velocity", f"surface_{way}ward_sea_water_velocity", f"{name}_{way}ward")
    for name, way in (("u", "east"), ("v", "north"))
]
_ON_GRID = [
    (f"sea_water_{axis}_velocity", f"{axis}_sea_water_velocity", name, f"{name}o")
    for name, axis in (("u", "x"), ("v", "y"))
]


def read_currents(
    paths: Sequence[Path],
    target: Variable,
    depth: float | None,
    chosen_times: Callable[[Variable], list[int]],
) -> Floats:
    """`[2, ny, nx]` in m/s, on all of `target`'s grid; zero where the files have none."""
    with ExitStack() as stack:
        datasets = {path: stack.enter_context(open_dataset(path)) for path in paths}
        for names in (_COMPASS, _ON_GRID):
            found = [
                [
                    Variable(dataset, name, path)
                    for path, dataset in datasets.items()
                    if (name := find_variable(dataset, component))
                ]
                for component in names
            ]
            if all(found):
                break
        else:
            listed = ", ".join(map(str, paths))
            raise InputError(f"{listed}: no pair of eastward and northward, or u and v, velocities")
        one, other = (
            _on_target(_time_mean(parts, depth, chosen_times), parts[0], target) for parts in found
        )
    positions = target.positions()
    if names is _ON_GRID or positions is None:
        return np.array([one, other])
    # An edge cell takes the direction of its only neighbour.
    along_x, along_y = cell_offsets(*positions)
    axes = _centred(along_x, 1), _centred(along_y, 0)
    return np.array([((one + 1j * other) * axis.conj()).real / abs(axis) for axis in axes])


def _time_mean(
    parts: list[Variable], depth: float | None, chosen_times: Callable[[Variable], list[int]]
) -> Floats:
    total, count = np.zeros((2, *parts[0].array.shape[-2:]))
    for part in parts:
        if part.array.shape[-2:] != total.shape:
            raise InputError(f"{part.label} is on another grid than {parts[0].label}")
        scale = 0.01 if re.match("cm|centimet", attribute(part.array, "units").lower()) else 1.0
        indices: Sequence[int | None] = chosen_times(part) if part.time else [None]
        for index in indices:
            layer = scale * read_layer(part, index, depth)
            total += np.nan_to_num(layer)
            count += np.isfinite(layer)
    if not count.any():
        raise InputError(f"{parts[0].label} has no values in the time range")
    return total / np.maximum(count, 1)


def _on_target(values: Floats, source: Variable, target: Variable) -> Floats:
    shape, here, there = target.array.shape[-2:], source.positions(), target.positions()
    lacking = tuple(np.subtract(shape, values.shape))
    if lacking in ((0, 1), (1, 0)):
        return _centred(values, lacking.index(1))
    if lacking in ((0, -1), (-1, 0)):
        inner: list[slice] = [slice(1, -1) if extra else slice(None) for extra in lacking]
        return _centred(values, lacking.index(-1))[tuple(inner)]
    if here is None or there is None:
        if lacking != (0, 0):
            raise InputError(f"{source.label} is on another grid, with no latitudes to place it by")
        return values
    if lacking == (0, 0) and np.allclose(here, there, rtol=0, atol=1e-6):
        return values
    middle = there[1].flat[there[1].size // 2]
    known, wanted = (
        np.stack([lat, (lon - middle + 180) % 360], axis=-1).reshape(-1, 2)
        for lat, lon in (here, there)
    )
    between = griddata(known, values.ravel(), wanted)
    if np.isnan(between).all():
        raise InputError(f"{source.label} does not cover the grid")
    nearest = griddata(known, values.ravel(), wanted, "nearest")
    return np.where(np.isnan(between), nearest, between).reshape(shape)


def _centred(on_faces: np.ndarray, axis: int) -> np.ndarray:
    """From the faces between cells to the cells, which are one more."""
    padded = np.pad(on_faces, [(int(at == axis),) * 2 for at in range(2)], mode="edge")
    return (np.delete(padded, 0, axis) + np.delete(padded, -1, axis)) / 2
