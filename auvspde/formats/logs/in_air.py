"""What a CTD's other columns show about a row: that the sensor was in air, or not running."""

import math
from contextlib import suppress
from itertools import islice
from statistics import median

from auvspde.errors import InputError
from auvspde.formats.logs.columns import SheetRow, kind_of
from auvspde.formats.logs.fields import Fields
from auvspde.formats.logs.reading import Skipped
from auvspde.formats.logs.survey import SAMPLE_ROWS, Survey, instrument
from auvspde.units import MILLISIEMENS_PER_CM, key_of, size_of
from auvspde.variables import FILLS

# In mS/cm. Even a mountain river conducts better.
AIR_CONDUCTIVITY = 0.005
_CONDUCTIVITY_UNITS = {key_of(unit): size for unit, size in MILLISIEMENS_PER_CM.items()}


class AirCheck:
    """The conductivity and the salinity beside column `index`, which holds a `kind`.

    `salinities_in_air` are the marks for air in this log.
    """

    def __init__(
        self, survey: Survey, index: int, kind: str, salinities_in_air: tuple[int, ...]
    ) -> None:
        self._survey, self._salinities_in_air = survey, salinities_in_air
        self._conductivity = self._find("conductivity", index)
        self._salinity = self._find("salinity", index) if kind != "salinity" else None
        self.columns = [at for at in (self._conductivity, self._salinity) if at is not None]
        unit = "" if self._conductivity is None else survey.unit("conductivity", self._conductivity)
        # S/m is the largest unit, so with an unknown one no water is taken for air.
        self._least = AIR_CONDUCTIVITY / (size_of(key_of(unit), _CONDUCTIVITY_UNITS) or 10)

    def objection(self, row: SheetRow, value: float) -> tuple[str, str] | None:
        """The reason to skip the row, and the same in words."""
        # Fresh water's salinity may round to 0, so the conductivity has the last word.
        if (number := self._number(row, index := self._conductivity)) is not None:
            is_dry = number < self._least
        else:
            number = self._number(row, index := self._salinity)
            is_dry = number in self._salinities_in_air
        if not is_dry or index is None:
            return None
        label = self._survey.sheet.columns[index].label
        if number == 0 and value == 0:
            return "missing_value", f"no value: it and {label} are both exactly 0"
        return "in_air", f"the sensor is out of the water, as {label} is {number:g}"

    def _find(self, kind: str, index: int) -> int | None:
        """A column of zeros is a sensor that was not fitted, and shows nothing about a row."""
        if self._survey.options.columns.get("conductivity") == "none":
            return None
        nearest = self._survey.beside(index, kind)
        return nearest if nearest is not None and self._survey.is_live(nearest) else None

    def _number(self, row: SheetRow, index: int | None) -> float | None:
        if index is None or index >= (len(row.cells) if row.suspect is None else row.suspect):
            return None
        try:
            number = self._survey.number(row.cells[index])
        except ValueError:
            return None
        return None if number in FILLS else number


def marks_for_air(fields: Fields) -> tuple[int, ...]:
    """DUNE marks the salinity of a CTD in air with -1, and some of its drivers with 0."""
    marks = (-1, 0) if "lat" in fields.taken else (-1,)
    survey, index = fields.survey, fields.index("value")
    is_chosen = "value" in survey.options.columns and not survey.options.variable
    if index is None or not is_chosen or kind_of(survey.sheet.columns[index]):
        return marks
    # Nothing says that this is a salinity, so a mark must stand apart from the other numbers.
    least = min((number for number in survey.numbers(index) if number not in marks), default=1)
    return tuple(mark for mark in marks if least >= mark + 1)


def is_pressure_the_ctds(fields: Fields, sensor: int) -> bool:
    columns = fields.sheet.columns
    label = columns[fields.index("pressure") or 0].label
    mark = instrument(label)
    return (
        fields.survey.producer.is_glider
        or "ctd" in label.lower()
        or (bool(mark) and mark == instrument(columns[sensor].label))
    )


def settle_depth(fields: Fields, usual: str, sensor: int) -> tuple[str, str | None]:
    """`depth` or `pressure`, and a remark if the log has both and they differ.

    The pressure of the CTD, which has column `sensor`, then outranks the vehicle's depth.
    """
    survey = fields.survey
    if (deeper := _depth_less_pressure(Fields(fields.sheet, survey.options))) is None:
        return usual, None
    indices = {role: fields.index(role) or 0 for role in ("depth", "pressure")}
    labels = {role: fields.sheet.columns[index].label for role, index in indices.items()}
    is_ctds = is_pressure_the_ctds(fields, sensor)
    used = "pressure" if is_ctds and not survey.options.columns.keys() & labels else usual
    other = "depth" if used == "pressure" else "pressure"
    return used, (
        f"{labels['depth']!r} and {labels['pressure']!r} differ, the first being "
        f"{abs(deeper):.1f} m {'deeper' if deeper > 0 else 'shallower'}: the {used} is read, and "
        f"--column '{other}={labels[other]}' takes the other"
    )


def _depth_less_pressure(fields: Fields) -> float | None:
    """In metres. None if they agree, or cannot be compared."""
    roles = "depth", "pressure"
    # What is wrong with the column that is not used must not stop the reading.
    with suppress(InputError):
        if not fields.has(*roles):
            return None
        fields.take(*roles)
        records = islice(fields.records(Skipped(), spare=roles), 5 * SAMPLE_ROWS)
        pairs = sorted(
            (at["pressure"], at["depth"]) for _, at in records if abs(math.prod(at.values())) > 0
        )
        # A pressure that hardly changes is the air's or the hull's.
        if not pairs or pairs[-1][0] - pairs[0][0] < 0.5:
            return None
        # Density accounts for up to 3%, which hides least near the surface, and the sensors'
        # places on the hull for a metre.
        shallow = pairs[: max(len(pairs) // 4, 5)]
        apart = median(depth - pressure for pressure, depth in shallow)
        if abs(apart) > 1 + 0.03 * abs(median(pressure for pressure, _ in shallow)):
            return apart
    return None
