"""The forms in which a place may be given."""

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from auvspde.emulator.site import Site
from auvspde.errors import Refused
from auvspde.posterior.observations import Key, Row
from auvspde.types import Floats

_POSITION = ("cell", "x", "y", "lat", "lon")
# Unix times are rounded to about 1e-7 s, which must not put a step's start before it.
TIME_SLACK_SECONDS = 1e-6

Sample: TypeAlias = tuple[int, int, int, float | None, float]
"""`(ix, iy, step, depth, value)`."""


class Place(NamedTuple):
    """A cell at a step. With levels, give `(ix, iy, step, depth)` instead."""

    ix: int
    iy: int
    step: int


PlaceLike: TypeAlias = Sequence[Any] | Mapping[str, Any] | np.ndarray
"""`(ix, iy, step)`, `(ix, iy, step, depth)`, or a map with the keys that the protocol has."""


def resolve(place: PlaceLike, site: Site, start: float | None) -> tuple[Place, float | None]:
    """The water cell and step, and the depth if there is one. `start` is the time of step 0."""
    if not isinstance(place, Mapping):
        if len(place) not in (3, 4):
            raise Refused("invalid", "a place is (ix, iy, step) or (ix, iy, step, depth)")
        ix, iy, step, depth, *_ = [*list(place), None]
        return Place(*site.locate(cell=(ix, iy)), int(step)), depth
    if unknown := place.keys() - {*_POSITION, "step", "time", "depth"}:
        raise Refused("invalid", f"a place has no {min(unknown)!r}")
    step, time = place.get("step"), place.get("time")
    if (step is None) == (time is None):
        raise Refused("invalid", "give one of step and time")
    if time is not None:
        if start is None:
            raise Refused("no_clock", "the time of step 0 is not known: give steps")
        step = math.floor((time - start + TIME_SLACK_SECONDS) / site.step_seconds)
    cell = site.locate(**{name: place.get(name) for name in _POSITION})
    return Place(*cell, int(step or 0)), place.get("depth")


def locate(site: Site, cell: Sequence[int], step: int, depth: float | None) -> Row:
    """The row of H that reads a sample in the water cell `(ix, iy)`."""
    ix, iy = cell
    weights = site.depth_weights(ix, iy, depth)
    return Row(step, int(site.water_index[iy, ix]), tuple(weights.tolist()))


def gather(site: Site, samples: Iterable[Sample]) -> dict[Key, tuple[Any, Floats, int]]:
    """Each observation's exact average, its average weights and its count, in order of arrival."""
    found: dict[Key, tuple[list[float], list[tuple[float, ...]]]] = {}
    for ix, iy, step, depth, value in samples:
        row = locate(site, (ix, iy), step, depth)
        values, weights = found.setdefault(row.key, ([], []))
        values.append(value)
        weights.append(row.weights)
    return {
        key: (_exact_sum(values) / len(values), np.sum(weights, 0) / len(values), len(values))
        for key, (values, weights) in found.items()
    }


def _exact_sum(values: list[float]) -> Fraction:
    """To twice the digits of a float, so that a wild value can be taken out without a trace."""
    rounded = math.fsum(values)
    return Fraction(rounded) + Fraction(math.fsum([*values, -rounded]))
