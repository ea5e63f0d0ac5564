"""Latitudes and longitudes as logs write them, to degrees."""

import math
import re
from collections.abc import Sequence
from itertools import islice
from statistics import median
from unicodedata import normalize

from auvspde.errors import InputError
from auvspde.formats.logs.columns import Cell
from auvspde.formats.logs.numbers import Missing
from auvspde.formats.logs.survey import SAMPLE_ROWS, Parsing, Survey
from auvspde.units import key_of
from auvspde.variables import FILLS

_DESCRIPTIONS = {"degrees": "degrees", "radians": "radians", "minutes": "degrees and minutes"}
# The s of "degrees" and "degs" is no south.
_TURNED = re.compile(r"(?i:(deg(ree)?s?)?[\W_]*(west|south|w)|(deg(ree)?s?[\W_]+|\W*)s)|degS")
_PARTED = re.compile(
    r"(?P<sign>[-+−NSEW]?) ?(?P<d>\d{1,3})(?: ?[°o:] ?| +)"
    r"(?:(?P<m>\d\d?)(?: ?['’′:] ?| +)(?P<s>\d\d?(?:[.,]\d+)?) ?(?:[\"”]|''|′′)?"
    r"|(?P<decimal>\d\d?(?:[.,]\d+)?) ?['’′]?) ?(?P<side>[NSEW]?)"
)


def find_notation(survey: Survey) -> str:
    """`degrees`, `radians`, or `minutes` for DDMM.mmm."""
    if survey.options.angles:
        return survey.options.angles
    lat, lon = survey.index("lat"), survey.index("lon")
    if lat is None or lon is None:
        return "degrees"
    unit = key_of(survey.unit("lat", lat))
    if "ddmm" in unit:
        return "minutes"
    if all(_PARTED.fullmatch(_tidy(at)) for at in islice(survey.cells(lat), 5)):
        return "degrees"
    lats, lons = ([abs(at) for at in survey.sample(index)] or [0.0] for index in (lat, lon))
    north, east = median(lats), median(lons)
    fault = f"{survey.sheet.name}: a latitude of {north:g} and a longitude of {east:g}"
    # Slocum's unit stays in files that were converted to degrees.
    if unit == "lat":
        return "degrees" if 0 < north <= 90 and east <= 180 else "minutes"
    if re.match("rad", unit):
        if north > math.pi / 2:
            raise InputError(f"{fault} are not in radians, as the file says: give --angles")
        return "radians"
    if max(north, east) > 360:
        is_minutes = sum(at % 100 < 60 for at in lats + lons) > 0.95 * len(lats + lons)
        if is_minutes and north <= 9000 and east <= 18_000:
            return "minutes"
        raise InputError(f"{fault} are neither degrees nor degrees and minutes")
    if north > 90:
        raise InputError(
            f"{fault} may be swapped, or be degrees and minutes: "
            "give --column lat=NAME and --column lon=NAME, or --angles minutes"
        )
    # As degrees, so small a position would be in open sea off West Africa.
    is_small = north and max(lats) <= math.pi / 2 and max(lons) < 6.3
    return "radians" if is_small and not unit else "degrees"


def angle_parsing(survey: Survey, role: str, index: int, notation: str) -> Parsing:
    number, how = survey.number, _DESCRIPTIONS[notation]
    scale = 180 / math.pi if notation == "radians" else 1
    if _TURNED.fullmatch(survey.unit(role, index)):
        scale, how = -scale, f"{how}, positive {'south' if role == 'lat' else 'west'}"

    def parse(cells: Sequence[Cell]) -> float:
        try:
            angle = number(cells[index])
        except Missing:
            raise
        except ValueError:
            return parse_parted(str(cells[index]))
        if angle in FILLS:
            raise Missing
        if notation == "minutes":
            degrees, minutes = divmod(abs(angle), 100)
            if minutes >= 60 or degrees > (90 if role == "lat" else 180):
                raise Missing
            angle = math.copysign(degrees + minutes / 60, angle)
        return scale * angle + 0.0

    if not _has_sides(survey, index + 1, "NS" if role == "lat" else "EW"):
        return Parsing(parse, how, (index,))

    def parse_with_side(cells: Sequence[Cell]) -> float:
        angle = abs(parse(cells))
        if (side := str(cells[index + 1]).upper()) not in ("N", "S", "E", "W"):
            raise Missing
        return -angle if side in "SW" else angle

    return Parsing(parse_with_side, f"{how}, with the hemisphere beside it", (index, index + 1))


def parse_parted(text: str) -> float:
    """Degrees, from such as 64°00.12'N, 64 00.12 N or -64:00:07.2."""
    if parts := _PARTED.fullmatch(_tidy(text)):
        minutes = float((parts["decimal"] or parts["m"]).replace(",", "."))
        seconds = float((parts["s"] or "0").replace(",", "."))
        if minutes < 60 and seconds < 60:
            angle = int(parts["d"]) + minutes / 60 + seconds / 3600
            return -angle if {parts["sign"], parts["side"]} & set("-−SW") else angle
    raise ValueError(f"{text[:40]!r} is not a number")


def _tidy(cell: Cell) -> str:
    return normalize("NFKC", str(cell)).strip()


def _has_sides(survey: Survey, index: int, sides: str) -> bool:
    """As in NMEA, where N or S has a column of its own."""
    rows = islice(survey.sheet.rows([]), SAMPLE_ROWS)
    cells = [row.cells[index] for row in rows if index < len(row.cells) and row.cells[index]]
    return 2 * sum(str(cell).upper() in set(sides) for cell in cells) > len(cells)
