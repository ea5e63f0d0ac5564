"""Delimited text and JSON Lines, as sheets."""

import csv
import json
import re
from collections import deque
from collections.abc import Iterator, Mapping
from itertools import chain, islice
from pathlib import Path
from typing import Any

from auvspde.errors import InputError
from auvspde.formats.logs.columns import Cell, Column, Row, looks_like_header
from auvspde.formats.text import read_lines

HEADER_WITHIN_LINES = 500
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_MAX_QUOTED_LINES = 20


def open_text_sheet(path: Path, given: Mapping[str, str]) -> "DelimitedSheet | JsonLinesSheet":
    start = list(islice(read_lines(path), HEADER_WITHIN_LINES))
    filled = [line.lstrip() for line in start if line.strip() and line[0] != "#"]
    if not filled:
        raise InputError(f"{path} is empty")
    is_json = any(re.match(r'\[?\s*\{\s*("|$)', line) for line in filled[:5])
    return JsonLinesSheet(path, start) if is_json else DelimitedSheet(path, start, given)


class DelimitedSheet:
    """Text with a header, perhaps a title above it, and perhaps a row of units below."""

    def __init__(self, path: Path, start: list[str], given: Mapping[str, str]) -> None:
        self._path, self.name = path, str(path)
        self._header_line, self._delimiter, self._header = _find_header(path, start, given)
        self.columns = [Column.from_header(label) for label in self._header]
        self.kind = f"table, separated by {_DELIMITERS[self._delimiter]}"
        second = next(self._records(), None)
        if second is not None and _is_units_row(second[1]):
            self._header_line = second[0]
            for index, unit in enumerate(second[1][: len(self.columns)]):
                unit = unit.strip("()[] ") or self.columns[index].unit
                self.columns[index] = self.columns[index]._replace(unit=unit)

    def rows(self) -> Iterator[Row]:
        width = len(self.columns)
        recent: deque[list[str]] = deque(maxlen=50)
        for number, cells, is_ended in self._records():
            if cells == self._header:
                continue
            where, last = f"line {number}", len(cells) - 1
            if any(cells[width:]):
                yield Row(where, cells, f"{len(cells)} cells, where the header has {width}")
                continue
            # A row that stops early may have lost the end of its last cell too.
            is_short = len(cells) < min(map(len, recent), default=len(cells))
            if not is_ended or is_short:
                shortest = min((len(row[last]) for row in recent if len(row) > last), default=0)
                is_cut = (is_short and not is_ended) or (
                    len(recent) > 4 and len(cells[last]) < shortest
                )
                yield Row(where, cells, suspect=last if is_cut else None)
            else:
                recent.append(cells)
                yield Row(where, cells)

    def _records(self) -> Iterator[tuple[int, list[str], bool]]:
        """Each record's line number and cells, and whether a newline ended it."""
        lines = islice(enumerate(read_lines(self._path), 1), self._header_line, None)
        ahead: deque[tuple[int, str]] = deque()
        while item := (ahead.popleft() if ahead else next(lines, None)):
            number, line = item
            if line.lstrip().startswith(("#", "%")):
                continue
            if line.count('"') % 2 and re.search(
                rf'(^|{re.escape(self._delimiter)}) *"[^"]*$', line
            ):
                # A quoted cell may span lines, but a stray quote must not swallow the rows below.
                ahead.extend(islice(lines, _MAX_QUOTED_LINES - len(ahead)))
                end = next((at for at, (_, text) in enumerate(ahead) if text.count('"') % 2), None)
                if end is not None and re.match(r'([^"]|"")*"(\W|$)', ahead[end][1]):
                    line += "".join(ahead.popleft()[1] for _ in range(end + 1))
            cells = _split(line, self._delimiter)
            if any(cells):
                yield number, cells, line.endswith("\n")


class JsonLinesSheet:
    """One object a line; the columns are the keys that the first lines use."""

    kind = "JSON Lines"

    def __init__(self, path: Path, start: list[str]) -> None:
        self._path, self.name = path, str(path)
        self._keys = list(dict.fromkeys(chain.from_iterable(_object(line) or {} for line in start)))
        if not self._keys:
            raise InputError(f"{path} is not JSON Lines: put one whole object on each line")
        self.columns = [Column.from_header(key) for key in self._keys]

    def rows(self) -> Iterator[Row]:
        for number, line in enumerate(read_lines(self._path), 1):
            if not line.strip() or line[0] == "#":
                continue
            if (item := _object(line)) is None:
                yield Row(f"line {number}", [], "not a JSON object")
            else:
                yield Row(f"line {number}", [_json_cell(item.get(key)) for key in self._keys])


def _object(line: str) -> dict[str, Any] | None:
    try:
        item = json.loads(line.rstrip().removesuffix(","), parse_int=float)
    except (ValueError, RecursionError):
        return None
    if not isinstance(item, dict):
        return None
    if isinstance(item.get("cell"), list) and len(item["cell"]) == 2:
        item["ix"], item["iy"] = item.pop("cell")
    return item


def _json_cell(value: Any) -> Cell:
    return value if isinstance(value, float) else "" if value is None else str(value).strip()


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        cells = line.split() if delimiter == " " else line.split(delimiter)
    else:
        try:
            cells = next(
                csv.reader([line.strip(" \n")], delimiter=delimiter, skipinitialspace=True)
            )
        except csv.Error:
            cells = [line]
    return [cell.strip() for cell in cells]


def _find_header(
    path: Path, start: list[str], given: Mapping[str, str]
) -> tuple[int, str, list[str]]:
    # A title or a comment can name columns too, so the last candidate above the data counts.
    found = None
    for number, line in enumerate(start, 1):
        if found and _is_data(_split(line, found[1]), len(found[2])):
            return found
        for delimiter in _DELIMITERS:
            cells = _split(line.lstrip("#% "), delimiter)
            while cells and not cells[-1]:
                cells.pop()
            is_prose = found is not None and (delimiter == " " or line.startswith(("#", "%")))
            outranks = not is_prose or found is None or start[found[0] - 1].startswith(("#", "%"))
            if outranks and looks_like_header([Column.from_header(cell) for cell in cells], given):
                found = number, delimiter, cells
                break
    if found:
        return found
    raise InputError(
        f"{path} is no log that can be read: no header in its first {HEADER_WITHIN_LINES} lines "
        "names a time, a position and a value; name the columns with --column"
    )


def _is_data(cells: list[str], width: int) -> bool:
    return 2 * len(cells) > width and sum(bool(re.match(r"[-+−]?\.?\d", at)) for at in cells) > 1


def _is_units_row(cells: list[str]) -> bool:
    """Units are words, except that a salinity's may be 1, 0.001 or 1e-3."""
    numbers = [cell for cell in cells if re.match(r"[-+−]?\.?\d", cell)]
    words = [cell for cell in cells if re.search(r"[^\W\d]|[°%]", cell) and cell not in numbers]
    is_gap = words and all(cell.lower() in ("nan", "na", "n/a", "null") for cell in words)
    return not is_gap and all(cell.lower() in ("1", "0.001", "1e-3") for cell in numbers)
