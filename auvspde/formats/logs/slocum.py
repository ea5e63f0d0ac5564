"""The header of a Slocum glider's ASCII file: tags, then rows of names, units and byte sizes."""

from pathlib import Path

from auvspde.formats.logs.columns import Column
from auvspde.formats.logs.layout import DELIMITERS, Layout, split
from auvspde.formats.logs.reading import NotALog
from auvspde.units import key_of

_CLOCKS = {"m_present_time", "sci_m_present_time"}


def slocum_layout(path: Path, start: list[str]) -> Layout | None:
    """None for other files, including plain tables that only use Slocum's names."""
    lines = [(number, line) for number, line in enumerate(start, 1) if line.strip(" ,;\t\n")]
    for at, (_, line) in enumerate(lines[:-1]):
        for delimiter in DELIMITERS if "m_present_time" in line.lower() else ():
            rows = [split(text, delimiter) for _, text in lines[at : at + 3]]
            names, units = (list(filter(None, row)) for row in rows[:2])
            if _CLOCKS & {name.lower() for name in names} and "timestamp" in map(str.lower, units):
                if len(names) != len(units):
                    raise NotALog(f"{path} names {len(names)} sensors but {len(units)} units")
                if not set(rows[-1]) <= {"1", "2", "4", "8", ""}:
                    del rows[2:]
                columns = [
                    Column(name, (key_of(name),), unit)
                    for name, unit in zip(names, units, strict=True)
                ]
                return Layout(columns, delimiter, lines[at + len(rows) - 1][0], rows, "ASCII")
    if start[0].startswith("dbd_label:") and "DBD_ASC" not in start[0].upper():
        raise NotALog(f"{path} is a Slocum glider's binary file: convert it with dbd2asc")
    return None
