"""What a variable's name says about it."""

from array import array

from auvspde.types import Floats
from auvspde.units import key_of

# Without case or punctuation.
NAMES = {
    "salinity": (
        "salinity seawatersalinity seawaterpracticalsalinity seasurfacesalinity practicalsalinity "
        "psal sal salt so sos"
    ),
    "temperature": (
        "temperature seawatertemperature watertemperature temp thetao tos sst "
        "seawaterpotentialtemperature seasurfacetemperature"
    ),
}
_TEMPERATURES = {"c": (-3.0, 45.0), "k": (270.0, 318.0), "f": (26.0, 113.0)}
_HUGE = 1e15


def _nines(*wholes: int) -> frozenset[float]:
    """Each with up to four more nines after the point, and as single precision stores those."""
    exact = [float(f"{whole}.{'9' * count}") for whole in wholes for count in range(5)]
    return frozenset([*exact, *(single for single in array("f", exact) if single % 1)])


# What instruments and formats write in the place of any number.
FILLS = (
    _nines(-99, -999, 9999, -9999, 99999, -99999, 999999, -999999)
    | {999.0, 999.99, 1e10, -1e10}
    | {32767.0, -32767.0, -32768.0, 65535.0, 2147484e3, -2147484e3}  # the ends of integer types
    | {-9.99e-29, 69696969.0}  # Sea-Bird's and Slocum's
)
# These may be depths, but no sensor's reading; and those no salinity or temperature of the sea.
_READING_FILLS = FILLS | _nines(999)
SEAWATER_FILLS = _READING_FILLS | _nines(99)


def variable_kind(name: str) -> str | None:
    """`salinity` or `temperature`, if the name is one of theirs."""
    return next((kind for kind, names in NAMES.items() if key_of(name) in names.split()), None)


def variable_key(name: str) -> str:
    """The same for all of one variable's names and spellings."""
    return variable_kind(name) or key_of(name)


def usual_range(
    name: str, units: str | None = None, mean: Floats | None = None
) -> tuple[float, float] | None:
    """What a working sensor can read in the sea, if the name, `units` and `mean` settle that."""
    kind = variable_kind(name)
    if kind != "temperature":
        return (0.0, 45.0) if kind == "salinity" else None
    # Early descriptions labelled every variable psu.
    key = key_of(units or "").removeprefix("degrees").removeprefix("degree").removeprefix("deg")
    usual = _TEMPERATURES.get("c" if key in ("", "psu") else key[0])
    is_at_odds = usual and mean is not None and ((mean < usual[0]) | (mean > usual[1])).any()
    return None if is_at_odds else usual


def is_fill_value(value: float) -> bool:
    """Whether instruments and formats write this in the place of a reading."""
    return abs(value) >= _HUGE or float(f"{value:.7g}") in _READING_FILLS


def usual_units(name: str) -> str:
    """Those that logs are read in, or nothing where the name does not settle them."""
    return {"salinity": "psu", "temperature": "degC"}.get(variable_kind(name) or "", "")
