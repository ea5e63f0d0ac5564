"""Which two variables are the current, and what they point along."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from auvspde.errors import InputError
from auvspde.formats.ocean import producers
from auvspde.formats.ocean.files import attribute, maps_in
from auvspde.formats.ocean.selection import Account, Axes, Selection
from auvspde.formats.ocean.variable import Variable, is_vertical
from auvspde.units import metres_per_second

_COMPASS = r"(surface_)?{}ward_sea_water_velocity(_at_\w+)?"
_GRID = r"(surface_)?(sea_water_{0}|{0}_sea_water|sea_water_{0}_?ward)_velocity(_at_\w+)?"
_STANDARD: dict[Axes, list[str]] = {
    "compass": [_COMPASS.format(way) for way in ("east", "north")],
    "grid": [_GRID.format(axis) for axis in "xy"],
}


def find_velocities(
    datasets: Mapping[Path, Any], selection: Selection, account: Account
) -> tuple[list[Variable], list[Variable]]:
    """Each component, in every file that has it."""
    maps = {name: at for dataset in datasets.values() for name, at in maps_in(dataset).items()}
    named = selection.current_names
    pairs = [at for at in ([tuple(named)] if named else _pairs(maps)) if set(at) <= set(maps)]
    if not pairs:
        wanted = " and ".join(named) if named else "pair of eastward and northward, or u and v,"
        raise InputError(
            f"{', '.join(map(str, datasets))}: no {wanted} velocities; name two of "
            f"{', '.join(list(maps)[:30])} with --current-names"
        )
    layered = {dim for at in datasets.values() for dim in at.dims if is_vertical(at, dim)}
    pairs.sort(key=lambda pair: not layered & set(maps[pair[0]].dims))
    pairs.sort(key=lambda pair: producers.is_no_layer(pair[0], maps[pair[0]]))
    one, other = (
        [
            Variable(dataset, name, path, selection, account, point)
            for path, dataset in datasets.items()
            if name in dataset.variables
        ]
        for name, point in zip(pairs[0], "uv", strict=True)
    )
    return one, other


def _pairs(maps: Mapping[str, Any]) -> Iterator[tuple[str, ...]]:
    """The likeliest first."""
    lower = {name.lower(): name for name in maps}
    customary = producers.COMPASS_CURRENTS, producers.PLAIN_CURRENTS + producers.GRID_CURRENTS
    for patterns, names in zip(_STANDARD.values(), customary, strict=True):
        found = [
            [
                name
                for name, at in maps.items()
                if re.fullmatch(pattern, attribute(at, "standard_name"))
            ]
            for pattern in patterns
        ]
        yield from zip(
            *(sorted(at, key=lambda name: -maps[name].ndim) for at in found), strict=False
        )
        for pair in names:
            yield tuple(name if name in maps else lower.get(name.lower(), name) for name in pair)


def stated_axes(one: Variable, other: Variable) -> Axes | None:
    """None if the user does not say, and the file does not either, or contradicts itself."""
    if one.selection.current_axes:
        return one.selection.current_axes
    # Components on different faces of a cell lie along the grid, whatever they are called.
    if (one.y, one.x) != (other.y, other.x):
        return None if _labelled_axes(one, other) == "compass" else "grid"
    return _labelled_axes(one, other)


def _labelled_axes(one: Variable, other: Variable) -> Axes | None:
    for axes, (pattern, _) in _STANDARD.items():
        if re.fullmatch(pattern, attribute(one.array, "standard_name")):
            return axes
    pair, words = (one.name, other.name), attribute(one.array, "long_name").lower()
    if pair in producers.COMPASS_CURRENTS or "eastward" in words:
        return "compass"
    is_along = pair in producers.GRID_CURRENTS or re.search(r"momentum|\b(i|xi).(axis|dir)", words)
    return "grid" if is_along else None


def speed_scale(variable: Variable) -> float:
    """What brings its values to m/s, which they are taken to be in if it has no units."""
    units = attribute(variable.array, "units").lower()
    if scale := metres_per_second(units or "m/s"):
        return scale
    raise InputError(f"{variable.label} has units of {units!r}, which are no speed such as m/s")
