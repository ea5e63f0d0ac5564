"""A sheet's rows as numbers in the units of the wire: seconds, degrees and metres."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property

from auvspde.formats.logs import quality
from auvspde.formats.logs.angles import angle_parsing, find_notation
from auvspde.formats.logs.columns import Cell, Sheet, SheetRow, kind_of, labels
from auvspde.formats.logs.conversions import conversion
from auvspde.formats.logs.numbers import Missing, is_blank
from auvspde.formats.logs.reading import LogOptions, NotALog, Skipped
from auvspde.formats.logs.survey import Parsing, Survey
from auvspde.formats.logs.times import time_parsing
from auvspde.variables import FILLS, SEAWATER_FILLS, variable_kind

Parser = Callable[[Sequence[Cell]], float]
Record = tuple[SheetRow, dict[str, float]]

_STATED_ABOVE = {
    "position": re.compile(r"(?<![a-z])lat(itude?)?(?![a-z]).{0,30}\d|\bposition\b.{0,30}\d", re.I),
    "time column": re.compile(r"(time|date|utc).{0,30}\d[-/:.]\d", re.I),
}


class Fields:
    """`take` chooses the roles to read, and `records` streams them."""

    def __init__(self, sheet: Sheet, options: LogOptions) -> None:
        self.sheet, self.survey = sheet, Survey(sheet, options)
        self.index = self.survey.index
        self.taken: dict[str, str] = {}
        """For each role, its column and how that is read."""
        self._parsings: dict[str, Parsing] = {}
        self._flags: dict[str, list[int]] = {}

    def has(self, *roles: str) -> bool:
        return all(self.index(role) is not None for role in roles)

    def take(self, *roles: str) -> None:
        columns = self.sheet.columns
        for role in roles:
            if (index := self.index(role)) is None:
                what = self.survey.variable if role == "value" else role
                raise self.lacks(f"{what} column", f"name it with --column {role}=NAME")
            parsing = self.parsing(role, index)
            flags = quality.flag_columns(columns, role, index)
            checked = quality.describe_flags(columns, flags)
            if flags and self.survey.options.keep_flagged:
                flags, checked = [], "whatever its quality flags say"
            if flags:
                parse = quality.unless_flagged(parsing.parse, columns, flags, self.survey.number)
                parsing = parsing._replace(parse=parse)
            self._parsings[role], self._flags[role] = parsing, flags
            self.taken[role] = ", ".join(
                filter(None, [f"column {columns[index].label!r}", parsing.how, checked])
            )

    def lacks(self, what: str, way_out: str) -> NotALog:
        if what in _STATED_ABOVE and _STATED_ABOVE[what].search(self.sheet.preamble):
            way_out = (
                "one is stated above the table, where it is not read: give each row its time, "
                "lat and lon in columns"
            )
        advice = "; ".join(filter(None, [way_out, self.survey.producer.advice]))
        return NotALog(f"{self.sheet.name} has no {what} among {labels(self.sheet)}: {advice}")

    @cached_property
    def notation(self) -> str:
        """Of latitude and longitude."""
        return find_notation(self.survey)

    @cached_property
    def kind(self) -> str | None:
        """Of the value: what its column's name says, or else what was asked for."""
        index = self.index("value")
        own = None if index is None else kind_of(self.sheet.columns[index])
        return own or variable_kind(self.survey.variable)

    def records(
        self,
        skipped: Skipped,
        prefix: str = "",
        *,
        roles: Collection[str] = (),
        spare: Collection[str] = (),
        lead: str | None = None,
        also: Collection[int] = (),
    ) -> Iterator[Record]:
        """Each whole row and its numbers for `roles`, by default all that were taken.

        Other rows are counted in `skipped`, except those with a blank `lead`, which belong to
        another sensor. A role in `spare` is NaN where it is missing. The columns `also` are
        left in the row for the caller.
        """
        parsings = {role: self._parsings[role] for role in roles or self._parsings}
        parsers = [(role, _or_nan(at.parse, role in spare)) for role, at in parsings.items()]
        needed = [index for parsing in parsings.values() for index in parsing.needed]
        flags = [index for role in parsings for index in self._flags[role]]
        last, leading = max(needed), self._parsings[lead].needed[0] if lead else None
        for row in self.sheet.rows({*needed, *flags, *also}):
            _, cells, fault, suspect, _ = row
            if fault or len(cells) <= last or (suspect is not None and suspect <= last):
                skipped.add("bad_row", prefix + row.where, fault or "the row is cut short")
                continue
            if leading is not None and is_blank(cells[leading]):
                continue
            record = {}
            try:
                for role, parser in parsers:
                    record[role] = parser(cells)
            except Missing:
                skipped.add("missing_value", prefix + row.where, f"no {role}")
            except quality.Flagged as error:
                skipped.add("flagged", prefix + row.where, str(error))
            except ValueError as error:
                skipped.add("bad_row", prefix + row.where, f"{role}: {error}")
            else:
                yield row, record

    def parsing(self, role: str, index: int) -> Parsing:
        number = self.survey.number
        if role == "time":
            return time_parsing(self.survey, index)
        if role in ("step", "ix", "iy"):
            return Parsing(lambda cells: _whole(number(cells[index])), "", (index,))
        if role in ("lat", "lon"):
            return angle_parsing(self.survey, role, index, self.notation)
        quantity = self.kind if role == "value" else role
        how, scale, offset = conversion(self.survey, role, index, quantity)
        fills = FILLS if role not in ("x", "y") else frozenset()
        if quantity in ("salinity", "temperature") and scale == 1:
            fills = SEAWATER_FILLS
        if role in ("value", "temperature") and self.survey.producer.zero_is_missing:
            fills |= {0.0}

        unit = self.sheet.columns[index].unit

        def parse(cells: Sequence[Cell]) -> float:
            try:
                written = number(cells[index])
            except Missing:
                raise
            except ValueError:
                # The column's unit may be typed beside each number too.
                written = number(str(cells[index]).removesuffix(unit).strip())
            if written in fills:
                raise Missing
            return offset + scale * written

        return Parsing(parse, how, (index,))


def _or_nan(parser: Parser, is_spare: bool) -> Parser:
    def parse(cells: Sequence[Cell]) -> float:
        try:
            return parser(cells)
        except Missing:
            return math.nan

    return parse if is_spare else parser


def _whole(number: float) -> float:
    if number != int(number) or abs(number) > 1e15:
        raise ValueError(f"{number} is not a whole number")
    return int(number)
