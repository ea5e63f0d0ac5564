"""What a variable measures, and in which units."""

import re
from typing import Any

import numpy as np

from auvspde.errors import InputError
from auvspde.formats.ocean import producers
from auvspde.formats.ocean.files import attribute, maps_in
from auvspde.formats.ocean.variable import OceanVariable
from auvspde.types import Floats
from auvspde.units import ZERO_CELSIUS, key_of, usual_spelling
from auvspde.variables import variable_kind

_OTHER_NAMES = {
    "salinity": re.compile("vosaline|sosaline|soce|sss|saltsur|seawaterabsolutesalinity"),
    "temperature": re.compile(
        "votemper|sosstsst|toce|watertemp|tempsur|seawaterconservativetemperature"
    ),
}
_LONG_NAME = re.compile(
    "(?:time|averaged|sea|ocean|water|surface|practical|absolute|potential|conservative)*"
    "(salinity|temperature)"
)


def kind_of(variable: OceanVariable) -> str | None:
    return _kind(variable.name, variable.array)


def _kind(name: str, array: Any) -> str | None:
    known_as = attribute(array, "standard_name")
    for word in (known_as, name):
        for kind, others in _OTHER_NAMES.items():
            if variable_kind(word) == kind or others.fullmatch(key_of(word)):
                return kind
    described = None if known_as else _LONG_NAME.fullmatch(key_of(attribute(array, "long_name")))
    return described[1] if described else None


def choose_variable(dataset: Any, wanted: str) -> str | None:
    """By its name or standard name; `salinity` and `temperature` also find their other names."""
    variables = dataset.variables
    if wanted in variables:
        return wanted
    alike = [
        name
        for name, at in variables.items()
        if wanted.lower() in (name.lower(), attribute(at, "standard_name"))
    ] or [name for name, at in maps_in(dataset).items() if _kind(name, at) == wanted]

    def rank(name: str) -> tuple[bool, int, bool]:
        array = variables[name]
        return not producers.is_no_layer(name, array), array.ndim, bool(variable_kind(name))

    return max(alike, key=rank, default=None)


def true_units(variable: OceanVariable, values: Floats) -> str:
    """The stated units, unless the size of a temperature shows them to be wrong."""
    stated = attribute(variable.array, "units")
    usual, known = usual_spelling(stated), values[np.isfinite(values)]
    if kind_of(variable) == "temperature" and usual in ("K", "degC", "") and len(known):
        is_kelvin = np.median(known) > 150
        if is_kelvin != (usual == "K"):
            found = "K" if is_kelvin else "degC"
            variable.warn(f"has units of {stated!r}, but its values were taken to be in {found}")
            return found
    if kind_of(variable) == "salinity" and len(known) and 0 < known.max() < 0.05:
        variable.warn("is below 0.05 everywhere: if it is in kg/kg, convert it to g/kg first")
    return "K" if usual == "K" else stated


def offset_between(units: str, wanted: str, kind: str | None, label: str) -> float:
    """What to add to a value in `units` to have it in `wanted`. Refuses other conversions."""
    unstated = {"salinity": "psu", "temperature": "degC"}.get(kind or "", "")
    given, needed = (usual_spelling(at) or unstated for at in (units, wanted))
    if key_of(given) == key_of(needed):
        return 0.0
    if {given, needed} == {"K", "degC"}:
        return ZERO_CELSIUS if needed == "K" else -ZERO_CELSIUS
    raise InputError(f"{label} is in units of {units!r}, not {wanted!r}: convert it first")
