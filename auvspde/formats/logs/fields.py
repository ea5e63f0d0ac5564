"""A sheet's rows as numbers in the units of the wire: seconds, degrees and metres."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice

from auvspde.errors import InputError
from auvspde.formats.logs.columns import Cell, Row, Sheet, find_column, labels
from auvspde.formats.logs.numbers import Missing, find_decimal_mark, parse_number, without_fill
from auvspde.formats.logs.reading import LogOptions, Skipped
from auvspde.formats.logs.times import TimeParser
from auvspde.variables import key_of

Parser = Callable[[Sequence[Cell]], float]

_SAMPLE_ROWS = 1000
_METRES = {"": 1, "m": 1, "meter": 1, "metre": 1, "km": 1000, "cm": 0.01, "mm": 0.001}
_METRES |= {"ft": 0.3048, "feet": 0.3048}
_DECIBARS = {"": 1, "dbar": 1, "db": 1, "decibar": 1, "bar": 10, "psi": 0.689476}
_DECIBARS |= {"hpa": 0.01, "mbar": 0.01, "kpa": 0.1, "pa": 1e-4}
_ATMOSPHERE_DECIBARS = 10.1325
# For seawater of 1025 kg/m³; brackish water differs by up to 2.5%.
_METRES_PER_DECIBAR = 0.9945


class Fields:
    """`take` chooses the roles to read, and `records` streams them."""

    def __init__(self, sheet: Sheet, options: LogOptions) -> None:
        self.sheet, self._options = sheet, options
        self.taken: dict[str, str] = {}
        """For each role, its column and how that is read."""
        self._parsers: dict[str, Parser] = {}
        self._used: dict[str, int] = {}
        self._sample = [row.cells for row in islice(sheet.rows(), _SAMPLE_ROWS) if not row.fault]

    def index(self, role: str) -> int | None:
        return find_column(
            self.sheet, role, self._options.columns, self._options.variable or "salinity"
        )

    def has(self, *roles: str) -> bool:
        return all(self.index(role) is not None for role in roles)

    def take(self, *roles: str) -> None:
        for role in roles:
            if (index := self.index(role)) is None:
                what = self._options.variable or "salinity" if role == "value" else role
                raise InputError(
                    f"{self.sheet.name} has no {what} column among {labels(self.sheet)}: "
                    f"name it with --column {role}=NAME"
                )
            self._parsers[role], how = self._parser(role, index)
            self._used[role] = index
            self.taken[role] = ", ".join(
                filter(None, [f"column {self.sheet.columns[index].label!r}", how])
            )

    def numbers(self, role: str) -> list[float]:
        """The role's numbers in the first rows, as written."""
        found = []
        for cell in self._cells(self.index(role)):
            with suppress(ValueError):
                found.append(without_fill(self._number(cell)))
        return found

    @cached_property
    def in_radians(self) -> bool:
        if self._options.angles:
            return self._options.angles == "radians"
        index = self.index("lat")
        if index is not None and (unit := self.sheet.columns[index].unit):
            return "rad" in unit.lower()
        # As degrees, so small a position would be in open sea off West Africa.
        lats, lons = self.numbers("lat"), self.numbers("lon")
        return (
            any(lats)
            and max(map(abs, lats)) <= math.pi / 2
            and max(map(abs, lons), default=0) < 6.3
        )

    def records(self, skipped: Skipped, prefix: str = "") -> Iterator[tuple[Row, dict[str, float]]]:
        """Each whole row and its numbers by role. Other rows are counted in `skipped`."""
        last = max(self._used.values())
        for row in self.sheet.rows():
            is_cut = len(row.cells) <= last or (row.suspect is not None and row.suspect <= last)
            if row.fault or is_cut:
                skipped.add("bad_row", prefix + row.where, row.fault or "the row is cut short")
                continue
            record = {}
            try:
                for role, parser in self._parsers.items():
                    record[role] = parser(row.cells)
            except Missing:
                skipped.add("missing_value", prefix + row.where, f"no {role}")
            except ValueError as error:
                skipped.add("bad_row", prefix + row.where, f"{role}: {error}")
            else:
                yield row, record

    def _cells(self, index: int | None) -> list[Cell]:
        return [] if index is None else [row[index] for row in self._sample if index < len(row)]

    @cached_property
    def _number(self) -> Callable[[Cell], float]:
        mark = {"point": ".", "comma": ",", None: None}[self._options.decimal]
        cells = (cell for row in self._sample for cell in row)
        return partial(parse_number, decimal_mark=mark or find_decimal_mark(cells, self.sheet.name))

    def _parser(self, role: str, index: int) -> tuple[Parser, str]:
        unit, number = self.sheet.columns[index].unit, self._number
        if role == "time":
            return self._time_parser(index)
        if role in ("step", "ix", "iy"):
            return lambda cells: _whole(number(cells[index])), ""
        if role in ("x", "y"):
            metres = self._factor(role, unit, _METRES)
            return lambda cells: metres * number(cells[index]), "metres" if metres == 1 else unit
        scale, offset, how = 1.0, 0.0, ""
        if role in ("lat", "lon"):
            scale, how = (180 / math.pi, "radians") if self.in_radians else (1, "degrees")
            scale *= (
                -1
                if key_of(unit) in ("degreeswest", "degw", "w", "degreessouth", "degs", "s")
                else 1
            )
        elif role == "depth":
            scale, how = self._factor(role, unit, _METRES), unit or "metres"
        elif role == "pressure":
            decibars = self._factor(role, unit, _DECIBARS)
            # Pressure in dbar is the sea's alone; in other units it may include the air's.
            is_absolute = decibars != 1 and min(self.numbers(role), default=0) * decibars > 9
            scale, offset = (
                decibars * _METRES_PER_DECIBAR,
                -is_absolute * _ATMOSPHERE_DECIBARS * _METRES_PER_DECIBAR,
            )
            how = f"{unit or 'dbar'}{', absolute' * is_absolute}, as depth"
        elif key_of(unit) in ("f", "degf", "degreesf", "fahrenheit"):
            scale, offset, how = 5 / 9, -160 / 9, "Fahrenheit, as Celsius"
        return lambda cells: offset + scale * without_fill(number(cells[index])), how

    def _time_parser(self, index: int) -> tuple[Parser, str]:
        date = self.index("date")
        is_split = date not in (None, index) and any(
            ":" in str(at)[:3] for at in self._cells(index)
        )
        if is_split and date is not None:
            self._used["date"] = date

        def cell(cells: Sequence[Cell]) -> Cell:
            return (
                f"{cells[date]} {cells[index]}" if is_split and date is not None else cells[index]
            )

        def wide_enough(cells: Sequence[Cell]) -> bool:
            return len(cells) > max(index, self._used.get("date", 0))

        parser = TimeParser(
            self.sheet.name,
            self.sheet.columns[index].unit,
            lambda: (cell(row.cells) for row in self.sheet.rows() if wide_enough(row.cells)),
            [cell(cells) for cells in self._sample if wide_enough(cells)],
            self._number,
            self._options,
        )
        return lambda cells: parser(cell(cells)), "with the date, " * is_split + parser.description

    def _factor(self, role: str, unit: str, known: dict[str, float]) -> float:
        if factor := known.get(key_of(unit)) or known.get(key_of(unit).removesuffix("s")):
            return factor
        raise InputError(
            f"{self.sheet.name}: the {role}'s unit {unit!r} is none of "
            f"{', '.join(filter(None, known))}"
        )


def _whole(number: float) -> float:
    if number != int(number) or abs(number) > 1e15:
        raise ValueError(f"{number} is not a whole number")
    return int(number)
