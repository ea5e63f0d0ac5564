"""A log, summed up."""

import re
from datetime import UTC, datetime
from itertools import islice
from typing import Any

from auvspde.formats.logs.columns import ROLES
from auvspde.formats.logs.reading import Reader, Reading, Skipped

_SPANS = ("time", "step", "lat", "lon", "x", "y", "ix", "iy", "depth", "value")
_READINGS_AT_ONCE = 256
_WAYS_OUT = {
    "flagged": "--keep-flagged uses them",
    "stale_position": "--max-gap SECONDS reaches farther for a position or a depth",
    "in_air": "if it was in water, check --column-unit conductivity=UNIT, give --column "
    "conductivity=none, or choose another sensor with --column value=NAME or --entity",
    "bad_packet": "copy the log again",
}


def summarize(log: Reader) -> dict[str, Any]:
    """Returns a dictionary: how the log is read, how much of it, and the spans of its columns."""
    spans: dict[str, list[float]] = {name: [] for name in _SPANS}
    count, readings = 0, iter(log)
    while block := list(islice(readings, _READINGS_AT_ONCE)):
        count += len(block)
        columns = dict(zip(Reading._fields, zip(*block, strict=True), strict=True))
        cells = zip(*filter(None, columns["cell"]), strict=True)
        columns.update(zip(("ix", "iy"), cells, strict=False))
        for name, span in spans.items():
            numbers = columns.get(name, ())
            if numbers and (numbers[0] is not None or numbers.count(None) < len(numbers)):
                span[:] = _span([*numbers, *span])
    found: dict[str, Any] = {f"{name}_span": span for name, span in spans.items() if span}
    if spans["time"] and all(0 <= time < 1e11 for time in spans["time"]):
        found["time_span"] = [datetime.fromtimestamp(at, UTC).isoformat() for at in spans["time"]]
    return {**log.describe(), "measurements": count, "skipped": dict(log.skipped.counts), **found}


def why_empty(skipped: Skipped) -> str:
    """For a log that gave no sample: the commonest reason, and the likeliest flag to help."""
    if not skipped.counts:
        return "no row has a value: choose what to read with --variable or --column value=NAME"
    reason, count = skipped.counts.most_common(1)[0]
    example = skipped.firsts[reason]
    found = re.search(rf": (?:no )?({'|'.join(ROLES)}|position)\b", example)
    role = found[1].replace("position", "lat") if found else "ROLE"
    way_out = f"name another column with --column {role}=NAME"
    if role in ("depth", "pressure"):
        way_out += f", or do without by --column {role}=none"
    elif reason == "bad_row":
        flags = {
            "time": "--date-order or --column-unit time=UNIT",
            "lat": "--angles",
            "lon": "--angles",
        }
        way_out += f", or say how it is written with {flags.get(role, '--decimal')}"
    return f"{count} skipped as {reason} ({example}): {_WAYS_OUT.get(reason, way_out)}"


def _span(numbers: list[Any]) -> list[float]:
    try:
        return [min(numbers), max(numbers)]
    except TypeError:  # where only some of several logs have a depth
        return _span([at for at in numbers if at is not None])
