"""Depths of terrain-following levels, by the formulas of CF's appendix D.

cf-xarray 0.11 is not used for this. It gets two of them wrong (the stretching of
`ocean_s_coordinate`, and the surface's share in `ocean_s_coordinate_g1`), and it refuses terms that
have no standard name, as in ROMS output.
"""

import re
from functools import cached_property

import numpy as np

from auvspde.errors import InputError
from auvspde.formats.ocean import producers
from auvspde.formats.ocean.files import attribute, long_dims, metres_per_unit, numeric_attribute
from auvspde.formats.ocean.variable import OceanVariable
from auvspde.types import Floats

SIGMA, SIGMA_Z = "ocean_sigma_coordinate", "ocean_sigma_z_coordinate"
DOUBLE_SIGMA, SONG = "ocean_double_sigma_coordinate", "ocean_s_coordinate"
FORMS: dict[float, str] = {1: "ocean_s_coordinate_g1", 2: "ocean_s_coordinate_g2"}
# Water further than this from the nearest level may well be other water.
NEAR_METRES = 2.0
_KINDS = (*FORMS.values(), SONG, SIGMA, SIGMA_Z, DOUBLE_SIGMA)


class Terms:
    """A formula's terms: under the names in `formula_terms`, or else under customary ones."""

    def __init__(self, variable: OceanVariable) -> None:
        self.variable, variables = variable, variable.dataset.variables
        axes = {name: at for name, at in variables.items() if at.dims == (variable.vertical,)}
        self._usual: dict[str, tuple[str, ...]] = dict(
            producers.W_TERMS if variable.vertical == "s_w" else producers.TERMS
        )
        self.stated_kind: str | None = None
        self._stated: dict[str, str] = {}
        # The axis's own word counts most, so it comes last.
        for name in sorted(
            axes, key=lambda name: ("formula_terms" in axes[name].attrs, name == variable.vertical)
        ):
            known_as = attribute(axes[name], "standard_name")
            kind = next(filter(known_as.startswith, _KINDS), None)
            pairs = re.findall(r"(\w+)\s*:\s*([^\s,]+)", attribute(axes[name], "formula_terms"))
            if kind or pairs:
                stated = {term.lower(): holder for term, holder in pairs}
                self._stated = {"s": stated.get("sigma", name)} | stated
                self._usual["s"] = (name, *self._usual["s"])
                self.stated_kind = kind or self.stated_kind
        self._names: dict[str, str | None] = {}
        self._constants: dict[str, Floats] = {}

    def name(self, term: str) -> str | None:
        """The variable or global attribute that holds `term`."""
        if term not in self._names:
            dataset = self.variable.dataset
            names = [self._stated.get(term, term), *self._usual.get(term, ())]
            if pattern := producers.STANDARD_TERMS.get(term):
                variables = dataset.variables.items()
                names += [
                    key
                    for key, at in variables
                    if re.match(pattern, attribute(at, "standard_name"))
                ]
            self._names[term] = next((name for name in names if self._fits(term, name)), None)
        return self._names[term]

    def get(self, term: str, index: int = 0) -> Floats:
        """`[levels, ny, nx]`, with length 1 along what it lacks; lengths are in metres."""
        variable, name = self.variable, self.name(term)
        if name is None:
            lacking = self._stated.get(term) or self._usual.get(term, [term])[0]
            raise InputError(
                f"{variable.label}: a depth on these levels needs {lacking}, which the file "
                "lacks: give a file that has it with --grid, or take the top level"
            )
        if term in self._constants:
            return self._constants[term]
        if (array := variable.dataset.variables.get(name)) is None:
            return numeric_attribute(variable.dataset, name)[:, None, None]
        values = variable.read(name, index) * (metres_per_unit(array) or 1.0)
        # Some give the floor as a height.
        if term == "depth" and (attribute(array, "positive") == "up" or not (values > 0).any()):
            values = values if (values > 0).sum() > (values < 0).sum() else -values
        if variable.time not in array.dims:
            self._constants[term] = values
        return values

    def surface(self, index: int) -> Floats:
        """The sea's height, which is 0 where the file does not give it."""
        return np.nan_to_num(self.get("eta", index)) if self.name("eta") else np.zeros((1, 1, 1))

    @cached_property
    def has_sure_floor(self) -> bool:
        """Without a formula to name it, a map called `h` could be the depth of anything."""
        if (name := self.name("depth")) is None:
            return False
        array = self.variable.dataset.variables[name]
        words = f"{name} {attribute(array, 'standard_name')} {attribute(array, 'long_name')}"
        return bool(re.search("floor|bathy|deptho", words, re.IGNORECASE))

    def _fits(self, term: str, name: str) -> bool:
        variable = self.variable
        if (array := variable.dataset.variables.get(name)) is None:
            size = len(numeric_attribute(variable.dataset, name))
            is_profile = term in ("s", "c")
            return term not in ("eta", "depth") and size == (
                variable.level_count if is_profile else 1
            )
        if not variable.can_read(name):
            return False
        dims = [dim for dim in long_dims(array) if dim != variable.time]
        if term in ("eta", "depth"):
            is_flat = not dims and name == self._stated.get(term)
            return is_flat or (len(dims) == 2 and variable.vertical not in dims)
        if term in ("s", "c"):
            sizes = [array.sizes[dim] for dim in dims] or [1]
            return sizes == [variable.level_count] and bool(
                (abs(variable.read(name)) <= 1.001).all()
            )
        return True


class Formula:
    """`s` runs from −1 at the floor to 0 at the surface."""

    def __init__(self, terms: Terms, s: Floats | None) -> None:
        self._terms, self._variable, self._s = terms, terms.variable, s

    @cached_property
    def kind(self) -> str:
        terms, variable = self._terms, self._variable
        if (chosen := variable.selection.vertical or "").startswith("vtransform"):
            return FORMS[int(chosen[-1])]
        number = terms.get("Vtransform").flat[0] if terms.name("Vtransform") else None
        own = FORMS.get(number or producers.roms_transform(variable.dataset) or 0)
        if own and terms.stated_kind in (None, SONG, *FORMS.values()):
            if terms.stated_kind and (terms.stated_kind == FORMS[2]) != (own == FORMS[2]):
                variable.warn(f"is labelled {terms.stated_kind}, but its Vtransform was followed")
            return own
        if terms.stated_kind:
            return terms.stated_kind
        if variable.vertical not in ("s_rho", "s_w"):
            return SONG if terms.name("depth_c") else SIGMA
        terms.get("c")
        # The first transform does not allow a critical depth below the shallowest floor.
        if (terms.get("depth_c") > terms.get("depth") * 1.001).any():
            return FORMS[2]
        raise InputError(
            f"{variable.label}: the file does not say which of ROMS's two transforms its s-levels "
            "follow: give --vertical vtransform-1 or --vertical vtransform-2"
        )

    def __call__(self, index: int) -> tuple[Floats, Floats]:
        """The depths of the levels and of the floor, below the moving surface."""
        kind, floor = self.kind, self._terms.get("depth", index)
        eta = self._terms.surface(index)
        with np.errstate(all="ignore"):
            depths = eta - self._heights(kind, floor, eta, index)
        if self.reaches(-1):
            return depths, floor + eta
        return depths, np.minimum(floor + eta, depths.max(axis=0, keepdims=True) + NEAR_METRES)

    def reaches(self, end: int) -> bool:
        """Whether the levels go to the surface (0) or the floor (−1), or some were cut out."""
        if self._s is None:
            return True
        gaps = np.sort(abs(self._s - end))
        return gaps[0] <= (1.5 * (gaps[1] - gaps[0]) if len(gaps) > 1 else 0.1)

    def _heights(self, kind: str, floor: Floats, eta: Floats, index: int) -> Floats:
        def get(term: str) -> Floats:
            return self._terms.get(term, index)

        if kind == SIGMA_Z:
            sigma, fixed = -abs(get("sigma")), -abs(get("zlev"))
            is_sigma = np.isfinite(sigma)
            # Before CF 1.9 both were given at every level, and a count said which applies.
            if (is_sigma & np.isfinite(fixed)).any():
                is_sigma = np.arange(len(sigma))[:, None, None] < get("nsigma")
            return np.where(
                is_sigma, eta + sigma * (np.minimum(get("depth_c"), floor) + eta), fixed
            )
        if kind == DOUBLE_SIGMA:
            # CF calls the result a height, but its formula ends at +depth on the floor.
            sigma, z1, z2 = abs(get("sigma")), abs(get("z1")), abs(get("z2"))
            slope = np.nan_to_num(2 * get("a") / (z1 - z2))
            join = (z1 + z2) / 2 + (z1 - z2) / 2 * np.tanh(slope * (floor - get("href")))
            if not abs((sigma <= 1).sum() - get("k_c").flat[0]) <= 1:
                raise InputError(f"{self._variable.label}: its double sigma does not pass 1 at k_c")
            return -np.where(sigma <= 1, sigma * join, join + (sigma - 1) * (floor - join))
        s = get("s") if self._s is None else self._s[:, None, None]
        if kind == SIGMA:
            return eta + s * (floor + eta)
        critical = get("depth_c")
        if kind == SONG:
            is_given = self._terms.name("a") and self._terms.name("b")
            stretch = _song_stretching(s, get("a"), get("b")) if is_given else get("c")
            return eta * (1 + s) + critical * s + (floor - critical) * stretch
        if kind == FORMS[1]:
            at_rest = critical * s + (floor - critical) * get("c")
            return at_rest + eta * (1 + at_rest / floor)
        return eta + (eta + floor) * (critical * s + floor * get("c")) / (critical + floor)


def _song_stretching(s: Floats, a: Floats, b: Floats) -> Floats:
    a = np.maximum(a, 1e-6)
    return (1 - b) * np.sinh(a * s) / np.sinh(a) + b * (
        np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5
    )
