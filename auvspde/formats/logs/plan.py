"""What is settled before a sheet is read: which roles are taken, and which are interpolated."""

from dataclasses import replace
from itertools import islice

from auvspde.errors import require_extra
from auvspde.formats.logs.columns import Sheet, likely_depths
from auvspde.formats.logs.fields import Fields
from auvspde.formats.logs.in_air import AirCheck, marks_for_air, settle_depth
from auvspde.formats.logs.interpolation import Reach
from auvspde.formats.logs.numbers import is_blank
from auvspde.formats.logs.reading import LogOptions
from auvspde.formats.logs.survey import SAMPLE_ROWS
from auvspde.formats.logs.times import is_date_the_time
from auvspde.formats.logs.woken import WakeCheck

Roles = tuple[str, ...]

_POSITIONS = (("ix", "iy"), ("lat", "lon"), ("x", "y"))
_REACH = Reach(gap=60.0, age=5.0)
_GLIDER_REACH = Reach(gap=12 * 3600.0, age=60.0)


class Plan:
    def __init__(self, sheet: Sheet, options: LogOptions) -> None:
        fields = Fields(sheet, options)
        if is_date_the_time(fields.survey):
            columns = {**options.columns, "time": str((fields.index("date") or 0) + 1)}
            fields = Fields(sheet, replace(options, columns=columns))
        self.fields, self.producer, self._options = fields, fields.survey.producer, options
        if not (position := self._choose(_POSITIONS)):
            way_out = "it needs lat and lon, x and y, or ix and iy; name them with --column"
            raise fields.lacks("position", way_out)
        self.is_derived = self._needs_deriving()
        sensors = ("conductivity", "temperature") if self.is_derived else ("value",)
        if not fields.has(*sensors):
            fields.take(*sensors)  # says what is lacking, before anything else is found in doubt
        self.lead, sensor = sensors[0], fields.index(sensors[0]) or 0
        stamp = self._choose((("time",), ("step",))) or ("time",)
        self.vertical, remark = self._choose_vertical(sensor)
        fields.take(*stamp, *position, *self.vertical, *sensors)

        if self.is_derived:
            require_extra("seawater", "salinity from conductivity")
        has_own_depth = self.vertical == ("depth",)
        self.has_extra_pressure = self.is_derived and has_own_depth and self._lives("pressure")
        if self.has_extra_pressure:
            fields.take("pressure")
        self.has_offsets = position == ("lat", "lon") and self._has_offsets()
        if self.has_offsets:
            fields.take("x", "y")
        may_be_fixed = not self.vertical and "depth" not in options.columns
        self.fixed_depth = sheet.columns[sensor].depth if may_be_fixed else None

        self.kind, self.has_depth = fields.kind, bool(self.vertical or self.fixed_depth)
        self.unit = "" if self.is_derived else fields.survey.unit("value", sensor)
        self.likely_depths = [] if self.has_depth else likely_depths(sheet)
        self.has_fixes = bool(self.vertical) and {"time", "lat"} <= fields.taken.keys()

        marks = marks_for_air(fields)
        self.values_in_air = marks if self.kind == "salinity" else ()
        self.air_check = self.wake_check = None
        if self.kind and not self.is_derived:
            self.air_check = AirCheck(fields.survey, sensor, self.kind, marks)
        if self.kind and has_own_depth and stamp == ("time",):
            check = WakeCheck(fields, sensor, is_calibrated=not remark)
            self.wake_check = check if len(check.columns) > 1 else None

        self.reaches: dict[Roles, Reach] = {}
        self.is_interleaved = self.producer.is_interleaved
        if stamp == ("time",) and "ix" not in position and not self.has_offsets:
            self._plan_tracks(position, self.vertical, sensors[1:])

    def describe(self) -> dict[str, str]:
        kind, taken = self.fields.sheet.kind, dict(self.fields.taken)
        for roles, reach in self.reaches.items():
            taken[roles[0]] += f", interpolated across up to {reach.gap:g} s where a row has none"
        if self.is_derived:
            source = "pressure" if self.has_depth else "a pressure of 0"
            taken["value"] = f"practical salinity from conductivity, temperature and {source}"
        if self.fixed_depth:
            taken["depth"] = f"{self.fixed_depth:g} m, where the sensor is installed"
        if remarks := self.fields.survey.remarks:
            taken["remark"] = "; ".join(remarks)
        return {"format": f"{name} ({kind})" if (name := self.producer.name) else kind, **taken}

    def _choose_vertical(self, sensor: int) -> tuple[Roles, str | None]:
        """With a remark, if the depth and the pressure differ."""
        choices = tuple((role,) for role in self.producer.vertical)
        if not (usual := self._choose(choices, must_live=True)):
            return (), None
        used, remark = settle_depth(self.fields, usual[0], sensor)
        self.fields.survey.remarks += filter(None, [remark])
        return (used,), remark

    def _choose(self, choices: tuple[Roles, ...], must_live: bool = False) -> Roles:
        """The first that the user named, or else the first that the sheet has."""
        named = [roles for roles in choices if self._options.columns.keys() & set(roles)]
        named = [roles for roles in named if self.fields.has(*roles)]
        present = (roles for roles in choices if self.fields.has(*roles))
        first = named[0] if named else next(present, ())
        if must_live and first and not named and not self._lives(*first):
            return next((roles for roles in present if self._lives(*roles)), first)
        return first

    def _lives(self, role: str) -> bool:
        index = self.fields.index(role)
        return index is not None and self.fields.survey.is_live(index)

    def _needs_deriving(self) -> bool:
        given = self._options.columns
        if self.fields.kind != "salinity" or given.get("value", "none") != "none":
            return False
        if given.get("conductivity", "none") != "none":
            return True
        return not self._lives("value") and self._lives("conductivity")

    def _has_offsets(self) -> bool:
        """DUNE's own form: a fixed reference point, and metres north and east of it."""
        fields = self.fields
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
            self.fields.index(role) or 0 for role in (self.lead, *(roles[0] for roles in groups))
        )
        rows = (row.cells for row in self.fields.sheet.rows([lead, *indices]))
        samples = (cells for cells in rows if lead < len(cells) and not is_blank(cells[lead]))
        blanks = [
            [index < len(cells) and is_blank(cells[index]) for index in indices]
            for cells in islice(samples, SAMPLE_ROWS)
        ]
        producer = self.producer
        for number, roles in enumerate(groups):
            is_apart = sum(blank[number] for blank in blanks) > 0.4 * len(blanks)
            self.is_interleaved |= is_apart
            if is_apart or producer.is_interleaved or producer.is_glider or gap is not None:
                reach = _GLIDER_REACH if producer.is_glider and roles == position else _REACH
                self.reaches[roles] = reach if gap is None else Reach(gap, min(gap, reach.age))
