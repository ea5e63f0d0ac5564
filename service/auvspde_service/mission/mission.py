"""A mission. The way through it runs in one direction:

    request → clock → the variable's verdict → record → table of samples and posterior

The `admit` methods judge a message, change nothing, and return a record. `apply` carries that out.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from auvspde import Emulator, InputError, Refused
from auvspde.variables import variable_key
from auvspde_service.mission.clock import Clock, Rules
from auvspde_service.mission.records import (
    MalformedRecord,
    MeasurementRecord,
    Record,
    TickRecord,
    Withdrawal,
    WithdrawalRecord,
)
from auvspde_service.mission.samples import MOST_SAMPLES, Samples
from auvspde_service.mission.sensor import SensorValue, SpikeScreen
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.mission.timekeeper import Timekeeper
from auvspde_service.mission.variable import Accepted, Variable
from auvspde_service.protocol import digest
from auvspde_service.protocol.messages import MAX_ID_CHARACTERS, Tick, Withdraw, parse_measurement

MAX_SOURCES = 32


class Outcome(NamedTuple):
    """`status` is accepted, duplicate or rejected. Those `recovered` were accepted before it."""

    status: str
    refusal: Refused | None = None
    accepted: Accepted | None = None
    recovered: Sequence[Accepted] = ()
    withdrawn: int = 0


class Mission:
    """The variables divide `memory_bytes` equally."""

    def __init__(
        self,
        emulators: Sequence[Emulator],
        settings: MissionSettings,
        memory_bytes: float = math.inf,
        most_samples: float = MOST_SAMPLES,
    ) -> None:
        check_together(emulators)
        self.settings, self.samples = settings, Samples(most_samples)
        share = memory_bytes / len(emulators)
        self.first = Variable(emulators[0], settings, share, self.samples, 0)
        # One clock has one window.
        behind, ahead = self.first.posterior.behind, self.first.posterior.ahead
        window = {"behind": behind, "ahead": ahead}
        if settings.engine == "cholesky":
            window = {"steps": len(self.first.posterior.steps)}
        self.variables = [self.first] + [
            Variable(emulator, settings.changed(window), share, self.samples, index)
            for index, emulator in enumerate(emulators[1:], 1)
        ]
        self._by_key = {variable_key(each.site.variable): each for each in self.variables}
        last_step = max(emulator.last_step for emulator in emulators)
        rules = Rules(self.first.site.step_seconds, behind, ahead, last_step)
        self.timekeeper = Timekeeper(rules, settings.start)

    @property
    def clock(self) -> Clock:
        return self.timekeeper.clock

    @property
    def needs_rebuild(self) -> bool:
        return any(variable.needs_rebuild for variable in self.variables)

    @property
    def lacks_samples(self) -> bool:
        """Whether a posterior was dropped with samples in it."""
        return any(variable.dropped for variable in self.variables)

    def of(self, name: str | None) -> Variable:
        """By any spelling of its name or a synonym; by default the first. Raises `Refused`."""
        if variable := self.first if name is None else self._by_key.get(variable_key(name)):
            return variable
        names = ", ".join(variable.site.variable for variable in self.variables)
        raise Refused("unknown_variable", f"the daemon maps {names}, not {name!r:.80}")

    # Judging

    def admit(self, item: Any) -> MeasurementRecord | MalformedRecord | None:
        """Judge one item of `observe`. None means that it is a duplicate."""
        fields, variable = item if isinstance(item, dict) else {}, self.first
        try:
            if isinstance(name := fields.get("variable"), str):
                variable = self.of(name)
            sent = parse_measurement(item)
            if sent.source not in variable.sources and len(variable.sources) > MAX_SOURCES:
                why = f"a mission has at most {MAX_SOURCES} other sources"
                raise Refused("too_many_sources", why)
        except Refused as refusal:
            name = fields["id"][:MAX_ID_CHARACTERS] if isinstance(fields.get("id"), str) else None
            return MalformedRecord(self.clock, (refusal.reason, str(refusal)), name, variable.name)
        bare = sent.model_copy(update={"id": None, "variable": None})
        record = MeasurementRecord(self.clock, bare, sent.id, variable.name)
        if variable.ledger.is_duplicate(record):
            return None
        # The clock comes first: a sample taken too deep or off the grid still tells the time.
        record, step = self.timekeeper.judge(record, not variable.ledger.was_rejected(record))
        screens = _Screens(self)
        recovered = self._recovered_by(record, screens)
        record = screens.judged(variable.placed(record, step))
        return replace(record, recovered=recovered) if recovered else record

    def admit_tick(self, tick: Tick) -> TickRecord:
        record = self.timekeeper.judge_tick(tick.model_copy(update={"details": False}))
        return replace(record, recovered=self._recovered_by(record, _Screens(self)))

    def admit_withdrawal(self, request: Withdraw) -> WithdrawalRecord:
        """Raises `Refused` if it reaches before the window, and may not rebuild."""
        variable = self.of(request.variable)
        named = request.model_dump(include={"ids", "first_time", "last_time", "source"})
        if not variable.reaches_before_window(request):
            return WithdrawalRecord(self.clock, Withdrawal(**named), variable.name)
        if not request.rebuild:
            raise Refused(
                "needs_rebuild",
                "some of those measurements are older than the window, so the state must be "
                "rebuilt from the journal, and nothing was withdrawn: ask again with rebuild",
            )
        withdrawal = Withdrawal(**named, rebuild_until=variable.accepted)
        return WithdrawalRecord(self.clock, withdrawal, variable.name)

    def admit_anew(self, record: Record) -> Record | None:
        """Judge what another mission was sent, by this one's clock and ids."""
        match record:
            case MeasurementRecord():
                labels = {"id": record.id, "variable": record.variable}
                return self.admit(record.measurement.model_dump() | labels)
            case TickRecord():
                return self.admit_tick(record.tick)
            case WithdrawalRecord():
                labels = {"variable": record.variable}
                request = record.withdrawal.as_request() | labels | {"rebuild": True}
                return self.admit_withdrawal(Withdraw.model_validate(request))
        return replace(record, clock=self.clock)

    def _recovered_by(
        self, record: MeasurementRecord | TickRecord, screens: "_Screens"
    ) -> tuple[tuple[MeasurementRecord, str], ...]:
        recovered = []
        for waiting, step in self.timekeeper.released_by(record):
            anew = MeasurementRecord(
                record.clock, waiting.measurement, waiting.id, waiting.variable
            )
            anew = self.of(anew.variable).placed(anew, step)
            if anew.place and waiting.refused:
                recovered.append((screens.judged(anew), waiting.refused[0]))
        return tuple(recovered)

    # Carrying out

    def apply(self, record: Record, predict: bool = False) -> Outcome:
        """`predict` gives what is accepted its prediction, which is slow for a backlog."""
        if isinstance(record, MalformedRecord):
            self.of(record.variable).reject(record, record.refused[0])
            return Outcome("rejected", Refused(*record.refused))
        if isinstance(record, WithdrawalRecord):
            self.timekeeper.settle()
            self._pass_on_clock()
            count = self.of(record.variable).withdraw(record.withdrawal)
            return Outcome("accepted", withdrawn=count)
        if isinstance(record, MeasurementRecord) and record.undo and self.timekeeper.before_ticks:
            for variable in self.variables:
                variable.undo_jump()
        self.timekeeper.follow(record)
        self._pass_on_clock()
        # These go in before the window slides, since they may lie far apart.
        recovered = []
        for waiting, reason in record.recovered:
            with suppress(Refused):
                recovered.append(self.of(waiting.variable).recover(waiting, reason, predict))
        past_window = self._advance()
        if isinstance(record, MeasurementRecord):
            return self._take(record, predict)._replace(recovered=recovered)
        refusal = Refused(*record.refused) if record.refused else past_window
        return Outcome("rejected" if refusal else "accepted", refusal, recovered=recovered)

    def snapshot(self) -> dict[str, Any]:
        """Numbers, arrays and records."""
        variables = [variable.snapshot() for variable in self.variables]
        parts = {"timekeeper": self.timekeeper.snapshot(), "samples": self.samples.snapshot()}
        return {"variables": variables, **parts}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.timekeeper.restore(snapshot["timekeeper"])
        self.samples.restore(snapshot["samples"])
        for variable, state in zip(self.variables, snapshot["variables"], strict=True):
            variable.restore(state)
        self._pass_on_clock()
        self._advance()

    def _take(self, record: MeasurementRecord, predict: bool) -> Outcome:
        variable = self.of(record.variable)
        try:
            if record.refused:
                raise Refused(*record.refused)
            if variable.ledger.is_duplicate(record):
                return Outcome("duplicate")
            accepted = variable.accept(record, predict)
        except Refused as refusal:
            if variable.reject(record, refusal.reason) and refusal.reason == "too_early":
                self.timekeeper.early.append(record)
            return Outcome("rejected", refusal)
        variable.sources[record.measurement.source].sensor.take(record.measurement)
        return Outcome("accepted", accepted=accepted)

    def _pass_on_clock(self) -> None:
        for variable in self.variables:
            variable.follow(self.clock, may_be_undone=self.timekeeper.before_ticks is not None)

    def _advance(self) -> Refused | None:
        """Returns why not, if no variable can reach the clock's step."""
        refusals = []
        for variable in self.variables:
            try:
                variable.advance(self.clock.now)
            except Refused as refusal:
                refusals.append(refusal)
        return refusals[0] if len(refusals) == len(self.variables) else None


class _Screens:
    """Looks for spikes in the samples of one record, each as if those before it were in."""

    def __init__(self, mission: Mission) -> None:
        self._mission = mission
        self._copies: dict[tuple[str | None, str | None], SpikeScreen] = {}

    def judged(self, record: MeasurementRecord) -> MeasurementRecord:
        sample = record.measurement
        if not (record.place and self._mission.settings.despike and sample.count is None):
            return record
        stream = record.variable, sample.source
        if stream not in self._copies:
            screen = self._mission.of(record.variable).screen_of(sample.source)
            self._copies[stream] = screen.copy()
        screen, reading = (
            self._copies[stream],
            SensorValue(0, sample.value, sample.time, sample.depth),
        )
        spike = screen.verdict(reading)
        screen.forget(spike)
        screen.take(reading)
        return replace(record, spike=spike) if spike else record


def check_together(emulators: Sequence[Emulator]) -> None:
    first, *others = sites = [emulator.site for emulator in emulators]
    if len(sites) > digest.MAX_VARIABLES:
        raise InputError(f"a daemon maps at most {digest.MAX_VARIABLES} variables")
    is_repeated = len({variable_key(site.variable) for site in sites}) < len(sites)
    if is_repeated or not digest.are_distinct(sites):
        names = " and ".join(repr(site.variable) for site in sites)
        raise InputError(f"each emulator must map another variable, but these map {names}")
    for site in others:
        both = f"the emulators of {first.variable} and {site.variable}"
        if site.step_seconds != first.step_seconds:
            raise InputError(f"{both} share a clock, so their steps must be equally long")
        if site.shape != first.shape or not np.allclose([*site.x, *site.y], [*first.x, *first.y]):
            raise InputError(f"{both} must have the same grid")
