"""Which of a variable's numbers are not sea water: masks, stated ranges, and marks for gaps."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from auvspde.errors import InputError
from auvspde.formats.ocean import producers
from auvspde.formats.ocean.files import attribute, numeric_attribute
from auvspde.formats.ocean.quantity import kind_of
from auvspde.formats.ocean.variable import OceanVariable
from auvspde.types import Bools, Floats
from auvspde.variables import FILLS, SEAWATER_FILLS

# Beside the usual fill values, these mark land in some models.
_MARKS = {"salinity": {-1.0}, "temperature": {-9.0, -9.9, -9.99}}
# Wide enough for brine, for kelvin and for a model's overshoots.
_POSSIBLE = {"salinity": (-5.0, 400.0), "temperature": (-20.0, 400.0)}
_SEA, _LAND = re.compile("water|sea|ocean|wet", re.I), re.compile("land|dry|ice", re.I)
_DIGIT, _SIDE = "(?P<digit>[0-9])", "(?P<side>water|sea|ocean|wet|land|dry)"


@dataclass(frozen=True)
class _Mask:
    """The sea is where `name` has one of `values`, or if `is_inverted`, where it has none."""

    name: str
    values: tuple[float, ...]
    is_inverted: bool

    def sea(self, numbers: Floats) -> Bools:
        # Packed masks miss whole numbers slightly, and averaged ones hold fractions.
        return np.isin(np.round(np.nan_to_num(numbers)), self.values) != self.is_inverted

    def __str__(self) -> str:
        listed = " or ".join(f"{value:g}" for value in self.values)
        return f"{self.name} is {listed}" if self.is_inverted else f"{self.name} is not {listed}"


class Sea:
    """Reads some `levels` of a variable, with NaN for all that is not sea water."""

    def __init__(self, variable: OceanVariable, levels: slice) -> None:
        self._variable, self._levels = variable, levels
        self._indices = sorted({0, variable.time_count // 2, variable.time_count - 1})
        kind = kind_of(variable) or ""
        self._range = _POSSIBLE.get(kind, (-np.inf, np.inf))
        marks = SEAWATER_FILLS | _MARKS[kind] if kind in _MARKS else FILLS
        self._marks = np.unique(np.array(list(marks), "f4"))
        sample = np.array([self._numbers(index) for index in self._indices])
        if stated := _stated_range(variable, sample):
            self._range = max(stated[0], self._range[0]), min(stated[1], self._range[1])
        sample[self._is_outside(sample)] = np.nan

        masks = (self._confirmed(name, sample) for name in _mask_names(variable))
        self._masks = list(filter(None, masks))
        self._fixed: dict[str, Bools] = {}
        self._zeros = self._zeros_for_land(sample)
        rules = [*map(str, self._masks), *["values stay at 0"] * bool(self._zeros.any())]
        variable.take("land", "where " + ", or ".join([*rules, "values are missing"]))

    def read(self, index: int) -> Floats:
        values = self._numbers(index)
        values[self._is_outside(values) | (self._zeros & (values == 0)) | ~self._wet(index)] = (
            np.nan
        )
        return values

    def _numbers(self, index: int) -> Floats:
        values = self._variable.read(self._variable.name, index, self._levels)
        is_mark = np.isin(values.astype("f4"), self._marks)
        return np.where(is_mark | _is_unwritten(self._variable.array, values), np.nan, values)

    def _is_outside(self, values: Floats) -> Bools:
        return (values < self._range[0]) | (values > self._range[1])

    def _wet(self, index: int) -> Bools:
        variable, wet = self._variable, np.ones((1, 1, 1), bool)
        for mask in self._masks:
            if (sea := self._fixed.get(mask.name)) is None:
                sea = mask.sea(variable.read(mask.name, index, self._levels))
                if not variable.spans(mask.name, variable.time):
                    self._fixed[mask.name] = sea
            wet = wet & sea
        return wet

    def _confirmed(self, name: str, sample: Floats) -> _Mask | None:
        """The mask, the right way round: land is the side whose values are missing or still."""
        variable = self._variable
        named, _, chosen = (variable.selection.mask or "").partition("=")
        if chosen and named == name:
            if not re.fullmatch(r"-?\d{1,9}", chosen):
                raise InputError(
                    "--mask takes NAME, NAME=VALUE_AT_SEA with a whole number, or none"
                )
            return _Mask(name, (float(chosen),), False)
        mask, is_sure = _as_labelled(name, variable.dataset.variables[name])
        sea = np.array([mask.sea(variable.read(name, at, self._levels)) for at in self._indices])
        known = np.isfinite(sample)
        signs: list[Any] = [known]
        # Still water is no reason to doubt a label.
        if variable.point == "t" or not is_sure:
            signs.append(known & (sample != 0))
        if variable.point == "t" and not is_sure and known.any():
            values, counts = np.unique(sample[known], return_counts=True)
            signs.append(np.broadcast_to(np.ptp(sample, axis=0) > 0, sample.shape))
            signs.append(known & (sample != values[counts.argmax()]))
        ratio = 0.1 if is_sure else 0.5
        for alive in signs:
            alive = alive.any(axis=1, keepdims=True) if sea.shape[1] == 1 else alive
            at_sea, on_land = (alive[side].mean() if side.any() else 0.0 for side in (sea, ~sea))
            if on_land < ratio * at_sea:
                return mask
            # A mask that is sure, and is land throughout, may just be a region on land.
            if at_sea < ratio * on_land and (sea.any() or not is_sure):
                if is_sure or not sea.any():
                    variable.warn(
                        f"has its values where {name} says land, so that was turned round"
                    )
                return _Mask(name, mask.values, not mask.is_inverted)
        if is_sure or not np.nan_to_num(sample).any():
            return mask
        if not mask.is_inverted:
            variable.warn(
                f"has values on both sides of {name}, so land was taken to be where {mask}, as its "
                f"name says: check that with inspect --plot, or give --mask {name}=VALUE_AT_SEA"
            )
            return mask
        # The data's mask is settled, and a current is used only where the data has water.
        if named and variable.point != "t":
            return None
        raise InputError(
            f"{variable.label} has values on both sides of {name}, which does not say which side "
            f"is the sea: give --mask {name}=1 or --mask {name}=0 for its value at sea, or "
            "--mask none, and check the coast with inspect --plot"
        )

    def _zeros_for_land(self, sample: Floats) -> Bools:
        """Some models write 0 on land and under the floor, and no mask."""
        variable, zeros = self._variable, (sample == 0).all(axis=0)
        if (
            not kind_of(variable)
            or variable.selection.mask == "none"
            or not np.nan_to_num(sample).any()
        ):
            return np.zeros_like(zeros)
        if self._masks:
            # A river that the mask calls water is fresh to the floor.
            is_top = self._levels.start == 0 or variable.level_count == self._levels.stop
            zeros &= self._wet(0)
            rivers = zeros.all(axis=0) & is_top
            zeros &= ~rivers
            if rivers.any() and not ((abs(sample) < 1) & (sample != 0)).any():
                variable.warn(
                    f"stays at exactly 0 in {rivers.sum():,} cells, which were kept because the "
                    "mask calls them water: if they are land, give another with --mask"
                )
        if zeros.any():
            variable.warn(
                f"stays at exactly 0 in {zeros.any(axis=0).sum():,} cells, which were taken for "
                "land or sea floor: give --mask none if they are water"
            )
        return zeros


def _mask_names(variable: OceanVariable) -> list[str]:
    variables, chosen = variable.dataset.variables, variable.selection.mask
    on_grid = [
        at for at in variables if variable.spans(at, variable.y, variable.x) and at != variable.name
    ]
    if chosen and variable.point == "t":
        name = chosen.partition("=")[0]
        if chosen != "none" and name not in on_grid:
            raise InputError(f"{variable.label} has no mask {name!r} on its grid")
        return [] if chosen == "none" else [name]

    def is_mask(name: str) -> bool:
        words = " ".join(_meanings(variables[name]).values())
        return bool(
            producers.SEA_MASK.fullmatch(name)
            or attribute(variables[name], "standard_name")
            in ("sea_binary_mask", "land_binary_mask")
            or ("mask" in name.lower() and "land" in words.lower() and _SEA.search(words))
        )

    masks = list(filter(is_mask, on_grid))
    for point in (variable.point, "t"):
        if own := [name for name in masks if producers.point_of(name) == point]:
            return own
    # A velocity that is itself fitted has the mask that is named like its dimension.
    return [name for name in masks if producers.point_of(name) == producers.point_of(variable.x)]


def _meanings(array: Any) -> dict[float, str]:
    """What the attributes call each value: CF's flags, ROMS's options, or "0 = land"."""
    values, words = (
        numeric_attribute(array, "flag_values"),
        attribute(array, "flag_meanings").split(),
    )
    if len(values) == len(words) > 0:
        return dict(zip(values.tolist(), words, strict=True))
    options = {key: re.fullmatch(r"option_?\(?(\d)\)?_?", key) for key in array.attrs}
    if any(options.values()):
        return {float(found[1]): attribute(array, key) for key, found in options.items() if found}
    text = " ".join(attribute(array, key)[:200] for key in array.attrs).lower()
    for pattern in (rf"\b{_DIGIT} ?[-=:] ?{_SIDE}", rf"{_SIDE} ?[=:] ?{_DIGIT}\b"):
        meanings = {float(at["digit"]): at["side"] for at in re.finditer(pattern, text)}
        if len(set(meanings.values())) > 1:
            return meanings
    return {}


def _as_labelled(name: str, array: Any) -> tuple[_Mask, bool]:
    """The mask as its attributes or its name have it, and whether those leave no doubt."""
    meanings = _meanings(array).items()
    if seas := tuple(at for at, word in meanings if _SEA.search(word) and not _LAND.search(word)):
        return _Mask(name, seas, False), True
    if producers.ONE_AT_SEA.fullmatch(name):
        return _Mask(name, (0.0,), True), True
    known_as = attribute(array, "standard_name")
    # CROCO calls its mask a `land_binary_mask` too, with 1 at sea.
    if producers.ONE_ON_LAND.fullmatch(name) or known_as == "land_binary_mask":
        return _Mask(name, (0.0,), False), False
    return _Mask(name, (0.0,), True), known_as == "sea_binary_mask"


def _packing(array: Any) -> tuple[float, float]:
    scale, offset = array.encoding.get("scale_factor", 1), array.encoding.get("add_offset", 0)
    return float(np.ravel(scale)[0]), float(np.ravel(offset)[0])


def _is_unwritten(array: Any, values: Floats) -> Bools:
    """NetCDF's own fill for short integers, which unpacking turns into a likely value."""
    if array.encoding.get("dtype") != np.int16 or {"_FillValue", "missing_value"} & set(
        array.encoding
    ):
        return np.zeros(values.shape, bool)
    scale, offset = _packing(array)
    return abs(values - (offset - 32767 * scale)) < abs(scale) / 2


def _stated_range(variable: OceanVariable, sample: Floats) -> tuple[float, float] | None:
    """`valid_range`, or `valid_min` and `valid_max`, unless the data shows them to be wrong."""
    array, limits = variable.array, [-np.inf, np.inf]
    scale, offset = _packing(array)
    for name, ends in (("valid_min", [0]), ("valid_max", [1]), ("valid_range", [0, 1])):
        stated = numeric_attribute(array, name)
        if len(stated) == len(ends) and np.isfinite(stated).all():
            # Whole numbers are in packed units, as CF asks; many files give the unpacked ones.
            if np.asarray(array.attrs[name]).dtype.kind in "iu":
                stated = stated * scale + offset
            for end, limit in zip(ends, stated, strict=True):
                limits[end] = limit + (2 * end - 1) * 1e-6 * abs(limit)
    if np.isinf(limits).all():
        return None
    known = sample[np.isfinite(sample)]
    outside = known[(known < limits[0]) | (known > limits[1])]
    inside = len(known) - len(outside)
    # One value that is repeated is a mark for land, however much land there is.
    varied = len(outside) - np.unique(outside, return_counts=True)[1].max(initial=0)
    text = f"its stated valid range, {limits[0]:.5g} to {limits[1]:.5g}"
    if varied > inside or (
        len(outside) and not (known != 0)[(known >= limits[0]) & (known <= limits[1])].any()
    ):
        variable.warn(f"is mostly outside {text}, so that range was ignored")
        return None
    if varied:
        variable.warn(f"has values outside {text}, which were left out")
    return limits[0], limits[1]
