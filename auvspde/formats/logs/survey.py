"""A look into a sheet before it is read: which column plays each role, and what it holds."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from auvspde.errors import InputError
from auvspde.formats.logs.columns import Cell, Sheet, candidates, labels, measures, named
from auvspde.formats.logs.numbers import find_decimal_mark, is_blank, number_parser
from auvspde.formats.logs.producers import find_producer
from auvspde.formats.logs.reading import LogOptions
from auvspde.formats.logs.stamps import unnamed_times
from auvspde.variables import FILLS, variable_kind

SAMPLE_ROWS = 1000
# Telling whether a column is empty may take a pass through the whole file.
_MOST_RIVALS = 20
# An instrument's columns stand together.
_SAME_INSTRUMENT = 2
_OTHER_THERMOMETER = re.compile(r"(?=.*temp).*(dvl|adcp|doppler|inside|internal|hull|cpu|batt)")
# A spreadsheet shows 10:41:00.25 as 41:00.3, and saves what it shows.
_HOURLESS = re.compile(r"[0-5]?\d:[0-5]\d[.,]\d+")


class Parsing(NamedTuple):
    """How a role is read: a parser of rows, the same in words, and the columns that it needs."""

    parse: Callable[[Sequence[Cell]], float]
    how: str
    needed: tuple[int, ...]


class Survey:
    """Nothing of the rows is kept, since a folder may hold thousands of sheets."""

    def __init__(self, sheet: Sheet, options: LogOptions) -> None:
        self.sheet, self.options = sheet, options
        self.variable = options.variable or "salinity"
        self.producer = find_producer(sheet.signature, (at.keys[0] for at in sheet.columns))
        self._indices: dict[str, int | None] = {}
        self.passed_over: dict[str, int] = {}
        """For a role, the likeliest column, if it has data but was in doubt and another served."""
        self.remarks: list[str] = []

    def index(self, role: str) -> int | None:
        """The column that plays `role`, if there is one."""
        if role not in self._indices:
            self._indices[role] = self._find(role)
        return self._indices[role]

    def unit(self, role: str, index: int) -> str:
        column = self.sheet.columns[index]
        usual = self.producer.units.get(column.keys[0], "")
        return self.options.units.get(role) or column.unit or usual

    def cells(self, index: int) -> Iterator[Cell]:
        """All of the column's cells that are not blank."""
        for row in self.sheet.rows([index]):
            if not row.fault and index < len(row.cells) and not is_blank(row.cells[index]):
                yield row.cells[index]

    def numbers(self, index: int) -> Iterator[float]:
        """All of the column's numbers, as written, without fill values."""
        for cell in self.cells(index):
            with suppress(ValueError):
                if (number := self.number(cell)) not in FILLS:
                    yield number

    def sample(self, index: int) -> list[float]:
        """The column's first numbers, sorted. Zeros say nothing of a unit, and are left out."""
        return sorted(islice(filter(None, self.numbers(index)), SAMPLE_ROWS))

    def is_live(self, index: int) -> bool:
        """Whether the column holds anything but blanks, fill values and zeros."""
        for cell in self.cells(index):
            try:
                if (number := self.number(cell)) and number not in FILLS:
                    return True
            except ValueError:
                if any(map(str.isdigit, str(cell))):
                    return True
        return False

    def beside(self, index: int, kind: str) -> int | None:
        """The column of that kind that is likeliest to be from the same instrument."""
        columns = self.sheet.columns
        if (wanted := self.options.columns.get(kind, "none")) != "none":
            return next(iter(named(columns, wanted)), None)
        found = [at for at, column in enumerate(columns) if at != index and measures(column, kind)]

        def distance(at: int) -> tuple[bool, int]:
            is_other = instrument(columns[at].label) != instrument(columns[index].label)
            return is_other, abs(at - index)

        return min(found, key=distance, default=None)

    def is_hourless(self, index: int) -> bool:
        cells = list(islice(self.cells(index), 20))
        return 2 * sum(bool(_HOURLESS.fullmatch(str(cell))) for cell in cells) > len(cells)

    def _doubt(self, index: int, subject: str) -> str | None:
        """Why a column that has data may not be what its name says."""
        columns = self.sheet.columns
        if subject == "time":
            return "has lost its hours" if self.is_hourless(index) else None
        if subject not in ("salinity", "temperature"):
            return None
        for at, column in enumerate(columns if subject == "temperature" else ()):
            if at != index and _OTHER_THERMOMETER.match(column.label.lower()):
                ours, theirs = (list(islice(self.numbers(i), SAMPLE_ROWS)) for i in (index, at))
                if ours == theirs:
                    return f"only copies {column.label!r}"
        cell = self.beside(index, "conductivity")
        is_near = cell is not None and abs(cell - index) <= _SAME_INSTRUMENT
        if (
            cell is not None
            and is_near
            and not self.is_live(cell)
            and any(True for _ in self.cells(cell))
        ):
            return f"may be from no CTD, since {columns[cell].label!r} never has a reading"
        return None

    def _soundest(self, role: str, subject: str, groups: list[list[int]], first: int) -> list[int]:
        """`first`, unless it is in doubt and one of `groups` is not."""
        if not (doubt := self._doubt(first, subject)):
            return [first]
        columns = self.sheet.columns
        sound = (
            [at for at in group if self.is_live(at) and not self._doubt(at, subject)]
            for group in groups[:_MOST_RIVALS]
        )
        remark = f"{columns[first].label!r} {doubt}"
        if found := next(filter(None, sound), None):
            self.passed_over[role] = first
            remark += f", so {columns[found[0]].label!r} is read"
        self.remarks.append(remark)
        return found or [first]

    @cached_property
    def number(self) -> Callable[[Cell], float]:
        if self.options.decimal:
            return number_parser("," if self.options.decimal == "comma" else ".")
        cells = (cell for row in islice(self.sheet.rows([]), SAMPLE_ROWS) for cell in row.cells)
        return number_parser(find_decimal_mark(cells, self.sheet.name))

    def _find(self, role: str) -> int | None:
        columns = self.sheet.columns
        subject = (variable_kind(self.variable) or "") if role == "value" else role
        preferred = self.producer.names.get(subject, "")
        wanted = self.options.columns.get(role)
        if (wanted or preferred) == "none":
            return None
        if wanted is not None:
            if not (groups := [named(columns, wanted)])[0]:
                raise InputError(
                    f"{self.sheet.name} has no column {wanted!r}: it has {labels(self.sheet)}"
                )
        else:
            groups = [
                [index]
                for name in preferred.split()
                for index in sorted(range(len(columns)), key=lambda at: columns[at].keys[0] != name)
                if name in columns[index].keys
            ]
            groups += candidates(columns, role, self.variable)
        if role == "time" and not groups and self.index("date") is self.index("step") is None:
            groups = [unnamed_times(self.sheet)]
        found = groups[0] if groups else []
        if 1 < len({index for group in groups for index in group}) <= _MOST_RIVALS:
            # Vehicles write a column for every sensor that they might have carried.
            live = (list(filter(self.is_live, group)) for group in groups)
            found = next(filter(None, live), found)
        if len(found) == 1 and wanted is None:
            found = self._soundest(role, subject, groups, found[0])
        if len(found) > 1:
            raise self.choice(role, found)
        return found[0] if found else None

    def choice(self, role: str, rivals: list[int]) -> InputError:
        columns = self.sheet.columns
        choices = (f"{columns[index].label!r} ({index + 1})" for index in rivals[:_MOST_RIVALS])
        return InputError(
            f"{self.sheet.name}: the {role} could be {' or '.join(choices)}: "
            f"choose with --column {role}=NAME, or its number"
        )


def instrument(label: str) -> list[str]:
    """What marks a column as one instrument's among several: a prefix, a topic or a number."""
    return re.findall(r"^.*\.|^[A-Z]{3,}(?=[-_][A-Za-z]{3})|\d+$", label[:200])
