"""A CTD that wakes may first give the last reading that it took, in other water."""

import math
from collections.abc import Iterator
from contextlib import suppress

from auvspde.errors import InputError
from auvspde.formats.logs.columns import Cell, SheetRow
from auvspde.formats.logs.fields import Fields, Record
from auvspde.formats.logs.in_air import is_pressure_the_ctds
from auvspde.formats.logs.reading import Skipped

# A pause is this long, and this many times the interval before it.
_PAUSE_SECONDS, _PAUSE_INTERVALS = 20.0, 3.0
_MOVED_METRES = 2.0
_APART_METRES, _APART_SHARE = 5.0, 0.1


class WakeCheck:
    """For the CTD that has column `sensor`, in a log whose depth is the vehicle's.

    With `is_calibrated`, the depth and the CTD's pressure agree as a rule.
    """

    def __init__(self, fields: Fields, sensor: int, is_calibrated: bool) -> None:
        survey = fields.survey
        others = (
            survey.beside(sensor, kind) for kind in ("conductivity", "temperature", "salinity")
        )
        self.columns = [sensor, *(index for index in others if index is not None)]
        self._pressure = None
        # What is wrong with a column that is not used must not stop the reading.
        with suppress(InputError):
            index = fields.index("pressure")
            if index is not None and is_pressure_the_ctds(fields, sensor) and survey.is_live(index):
                self.columns.append(index)
                self._pressure = fields.parsing("pressure", index).parse if is_calibrated else None

    def apply(self, records: Iterator[Record], skipped: Skipped) -> Iterator[Record]:
        last = before = None
        time, interval, depth = -math.inf, 0.0, 0.0
        for row, record in records:
            pause = record["time"] - time
            is_waking = pause > _PAUSE_SECONDS and pause > _PAUSE_INTERVALS * interval
            if is_waking:
                has_moved = abs(record["depth"] - depth) > _MOVED_METRES
                is_repeat = has_moved and self._repeats(row, last, before)
                if is_repeat or self._is_elsewhere(row, record["depth"]):
                    why = "no value: on waking, the CTD repeats a reading from another depth"
                    skipped.add("missing_value", row.where, why)
                    # Only a repeat is proof enough to doubt the next row too.
                    time = time if is_repeat else record["time"]
                    continue
            interval = pause if last else 0.0
            last, before, time, depth = row, last, record["time"], record["depth"]
            yield row, record

    def _repeats(self, row: SheetRow, last: SheetRow | None, before: SheetRow | None) -> bool:
        """Two numbers that were changing do not both come again by chance."""
        if last is None or before is None:
            return False
        now, then, earlier = map(self._cells, (row, last, before))
        return now == then and sum(a != b for a, b in zip(then, earlier, strict=True)) >= 2

    def _cells(self, row: SheetRow) -> list[Cell]:
        return [str(row.cells[index]) if index < len(row.cells) else "" for index in self.columns]

    def _is_elsewhere(self, row: SheetRow, depth: float) -> bool:
        """The reading that is repeated may be in the file before this one."""
        with suppress(ValueError, IndexError):
            if self._pressure and (own := self._pressure(row.cells)):
                return abs(own - depth) > _APART_METRES + _APART_SHARE * max(own, depth)
        return False
