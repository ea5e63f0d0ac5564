"""Which column is which, from the names that people and instruments give them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol
from unicodedata import normalize

from auvspde import variables
from auvspde.errors import InputError
from auvspde.variables import key_of, variable_kind

Cell = str | float

# For each role, its usual names without case or punctuation, the most telling first.
_NAMES = {
    "time": "datetime isotime utctime timeutc unixtime timestamp time utc epoch times t",
    "date": "date",
    "step": "step timestep",
    "lat": "latitude lat gpslat gpslatitude mlat",
    "lon": "longitude lon long lng gpslon gpslongitude mlon",
    "x": "x easting",
    "y": "y northing",
    "ix": "ix cellx",
    "iy": "iy celly",
    "depth": "depth deph depsm dep",
    "pressure": "pressure seawaterpressure pres press prdm",
    "system": "system",
    "entity": "entity",
}
ROLES = (*_NAMES, "value")
_UNIT_WORDS = (
    "deg degrees degn dege rad radians m cm ft dbar db bar hpa kpa psu ppt c degc f s ms utc"
)


class Column(NamedTuple):
    """`label` is as the file spells it; `keys` are the names that it answers to."""

    label: str
    keys: tuple[str, ...]
    unit: str = ""

    @classmethod
    def from_header(cls, label: str) -> "Column":
        """A unit may follow in brackets, or after an underscore, a space or a slash."""
        label = label.strip().lstrip("#%").strip()
        name, unit = normalize("NFKC", label), ""
        if bracketed := re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", name):
            name, unit = bracketed.groups()
        elif (split := re.fullmatch(r"(.+?)[\s_/]+([^\s_/]+)", name)) and (
            key_of(split[2]) in _UNIT_WORDS.split()
        ):
            name, unit = split.groups()
        return cls(label, (key_of(name),), unit.strip())


class Row(NamedTuple):
    """`fault` says why the cells cannot be trusted; from `suspect` on, they may be cut short."""

    where: str
    cells: Sequence[Cell]
    fault: str | None = None
    suspect: int | None = None


class Sheet(Protocol):
    """Named columns and rows of cells, whatever file they are in."""

    name: str
    kind: str
    columns: list[Column]

    def rows(self) -> Iterator[Row]: ...


def looks_like_header(columns: Sequence[Column], given: Mapping[str, str]) -> bool:
    known = {*" ".join([*_NAMES.values(), *variables.NAMES.values(), "value"]).split()}
    known |= {key_of(name) for name in given.values()}
    return sum(column.keys[0] in known or key_of(column.label) in known for column in columns) >= 2


def find_column(
    sheet: Sheet, role: str, given: Mapping[str, str], variable: str = "salinity"
) -> int | None:
    """The index of the column that plays `role`, if there is one."""
    columns = list(enumerate(sheet.columns))
    if given.get(role) == "none":
        return None
    if role in given:
        wanted = given[role]
        searches = [
            [index for index, column in columns if column.label == wanted],
            [index for index, at in columns if key_of(wanted) in (key_of(at.label), *at.keys)],
            [index for index, _ in columns if wanted == str(index + 1)],
        ]
        if not any(searches):
            raise InputError(f"{sheet.name} has no column {wanted!r}: it has {labels(sheet)}")
    else:
        kind = variable_kind(variable) or ""
        names = _NAMES.get(role) or f"{key_of(variable)} {variables.NAMES.get(kind, '')} value"
        searches = [[index for index, at in columns if name in at.keys] for name in names.split()]
        if role == "value":
            # Numbered or prefixed sensors: sal00 and sal11, salinity_2, ctd_temperature.
            stems = "|".join(names.split()[:-1])
            pattern = re.compile(rf"(ctd|sbe\d*|sci|sciwater)?({stems})(ctd)?\d*")
            similar = [index for index, at in columns if any(map(pattern.fullmatch, at.keys))]
            searches = [similar, searches[-1]]
    found = next(filter(None, searches), [])
    if len(found) > 1:
        choices = " or ".join(f"{sheet.columns[index].label!r} ({index + 1})" for index in found)
        raise InputError(
            f"{sheet.name}: the {role} could be {choices}: "
            f"choose with --column {role}=NAME, or its number"
        )
    return found[0] if found else None


def labels(sheet: Sheet) -> str:
    return ", ".join(column.label[:40] for column in sheet.columns[:30])
