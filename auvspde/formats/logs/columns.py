"""Which column is which, from the names that people and instruments give them."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol
from unicodedata import normalize

from auvspde import variables
from auvspde.formats.logs.producers import PRODUCERS
from auvspde.units import key_of
from auvspde.variables import variable_kind

Cell = str | float

# For each role, its usual names without case or punctuation, the most telling first.
_NAMES = {
    "time": "datetime isotime timeiso8601 chronologicaljuliandate utctime timeutc unixtime "
    "timestamp time utc epoch times datenum t",
    "date": "date datum dato fecha",
    "step": "step timestep",
    "lat": "latitude lat gpslat gpslatitude mlat latitudegps latitud latitudine breitengrad "
    "breite breddegrad",
    "lon": "longitude lon long lng gpslon gpslongitude mlon longitudegps longitud "
    "longitudine längengrad länge lengdegrad",
    "x": "x easting",
    "y": "y northing",
    "ix": "ix cellx",
    "iy": "iy celly",
    "depth": "vehicledepth depth deph depsm dep ctddepth tiefe profondeur profundidad profundidade",
    "pressure": "seapressure pressure seawaterpressure seawaterpressureduetoseawater pres press "
    "prdm ctdpressure",
    "system": "system",
    "entity": "entity",
}
# Sensors, which may be numbered or prefixed: sal00 and sal11, salinity_2, ctd_temperature.
_SENSORS = {
    "salinity": variables.NAMES["salinity"] + " waterbodysalinity salinité salinite salinidad "
    "salinidade salinität salzgehalt salinitet saltholdighet",
    "temperature": variables.NAMES["temperature"] + " its90watertemperature temperatur "
    "température temperatura",
    "conductivity": "conductivity seawaterelectricalconductivity cndc cond",
}
ROLES = (*_NAMES, "value", "conductivity", "temperature")
_UNIT_WORDS = (
    "deg degrees degn dege rad radians m cm ft dbar db bar hpa kpa psu ppt c degc f s ms utc "
    "feet meters metres mbar psi k kelvin degf"
)
_TYPE = r"(?:u?int(?:eger)?\d*|float\d*|double|long|real|number|numeric|decimal|str(?:ing)?|text)"
# As in depth:float, and in ODV's Depth [m]:PRIMARYVAR:DOUBLE.
_TYPE_AFTER = re.compile(rf"(:(METAVAR|PRIMARYVAR)\b.*|\s*[:|]\s*{_TYPE})$", re.I)
_KNOWN = {
    name
    for table in (_NAMES, _SENSORS, *(producer.names for producer in PRODUCERS))
    for names in table.values()
    for name in names.split()
} | {"value"}


class Column(NamedTuple):
    """`label` is as the file spells it; `keys` are the names that it answers to, its own first."""

    label: str
    keys: tuple[str, ...]
    unit: str = ""
    flags: tuple[str, ...] = ()
    """The labels of the columns that the file names as this one's quality flags."""
    bad_codes: frozenset[float] | None = None
    """In a column of quality flags, those that the file defines as bad."""
    depth: float | None = None
    """In metres, if the file says that this column's sensor is fixed there."""

    @classmethod
    def from_header(cls, label: str) -> "Column":
        """A unit may follow in brackets, or after an underscore, a space or a slash."""
        label = label.strip().lstrip("#%").strip()
        # No name is this long, and the patterns below are slow on a page of prose.
        name, unit = _TYPE_AFTER.sub("", normalize("NFKC", label[:200])), ""
        if bracketed := re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", name):
            name, unit = bracketed[1], _without_type(bracketed[2])
        elif (split := re.fullmatch(r"(.+?)[\s_/]+([^\s_/]+|[mµμu]?S[_/]c?m)", name)) and (
            key_of(split[2]) in _UNIT_WORDS.split() or re.search("[_/]", split[2])
        ):
            name, unit = split.groups()
        return cls(label, (key_of(name),), unit.strip())


def _without_type(unit: str) -> str:
    """Brackets may hold the type of the cells too, as in [float|m] or [m] (double)."""
    parts = [part.strip() for part in re.split(r"[|,;:()\[\]]", unit)]
    others = [part for part in parts if not re.fullmatch(_TYPE, part, re.I)]
    return unit if others == parts else " ".join(filter(None, others))


class SheetRow(NamedTuple):
    """`fault` says why the cells cannot be trusted; from `suspect` on, they may be cut short."""

    number: int
    cells: Sequence[Cell]
    fault: str | None = None
    suspect: int | None = None
    noun: str = "line"

    @property
    def where(self) -> str:
        return f"{self.noun} {self.number}"


class Sheet(Protocol):
    """Named columns and rows of cells, whatever file they are in."""

    name: str
    kind: str
    columns: list[Column]
    signature: str
    """What the file says of its origin, apart from the names of its columns."""
    preamble: str
    """The text above a table's header."""

    def rows(self, wanted: Collection[int]) -> Iterator[SheetRow]:
        """Cells outside the `wanted` columns may be left empty."""


def count_known(columns: Sequence[Column], given: Mapping[str, str]) -> int:
    """How many of the columns have a name that means something here."""
    known = _KNOWN | {key_of(name) for name in given.values()}
    return sum(column.keys[0] in known or key_of(column.label) in known for column in columns)


def named(columns: Sequence[Column], wanted: str) -> list[int]:
    """The columns that a user may mean by `wanted`, which is a name or a number."""
    numbered, key = list(enumerate(columns)), key_of(wanted)
    return (
        [index for index, at in numbered if at.label == wanted]
        or [index for index, at in numbered if key in (key_of(at.label), at.keys[0])]
        or [index for index, at in numbered if key in at.keys]
        or [index for index, _ in numbered if wanted == str(index + 1)]
    )


def candidates(columns: Sequence[Column], role: str, variable: str) -> list[list[int]]:
    """Groups of columns that could play `role`, the likeliest group first."""
    numbered = list(enumerate(columns))
    if role in _NAMES:
        names = _NAMES[role].split()
        groups = [[index for index, at in numbered if name in at.keys] for name in names]
        usual = re.compile("|".join(names))
    else:
        sensor = variable if role == "value" else role
        usual = _sensor_pattern(variable_kind(sensor) or sensor, key_of(sensor))
        groups = [[index for index, at in numbered if any(map(usual.fullmatch, at.keys))]]
        if role == "value":
            groups.append([index for index, at in numbered if "value" in at.keys])
    # A column's own name outranks a standard name, which TIME shares with TIME_GPS.
    ranked = []
    for group in groups:
        own = [index for index in group if usual.fullmatch(columns[index].keys[0])]
        if role in _NAMES and own:
            best = min((columns[index].keys[0] for index in own), key=names.index)
            own = [index for index in own if columns[index].keys[0] == best]
        ranked += [own, [index for index in group if index not in own]]
    return list(filter(None, ranked))


def kind_of(column: Column) -> str | None:
    """`salinity` or `temperature`, if the column's name or unit says so."""
    for kind in variables.NAMES:
        if measures(column, kind):
            return kind
    is_heat = re.fullmatch("(deg(rees?)?)?(c|f|cel[cs]ius|fahrenheit|kelvin)", key_of(column.unit))
    return "temperature" if is_heat else None


def measures(column: Column, kind: str) -> bool:
    """Whether it holds a salinity, a temperature or a conductivity, by any producer's name."""
    known = " ".join(producer.names.get(kind, "") for producer in PRODUCERS).split()
    pattern = _sensor_pattern(kind, *["(ysi)?spcond(uctivity)?"] * (kind == "conductivity"))
    return any(key in known or pattern.fullmatch(key) for key in column.keys)


def labels(sheet: Sheet) -> str:
    more = f" and {len(sheet.columns) - 30} more" * (len(sheet.columns) > 30)
    return ", ".join(column.label[:60] for column in sheet.columns[:30]) + more


def likely_depths(sheet: Sheet) -> list[str]:
    pattern = re.compile(r"dep(?!loy)|pres(?!ent)|dyb|tiefe|prof[ou]n|dfs|(^|[._\s])z($|[_\s(\[])")
    found = (at.label for at in sheet.columns if pattern.search(at.label.lower()))
    return [label for label in found if not re.search(r"baro|(\b|_)air", label.lower())][:10]


def _sensor_pattern(kind: str, *more: str) -> re.Pattern[str]:
    stems = "|".join(filter(None, [*_SENSORS.get(kind, "").split(), *more]))
    return re.compile(rf"(ctd|sbe\d*|sci|sciwater)?({stems})(ctd)?\d*")
