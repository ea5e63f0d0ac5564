"""Text files as sheets: which kind one is, and the rows of a delimited one."""

import re
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from itertools import count, islice
from pathlib import Path

from auvspde.errors import InputError
from auvspde.formats.logs.columns import Column, Sheet, SheetRow, count_known
from auvspde.formats.logs.json_sheet import JsonSheet, is_json_array, refuse_document
from auvspde.formats.logs.layout import (
    COMMENTS,
    DELIMITERS,
    Layout,
    find_any_table,
    find_layout,
    is_rule,
    split,
)
from auvspde.formats.logs.reading import NotALog
from auvspde.formats.logs.seabird import is_cnv, seabird_layout
from auvspde.formats.logs.slocum import slocum_layout
from auvspde.formats.text import read_lines

HEADER_WITHIN_LINES = 500
_START_CHARACTERS = 2**21
_MAX_QUOTED_LINES = 20
# A spreadsheet's errors, such as #N/A and #DIV/0!, start as a comment does.
_ERROR_CELL = re.compile(r"#(N/A|[A-Z/0]+[!?])")


def open_text_sheet(path: Path, given: Mapping[str, str]) -> Sheet:
    if is_json_array(path):
        return JsonSheet(path, is_array=True)
    refuse_document(path)
    start, size = [], 0
    for line in islice(read_lines(path), HEADER_WITHIN_LINES):
        start.append(line)
        if (size := size + len(line)) > _START_CHARACTERS:
            break
    filled = [line.lstrip() for line in start if line.strip() and line[0] != "#"]
    if not filled:
        raise NotALog(f"{path} is empty")
    if any(re.match(r'\[?\s*\{\s*("|$)', line) for line in filled[:5]):
        return JsonSheet(path, is_array=False)
    if is_cnv(start):
        return DelimitedSheet(path, seabird_layout(path))
    if layout := slocum_layout(path, start) or find_layout(start, given):
        return DelimitedSheet(path, layout)
    raise NotALog(f"{path} is no log that can be read: {_why_no_table(start)}")


def _why_no_table(start: list[str]) -> str:
    text = "".join(start)[:4096]
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text)) > len(text) / 50:
        return "it is binary, and of no known format: export it as CSV with its maker's program"
    if text.lstrip().startswith("<"):
        return "it is XML or HTML: export it as CSV"
    if (table := find_any_table(start, 2)) is None:
        return f"its first {len(start)} lines have no header and no row of numbers"
    names = table[2]
    among = "" if names[0] == "1" else f" among {', '.join(name[:40] for name in names[:30])}"
    return (
        f"no header names a time, a position and a value{among}: give the columns by number, as "
        "in --column time=1 --column lat=2 --column lon=3 --column value=4"
    )


class DelimitedSheet:
    """Rows of text, below whatever `layout` has found above them."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self._path, self._layout, self.name = path, layout, str(path)
        self.columns, self.signature = layout.columns, layout.signature
        self.preamble = layout.preamble
        self.kind = layout.kind or f"table, separated by {DELIMITERS[layout.delimiter]}"

    def rows(self, wanted: Collection[int]) -> Iterator[SheetRow]:
        layout = self._layout
        width, delimiter, mend = len(self.columns), layout.delimiter, layout.mend
        lines = islice(enumerate(read_lines(self._path), 1), layout.lines_above, None)
        ahead: deque[tuple[int, str]] = deque()
        recent: deque[list[str]] = deque(maxlen=50)
        counter, carried, station = count(), layout.carried, [""] * layout.carried
        while item := (ahead.popleft() if ahead else next(lines, None)):
            number, line = item
            if '"' in line:
                line += _rest_of_quote(line, delimiter, lines, ahead)
            cells = split(line, delimiter)
            if cells in layout.repeated or not (
                line[:1].isdigit() or self._is_row(number, line, cells)
            ):
                continue
            if mend:
                cells = mend(line, cells, next(counter))
            size = len(cells)
            if carried and size > carried:
                if all(cell in ("", above) for cell, above in zip(cells, station, strict=False)):
                    cells[:carried] = station
                station = cells[:carried]
            if size > width and any(cells[width:]):
                yield SheetRow(number, cells, f"{size} cells, where the header has {width}")
                continue
            # A row that stops early may have lost the end of its last cell too.
            is_ended = line[-1] == "\n"
            is_short = size < width and size < min(map(len, recent), default=0)
            if is_ended and not is_short:
                recent.append(cells)
                yield SheetRow(number, cells)
                continue
            if is_ended and delimiter == " " and not layout.kind and recent[-1][-1][-1:].isdigit():
                yield SheetRow(number, cells, "a cell is missing, and spaces do not show which")
                continue
            last = size - 1
            shortest = min((len(row[last]) for row in recent if len(row) > last), default=0)
            is_cut = (is_short and not is_ended) or (
                len(recent) > 4 and len(cells[last]) < shortest
            )
            yield SheetRow(number, cells, suspect=last if is_cut else None)

    def _is_row(self, number: int, line: str, cells: list[str]) -> bool:
        if not any(cells) or is_rule(line):
            return False
        if line.lstrip().startswith(COMMENTS) and not _ERROR_CELL.fullmatch(cells[0]):
            return False
        if any(cell.lstrip("-")[:1].isdigit() for cell in cells):
            return True
        # Files that were joined may differ in their columns, and would be misread from here.
        found = [Column.from_header(cell) for cell in cells if cell]
        own = [Column.from_header(column.label) for column in self.columns if column.label]
        is_other = [at[1:3] for at in found] != [at[1:3] for at in own]
        if is_other and len(found) < 2 * len(own) and count_known(found, {}) >= 4:
            raise InputError(
                f"{self.name}: line {number} starts a table with other columns: "
                "put each table in a file of its own, and give them all"
            )
        return True


def _rest_of_quote(
    line: str, delimiter: str, lines: Iterator[tuple[int, str]], ahead: deque[tuple[int, str]]
) -> str:
    """A quoted cell may span lines, but a stray quote must not swallow the rows below.

    Lines that are looked at and not taken are left in `ahead`.
    """
    before = line.rpartition('"')[0]
    opens_cell = before.rstrip(" ")[-1:] in ("", delimiter) or before.endswith(delimiter)
    if line.count('"') % 2 and opens_cell and not line.lstrip().startswith(COMMENTS):
        ahead.extend(islice(lines, _MAX_QUOTED_LINES - len(ahead)))
        end = next((at for at, (_, text) in enumerate(ahead) if text.count('"') % 2), None)
        if end is not None and re.match(r'(?:[^"]|"")*+"(\W|$)', ahead[end][1]):
            return "".join(ahead.popleft()[1] for _ in range(end + 1))
    return ""
