"""Quality flags: which columns hold them, and which of them condemn a number."""

import re
from collections.abc import Callable, Iterable, Sequence

from auvspde.formats.logs.columns import Cell, Column
from auvspde.units import key_of

# Argo, OceanGliders, QARTOD and WOCE agree on these: suspect, bad and missing.
_USUAL_BAD_CODES = frozenset({3.0, 4.0, 9.0})
_BAD_WORDS = re.compile("(?<!not_)bad|fail|suspect|questionable|invalid|missing|unsampled", re.I)
_FLAG = "(qc|qf|flag|qcflags?|qcagg|quality|qualityflag|qualitycontrol|flagw|primaryflag)"
_SUMMARY = re.compile("primary|agg|rollup|summary")


class Flagged(ValueError):
    """The number is there, but its producer does not trust it."""


def bad_codes(codes: Iterable[float], meanings: str) -> frozenset[float] | None:
    """From CF's `flag_values` and `flag_meanings`, if they fit each other."""
    codes = list(codes)
    # OG1's manual parts its meanings with commas, where CF has spaces.
    words = meanings.strip(", ").split("," if "," in meanings else None)
    if not codes or len(codes) != len(words):
        return None
    return frozenset(at for at, word in zip(codes, words, strict=True) if _BAD_WORDS.search(word))


def flag_columns(columns: Sequence[Column], role: str, index: int) -> list[int]:
    column = columns[index]
    names = {column.keys[0], key_of(column.label), *["position"] * (role == "lat")} - {""}
    stem = f"({'|'.join(names)})"
    # A bare "flag" or "quality" may be anything, such as a satellite fix's.
    whole_row = "|qc|qcflag|qualityflag" * (role in ("value", "conductivity"))
    pattern = re.compile(f"(qartod)?{stem}{_FLAG}|{_FLAG}{stem}{whole_row}")
    found = [
        at
        for at, other in enumerate(columns)
        if at != index and (other.label in column.flags or pattern.fullmatch(other.keys[0]))
    ]
    # Where QARTOD's tests are summed up, the producer has chosen which of them count.
    if any(_SUMMARY.search(columns[at].keys[0]) for at in found):
        keys = {at: columns[at].keys[0] for at in found}
        return [at for at, key in keys.items() if _SUMMARY.search(key) or "qartod" not in key]
    return found


def unless_flagged(
    parse: Callable[[Sequence[Cell]], float],
    columns: Sequence[Column],
    flags: list[int],
    number: Callable[[Cell], float],
) -> Callable[[Sequence[Cell]], float]:
    """`parse`, but raising `Flagged` where one of the columns `flags` condemns the number."""
    checks = [(at, _codes_of(columns[at])) for at in flags]

    def parse_trusted(cells: Sequence[Cell]) -> float:
        value = parse(cells)
        for index, codes in checks:
            flag = cells[index] if index < len(cells) else ""
            try:
                is_bad = flag != "" and number(flag) in codes
            except ValueError:
                is_bad = isinstance(flag, str) and _BAD_WORDS.search(flag) is not None
            if is_bad:
                shown = flag[:20] if isinstance(flag, str) else f"{flag:g}"
                raise Flagged(f"{columns[index].label} is {shown} (--keep-flagged keeps it)")
        return value

    return parse_trusted


def describe_flags(columns: Sequence[Column], flags: list[int]) -> str:
    rules = (
        f"{columns[at].label!r} is {' or '.join(f'{code:g}' for code in sorted(codes)[:6])}"
        for at in flags
        if (codes := _codes_of(columns[at]))
    )
    return f"skipped where {text}" if (text := ", or ".join(rules)) else ""


def _codes_of(column: Column) -> frozenset[float]:
    return _USUAL_BAD_CODES if column.bad_codes is None else column.bad_codes
