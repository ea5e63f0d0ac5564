"""One time, as a date or a number, to Unix seconds.

python-dateutil is not used, because it guesses in silence: it completes 10:00 with today's date,
reads 2021/05/04 as April when days come first, drops CEST, and takes UTC+2 for two hours west.
It also takes five times as long.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import islice
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from auvspde.errors import InputError
from auvspde.formats.logs.columns import Cell
from auvspde.formats.logs.numbers import Missing, is_blank
from auvspde.formats.logs.survey import Survey
from auvspde.units import SECONDS, size_of

# A stopwatch, and an instrument whose clock was never set, count from 1970.
FIRST_REAL_TIME = 1e8
# Counts of days: the unit that names each, its usual range, and its number on 1 January 1970.
_DAY_COUNTS = {
    "spreadsheet": ("spreadsheet day numbers", 30_000, 80_000, 25_569),
    "datenum": ("MATLAB day numbers", 715_000, 770_000, 719_529),
    "julian": ("Julian dates", 2_436_000, 2_490_000, 2_440_587.5),
    "chronological": ("Julian dates that start at midnight", 2_436_000, 2_490_000, 2_440_588),
}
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


class TimeParser:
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
                f"numbers of {scale:g} s" + ", with no date" * (middle * scale < FIRST_REAL_TIME),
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
