"""A sheet as a log. Its rows pass through the stages that its `Plan` calls for."""

import heapq
import math
from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from typing import Any

from auvspde.formats.logs.columns import Sheet
from auvspde.formats.logs.fields import Record
from auvspde.formats.logs.frozen import SURFACE_METRES, bare_fix
from auvspde.formats.logs.in_air import AIR_CONDUCTIVITY
from auvspde.formats.logs.interpolation import Interpolator, Point
from auvspde.formats.logs.join import displace
from auvspde.formats.logs.plan import Plan, Roles
from auvspde.formats.logs.reading import LogOptions, Reading, Skipped, stable_id
from auvspde.units import METRES_PER_DECIBAR

Records = Iterator[Record]


class TableLog:
    def __init__(self, sheet: Sheet, options: LogOptions) -> None:
        self.skipped, self.plan = Skipped(), Plan(sheet, options)

    def describe(self) -> dict[str, str]:
        return self.plan.describe()

    def __iter__(self) -> Iterator[Reading]:
        return (reading for _, reading in self._numbered() if reading.id)

    def with_fixes(self) -> Iterator[Reading]:
        """The readings, and among them a `bare_fix` for rows that only show where it surfaced."""
        rows = self._numbered()
        if self.plan.producer.repeats_fixes:
            both = heapq.merge(rows, _surfacings(self.plan), key=itemgetter(0))
            rows = (next(same) for _, same in groupby(both, itemgetter(0)))
        return map(itemgetter(1), rows)

    def _numbered(self) -> Iterator[tuple[int, Reading]]:
        plan = self.plan
        self.skipped = skipped = Skipped()
        records = _parsed(plan, skipped)
        if "lat" in plan.fields.taken:
            records = _with_a_fix(records, plan, skipped)
        for roles in plan.reaches:
            records = _interpolated(records, roles, plan, skipped)
        if plan.wake_check:
            records = plan.wake_check.apply(records, skipped)
        if plan.is_derived:
            records = _with_salinity(records, skipped)
        return _readings(_in_water(records, plan, skipped), plan)


def _parsed(plan: Plan, skipped: Skipped) -> Records:
    spare = {role for roles in plan.reaches for role in roles}
    spare |= {"pressure"} if plan.has_extra_pressure else set()
    also = [
        index for check in (plan.air_check, plan.wake_check) if check for index in check.columns
    ]
    lead = plan.lead if plan.is_interleaved else None
    records = plan.fields.records(skipped, spare=spare, lead=lead, also=also)
    if depth := plan.fixed_depth:
        return ((row, record | {"depth": depth}) for row, record in records)
    return records


def _with_a_fix(records: Records, plan: Plan, skipped: Skipped) -> Records:
    """A receiver with no fix writes 0, 0."""
    for row, record in records:
        if record["lat"] == 0 and record["lon"] == 0:
            if ("lat", "lon") not in plan.reaches:
                skipped.add("missing_value", row.where, "no position fix")
                continue
            record["lat"] = math.nan
        yield row, record


def _interpolated(records: Records, roles: Roles, plan: Plan, skipped: Skipped) -> Records:
    interpolator = Interpolator(_points(plan, roles), plan.reaches[roles], "lat" in roles)
    what = "position" if len(roles) == 2 else roles[0]
    reason = "missing_value" if what == "temperature" else "stale_position"
    for row, record in records:
        if any(math.isnan(record[role]) for role in roles):
            if (numbers := interpolator.at(record["time"], row.number)) is None:
                skipped.add(reason, row.where, f"no {what} is near it (see --max-gap)")
                continue
            record.update(zip(roles, numbers, strict=True))
        yield row, record


def _with_salinity(records: Records, skipped: Skipped) -> Records:
    """In place of the conductivity and the temperature."""
    import gsw

    for row, record in records:
        conductivity, temperature = record.pop("conductivity"), record.pop("temperature")
        if math.isnan(depth := record.get("pressure", math.nan)):
            depth = record.get("depth", 0.0)
        salinity = -1.0
        if conductivity >= AIR_CONDUCTIVITY:
            salinity = float(gsw.SP_from_C(conductivity, temperature, depth / METRES_PER_DECIBAR))
        if math.isfinite(salinity):
            record["value"] = salinity
            yield row, record
        else:
            skipped.add("bad_row", row.where, "no salinity fits its numbers")


def _in_water(records: Records, plan: Plan, skipped: Skipped) -> Records:
    """A row in air goes on without its value, if its fix may be of use."""
    check = plan.air_check if plan.air_check and plan.air_check.columns else None
    in_air, keeps_fixes = plan.values_in_air, plan.has_fixes and not plan.has_offsets
    for row, record in records:
        objection = check.objection(row, record["value"]) if check else None
        if record["value"] in in_air:
            objection = "in_air", "the sensor is out of the water"
        if objection:
            skipped.add(objection[0], row.where, objection[1])
            if objection[0] != "in_air" or not keeps_fixes:
                continue
            del record["value"]
        yield row, record


def _readings(records: Records, plan: Plan) -> Iterator[tuple[int, Reading]]:
    has_cell, has_offsets = "ix" in plan.fields.taken, plan.has_offsets
    time, since_time = None, 0
    for row, numbers in records:
        record: dict[str, Any] = numbers
        if "value" not in record:
            yield row.number, bare_fix(record)
            continue
        if has_cell:
            record["cell"] = record.pop("ix"), record.pop("iy")
        if "pressure" in record:
            record.setdefault("depth", record.pop("pressure"))
        if has_offsets:
            offsets = record.pop("x"), record.pop("y")
            record["lat"], record["lon"] = displace(record["lat"], record["lon"], *offsets)
        get = record.get
        # Rows that share a stamp may be alike in every way, and still be separate samples.
        since_time = since_time + 1 if get("time") == time else 0
        time = get("time")
        record["id"] = stable_id(*record.values(), since_time)
        yield row.number, Reading._make(map(get, Reading._fields))


def _points(plan: Plan, roles: Roles) -> Iterator[Point]:
    for row, record in plan.fields.records(Skipped(), roles=("time", *roles), lead=roles[0]):
        time, *numbers = record.values()
        if roles != ("lat", "lon") or any(numbers):
            yield Point(time, row.number, numbers)


def _surfacings(plan: Plan) -> Iterator[tuple[int, Reading]]:
    """Its CTD may be off at the surface, and on the way up."""
    roles, last = ("time", "lat", "lon", *plan.vertical), None
    for row, record in plan.fields.records(Skipped(), roles=roles, spare=plan.vertical):
        if any(place := (record["lat"], record["lon"])):
            if place != last or record[roles[-1]] <= SURFACE_METRES:
                yield row.number, bare_fix(record)
            last = place
