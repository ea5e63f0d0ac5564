"""A variable at chosen depths, one time at a time."""

from collections.abc import Sequence

import numpy as np

from auvspde.errors import InputError
from auvspde.formats.ocean.formulas import NEAR_METRES, Formula, Terms
from auvspde.formats.ocean.land import Sea
from auvspde.formats.ocean.levels import find_levels
from auvspde.formats.ocean.variable import OceanVariable
from auvspde.types import Floats

_SLACK = 1 + 1e-6


class Layers:
    """`depths` are metres below the surface; None means the top level.

    Depths past the file's deepest level are refused, or left empty if `may_fall_short`.
    """

    def __init__(
        self, variable: OceanVariable, depths: Sequence[float] | None, may_fall_short: bool = False
    ) -> None:
        self._variable, self._depths, self._terms = variable, depths, Terms(variable)
        self.levels = levels = find_levels(variable, self._terms)
        needed = levels.order
        if depths is None:
            needed = needed if levels.is_ragged else needed[:1]
        elif levels.fixed is not None:
            if len(depths) == len(levels.fixed) == 1 and depths[0] <= levels.fixed[0] + NEAR_METRES:
                self._depths = depths = [min(depths[0], levels.fixed[0])]
            if depths[-1] > levels.fixed[-1] * _SLACK and not may_fall_short:
                raise InputError(f"{variable.label} goes no deeper than {levels.fixed[-1]:g} m")
            if depths[0] < levels.fixed[0] - NEAR_METRES:
                variable.warn(
                    f"starts at {levels.fixed[0]:g} m, which was taken for {depths[0]:g} m"
                )
            first = max(int(np.searchsorted(levels.fixed, depths[0], "right")) - 1, 0)
            needed = needed[first : np.searchsorted(levels.fixed * _SLACK, depths[-1]) + 1]
        elif levels.columns is None:
            self._check_without_depths(depths, may_fall_short)
        self._slice = slice(int(needed.min()), int(needed.max()) + 1)
        self._needed = needed
        note = levels.note
        if isinstance(levels.columns, Formula):
            if not levels.columns.reaches(0):
                variable.warn("lacks its upper levels, so its top one is well below the surface")
            if depths is not None and not levels.columns.reaches(-1):
                variable.warn("lacks its lower levels, so water below the last one counts as floor")
        if depths is not None and isinstance(levels.columns, Formula):
            note += f", as {levels.columns.kind} over the floor {self._terms.name('depth')}"
            note += f" and under the surface {self._terms.name('eta') or 'at rest'}"
        variable.take("levels", note)
        self._sea = Sea(variable, self._slice)

    def _check_without_depths(self, depths: Sequence[float], may_fall_short: bool) -> None:
        variable = self._variable
        if variable.level_count > 1:
            raise InputError(
                f"{variable.label}: the file gives no depths for {variable.vertical}, only level "
                "numbers: take the top level, or add the layers' thicknesses or heights to it"
            )
        if len(depths) > 1 and not may_fall_short:
            raise InputError(f"{variable.label} has only one layer, so it cannot give levels")
        if depths[0] > NEAR_METRES:
            variable.warn(f"has one layer of no stated depth, which was taken for {depths[0]:g} m")

    @property
    def note(self) -> str:
        levels, depths = self.levels, self._depths
        if self._variable.vertical is None and levels.fixed is None:
            return "the file's only layer"
        if depths is not None and len(depths) > 1:
            return f"{', '.join(f'{depth:g}' for depth in depths)} m"
        if levels.fixed is not None:
            return f"{max(depths[0] if depths else 0, levels.fixed[0]):g} m"
        kind = "s-level" if isinstance(levels.columns, Formula) else "level"
        return f"the top {kind}" if depths is None else f"{depths[0]:g} m, between {kind}s"

    def read(self, index: int) -> Floats:
        """`[depths, ny, nx]`, NaN where there is no sea."""
        levels, depths = self.levels, self._depths
        values = self._sea.read(index)[self._needed - self._slice.start]
        if depths is None:
            return np.take_along_axis(values, np.isfinite(values).argmax(axis=0)[None], 0)
        if levels.fixed is not None:
            known = levels.fixed[np.isin(levels.order, self._needed)]
            layers = np.array([_between_levels(values, known, depth) for depth in depths])
            if self._terms.has_sure_floor:
                # Some products carry their deepest values on into the floor.
                floor = np.maximum(self._terms.get("depth", index), levels.fixed[0])
                layers[
                    np.array(depths)[:, None, None] > np.broadcast_to(floor * _SLACK, layers.shape)
                ] = np.nan
            return layers
        if levels.columns is None:
            return np.concatenate([values, np.full((len(depths) - 1, *values.shape[1:]), np.nan)])
        heights, bottom = levels.columns(index)
        return _within_columns(values, heights[self._needed], bottom, depths)


def _between_levels(values: Floats, known: Floats, depth: float) -> Floats:
    if depth > known[-1] * _SLACK:
        return np.full(values.shape[1:], np.nan)
    position = float(np.interp(depth, known, np.arange(len(known))))
    above = int(position + 1e-6)
    share = position - above
    return (
        values[above]
        if share < 1e-6
        else values[above] + share * (values[above + 1] - values[above])
    )


def _within_columns(
    values: Floats, known: Floats, floor: Floats | None, depths: Sequence[float]
) -> Floats:
    """Linear between a column's wet levels, and constant from them to the surface and the floor."""
    known = np.where(np.isfinite(values + known), known, np.inf)
    order = np.argsort(known, axis=0)
    values, known = (np.take_along_axis(at, order, 0) for at in (values, known))
    last = np.isfinite(known).sum(axis=0, keepdims=True) - 1
    if floor is None:
        floor = np.take_along_axis(known, last, 0)
    layers = []
    for depth in depths:
        below = (known < depth).sum(axis=0, keepdims=True)
        (upper, lower), (top, bottom) = (
            [np.take_along_axis(at, np.clip(level, 0, last), 0) for level in (below - 1, below)]
            for at in (values, known)
        )
        with np.errstate(all="ignore"):
            share = np.where(bottom > top, (depth - top) / (bottom - top), 0)
        is_wet = (last >= 0) & (depth <= floor * _SLACK)
        layers.append(np.where(is_wet, upper + share * (lower - upper), np.nan))
    return np.concatenate(layers)
