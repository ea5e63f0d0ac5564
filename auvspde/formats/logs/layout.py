"""Where a text table's header is, and what parts its cells."""

import csv
import re
from collections.abc import Callable, Mapping
from statistics import mode
from typing import NamedTuple

from auvspde.formats.logs.columns import Column, count_known
from auvspde.formats.logs.odv import station_width, with_flags_attached
from auvspde.formats.logs.stamps import CLOCK, DATE

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
MAX_COLUMNS = 10_000
COMMENTS = ("#", "%", "//")
_RULE_MARKS = "-=_~*─━═—"
_TRIAL_ROWS = 20


class Layout(NamedTuple):
    columns: list[Column]
    delimiter: str
    lines_above: int
    """The rows start after this many lines."""
    repeated: list[list[str]]
    """The header's rows, which come again where files were joined."""
    kind: str = ""
    signature: str = ""
    mend: Callable[[str, list[str], int], list[str]] | None = None
    """From a line, its cells and the count of rows above it, to the cells that fit `columns`."""
    preamble: str = ""
    carried: int = 0
    """So many of the first cells, where they are left empty, are those of the row above."""


def split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        if delimiter == " ":
            return line.split()
        if " " not in line and (bare := line.rstrip("\n")).isprintable():
            return bare.split(delimiter)  # with no white space to strip
        cells = line.split(delimiter)
    else:
        try:
            cells = next(
                csv.reader([line.strip(" \n")], delimiter=delimiter, skipinitialspace=True)
            )
        except csv.Error:
            cells = [line]
    return list(map(str.strip, cells))


def is_rule(line: str) -> bool:
    """A line that is drawn, as under a header."""
    is_drawn = not line.strip(_RULE_MARKS + '+|:,;┼" \t\n')
    return is_drawn and any(3 * mark in line for mark in _RULE_MARKS)


def find_layout(start: list[str], given: Mapping[str, str]) -> Layout | None:
    """A header, perhaps with a title above it, and perhaps with a row of units below."""
    found = _find_header(start, given)
    if found is None and (numbers := [int(name) for name in given.values() if name.isdecimal()]):
        found = find_any_table(start, max(numbers))
    if found is None:
        return None
    lines_above, delimiter, header = found
    preamble = "".join(start[: max(lines_above - 1, 0)])[:10_000]
    below = [
        (number, line)
        for number, line in enumerate(start[lines_above:], lines_above + 1)
        if not (line.lstrip().startswith(COMMENTS) or is_rule(line)) and any(split(line, delimiter))
    ]
    repeated, mend = [header, [*header, ""]], None
    lines = [line for _, line in below[:_TRIAL_ROWS]]
    if lines and (delimiter == " " or (delimiter == "\t" and _has_spaces_for_tabs(header, lines))):
        rows = [line.split() for line in lines]
        width = mode(map(len, rows))
        usual = next(cells for cells in reversed(rows) if len(cells) == width)
        if '"' not in lines[-1] and (names := _names_for(usual, header)):
            repeated.append(" ".join(header).split())
            header, delimiter = names, " "
            mend = _join_stamp if width > len(names) else None
    columns = [Column.from_header(label) for label in header]
    second = split(below[0][1], delimiter) if below else []
    if second and second not in repeated and _is_units_row(second):
        lines_above = below[0][0]
        repeated.append(second)
        for index, unit in enumerate(second[: len(columns)]):
            unit = unit.strip("()[] ")
            if unit.strip(_RULE_MARKS):
                columns[index] = columns[index]._replace(unit=unit)
    return Layout(
        with_flags_attached(columns),
        delimiter,
        lines_above,
        repeated,
        mend=mend,
        preamble=preamble,
        carried=station_width(columns),
    )


def find_any_table(start: list[str], least_width: int) -> tuple[int, str, list[str]] | None:
    """By its rows alone. Its columns are named by the lines above them, or else numbered."""
    for number, line in enumerate(start):
        # A comma may be a decimal mark, and a space may stand in a time.
        for delimiter in () if line.lstrip().startswith(COMMENTS) else "\t;|, ":
            cells = split(line, delimiter)
            if not least_width <= len(cells) <= MAX_COLUMNS or not _is_data(cells, 0):
                continue
            top = number
            while top and len(split(start[top - 1], delimiter)) == len(cells) and number - top < 2:
                top -= 1
            if top < number and not is_rule(start[top]):
                return top + 1, delimiter, split(start[top], delimiter)
            return number, delimiter, [str(index + 1) for index in range(len(cells))]
    return None


def _has_spaces_for_tabs(header: list[str], lines: list[str]) -> bool:
    """Whether any run of tabs and spaces parts the cells, in a table whose header has tabs."""
    tabbed, widths = [split(line, "\t") for line in lines], [len(line.split()) for line in lines]
    if any(re.fullmatch(r"(\S+ +)*-?[\d.]+ +-?\d+\.\d+", cell[:200]) for cell in tabbed[-1]):
        # Two numbers in a cell may be degrees and minutes, unless their names share a cell too.
        by_tabs, by_words = (
            count_known([Column.from_header(name) for name in names], {})
            for names in (header, _words(header))
        )
        if by_words > by_tabs:
            return True
    if 4 * widths.count(mode(widths)) < 3 * len(widths):
        return False
    cells = tabbed[-1]
    is_short = len(cells) < len(header) and ("" in header or len(cells) < widths[-1] - 1)
    return is_short or len(cells) == 1 or any(cells[len(header) :])


def _words(header: list[str]) -> list[str]:
    """A unit in brackets belongs to the name before it."""
    return re.findall(r"\S+(?:\s+[(\[][^)\]]{0,50}[)\]])?", " ".join(header))


def _names_for(cells: list[str], header: list[str]) -> list[str] | None:
    """As many as the cells, or one fewer if those include a date and its time."""
    widths = len(cells), len(_join_stamp("", cells, 0))
    words = _words(header)
    # Between tabs a name may have spaces in it, so those are tried first.
    choices = (list(filter(None, header)), words) if " " in "".join(header) else (words,)
    return next((names for names in choices if len(names) in widths), None)


def _join_stamp(line: str, cells: list[str], count: int) -> list[str]:
    """A date and a time of day that stand under one name."""
    for index in range(len(cells) - 1):
        if DATE.fullmatch(cells[index]) and CLOCK.fullmatch(cells[index + 1]):
            return [*cells[:index], " ".join(cells[index : index + 2]), *cells[index + 2 :]]
    return cells


def _find_header(start: list[str], given: Mapping[str, str]) -> tuple[int, str, list[str]] | None:
    # A title or a comment can name columns too, so the last candidate above the data counts.
    found = None
    for number, line in enumerate(start, 1):
        if found and not line.startswith("//") and _is_data(split(line, found[1]), len(found[2])):
            return found
        for delimiter in DELIMITERS:
            cells = split(line.lstrip("#% "), delimiter)
            while cells and not cells[-1]:
                cells.pop()
            is_prose = found is not None and (delimiter == " " or line.startswith(COMMENTS))
            outranks = not is_prose or found is None or start[found[0] - 1].startswith(COMMENTS)
            if not outranks or not 2 <= len(cells) <= MAX_COLUMNS:
                continue
            words = [Column.from_header(cell) for cell in cells if cell.strip("-+.,:0123456789")]
            if count_known(words, given) >= 2:
                found = number, delimiter, cells
                break
    return found


def _is_data(cells: list[str], width: int) -> bool:
    return 2 * len(cells) > width and sum(bool(re.match(r"[-+−]?\.?\d", at)) for at in cells) > 1


def _is_units_row(cells: list[str]) -> bool:
    """Units are words, except that a salinity's may be 1, 0.001 or 1e-3."""
    numbers = {cell for cell in cells if re.match(r"[-+−]?\.?\d", cell)}
    words = [cell for cell in cells if re.search(r"[^\W\d]|[°%]", cell) and cell not in numbers]
    is_gap = words and all(cell.lower() in ("nan", "na", "n/a", "null") for cell in words)
    return not is_gap and all(cell.lower() in ("1", "0.001", "1e-3") for cell in numbers)
