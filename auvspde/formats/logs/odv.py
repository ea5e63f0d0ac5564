"""Ocean Data View's spreadsheets: a flag follows its variable, and a station is written once."""

import re
from collections import Counter

from auvspde.formats.logs.columns import Column, candidates

_FLAG = re.compile(r"(?:QV|QF)(?::(?P<scheme>\w*)(?::(?P<owner>.+))?)?", re.I)
_BARE_FLAGS = ("qc", "qf", "flag", "quality")
# The other schemes condemn with 3, 4 and 9, as most formats do.
_BAD_CODES = {
    "ODV": frozenset({4.0, 8.0}),
    **dict.fromkeys(("WOD", "WODSTATION"), frozenset(map(float, range(1, 10)))),
}


def station_width(columns: list[Column]) -> int:
    """How many of the first columns are left empty below a station's first row. 0 if none are."""
    if not {"cruise", "station"} <= {column.keys[0] for column in columns[:4]}:
        return 0
    places = [group for role in ("lat", "lon") for group in candidates(columns, role, "")[:1]]
    last = max((group[0] for group in places), default=-1)
    while last + 1 < len(columns) and re.match("yyyy|mondayyr|hhmm", columns[last + 1].keys[0]):
        last += 1
    return last + 1


def with_flags_attached(columns: list[Column]) -> list[Column]:
    """A flag that names no variable is that of the column before it, here and in other tables."""
    columns, is_odv = list(columns), station_width(columns) > 0
    counts = Counter(column.keys[0] for column in columns)
    before = None
    for index, column in enumerate(columns):
        flag, key = _FLAG.fullmatch(column.label), column.keys[0]
        is_odvs = flag is not None and (is_odv or bool(flag["scheme"]))
        if not (is_odvs or (key in _BARE_FLAGS and counts[key] > 1)):
            before = before if key.startswith("standarddev") else index
            continue
        if before is None:
            continue
        label, owners, codes = f"{column.label} of {columns[before].label}", [before], None
        if flag and is_odvs:
            codes = _BAD_CODES.get((flag["scheme"] or "ODV").upper())
            if flag["owner"]:
                label, name = column.label, Column.from_header(flag["owner"]).keys[0]
                named = [n for n, other in enumerate(columns) if name in (other.keys[0], "sample")]
                owners = named or owners
        columns[index] = Column(label, ("",), bad_codes=codes)
        for owner in owners:
            columns[owner] = columns[owner]._replace(flags=(*columns[owner].flags, label))
    return columns
