"""A sheet as a log: each sample with its position, from its own row or from the rows around it."""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

from auvspde.errors import require_extra
from auvspde.formats.logs.columns import Sheet, SheetRow, likely_depths
from auvspde.formats.logs.fields import Fields
from auvspde.formats.logs.frozen import SURFACE_METRES, bare_fix
from auvspde.formats.logs.in_air import AIR_CONDUCTIVITY, AirCheck, settle_depth
from auvspde.formats.logs.interpolation import Interpolator, Point, Reach
from auvspde.formats.logs.join import displace
from auvspde.formats.logs.numbers import is_blank
from auvspde.formats.logs.reading import LogOptions, Reading, Skipped, stable_id
from auvspde.formats.logs.survey import SAMPLE_ROWS
from auvspde.formats.logs.times import is_date_the_time
from auvspde.units import METRES_PER_DECIBAR

Roles = tuple[str, ...]

_POSITIONS = (("ix", "iy"), ("lat", "lon"), ("x", "y"))
_REACH = Reach(gap=60.0, age=5.0)
_GLIDER_REACH = Reach(gap=12 * 3600.0, age=60.0)


class TableLog:
    def __init__(self, sheet: Sheet, options: LogOptions) -> None:
        self.skipped, self._options = Skipped(), options
        fields = Fields(sheet, options)
        if is_date_the_time(fields.survey):
            columns = {**options.columns, "time": str((fields.index("date") or 0) + 1)}
            fields = Fields(sheet, replace(options, columns=columns))
        self._fields, self._producer = fields, fields.survey.producer
        if not (position := self._choose(_POSITIONS)):
            raise fields.lacks(
                "position", "it needs lat and lon, x and y, or ix and iy; name them with --column"
            )
        self._is_derived = self._needs_deriving()
        sensors = ("conductivity", "temperature") if self._is_derived else ("value",)
        if not fields.has(*sensors):
            fields.take(*sensors)  # says what is lacking, before anything else is found in doubt
        stamp = self._choose((("time",), ("step",))) or ("time",)
        vertical = self._choose(tuple((role,) for role in self._producer.vertical), must_live=True)
        if vertical:
            used, remark = settle_depth(fields, vertical[0], fields.index(sensors[0]) or 0)
            vertical = (used,)
            fields.survey.remarks += filter(None, [remark])
        fields.take(*stamp, *position, *vertical, *sensors)
        if self._is_derived:
            require_extra("seawater", "salinity from conductivity")
        self._extra_pressure = (
            self._is_derived and vertical == ("depth",) and self._lives("pressure")
        )
        if self._extra_pressure:
            fields.take("pressure")
        if position == ("lat", "lon") and self._has_offsets():
            fields.take("x", "y")
        self._lead, self._fixed_depth = sensors[0], None
        if not vertical and "depth" not in options.columns:
            self._fixed_depth = sheet.columns[fields.index(self._lead) or 0].depth
        self.kind, self.has_depth = fields.kind, bool(vertical or self._fixed_depth)
        value = fields.index("value") if "value" in fields.taken else None
        self.unit = "" if value is None else fields.survey.unit("value", value)
        self.likely_depths = [] if self.has_depth else likely_depths(sheet)
        self.has_fixes = bool(vertical) and {"time", "lat"} <= fields.taken.keys()
        self._vertical, self.repeats_fixes = vertical, self._producer.repeats_fixes
        # DUNE marks a CTD in air with -1, and some of its drivers with 0.
        self._salinities_in_air = (-1, 0) if "lat" in fields.taken else (-1,)
        self._air_check = None
        if value is not None and self.kind:
            self._air_check = AirCheck(fields.survey, value, self.kind, self._salinities_in_air)

        self._reaches: dict[Roles, Reach] = {}
        self._is_interleaved = self._producer.is_interleaved
        if stamp == ("time",) and "ix" not in position and not {"lat", "x"} <= fields.taken.keys():
            self._plan_tracks(position, vertical, sensors[1:])

    def describe(self) -> dict[str, str]:
        kind, taken = self._fields.sheet.kind, dict(self._fields.taken)
        for roles, reach in self._reaches.items():
            taken[roles[0]] += f", interpolated across up to {reach.gap:g} s where a row has none"
        if self._is_derived:
            source = "pressure" if self.has_depth else "a pressure of 0"
            taken["value"] = f"practical salinity from conductivity, temperature and {source}"
        if self._fixed_depth:
            taken["depth"] = f"{self._fixed_depth:g} m, where the sensor is installed"
        if remarks := self._fields.survey.remarks:
            taken["remark"] = "; ".join(remarks)
        return {"format": f"{name} ({kind})" if (name := self._producer.name) else kind, **taken}

    def __iter__(self) -> Iterator[Reading]:
        return (reading for _, reading in self._numbered() if reading.id)

    def with_fixes(self) -> Iterator[Reading]:
        """The readings, and among them a `bare_fix` for rows that only show where it surfaced."""
        rows = self._numbered()
        if self.repeats_fixes:
            both = heapq.merge(rows, self._surfacings(), key=itemgetter(0))
            rows = (next(same) for _, same in groupby(both, itemgetter(0)))
        return map(itemgetter(1), rows)

    def _surfacings(self) -> Iterator[tuple[int, Reading]]:
        """Its CTD may be off at the surface, and on the way up."""
        roles, last = ("time", "lat", "lon", *self._vertical), None
        for row, record in self._fields.records(Skipped(), roles=roles, spare=self._vertical):
            if any(place := (record["lat"], record["lon"])):
                if place != last or record[roles[-1]] <= SURFACE_METRES:
                    yield row.number, bare_fix(record)
                last = place

    def _numbered(self) -> Iterator[tuple[int, Reading]]:
        self.skipped = skipped = Skipped()
        interpolators = {
            roles: Interpolator(self._points(roles), reach, "lat" in roles)
            for roles, reach in self._reaches.items()
        }
        spare = {role for roles in interpolators for role in roles}
        spare |= {"pressure"} if self._extra_pressure else set()
        lead = self._lead if self._is_interleaved else None
        derive = _salinity_function() if self._is_derived else None
        taken = self._fields.taken.keys()
        in_air = self._salinities_in_air if self.kind == "salinity" else ()
        air_check = self._air_check
        also = air_check.columns if air_check else []
        has_cell, has_offsets = "ix" in taken, {"lat", "x"} <= taken
        time, since_time = None, 0
        for row, numbers in self._fields.records(skipped, spare=spare, lead=lead, also=also):
            record: dict[str, Any] = numbers
            if self._fixed_depth:
                record["depth"] = self._fixed_depth
            if record.get("lat") == 0 and record["lon"] == 0:
                if "lat" not in spare:
                    skipped.add("missing_value", row.where, "no position fix")
                    continue
                record["lat"] = math.nan
            if interpolators and not self._complete(row, record, interpolators):
                continue
            if derive:
                record["value"] = derive(record)
                if math.isnan(record["value"]):
                    skipped.add("bad_row", row.where, "no salinity fits its numbers")
                    continue
            objection = air_check.objection(row, record["value"]) if air_check and also else None
            if record["value"] in in_air:
                objection = "in_air", "the sensor is out of the water"
            if objection:
                skipped.add(objection[0], row.where, objection[1])
                if objection[0] == "in_air" and self.has_fixes and not has_offsets:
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

    def _choose(self, choices: tuple[Roles, ...], must_live: bool = False) -> Roles:
        """The first that the user named, or else the first that the sheet has."""
        named = [roles for roles in choices if self._options.columns.keys() & set(roles)]
        named = [roles for roles in named if self._fields.has(*roles)]
        present = (roles for roles in choices if self._fields.has(*roles))
        first = named[0] if named else next(present, ())
        if must_live and first and not named and not self._lives(*first):
            return next((roles for roles in present if self._lives(*roles)), first)
        return first

    def _lives(self, role: str) -> bool:
        index = self._fields.index(role)
        return index is not None and self._fields.survey.is_live(index)

    def _needs_deriving(self) -> bool:
        given = self._options.columns
        if self._fields.kind != "salinity" or given.get("value", "none") != "none":
            return False
        if given.get("conductivity", "none") != "none":
            return True
        return not self._lives("value") and self._lives("conductivity")

    def _has_offsets(self) -> bool:
        """DUNE's own form: a fixed reference point, and metres north and east of it."""
        fields = self._fields
        if fields.notation != "radians" or not fields.has("x", "y"):
            return False
        references, offsets = (
            set(islice(fields.survey.numbers(fields.index(role) or 0), SAMPLE_ROWS))
            for role in ("lat", "x")
        )
        return 3 * len(references) <= len(offsets)

    def _plan_tracks(self, position: Roles, *others: Roles) -> None:
        """Interpolate where the log is built that way. Elsewhere an empty cell is a fault."""
        groups, gap = list(filter(None, [position, *others])), self._options.max_gap
        lead, *indices = (
            self._fields.index(role) or 0 for role in (self._lead, *(at[0] for at in groups))
        )
        rows = (row.cells for row in self._fields.sheet.rows([lead, *indices]))
        samples = (cells for cells in rows if lead < len(cells) and not is_blank(cells[lead]))
        blanks = [
            [index < len(cells) and is_blank(cells[index]) for index in indices]
            for cells in islice(samples, SAMPLE_ROWS)
        ]
        producer = self._producer
        for number, roles in enumerate(groups):
            is_apart = sum(blank[number] for blank in blanks) > 0.4 * len(blanks)
            self._is_interleaved |= is_apart
            if is_apart or producer.is_interleaved or producer.is_glider or gap is not None:
                reach = _GLIDER_REACH if producer.is_glider and roles == position else _REACH
                self._reaches[roles] = reach if gap is None else Reach(gap, min(gap, reach.age))

    def _points(self, roles: Roles) -> Iterator[Point]:
        for row, record in self._fields.records(Skipped(), roles=("time", *roles), lead=roles[0]):
            time, *numbers = record.values()
            if roles != ("lat", "lon") or any(numbers):
                yield Point(time, row.number, numbers)

    def _complete(
        self, row: SheetRow, record: dict[str, float], interpolators: dict[Roles, Interpolator]
    ) -> bool:
        for roles, interpolator in interpolators.items():
            if any(math.isnan(record[role]) for role in roles):
                if (numbers := interpolator.at(record["time"], row.number)) is None:
                    what = "position" if len(roles) == 2 else roles[0]
                    reason = "missing_value" if what == "temperature" else "stale_position"
                    self.skipped.add(reason, row.where, f"no {what} is near it (see --max-gap)")
                    return False
                record.update(zip(roles, numbers, strict=True))
        return True


def _salinity_function() -> Callable[[dict[str, float]], float]:
    import gsw

    def salinity(record: dict[str, float]) -> float:
        """Takes the conductivity and the temperature out of the record."""
        conductivity, temperature = record.pop("conductivity"), record.pop("temperature")
        if conductivity < AIR_CONDUCTIVITY:
            return -1.0
        if math.isnan(depth := record.get("pressure", math.nan)):
            depth = record.get("depth", 0.0)
        value = float(gsw.SP_from_C(conductivity, temperature, depth / METRES_PER_DECIBAR))
        return value if math.isfinite(value) else math.nan

    return salinity
