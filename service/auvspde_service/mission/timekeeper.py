"""The one clock of all a mission's variables, and the measurements that wait for it."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from operator import itemgetter
from typing import Any

from auvspde import Refused
from auvspde_service.mission.clock import Clock, Resets, Rules
from auvspde_service.mission.records import MeasurementRecord, TickRecord
from auvspde_service.protocol.messages import Measurement, Tick

# This many ticks in a row that the clock refuses are a warning.
_REFUSED_TICKS = 3
# The stamps of one reading's variables lie within this.
_READING_SECONDS = 0.5
# So many of this vehicle's measurements may wait for a jump, and of other sources' for their step.
_MOST_HELD, _MOST_EARLY = 64, 20_000


class Timekeeper:
    """The `judge` methods change nothing. Only `follow` does, from a record."""

    def __init__(self, rules: Rules, start: float | None) -> None:
        self.rules, self.start = rules, start
        self.clock, self.resets = Clock(start), Resets()
        self.before_ticks: Clock | None = None
        """The clock before a jump that only ticks have confirmed, while that can be undone."""
        self.held: deque[MeasurementRecord] = deque(maxlen=_MOST_HELD)
        self.early: deque[MeasurementRecord] = deque(maxlen=_MOST_EARLY)
        self._refused_ticks, self._ticks_may_vote = 0, True

    @property
    def has_second_clock(self) -> bool:
        """Whether ticks and measurements disagree about the time."""
        return self._refused_ticks >= _REFUSED_TICKS or not self._ticks_may_vote

    def judge(
        self, record: MeasurementRecord, is_new: bool
    ) -> tuple[MeasurementRecord, int | Refused]:
        """The record with what it does to the clock, and its step. Only a new one has a vote."""
        if record.measurement.source is not None:
            return record, self._step_of_foreign(record.measurement)
        stamp, before, origins = record.measurement, self.clock, self.resets.origins
        if self.before_ticks and self._goes_on_from(self.before_ticks, stamp):
            record, before, origins = replace(record, undo=True), self.before_ticks, []
        may_vote = is_new and not self._is_echo(record, before)
        clock, step = before.after(stamp, self.rules, origins, may_vote=may_vote)
        if isinstance(step, Refused):
            return replace(record, clock=clock, held=is_new and clock.votes > 0), step
        confirms = before.doubts(stamp, self.rules, origins)
        return replace(record, clock=clock, confirms=confirms), step

    def judge_tick(self, tick: Tick) -> TickRecord:
        origins, may_vote = self.resets.origins, self._ticks_may_vote
        clock, step = self.clock.after(
            tick, self.rules, origins, may_vote=may_vote, force=tick.force
        )
        if isinstance(step, Refused):
            return TickRecord(clock, tick, refused=(step.reason, str(step)))
        confirms = self.clock.doubts(tick, self.rules, origins)
        may_be_undone = confirms and tick.time is not None and not tick.force
        return TickRecord(clock, tick, confirms=confirms, held=may_be_undone)

    def released_by(
        self, record: MeasurementRecord | TickRecord
    ) -> Iterator[tuple[MeasurementRecord, int]]:
        """Those that waited for the jump that it confirms, or for its step; each with its step.

        The earliest step comes first, since a later one may slide the window past it.
        """
        clock = record.clock
        held = self.held if record.confirms else ()
        early = self.early if _has_moved(self.clock, clock) else ()
        steps = ((each, clock.step_of(each.measurement, self.rules)) for each in chain(held, early))
        for waiting, step in sorted(steps, key=itemgetter(1)):
            is_in_reach = step >= self.clock.first_step(self.rules)
            if is_in_reach and not self._is_early(waiting.measurement, clock):
                yield waiting, step

    def follow(self, record: MeasurementRecord | TickRecord) -> None:
        before = self.clock
        # A vote that begins anew, or ends, lets go of those that were held for the last.
        if record.clock.votes <= 1 and record.clock != before:
            self.held.clear()
        if isinstance(record, TickRecord):
            self._follow_tick(record)
        else:
            self._follow_measurement(record)
        if record.recovered:
            self.settle()
        was_forced = isinstance(record, TickRecord) and record.tick.force
        self.clock = self.resets.follow(before, record.clock, self.start, was_forced)
        if self.early and _has_moved(before, self.clock):
            waiting = (each for each in self.early if self._is_early(each.measurement, self.clock))
            self.early = deque(waiting, _MOST_EARLY)

    def settle(self) -> None:
        """A posterior is about to change, so the ticks' jump can no longer be undone."""
        self.before_ticks = None

    def snapshot(self) -> dict[str, Any]:
        return {
            "clock": list(self.clock),
            "resets": self.resets.snapshot(),
            "held": list(self.held),
            "early": list(self.early),
            "ticks": [self.before_ticks, self._refused_ticks, self._ticks_may_vote],
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.clock, self.resets = Clock(*snapshot["clock"]), Resets(*snapshot["resets"])
        self.held = deque(snapshot["held"], _MOST_HELD)
        self.early = deque(snapshot["early"], _MOST_EARLY)
        before_ticks, self._refused_ticks, self._ticks_may_vote = snapshot["ticks"]
        self.before_ticks = before_ticks and Clock(*before_ticks)

    def _follow_tick(self, record: TickRecord) -> None:
        if record.held and self.before_ticks is None:
            self.before_ticks = self.clock._replace(votes=0)
        if record.tick.force:
            self.settle()
        if record.refused is None:
            self._refused_ticks, self._ticks_may_vote = 0, True
        else:
            self._refused_ticks = 0 if record.tick.time is None else self._refused_ticks + 1

    def _follow_measurement(self, record: MeasurementRecord) -> None:
        if record.undo:
            self._ticks_may_vote = False
        if record.place or not record.clock.votes:
            self.settle()
        if record.held:
            self.held.append(record)

    def _step_of_foreign(self, sample: Measurement) -> int | Refused:
        """Another source's stamp never moves the clock."""
        step = self.clock.step_of(sample, self.rules)
        if step < self.clock.first_step(self.rules):
            return self.clock.too_old(step)
        if self._is_early(sample, self.clock):
            return Refused("too_early", "it is ahead of this daemon's clock, and waits for it")
        return step

    def _is_early(self, sample: Measurement, clock: Clock) -> bool:
        is_untimed = sample.time is not None and clock.origin is None
        return is_untimed or clock.step_of(sample, self.rules) > clock.now

    def _is_echo(self, record: MeasurementRecord, clock: Clock) -> bool:
        """One reading has one vote, which the first of its variables to arrive has cast."""
        if not clock.votes:
            return False
        position = clock.position(record.measurement, self.rules)
        reach = min(_READING_SECONDS / self.rules.step_seconds, 1)
        voted = Counter(
            waiting.variable
            for waiting in self.held
            if abs(clock.position(waiting.measurement, self.rules) - position) < reach
        )
        return voted[record.variable] < max(voted.values(), default=0)

    def _goes_on_from(self, earlier: Clock, sample: Measurement) -> bool:
        """Whether its time fits that clock, and not the present one."""
        fits = sample.time is not None and earlier.is_near(sample, self.rules)
        return fits and not self.clock.is_near(sample, self.rules)


def _has_moved(before: Clock, after: Clock) -> bool:
    return (before.origin, before.now) != (after.origin, after.now)
