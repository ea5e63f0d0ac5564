"""Columns that hold a time, or a part of one, told by their cells where names do not tell."""

import re
from collections.abc import Sequence
from itertools import islice

from auvspde.formats.logs.columns import Column, Sheet
from auvspde.formats.logs.numbers import is_blank

_DAY = (
    r"(\d{4}[-/.]\w{1,3}[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?[-/]\d\d?[-/]\d\d"
    r"|\d\d?[-/ ][A-Za-z]{3,9}[-/ ]\d{2,4}|[A-Za-z]{3,9} \d\d?,? \d{4})"
)
# Spreadsheets and databases give a bare date the time of midnight.
MIDNIGHT = re.compile(r"[T ]+(0?0:00(:00(\.0+)?)?Z?|12:00(:00)? AM)$")
DATE = re.compile(rf"({_DAY}|\d\d\.\d\d\.\d\d|(19|20)\d\d[01]\d[0-3]\d(\.0)?)({MIDNIGHT.pattern})?")
STAMP = re.compile(rf"{_DAY}[T, ]+\d\d?[:.]\d\d.*")
CLOCK = re.compile(
    r"([01]?\d|2[0-4])([:h][0-5]\d(:\d\d([.,]\d+)?)?|\.[0-5]\d\.[0-5]\d)"
    r" ?([AaPp][Mm])? ?(Z|UTC|GMT|[-+]\d\d:?\d\d)?"
)
_SECONDS_SINCE_1970 = re.compile(r"[1-4]\d{9}(\d{3}){0,3}([.,]\d*)?")
_OF_TIME = re.compile("time|stamp|epoch|utc|unix|clock|zeit|^ts|ts$")
_NOT_OF_A_SAMPLE = re.compile("calib|creat|modif|updat|expir|elaps|durat")
_ROWS = 200
_PARTS = {
    "year": "year yr yyyy yy jahr année annee año ano år",
    "month": "month mon mo mm monat mois mes måned",
    "day": "day dd dy tag jour día dia dag",
    "hour": "hour hours hr hh h hhmm hhmmss stunde uhrzeit heure hora ora uur",
    "minute": "minute minutes min mm mn mi minuto minutt",
    "second": "second seconds sec ss sekunde seconde segundo sekund",
}


def written_as(sheet: Sheet, pattern: re.Pattern[str]) -> list[int]:
    """The columns most of whose first cells fit `pattern`."""
    indices = range(len(sheet.columns))
    rows = [row.cells for row in islice(sheet.rows(indices), _ROWS) if not row.fault]
    return [
        index
        for index in indices
        if not _NOT_OF_A_SAMPLE.search(sheet.columns[index].keys[0])
        and mostly(pattern, [cells[index] for cells in rows if index < len(cells)])
    ]


def mostly(pattern: re.Pattern[str], cells: Sequence[object]) -> bool:
    texts = [text for cell in cells[:_ROWS] if not is_blank(text := str(cell)[:60])]
    return 2 * sum(bool(pattern.fullmatch(text)) for text in texts) > len(texts)


def unnamed_times(sheet: Sheet) -> list[int]:
    """Where no column has a usual name: whole stamps, or else dates that have a clock beside."""
    counts = written_as(sheet, _SECONDS_SINCE_1970)
    stamps = [index for index in counts if _OF_TIME.search(sheet.columns[index].keys[0])]
    if stamps := sorted(stamps + written_as(sheet, STAMP)):
        return stamps
    parts, clocks = part_columns(sheet.columns), written_as(sheet, CLOCK)
    if "year" in parts:
        return [parts["year"]]
    # 09.10.00 is a clock rather than a date.
    dates = [index for index in written_as(sheet, DATE) if index not in clocks]
    return dates if clocks or "hour" in parts else []


def part_columns(columns: Sequence[Column]) -> dict[str, int]:
    """The columns of the year, month and day if all are there, and of the hour and what follows."""

    def is_part(index: int, part: str) -> bool:
        names = _PARTS[part].split()
        return index < len(columns) and columns[index].keys[0].removesuffix("utc") in names

    def first(part: str) -> int | None:
        return next((index for index in range(len(columns)) if is_part(index, part)), None)

    found = {}
    if (hour := first("hour")) is not None:
        for index, part in enumerate(("hour", "minute", "second"), hour):
            if not is_part(index, part):
                break
            found[part] = index
    day = {part: n for part in ("year", "month", "day") if (n := first(part)) is not None}
    return found | day if len(day) == 3 else found
