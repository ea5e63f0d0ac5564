"""The header of a Sea-Bird .cnv file, which names the columns and dates the cast."""

import re
from itertools import islice
from pathlib import Path

from auvspde.errors import InputError
from auvspde.formats.logs.columns import Column
from auvspde.formats.logs.layout import Layout
from auvspde.formats.logs.reading import NotALog
from auvspde.formats.text import read_lines
from auvspde.units import key_of

_MAX_HEADER_LINES = 5000
_CELL_WIDTH = 11
_NAME = re.compile(r"#\s*name\s+\d+\s*=\s*([^:]+):?([^[]*)(?:\[([^]]*))?")
# Sea-Bird's short names. A second sensor's have a 1 where the first's have a 0.
_MEANINGS = {
    "salinity": "sal00",
    "salinity2": "sal11",
    "temperature": r"t(0|v2|nc|49)(90|68)[cf]?m?",
    "temperature2": r"t(1|nc2)(90|68)[cf]?",
    "conductivity": r"c(ond)?0(s/m|ms/cm|us/cm)",
    "pressure": r"pr(d|s|50)?[me]?",
    "depth": r"dep[sf][mf]?",
}
# The clocks, best first. In each unit, the braces are the cast's start and its year's eve.
_CLOCKS = {
    "timen": "seconds since 1970-01-01 UTC",
    "timeq": "seconds since 2000-01-01 UTC",
    "timey": "seconds since 1970-01-01 UTC",
    "timek": "seconds since 2000-01-01",
    "times": "seconds since {start}",
    "timem": "minutes since {start}",
    "timeh": "hours since {start}",
    "timej": "days since {eve}",
    "timejv2": "days since {eve}",
    "timescp": "days since {eve}",
}


def is_cnv(start: list[str]) -> bool:
    return any(re.match(r"\*\s*Sea-Bird.*File|\*END\*", line) for line in start)


def seabird_layout(path: Path) -> Layout:
    columns, facts, lines_above = _read_header(path)
    if "binary" in facts.get("filetype", ""):
        raise NotALog(f"{path} is a binary .cnv file: save it as ASCII with Sea-Bird's Translate")
    bad_flag = facts.get("badflag", "-9.990e-29")
    try:
        bad = frozenset({float(bad_flag)})
    except ValueError:
        raise InputError(f"{path}: its bad_flag, {bad_flag[:20]!r}, is not a number") from None
    # The same mark stands for one missing number, or in the flag column for a whole bad scan.
    is_flag = [column.label == "flag" for column in columns]
    for index, column in enumerate(columns):
        if is_flag[index]:
            columns[index] = column._replace(bad_codes=bad)
        elif len(column.keys) > 1:
            columns[index] = column._replace(flags=("flag",))
    width, clock, place = len(columns), _header_clock(columns, facts), _header_place(facts)
    # A cast that is binned by depth has no such interval, and so one time in all.
    interval = re.fullmatch(r"seconds: *(\d{1,6}(\.\d+)?)", facts.get("interval", ""))
    seconds = float(interval[1]) if interval else 0.0

    def mend(line: str, cells: list[str], rows_above: int) -> list[str]:
        # Columns have a fixed width, so long numbers touch, and a short last line was cut.
        if len(cells) < width and len(line.rstrip()) == _CELL_WIDTH * width:
            starts = range(0, _CELL_WIDTH * width, _CELL_WIDTH)
            cells = [line[at : at + _CELL_WIDTH].strip() for at in starts]
        is_cut = line[0] == " " and line[-1] != "\n" and len(line) < _CELL_WIDTH * width
        if len(cells) < width or is_cut:
            return cells[:1]
        if bad_flag in cells and len(cells) == width:
            pairs = zip(cells, is_flag, strict=True)
            cells = ["" if cell == bad_flag and not flag else cell for cell, flag in pairs]
        return [*cells, *[f"{rows_above * seconds:f}"] * len(clock), *place.values()]

    return Layout([*columns, *clock, *place], " ", lines_above, [], ".cnv", "cnv", mend)


def _header_clock(columns: list[Column], facts: dict[str, str]) -> list[Column]:
    """A column to add, if the file has no clock of its own."""
    if _date_clock(columns, facts) or not (start := _start(facts)):
        return []
    return [Column("time of the header", ("time",), f"seconds since {start}")]


def _header_place(facts: dict[str, str]) -> dict[Column, str]:
    """Columns to add, each with its one cell: a cast may have one position in all."""
    added = {}
    # By its shorter name, such a column yields to a real one unless that is empty.
    for angle in ("latitude", "longitude"):
        names = f"nmea{angle}", angle, angle[:4], angle[:3]
        if written := next(filter(None, map(facts.get, names)), None):
            added[Column(f"{angle} of the header", (angle[:3],), "degrees")] = written
    return added


def _read_header(path: Path) -> tuple[list[Column], dict[str, str], int]:
    columns: list[Column] = []
    facts: dict[str, str] = {}
    for number, line in enumerate(islice(read_lines(path), _MAX_HEADER_LINES), 1):
        line = line[:300].strip()
        if line.startswith("*END*"):
            if not columns:
                raise NotALog(
                    f"{path} names no columns: convert it with Sea-Bird's Data Conversion"
                )
            return columns, facts, number
        if name := _NAME.match(line):
            columns.append(_column(name[1].strip(), name[3] or ""))
        elif fact := re.match(r"[*#]+([^=:]+)[=:](.*)", line):
            facts.setdefault(key_of(fact[1]), fact[2].strip())
    raise NotALog(f"{path} starts as a Sea-Bird file, but no *END* closes its header")


def _column(name: str, unit: str) -> Column:
    meanings = [key for key, pattern in _MEANINGS.items() if re.fullmatch(pattern, name.lower())]
    # timeS has no date of its own, though it is spelled like "times".
    key = "cnv" * (name.lower() in _CLOCKS) + key_of(name)
    # A depth's unit is such as "salt water, m".
    return Column(name, (key, *meanings), re.sub(".*water,", "", unit).strip())


def _start(facts: dict[str, str]) -> str | None:
    stated = facts.get("starttime") or f"{facts.get('nmeautctime') or facts.get('systemutc')}[UTC]"
    moment, _, source = stated.partition("[")
    if not re.search(r"\d{4}", moment):
        return None
    return " ".join(moment.split()) + " UTC" * bool(re.search("UTC|NMEA", source))


def _date_clock(columns: list[Column], facts: dict[str, str]) -> bool:
    """Give each clock its epoch, and mark the best as the time. False if there is none."""
    start, is_marked = _start(facts), False
    year = re.search(r"\d{4}", start or "")
    for name, unit in _CLOCKS.items():
        for index, column in enumerate(columns):
            if column.label.lower() == name and (year or "{" not in unit):
                eve = f"{int(year[0]) - 1}-12-31" if year else ""
                keys = column.keys if is_marked else (*column.keys, "time")
                columns[index] = column._replace(keys=keys, unit=unit.format(start=start, eve=eve))
                is_marked = True
    return is_marked
