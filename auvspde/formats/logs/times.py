"""Times as logs write them, to Unix seconds."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from auvspde.errors import InputError
from auvspde.formats.logs.columns import Cell
from auvspde.formats.logs.numbers import Missing
from auvspde.formats.logs.reading import LogOptions

_UNIT_SECONDS = {"ns": 1e-9, "nanosecond": 1e-9, "us": 1e-6, "microsecond": 1e-6, "ms": 1e-3}
_UNIT_SECONDS |= {"millisecond": 1e-3, "s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60}
_UNIT_SECONDS |= {"h": 3600, "hr": 3600, "hour": 3600, "d": 86_400, "day": 86_400}
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2}
_ZONE_HOURS |= {"EEST": 3, "EST": -5, "EDT": -4, "PST": -8, "PDT": -7}
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_WRITTEN = re.compile(
    r"(?:[A-Za-z]{3,9},\s+)?(?P<a>\w+)[-/.\s]+(?P<b>\w+)[-/.,\s]+(?P<c>\d+)"
    r"(?:[T,\s]+(?P<h>\d{1,2})[:.](?P<m>\d\d)(?:[:.](?P<s>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?P<half>[AaPp][Mm])?\s*(?P<zone>.*)"
)
_DAY_OR_MONTH_FIRST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d\d|\d{4})\b")


class TimeParser:
    """Learns a column's convention from its `unit` and its cells, which `cells()` streams."""

    def __init__(
        self,
        name: str,
        unit: str,
        cells: Callable[[], Iterable[Cell]],
        sample: list[Cell],
        number: Callable[[Cell], float],
        options: LogOptions,
    ) -> None:
        self._name, self._number = name, number
        self._zone = _zone_named(options.timezone or unit) or UTC
        if options.timezone and _zone_named(options.timezone) is None:
            raise InputError(
                f"--timezone {options.timezone} is no zone such as Europe/Oslo or +02:00"
            )
        self._day_first = options.date_order == "dmy"
        self._scale, self._epoch = 1.0, 0.0
        numbers = []
        for cell in sample:
            with suppress(ValueError):
                numbers.append(number(cell))
        self._is_numeric = 2 * len(numbers) > sum(cell != "" for cell in sample)
        if self._is_numeric:
            self._learn_scale(unit, sample, sorted(numbers))
            self.description = f"numbers of {self._scale:g} s"
            return
        self.description = f"dates, in {self._zone} unless they name a zone"
        if options.date_order is None and any(_DAY_OR_MONTH_FIRST.match(str(at)) for at in sample):
            self._day_first = self._learn_order(cells())

    def __call__(self, cell: Cell) -> float:
        if not self._is_numeric:
            return self._parse_date(str(cell))
        return self._epoch + self._number(cell) * self._scale

    def _learn_scale(self, unit: str, sample: list[Cell], numbers: list[float]) -> None:
        if all(re.fullmatch(r"\d[.,]\d{0,7}E\+\d+", str(cell), re.I) for cell in sample):
            raise InputError(f"{self._name}: times such as {sample[0]} have lost their digits")
        word, _, since = unit.strip().partition(" since ")
        middle, word = numbers[len(numbers) // 2], word.lower()
        if scale := _UNIT_SECONDS.get(word) or _UNIT_SECONDS.get(word.removesuffix("s")):
            self._scale = scale
            try:
                self._epoch = self._parse_date(since) if since else 0.0
            except ValueError:
                raise InputError(f"{self._name}: the time unit {unit!r} is not known") from None
        elif 1.9e13 < middle < 2.1e13:
            self._is_numeric = False  # 20210527083000
        elif middle > 1e11:
            self._scale = 1e-3 if middle < 1e14 else 1e-6 if middle < 1e17 else 1e-9
        elif 30_000 < middle < 80_000 and 0 < numbers[-1] - numbers[0] < 0.002 * len(numbers):
            self._scale = 86_400
            offset = (_SPREADSHEET_EPOCH + timedelta(middle)).replace(tzinfo=self._zone).utcoffset()
            self._epoch = _SPREADSHEET_EPOCH.replace(
                tzinfo=timezone(offset or timedelta())
            ).timestamp()

    def _learn_order(self, cells: Iterable[Cell]) -> bool:
        example = None
        for cell in cells:
            if date := _DAY_OR_MONTH_FIRST.match(str(cell)):
                first, second = int(date[1]), int(date[3])
                # Nobody writes the month first with dots.
                if (first > 12) != (second > 12) or date[2] == ".":
                    return second <= 12
                example = example or (date[0] if first != second else None)
        if example:
            raise InputError(
                f"{self._name}: {example} may have the day or the month first: "
                "give --date-order dmy or mdy"
            )
        return True

    def _parse_date(self, text: str) -> float:
        if text.lower() in ("", "nan", "nat", "null"):
            raise Missing
        if re.fullmatch(r"\d{14}", text):
            text = f"{text[:8]}T{text[8:]}"
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            moment = self._parse_written(text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=self._zone)).timestamp()

    def _parse_written(self, text: str) -> datetime:
        fault = ValueError(f"{text[:40]!r} is not a date and time")
        if not (parts := _WRITTEN.fullmatch(text)):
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
