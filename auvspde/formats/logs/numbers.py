"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable
from unicodedata import normalize

from auvspde.errors import InputError
from auvspde.formats.logs.columns import Cell

_EMPTY = {"", "-", "--", "na", "n/a", "#n/a", "null", "none", "nan", "missing"}
_FILLS = {-99.0, -99.9, -99.99, 999.0, -999.0, -999.9, -999.99, 9999.0, -9999.0, -9999.9, 99999.0}
_FILLS |= {-99999.0, -32767.0, -32768.0}
_TIDY = str.maketrans({"−": "-", **dict.fromkeys(" \xa0\u202f\u2009'’°")})
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")


class Missing(ValueError):
    """The cell is empty, or holds a fill value."""


def find_decimal_mark(cells: Iterable[Cell], name: str) -> str:
    """From the cells that can be read only one way, which "1,234" cannot."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in cells:
        text = cell.translate(_TIDY) if isinstance(cell, str) else ""
        if _GROUPED.fullmatch(text):
            doubtful = text if "," in text else doubtful
        elif number := re.fullmatch(r"[-+]?[\d.,]*([.,])\d+([eE][-+]?\d+)?[NSEW]?", text):
            votes[number[1]] += 1
    if doubtful and not any(votes.values()):
        raise InputError(f"{name}: {doubtful!r} may or may not be a decimal: give --decimal")
    return "," if votes[","] > votes["."] else "."


def parse_number(cell: Cell, decimal_mark: str) -> float:
    """Raises `Missing`, or ValueError if the cell is no number."""
    if isinstance(cell, str):
        try:
            if "_" in cell or (decimal_mark == "," and "." in cell):
                raise ValueError
            cell = float(cell)
        except ValueError:
            cell = _parse_written(str(cell), decimal_mark)
    if not math.isfinite(cell) or abs(cell) >= 1e20:
        raise Missing
    return cell


def without_fill(number: float) -> float:
    if number in _FILLS:
        raise Missing
    return number


def _parse_written(cell: str, decimal_mark: str) -> float:
    if cell.lower() in _EMPTY:
        raise Missing
    text, sign = normalize("NFKC", cell).translate(_TIDY), 1
    if hemisphere := re.fullmatch(r"([\d.,]+)([NSEW])", text):
        text, sign = hemisphere[1], -1 if hemisphere[2] in "SW" else 1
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
