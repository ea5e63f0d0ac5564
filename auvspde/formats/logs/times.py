"""Times as logs write them, to Unix seconds.

python-dateutil is not used, because it guesses in silence: it completes 10:00 with today's date,
reads 2021/05/04 as April when days come first, drops CEST, and takes UTC+2 for two hours west.
It also takes five times as long.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import islice, pairwise
from statistics import median
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from auvspde.errors import InputError
from auvspde.formats.logs import stamps
from auvspde.formats.logs.columns import Cell
from auvspde.formats.logs.numbers import Missing, is_blank
from auvspde.formats.logs.survey import SAMPLE_ROWS, Parsing, Survey
from auvspde.units import SECONDS, size_of

# A stopwatch, and an instrument whose clock was never set, count from 1970.
_FIRST_REAL_TIME = 1e8
Text = Callable[[Sequence[Cell]], str]
# Counts of days: the unit that names each, its usual range, and its number on 1 January 1970.
_DAY_COUNTS = {
    "spreadsheet": ("spreadsheet day numbers", 30_000, 80_000, 25_569),
    "datenum": ("MATLAB day numbers", 715_000, 770_000, 719_529),
    "julian": ("Julian dates", 2_436_000, 2_490_000, 2_440_587.5),
    "chronological": ("Julian dates that start at midnight", 2_436_000, 2_490_000, 2_440_588),
}
# Clocks that are written as one number, and what makes HHMMSS of each.
_PACKED = {"hhmmss": 1, "hhmm": 100, "hh.mm": 10_000}
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2}
_ZONE_HOURS |= {"EEST": 3, "EST": -5, "EDT": -4, "PST": -8, "PDT": -7}
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_WRITTEN = re.compile(
    r"(?:[A-Za-z]{3,9},\s+)?(?P<a>\w+)[-/.\s]+(?P<b>\w+)[-/.,\s]+(?P<c>\d+)"
    r"(?:[T,\s]+(?P<h>\d{1,2})[:.](?P<m>\d\d)(?:[:.](?P<s>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?P<half>[AaPp][Mm])?\s*(?P<zone>.*)"
)
_CTIME = re.compile(r"[A-Z][a-z]{2} (\w{3} +\d\d?) ([\d:.]+(?: \w+)?) (\d{4})")
_SOME_ZONE = re.compile(r"(?i:local.*|lt)|[A-Z]{1,3}[SD]T")
_SPELLED_ORDER = re.compile(r"\b((dd?|day)\W(mm?|mon)|(mm?|mon)\W(dd?|day))\Wy")
_DAY_OR_MONTH_FIRST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d\d|\d{4})\b")


def is_date_the_time(survey: Survey) -> bool:
    """Whether the date column says it all, and what is called time is a stopwatch or the like."""
    time, date = survey.index("time"), survey.index("date")
    if date is None or time is None:
        return date is not None
    if "time" in survey.options.columns or ":" not in str(next(survey.cells(date), "")):
        return False
    numbers = _numbers(survey, list(islice(survey.cells(time), SAMPLE_ROWS)))
    return bool(numbers) and numbers[-1] < _FIRST_REAL_TIME and not _is_packed_clock(numbers)


def time_parsing(survey: Survey, index: int) -> Parsing:
    """Of column `index`, with the rest of the date and the time of day if other columns hold it."""
    _check_hours(survey, index)
    sample = list(islice(survey.cells(index), SAMPLE_ROWS))
    parsing = _in_parts(survey, index, sample) or _in_one_column(survey, index, sample)
    if not survey.producer.clock_may_be_unset:
        return parsing

    def parse_if_set(cells: Sequence[Cell]) -> float:
        if (time := parsing.parse(cells)) < _FIRST_REAL_TIME:
            raise Missing
        return time

    return parsing._replace(parse=parse_if_set)


def _in_one_column(survey: Survey, index: int, sample: list[Cell]) -> Parsing:
    unit, name = survey.unit("time", index), survey.sheet.name
    if survey.sheet.columns[index].keys[0].startswith("chronological"):
        unit = survey.options.units.get("time", "chronological")
    parser, numbers = _TimeParser(survey, unit), _numbers(survey, sample)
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
    parser = _TimeParser(survey, survey.unit("time", index if clock is None else clock))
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


class _TimeParser:
    def __init__(self, survey: Survey, unit: str) -> None:
        self._survey, self._name, self._unit = survey, survey.sheet.name, unit.strip()
        options = survey.options
        self._named_zone = _zone_named(options.timezone or unit)
        self._zone = self._named_zone or UTC
        if options.timezone and self._named_zone is None:
            raise InputError(
                f"--timezone {options.timezone} is no zone such as Europe/Oslo or +02:00"
            )
        self._day_first = options.date_order == "dmy"

    def for_dates(self, index: int, example: str) -> tuple[Callable[[Cell], float], str]:
        survey, order = self._survey, ""
        is_zoned = self._named_zone or re.search(r":\d.*(Z|[-+]\d\d:?\d\d)$", example[:100])
        if _SOME_ZONE.fullmatch(self._unit) and not is_zoned:
            raise InputError(
                f"{self._name}: its times are in {self._unit[:40]!r}: give the zone, as in "
                "--timezone Europe/Oslo or --timezone +02:00"
            )
        if any(_DAY_OR_MONTH_FIRST.match(str(at)) for at in islice(survey.cells(index), 100)):
            if survey.options.date_order is None:
                self._day_first = self._learn_order(index)
            order = f" with the {'day' if self._day_first else 'month'} first"
        return self._parse_date, f"dates{order}, in {self._zone} unless they name a zone"

    def for_numbers(self, numbers: list[float]) -> tuple[Callable[[Cell], float], str]:
        word, since = [*re.split(" (?:since|after) ", self._unit, maxsplit=1, flags=re.I), ""][:2]
        middle, word = numbers[len(numbers) // 2], word.lower()
        scale = size_of(word, SECONDS)
        if since:
            if scale is None:
                raise self._unknown_unit()
            epoch, how = self._epoch(since), self._unit
        elif count := self._day_count(word, scale, numbers):
            how, _, _, in_1970 = _DAY_COUNTS[count]
            scale, epoch = 86_400, -86_400.0 * in_1970
            with suppress(OverflowError):
                moment = datetime(1970, 1, 1) + timedelta(middle - in_1970)
                epoch -= (
                    moment.replace(tzinfo=self._zone).utcoffset() or timedelta()
                ).total_seconds()
            how += f", in {self._zone}"
        else:
            if scale is None and "time" in self._survey.options.units:
                raise self._unknown_unit()
            scale = scale or next(
                at for at in (1.0, 1e-3, 1e-6, 1e-9) if middle * at <= 1e11 or at == 1e-9
            )
            epoch, how = (
                0.0,
                f"numbers of {scale:g} s" + ", with no date" * (middle * scale < _FIRST_REAL_TIME),
            )
        number, seconds = self._survey.number, scale
        if (epoch, seconds) == (0, 1):
            return number, how
        return lambda cell: epoch + number(cell) * seconds, how

    def _day_count(self, word: str, scale: float | None, numbers: list[float]) -> str | None:
        """Days, unless the rows would then be hours apart: those are seconds of a stopwatch."""
        if word in _DAY_COUNTS:
            return word
        middle, step = numbers[len(numbers) // 2], (numbers[-1] - numbers[0]) / len(numbers)
        for count, (name, low, high, _) in _DAY_COUNTS.items():
            if low < middle < high and scale in (None, 86_400):
                if scale or 0 < step < 0.009:
                    return count
                # Seconds of the day lie in the spreadsheets' range, and may come at 20 Hz.
                if step < (0.045 if count == "spreadsheet" else 0.45) and middle % 1:
                    raise InputError(
                        f"{self._name}: times such as {middle} may be {name} or seconds: "
                        f"give --column-unit time={count} or --column-unit time=s"
                    )
        return None

    def _epoch(self, since: str) -> float:
        # Before 1583, calendars differ by days.
        if re.match(r"(\d|0\d+|1[0-5]\d\d)-\d+-\d\d?\b", since):
            raise self._unknown_unit()
        try:
            return self._parse_date(re.sub(r":(\d)\b", r":0\1", since.strip()))
        except ValueError:
            raise self._unknown_unit() from None

    def _unknown_unit(self) -> InputError:
        return InputError(
            f"{self._name}: the time unit {self._unit[:60]!r} is not known: give another, as in "
            "--column-unit 'time=days since 1950-01-01' or --column-unit time=datenum"
        )

    def _learn_order(self, index: int) -> bool:
        example = None
        for cell in self._survey.cells(index):
            if date := _DAY_OR_MONTH_FIRST.match(str(cell)):
                first, second = int(date[1]), int(date[3])
                # Nobody writes the month first with dots.
                if (first > 12) != (second > 12) or date[2] == ".":
                    return second <= 12
                example = example or (date[0] if first != second else None)
        usual = self._survey.producer.date_order
        column = self._survey.sheet.columns[index]
        if spelled := _SPELLED_ORDER.search(f"{column.label} {column.unit}".lower()):
            return spelled[0].startswith("d")
        if example and not usual:
            raise InputError(
                f"{self._name}: {example} may have the day or the month first: "
                "give --date-order dmy or mdy"
            )
        return usual != "mdy"

    def _parse_date(self, cell: Cell) -> float:
        text = f"{cell:.0f}" if isinstance(cell, float) else cell
        if is_blank(text) or text == "NaT":
            raise Missing
        if len(text) == 14 and text.isdigit():
            text = f"{text[:8]}T{text[8:]}"
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            moment = self._parse_written(text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=self._zone)).timestamp()

    def _parse_written(self, text: str) -> datetime:
        fault = ValueError(f"{text[:40]!r} is not a date and time")
        if ctime := _CTIME.fullmatch(text):
            text = ctime.expand(r"\1 \3 \2")
        if len(text) > 100 or not (parts := _WRITTEN.fullmatch(text)):
            raise fault
        a, b, c = parts["a"], parts["b"], parts["c"]
        if a.isdigit() and len(a) == 4:
            year, month, day = a, b, c
        elif b.isalpha() or (self._day_first and a.isdigit()):
            day, month, year = a, b, c
        else:
            month, day, year = a, b, c
        hour = int(parts["h"] or 0)
        if parts["half"]:
            hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
        zone = _zone_named(parts["zone"])
        try:
            if parts["zone"] and zone is None:
                raise fault
            number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
            full_year = int(year) + 2000 * (len(year) == 2)
            minute = datetime(full_year, number, int(day), hour, int(parts["m"] or 0), tzinfo=zone)
            return minute + timedelta(seconds=float((parts["s"] or "0").replace(",", ".")))
        except (ValueError, OverflowError):
            raise fault from None


def _zone_named(name: str) -> tzinfo | None:
    name = name.strip()
    if name.upper() in _ZONE_HOURS:
        return timezone(timedelta(hours=_ZONE_HOURS[name.upper()]))
    if offset := re.fullmatch(r"(?:UTC|GMT)?\s*([-+])([01]?\d):?(\d\d)?", name):
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-size if offset[1] == "-" else size)
    with suppress(ZoneInfoNotFoundError, ValueError, OSError):
        return ZoneInfo(name) if "/" in name else None
    return None
