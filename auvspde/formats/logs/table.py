"""A log with a position and a value on every row."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from auvspde.errors import InputError
from auvspde.formats.logs.columns import Sheet, labels
from auvspde.formats.logs.fields import Fields
from auvspde.formats.logs.join import displace
from auvspde.formats.logs.reading import LogOptions, Reading, Skipped, stable_id
from auvspde.variables import variable_kind

_POSITIONS = (("ix", "iy"), ("lat", "lon"), ("x", "y"))


class TableLog:
    def __init__(self, sheet: Sheet, options: LogOptions) -> None:
        self.skipped = Skipped()
        fields = Fields(sheet, options)
        if not fields.has("time") and (date := fields.index("date")) is not None:
            columns = {**options.columns, "time": str(date + 1)}
            fields = Fields(sheet, replace(options, columns=columns))
        self._fields = fields
        self._is_salinity = variable_kind(options.variable or "salinity") == "salinity"

        def named_first(choices: tuple[tuple[str, ...], ...]) -> tuple[str, ...]:
            ordered = sorted(choices, key=lambda roles: not options.columns.keys() & set(roles))
            return next((roles for roles in ordered if fields.has(*roles)), ())

        if not (position := named_first(_POSITIONS)):
            raise InputError(
                f"{sheet.name} has no position among {labels(sheet)}: it needs lat and lon, x and "
                "y, or ix and iy; name them with --column"
            )
        stamp = named_first((("time",), ("step",))) or ("time",)
        fields.take(*stamp, *position, *named_first((("depth",), ("pressure",))), "value")
        # DUNE's own form: a fixed reference point, and metres north and east of it.
        if position == ("lat", "lon") and fields.in_radians and fields.has("x", "y"):
            references, offsets = set(fields.numbers("lat")), set(fields.numbers("x"))
            if 3 * len(references) <= len(offsets):
                fields.take("x", "y")

    def describe(self) -> dict[str, str]:
        return {"format": self._fields.sheet.kind, **self._fields.taken}

    def __iter__(self) -> Iterator[Reading]:
        self.skipped = Skipped()
        time, since_time = None, 0
        for row, numbers in self._fields.records(self.skipped):
            record: dict[str, Any] = numbers
            if record.get("lat") == record.get("lon") == 0:
                self.skipped.add("missing_value", row.where, "no position fix")
                continue
            if self._is_salinity and record["value"] == -1:
                self.skipped.add("in_air", row.where, "the sensor is out of the water")
                continue
            if "ix" in record:
                record["cell"] = record.pop("ix"), record.pop("iy")
            if "pressure" in record:
                record["depth"] = record.pop("pressure")
            if "lat" in record and "x" in record:
                offsets = record.pop("x"), record.pop("y")
                record["lat"], record["lon"] = displace(record["lat"], record["lon"], *offsets)
            # Rows that share a stamp may be alike in every way, and still be separate samples.
            since_time = since_time + 1 if record.get("time") == time else 0
            time = record.get("time")
            yield Reading(id=stable_id(*record.values(), since_time), **record)
