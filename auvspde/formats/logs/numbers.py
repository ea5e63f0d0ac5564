"""Numbers as people and spreadsheets write them."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from unicodedata import normalize

from auvspde.errors import InputError
from auvspde.formats.logs.columns import Cell

_EMPTY = {"", "-", "--", "na", "n/a", "#n/a", "null", "none", "nan", "missing"}
_TIDY = str.maketrans({"−": "-", **dict.fromkeys(" \xa0\u202f\u2009'’°")})
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")


class Missing(ValueError):
    """The cell is empty, or holds a fill value."""


def find_decimal_mark(cells: Iterable[Cell], name: str) -> str:
    """From the cells that can be read only one way, which "1,234" cannot."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell, count in Counter(cell for cell in cells if isinstance(cell, str)).items():
        text = cell[:50].translate(_TIDY)
        if _GROUPED.fullmatch(text):
            doubtful = text if "," in text else doubtful
        elif number := re.fullmatch(r"[-+]?[\d.,]*([.,])\d+([eE][-+]?\d+)?[NSEW]?", text):
            votes[number[1]] += count
    if doubtful and not any(votes.values()):
        raise InputError(f"{name}: {doubtful!r} may or may not be a decimal: give --decimal")
    return "," if votes[","] > votes["."] else "."


def is_blank(cell: Cell) -> bool:
    return cell.lower() in _EMPTY if isinstance(cell, str) else cell != cell


def number_parser(decimal_mark: str) -> Callable[[Cell], float]:
    """The parser raises `Missing`, or ValueError if the cell is no number."""
    has_commas = decimal_mark == ","

    def parse(cell: Cell) -> float:
        if isinstance(cell, str):
            try:
                if "_" in cell or (has_commas and "." in cell):
                    raise ValueError
                cell = float(cell)
            except ValueError:
                cell = _parse_written(str(cell), decimal_mark)
        if -1e20 < cell < 1e20:
            return cell
        raise Missing

    return parse


def _parse_written(cell: str, decimal_mark: str) -> float:
    if cell.lower() in _EMPTY:
        raise Missing
    if len(cell) > 100:
        raise ValueError(f"{cell[:40]!r} is not a number")
    text, sign = normalize("NFKC", cell).translate(_TIDY), 1
    if re.fullmatch(r"[\d.,]+[NSEW]|[NSEW][\d.,]+", text):
        text, sign = text.strip("NSEW"), -1 if "S" in text or "W" in text else 1
    whole, mark, fraction = text.partition(decimal_mark)
    if not mark and not _GROUPED.fullmatch(whole):
        # With no thousands to group, the other mark can only be a decimal one.
        text = whole.replace(",", ".")
    elif _GROUPED.fullmatch(whole) or re.fullmatch(r"[-+]?\d*", whole):
        text = f"{re.sub('[.,]', '', whole)}.{fraction}"
    # Spaces and apostrophes may group thousands, but not part degrees from minutes.
    is_spaced = re.search(r"\d[\s'’°]+(?!\d{3}(\D|$))\d|\d°\s*\d", cell)
    if is_spaced or not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
        raise ValueError(f"{cell[:40]!r} is not a number")
    return sign * float(text)
