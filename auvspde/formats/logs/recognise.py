"""Tells a log's format from its content, and sums a log up."""

import math
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from auvspde.errors import InputError
from auvspde.formats.logs.columns import ROLES
from auvspde.formats.logs.imc import SYNC, LsfLog
from auvspde.formats.logs.neptus import NeptusLog, find_file
from auvspde.formats.logs.netcdf_sheet import NetcdfSheet
from auvspde.formats.logs.reading import Log, LogOptions
from auvspde.formats.logs.table import TableLog
from auvspde.formats.logs.text_sheets import open_text_sheet
from auvspde.formats.text import open_bytes

_NEPTUS_FILES = ("EstimatedState.csv", "Salinity.csv", "Temperature.csv")
_SPANS = ("time", "step", "lat", "lon", "x", "y", "ix", "iy", "depth", "value")


def open_log(path: Path, options: LogOptions) -> Log:
    if unknown := options.columns.keys() - set(ROLES):
        raise InputError(f"--column knows the roles {', '.join(ROLES)}, not {min(unknown)!r}")
    if path.is_dir():
        has_export = find_file(path, *_NEPTUS_FILES)
        if not find_file(path, _NEPTUS_FILES[0]) and (lsf := find_file(path, "Data.lsf")):
            return LsfLog(lsf, options)
        if has_export:
            return NeptusLog(path, options)
        raise InputError(f"{path} holds no Data.lsf, no EstimatedState.csv and no journal")
    with open_bytes(path) as file:
        start = file.read(8)
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return TableLog(NetcdfSheet(path), options)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive: save or unpack it as CSV")
    if SYNC.match(start):
        return LsfLog(path, options)
    sheet = open_text_sheet(path, options.columns)
    is_export = {"system", "entity"} <= {column.keys[0] for column in sheet.columns}
    if is_export and path.name.lower().removesuffix(".gz") in map(str.lower, _NEPTUS_FILES):
        return NeptusLog(path.parent, options)
    return TableLog(sheet, options)


def summarize(log: Log) -> dict[str, Any]:
    """How the log is read, how much of it, and its span in time, place, depth and value."""
    spans = {name: [math.inf, -math.inf] for name in _SPANS}
    count = 0
    for reading in log:
        count += 1
        numbers = reading.message() | dict(zip(("ix", "iy"), reading.cell or (), strict=False))
        for name in numbers.keys() & spans.keys():
            span = spans[name]
            span[:] = min(span[0], numbers[name]), max(span[1], numbers[name])
    found: dict[str, Any] = {f"{name}_span": at for name, at in spans.items() if at[0] <= at[1]}
    if all(0 <= time < 1e11 for time in spans["time"]):
        found["time_span"] = [datetime.fromtimestamp(at, UTC).isoformat() for at in spans["time"]]
    return {**log.describe(), "measurements": count, "skipped": dict(log.skipped.counts), **found}
