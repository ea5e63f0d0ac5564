"""Which variable tells the time, and the dates that it gives."""

import re
import warnings
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from auvspde.errors import InputError
from auvspde.formats.ocean import producers
from auvspde.formats.ocean.files import attribute, long_dims, numbers
from auvspde.formats.ocean.selection import tidy_date
from auvspde.types import Floats
from auvspde.units import SECONDS, size_of

MAX_TIMES = 1_000_000
_CALENDARS = {
    "proleptic_gregorian": r"gregorian.proleptic|proleptic.gregorian",
    "julian": r"365\.25.*",
    "noleap": r"365(\.0)?\D*|no.leap",
    "360_day": r"360(\.0)?\D*",
    "standard": r"|none",
}
_EPOCH = re.compile(
    r"(?P<date>\d{1,4}[-/]\d\d?[-/]\d\d?|\d\d?-[a-z]{3}-\d{4})"
    r"(?:[ T_]+(?P<clock>\d\d?(?::[\d.]+){0,2}))?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:(?P<sign>[-+]?)(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE,
)


def find_clock(dataset: Any, name: str) -> str | None:
    """The variable that says when `name` holds, rather than when it was forecast, say."""
    array, ranks = dataset.variables[name], {}
    for key, at in dataset.variables.items():
        known_as, dims = attribute(at, "standard_name"), long_dims(at)
        if len(dims) > 1 or not set(dims) <= set(array.dims) or known_as.startswith("forecast_"):
            continue
        is_named = known_as == "time" or attribute(at, "axis") == "T"
        is_named |= bool(producers.TIME.fullmatch(key)) and not re.search("ref|run|creat", key)
        is_along = bool(set(at.dims) & set(array.dims))
        epoch = _unit_and_epoch(at)[1]
        if key != name and (is_named or (epoch and is_along)):
            has_date = bool(re.search(r"\d", epoch))
            ranks[key] = (
                len(dims),
                has_date,
                is_along,
                key in array.dims,
                known_as == "time",
                is_named,
            )
    return max(ranks, key=ranks.__getitem__, default=None)


def read_times(clock: Any, label: str, given_epoch: str | None) -> list[Any]:
    """cftime dates. `given_epoch` serves a clock that has none of its own."""
    import cftime

    if clock.size > MAX_TIMES:
        raise InputError(f"{label} has {clock.size:,} times, which is too much")
    unit, epoch = _unit_and_epoch(clock)
    per_unit = size_of(unit, SECONDS)
    if per_unit is None:
        units = attribute(clock, "units")
        raise InputError(f"{label}: its time has units of {units!r}, not such as 'hours since ...'")
    calendar = attribute(clock, "calendar").lower()
    calendar = next((to for to, old in _CALENDARS.items() if re.fullmatch(old, calendar)), calendar)
    start = _start(epoch, calendar)
    if start is None and given_epoch:
        date = tidy_date(given_epoch)
        start = _start(date + "0000-01-01"[len(date) :], calendar)
    if start is None:
        raise InputError(
            f"{label}: its time has no epoch that can be read (the units are "
            f"{attribute(clock, 'units')!r}, the calendar {calendar!r}): give the date that it "
            "counts from with --epoch"
        )
    counts = numbers(clock, label).ravel()
    if np.isnan(counts).any():
        raise InputError(
            f"{label}: {np.isnan(counts).sum()} of its {len(counts)} times are missing, as if it "
            "was cut short: cut those records out"
        )
    midnight = start.replace(hour=0, minute=0, second=0, microsecond=0)
    seconds = counts * per_unit + (start - midnight).total_seconds()
    wobble = np.spacing(np.float32(abs(counts).max(initial=0))) * (clock.dtype == np.float32)
    try:
        with warnings.catch_warnings(action="ignore"):
            times = [
                midnight + timedelta(seconds=at) for at in _steadied(seconds, wobble * per_unit)
            ]
    except (ValueError, OverflowError) as error:
        raise InputError(f"{label}: its times cannot be read: {error}") from None
    if not all(0 <= time.year <= 9999 for time in times):
        raise InputError(f"{label}: its times cannot be read: some are past the years 0 to 9999")
    # Since 1582 these two calendars are one, so files that name either can be joined.
    if calendar == "proleptic_gregorian" and all(time.year > 1582 for time in times):
        return [
            cftime.datetime(
                at.year, at.month, at.day, at.hour, at.minute, at.second, at.microsecond
            )
            for at in times
        ]
    return times


def _unit_and_epoch(clock: Any) -> tuple[str, str]:
    unit, *epoch = re.split(r"\s+since\s+", attribute(clock, "units"), maxsplit=1, flags=re.I)
    return unit.lower(), "".join(epoch)


def _start(epoch: str, calendar: str) -> Any:
    """The epoch in UTC, or None. cftime's own parser ignores what it cannot read, such as -6:00."""
    import cftime

    if (found := _EPOCH.fullmatch(epoch)) is None:
        return None
    try:
        if re.search("[a-z]", found["date"], re.IGNORECASE):
            year, month, day = datetime.strptime(found["date"], "%d-%b-%Y").timetuple()[:3]
        else:
            year, month, day = map(int, re.split("[-/]", found["date"]))
        clock = map(float, (found["clock"] or "0").split(":"))
        seconds = sum(part * size for part, size in zip(clock, (3600, 60, 1), strict=False))
        ahead = 3600 * int(found["hours"] or 0) + 60 * int(found["minutes"] or 0)
        seconds += ahead if found["sign"] == "-" else -ahead
        if not calendar or (year == 0 and calendar in ("standard", "gregorian", "julian")):
            return None
        return cftime.datetime(year, month, day, calendar=calendar) + timedelta(seconds=seconds)
    except (ValueError, OverflowError):
        return None


def _steadied(seconds: Floats, wobble: float) -> list[float]:
    """Whole hours, minutes or seconds, if the times miss those only by rounding."""
    for grain in (3600, 600, 60, 1):
        whole = np.round(seconds / grain) * grain
        is_near = (abs(whole - seconds) <= max(wobble, 0.5)).all()
        if is_near and len(np.unique(whole)) == len(np.unique(seconds)):
            return whole.tolist()
    return seconds.tolist()
