"""The shore's verdict on a stamp. It takes any, however old, but for a lone wild one."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from auvspde import Refused
from auvspde_service.mission.clock import VOTES_CLOSE_AHEAD, Clock
from auvspde_service.mission.ledger import is_from_digest
from auvspde_service.mission.records import MeasurementRecord
from auvspde_service.mission.samples import Samples
from auvspde_service.mission.timekeeper import Timekeeper

MOST_SHORE_SAMPLES = 2_000_000


class Door:
    """It stands in for the timekeeper, and borrows its list of held measurements.

    The steps that it gives are provisional. A digest's stamps have passed their sender's clock,
    and need no confirming.
    """

    def __init__(self, timekeeper: Timekeeper, samples: Samples) -> None:
        self._timekeeper, self._samples = timekeeper, samples
        self._newest: Clock | None = None
        """The clock as the samples so far would have it, until the shore has caught up."""

    def judge(
        self, record: MeasurementRecord, is_new: bool
    ) -> tuple[MeasurementRecord, int | Refused]:
        clock, step = self._clock, self._step(record)
        # The origin that it had then would tie the sample to the order of arrival.
        record = replace(record, clock=Clock(None, clock.now))
        if self._samples.seq >= MOST_SHORE_SAMPLES:
            why = f"a shore holds {MOST_SHORE_SAMPLES:,} samples at most: use a new state folder"
            return record, Refused("memory_full", why)
        is_near = step <= clock.now + self._timekeeper.rules.horizon
        if is_near or is_from_digest(record) or not self._samples.seq:
            return record, step
        # One reading's variables are one vote.
        stamps = {round(self._seconds(each)) for each in (*self._agreeing(record), record)}
        if is_new and len(stamps) >= VOTES_CLOSE_AHEAD:
            return replace(record, confirms=True), step
        why = f"step {step} is far ahead of step {clock.now}, and is held until confirmed"
        return replace(record, held=is_new), Refused("clock_leap", why)

    def released_by(self, record: MeasurementRecord) -> Iterator[tuple[MeasurementRecord, int]]:
        agreeing = self._agreeing(record) if record.confirms else ()
        return ((waiting, self._step(waiting)) for waiting in agreeing)

    def follow(self, record: MeasurementRecord) -> None:
        held, sample, clock = self._timekeeper.held, record.measurement, self._clock
        if record.held:
            held.append(record)
        elif record.place:
            others = (each for each in held if each.measurement.source != sample.source)
            self._timekeeper.held = deque(others, held.maxlen)
            origin = sample.time if clock.origin is None else clock.origin
            self._newest = Clock(origin, max(clock.now, self._step(record)))

    def settle(self) -> None:
        """The timekeeper's clock has caught up."""
        self._newest = None

    def close(self) -> None:
        self._timekeeper.held.clear()

    @property
    def _clock(self) -> Clock:
        return self._newest or self._timekeeper.clock

    def _seconds(self, record: MeasurementRecord) -> float:
        rules = self._timekeeper.rules
        return self._clock.position(record.measurement, rules) * rules.step_seconds

    def _step(self, record: MeasurementRecord) -> int:
        steps = self._seconds(record) / self._timekeeper.rules.step_seconds
        return min(max(math.floor(steps), 0), 2**53)

    def _agreeing(self, record: MeasurementRecord) -> list[MeasurementRecord]:
        """Those of its source that are held, and do not lie ahead of it."""
        source, latest = record.measurement.source, self._step(record) + 1
        held = (each for each in self._timekeeper.held if each.measurement.source == source)
        return [each for each in held if self._step(each) <= latest]
