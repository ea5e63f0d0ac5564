"""Units as files spell them, and their sizes. Each reader decides what a missing unit means."""

import re
from collections.abc import Mapping
from unicodedata import normalize

ZERO_CELSIUS = 273.15
ATMOSPHERE_DECIBARS = 10.1325
# 10⁴ Pa / (1025 kg/m³ · 9.81 m/s²). That is upper-ocean water, where the vehicles are; the deep
# sea is denser, and brackish water differs by up to 2.5%.
METRES_PER_DECIBAR = 0.9945

# Each table gives the size of a unit in the one that it is named for.
METRES: dict[str, float] = {
    **dict.fromkeys(("m", "meter", "metre"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometre"), 1000.0),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 0.01),
    "mm": 0.001,
    **dict.fromkeys(("ft", "feet", "foot"), 0.3048),
}
SECONDS: dict[str, float] = {
    **dict.fromkeys(("ns", "nanosecond"), 1e-9),
    **dict.fromkeys(("us", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1),
    **dict.fromkeys(("min", "minute"), 60),
    **dict.fromkeys(("h", "hr", "hour"), 3600),
    **dict.fromkeys(("d", "day"), 86_400),
}
DECIBARS: dict[str, float] = {
    **dict.fromkeys(("dbar", "db", "decibar"), 1),
    "bar": 10,
    "psi": 0.689476,
    **dict.fromkeys(("hpa", "mbar", "millibar"), 0.01),
    "kpa": 0.1,
    **dict.fromkeys(("pa", "pascal"), 1e-4),
}
MILLISIEMENS_PER_CM: dict[str, float] = {
    **dict.fromkeys(("mS/cm", "mS cm-1", "mmho/cm", "mmhos/cm", "millisiemens/cm"), 1),
    "mS/m": 0.01,
    **dict.fromkeys(("S/m", "S m-1", "mho/m", "mhos/m", "siemens/m", "siemens/meter"), 10),
    **dict.fromkeys(("uS/cm", "µS/cm", "uS cm-1", "microsiemens/cm"), 1e-3),
}

_KNOT = 1852 / 3600
_PER_SECOND = r"(?:\s*/\s*|\s+per\s+)s(?:ec|econd)?s?|[\s.*]*s(?:ec|econd)?s?(?:\^|\*\*)?-1"
# As `key_of` leaves them.
_SPELLINGS = {
    "K": "k kelvin kelvins degk degreek degreesk degreekelvin degreeskelvin",
    "degC": " ".join(
        degree + scale
        for degree in ("", "deg", "degs", "degree", "degrees")
        for scale in ("c", "celsius", "celcius", "centigrade")
    ),
    "psu": "psu pss pss78 1 0001 1e3 1e03 103 ppt gkg gkg1",
}
# Units as oceanographers write them, which UDUNITS lacks.
_UDUNITS = {
    **dict.fromkeys(("psu", "pss", "pss-78", "pss78", "ntu", "fnu", "ftu", "ph"), "1"),
    **dict.fromkeys(("°c", "degc", "deg c", "degrees c"), "degC"),
}


def key_of(name: str) -> str:
    """A unit or a name without case or punctuation, so that its spellings compare equal."""
    return re.sub(r"[\W_]", "", normalize("NFKC", name).casefold())


def size_of(unit: str, table: Mapping[str, float]) -> float | None:
    """`unit` may be a plural."""
    return table.get(unit) or table.get(unit.removesuffix("s"))


def metres_per_second(unit: str) -> float | None:
    """The size of a unit of speed, given in lower case."""
    if re.fullmatch("kn(ots?)?|kts?", unit):
        return _KNOT
    found = re.fullmatch(rf"(|c|centi|m|milli)m(?:eters?|etres?)?(?:{_PER_SECOND})", unit)
    return METRES[f"{found[1][:1]}m"] if found else None


def usual_spelling(units: str) -> str:
    """`K`, `degC` or `psu` for any spelling of those. Other units stay as they are."""
    key = key_of(units)
    return next((usual for usual, keys in _SPELLINGS.items() if key in keys.split()), units)


def udunits_spelling(units: str) -> str:
    """As a CF file must have it."""
    if re.search("celcius|centigrade", units.lower()) and usual_spelling(units) == "degC":
        return "degC"
    return _UDUNITS.get(units.lower(), units)
