"""Which columns give a row's time, and how they are put together."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import islice, pairwise
from statistics import median

from auvspde.errors import InputError
from auvspde.formats.logs import stamps
from auvspde.formats.logs.columns import Cell
from auvspde.formats.logs.numbers import Missing, is_blank
from auvspde.formats.logs.survey import SAMPLE_ROWS, Parsing, Survey
from auvspde.formats.logs.time_parser import FIRST_REAL_TIME, TimeParser
from auvspde.units import SECONDS, size_of

Text = Callable[[Sequence[Cell]], str]
# Clocks that are written as one number, and what makes HHMMSS of each.
_PACKED = {"hhmmss": 1, "hhmm": 100, "hh.mm": 10_000}


def is_date_the_time(survey: Survey) -> bool:
    """Whether the date column says it all, and what is called time is a stopwatch or the like."""
    time, date = survey.index("time"), survey.index("date")
    if date is None or time is None:
        return date is not None
    if "time" in survey.options.columns or ":" not in str(next(survey.cells(date), "")):
        return False
    numbers = _numbers(survey, list(islice(survey.cells(time), SAMPLE_ROWS)))
    return bool(numbers) and numbers[-1] < FIRST_REAL_TIME and not _is_packed_clock(numbers)


def time_parsing(survey: Survey, index: int) -> Parsing:
    """Of column `index`, with the rest of the date and the time of day if other columns hold it."""
    _check_hours(survey, index)
    sample = list(islice(survey.cells(index), SAMPLE_ROWS))
    parsing = _in_parts(survey, index, sample) or _in_one_column(survey, index, sample)
    if not survey.producer.clock_may_be_unset:
        return parsing

    def parse_if_set(cells: Sequence[Cell]) -> float:
        if (time := parsing.parse(cells)) < FIRST_REAL_TIME:
            raise Missing
        return time

    return parsing._replace(parse=parse_if_set)


def _in_one_column(survey: Survey, index: int, sample: list[Cell]) -> Parsing:
    unit, name = survey.unit("time", index), survey.sheet.name
    if survey.sheet.columns[index].keys[0].startswith("chronological"):
        unit = survey.options.units.get("time", "chronological")
    parser, numbers = TimeParser(survey, unit), _numbers(survey, sample)
    if "time" not in survey.options.units and _is_packed_clock(numbers):
        raise InputError(
            f"{name}: times such as {sample[0]} seem to be HHMMSS, with no date: name one with "
            "--column date=NAME, or give --column-unit time=s"
        )
    # 20210527083000 and 20210527 are dates.
    is_day = "time" not in survey.options.units and index == survey.index("date")
    is_day = is_day and stamps.mostly(stamps.DATE, sample)
    if not numbers or is_day or 1.9e13 < numbers[len(numbers) // 2] < 2.1e13:
        parse, how = parser.for_dates(index, str(sample[0]) if sample else "")
        how += ", with no time of day" * _is_bare_date(sample)
    elif all(re.fullmatch(r"\d[.,]\d{0,7}E\+\d+", str(cell), re.I) for cell in sample):
        raise InputError(f"{name}: times such as {sample[0]} have lost their digits")
    else:
        parse, how = parser.for_numbers(numbers)
    return Parsing(lambda cells: parse(cells[index]), how, (index,))


def _is_bare_date(sample: list[Cell]) -> bool:
    is_dates = stamps.mostly(stamps.DATE, sample)
    return is_dates and not any(":" in stamps.MIDNIGHT.sub("", str(cell)) for cell in sample)


def _in_parts(survey: Survey, index: int, sample: list[Cell]) -> Parsing | None:
    """None unless the date and the time of day are apart. Column `index` may hold either."""
    sheet, date = survey.sheet, survey.index("date")
    parts = stamps.part_columns(sheet.columns)
    is_clock = date != index and stamps.mostly(stamps.CLOCK, sample)
    clock: int | None = index
    if index == parts.get("year") or (not is_clock and _is_bare_date(sample)):
        date = index
        clock = _only(survey, "time", stamps.CLOCK, date)
        clock = parts.get("hour") if clock is None else clock
    elif date is None and survey.options.columns.get("date") != "none":
        date = parts.get("year")
        if date is None and (is_clock or index == parts.get("hour")):
            date = _only(survey, "date", stamps.DATE, index)
    is_dated_in_parts = date is not None and date == parts.get("year")
    if date is None or date == clock or (clock is None and not is_dated_in_parts):
        return None
    found = (
        (lambda _: "00:00", "", ()) if clock is None else _time_of_day(survey, clock, date, parts)
    )
    if found is None:
        return None
    read_clock, form, clock_columns = found
    day_columns = (
        [parts[part] for part in ("year", "month", "day")] if is_dated_in_parts else [date]
    )
    needed = (index, *day_columns, *clock_columns)
    example = "" if clock is None else str(next(survey.cells(clock), ""))
    parser = TimeParser(survey, survey.unit("time", index if clock is None else clock))
    parse, how = parser.for_dates(date, example)
    has_midnight = stamps.MIDNIGHT.search(str(next(survey.cells(date), "")))

    def parse_row(cells: Sequence[Cell]) -> float:
        for column in needed:
            if is_blank(cells[column]):
                raise Missing
        day = str(cells[date]).removesuffix(".0")
        if is_dated_in_parts:
            year, month, day = (str(cells[column]).removesuffix(".0") for column in day_columns)
            day = f"{'20' * (len(year) == 2)}{year}-{month}-{day}"
        elif has_midnight:
            day = stamps.MIDNIGHT.sub("", day)
        return parse(f"{day} {read_clock(cells)}")

    if clock == index:
        return Parsing(parse_row, f"{form}with the date, {how}", needed)
    beside = (
        "no time of day" if clock is None else f"the {form}time in {sheet.columns[clock].label!r}"
    )
    return Parsing(parse_row, f"with {beside}, {how}", needed)


def _only(survey: Survey, role: str, pattern: re.Pattern[str], taken: int) -> int | None:
    found = [index for index in stamps.written_as(survey.sheet, pattern) if index != taken]
    if len(found) > 1:
        raise survey.choice(role, found)
    return found[0] if found else None


def _time_of_day(
    survey: Survey, index: int, date: int, parts: dict[str, int]
) -> tuple[Text, str, tuple[int, ...]] | None:
    """A reader of it as H:MM:SS, its form in words, and its columns. None for a stopwatch."""
    sample, number = list(islice(survey.cells(index), SAMPLE_ROWS)), survey.number
    if any(":" in str(cell)[:3] for cell in sample[:100]):
        return lambda cells: str(cells[index]), "", (index,)
    if stamps.mostly(stamps.CLOCK, sample):
        return lambda cells: re.sub("[h.]", ":", str(cells[index])), "", (index,)
    form = _clock_form(survey, index, sample, index == parts.get("hour"))
    form = form or _unit_of_the_day(survey, index, date)
    if form is None:
        return None
    if size := size_of(form, SECONDS):
        sizes = {"hour": 3600, "minute": 60, "second": 1}
        terms: dict[int, float] = {parts[part]: sizes[part] for part in sizes if part in parts}
        terms = terms if index == parts.get("hour") else {index: size}

        def read_hours(cells: Sequence[Cell]) -> str:
            seconds = round(sum(number(cells[column]) * size for column, size in terms.items()), 3)
            return f"{seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:06.3f}"

        return read_hours, "", tuple(terms)
    scale = _PACKED[form]

    def read_packed(cells: Sequence[Cell]) -> str:
        return _unpacked(round(scale * number(cells[index]), 6))

    return read_packed, f"{form.upper()} ", (index,)


def _unit_of_the_day(survey: Survey, index: int, date: int) -> str | None:
    """Of numbers that start again with each date, as a stopwatch's do not."""
    sample = _numbers(survey, list(islice(survey.cells(index), SAMPLE_ROWS)))
    if not sample or sample[-1] > 86_400:
        return None
    rows = (row.cells for row in survey.sheet.rows([index, date]) if not row.fault)
    pairs = ((cells[date], cells[index]) for cells in rows if len(cells) > max(index, date))
    filled = (pair for pair in pairs if not any(map(is_blank, pair)))
    for (day, before), (next_day, after) in pairwise(filled):
        clocks = _numbers(survey, [before, after]) if day != next_day else []
        if clocks and survey.number(after) <= survey.number(before):
            if size_of(unit := survey.unit("time", index).lower(), SECONDS):
                return unit
            raise InputError(
                f"{survey.sheet.name}: times such as {before} start again each day, and have no "
                "known unit: give --column-unit time=hhmm, hhmmss, d, h, min or s"
            )
    return None


def _clock_form(survey: Survey, index: int, sample: list[Cell], is_hour: bool) -> str | None:
    """How numbers give the time of day: `h` for hours, or one of `_PACKED`."""
    numbers, unit = _numbers(survey, sample), survey.unit("time", index).lower()
    if not numbers:
        return None
    for said in (unit, survey.sheet.columns[index].keys[0]):
        if said in _PACKED:
            return said
    if size_of(unit, SECONDS) == 3600 and all(hours <= 24 for hours in survey.numbers(index)):
        return "h"
    if "time" in survey.options.units:
        return None

    def all_like(pattern: str) -> bool:
        return all(re.fullmatch(pattern, str(cell)) for cell in sample)

    if is_hour and numbers[-1] <= 24:
        if all_like(r"\d\d?[.,][0-5]\d") and any(4 * hours % 1 for hours in numbers):
            raise InputError(
                f"{survey.sheet.name}: times such as {sample[-1]} may be hours, or hours and "
                "minutes: give --column-unit time=h or --column-unit time=hh.mm"
            )
        return "h"
    has_six_digits = all_like(r"\d{6}([.,]\d+)?")
    has_four_digits = all_like(r"\d{4}") and numbers[0] < 1000
    if not _is_packed_clock(numbers, is_hour or has_six_digits or has_four_digits):
        return None
    is_short = not has_six_digits and all(clock < 2400 for clock in survey.numbers(index))
    return "hhmm" if is_short else "hhmmss"


def _check_hours(survey: Survey, index: int) -> None:
    """Another clock may replace one that has lost its hours only if their minutes agree."""
    lost = survey.passed_over.get("time", index)
    if not survey.is_hourless(lost):
        return
    for row in islice(survey.sheet.rows([lost, index]), SAMPLE_ROWS if lost != index else 0):
        if max(lost, index) < len(row.cells):
            rest = re.match(r"(\d\d?):\d\d", str(row.cells[lost]))
            whole = re.search(r"\d:(\d\d):\d\d", str(row.cells[index]))
            if rest and whole and (int(rest[1]) - int(whole[1])) % 60 in (59, 0, 1):
                return
            if rest and whole:
                break
    raise InputError(
        f"{survey.sheet.name}: times such as {next(survey.cells(lost))} have lost their hours, as "
        "when a spreadsheet saves them: use the original file, or name another clock with "
        "--column time=NAME"
    )


def _numbers(survey: Survey, cells: list[Cell]) -> list[float]:
    """Sorted, and none unless most of the cells are numbers."""
    numbers = []
    for cell in cells:
        with suppress(ValueError):
            numbers.append(survey.number(cell))
    return sorted(numbers) if 2 * len(numbers) > len(cells) else []


def _is_packed_clock(numbers: list[float], is_likely: bool = False) -> bool:
    """HHMMSS. A stopwatch would not leap from 59 to 100 time after time."""
    if not numbers or not all(
        0 <= at < 24e4 and at % 1e4 < 6e3 and at % 100 < 60 for at in numbers
    ):
        return False
    gaps = [later - at for at, later in pairwise(sorted(set(numbers)))]
    return is_likely or (
        numbers[-1] - numbers[0] > 200 and 0 < median(gaps) <= 30 and len(gaps) > 12
    )


def _unpacked(clock: float) -> str:
    return f"{clock // 1e4:02.0f}:{clock // 100 % 100:02.0f}:{clock % 100:09.6f}"
