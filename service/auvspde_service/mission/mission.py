"""A mission. The way through it runs in one direction:

    request → clock → the variable's verdict → record → table of samples and posterior

The `admit` methods judge a message, change nothing, and return a record. `apply` carries that out.
"""

import math
import secrets
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from auvspde import Emulator, InputError, Refused
from auvspde.variables import variable_key
from auvspde.work import Work, finish
from auvspde_service.mission.clock import Clock, Rules
from auvspde_service.mission.ledger import is_from_digest
from auvspde_service.mission.records import (
    MalformedRecord,
    MeasurementRecord,
    Part,
    Record,
    SenderRecord,
    TickRecord,
    Withdrawal,
    WithdrawalRecord,
    is_own,
)
from auvspde_service.mission.samples import MOST_SAMPLES, OLD_DIGEST, Provenance, Samples
from auvspde_service.mission.senders import Senders
from auvspde_service.mission.sensor import SensorValue, SpikeScreen
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.mission.shore import Shore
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
    """The variables divide `memory_bytes` equally.

    It has a `shore` until its first tick or measurement of its own. From then on it keeps time.
    """

    def __init__(
        self,
        emulators: Sequence[Emulator],
        settings: MissionSettings,
        memory_bytes: float = math.inf,
        most_samples: float = MOST_SAMPLES,
    ) -> None:
        check_together(emulators)
        self.id = secrets.randbits(digest.MISSION_BITS)
        self.settings, self._most_samples = settings, most_samples
        self.samples, self.senders = Samples(), Senders()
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
        self.shore: Shore | None = Shore(
            self.variables, self.samples, self.senders, self.timekeeper
        )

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

    @property
    def is_behind(self) -> bool:
        """Whether a shore's maps have yet to take in all that it holds."""
        return self.shore is not None and self.shore.is_behind

    def catch_up(self) -> Work[None]:
        yield from self.shore.catch_up() if self.shore else ()

    def of(self, name: str | None) -> Variable:
        """By any spelling of its name or a synonym; by default the first. Raises `Refused`."""
        if variable := self.first if name is None else self._by_key.get(variable_key(name)):
            return variable
        names = ", ".join(variable.site.variable for variable in self.variables)
        raise Refused("unknown_variable", f"the daemon maps {names}, not {name!r:.80}")

    # Judging

    def admit(
        self, item: Any, part: Part | None = None
    ) -> MeasurementRecord | MalformedRecord | None:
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
        if sent.source is None:
            finish(self.catch_up())
        record = MeasurementRecord(self.clock, bare, sent.id, variable.name, part)
        if variable.ledger.is_duplicate(record):
            return None
        # The clock comes first: a sample taken too deep or off the grid still tells the time.
        keeper = self.shore.door if self.shore and sent.source else self.timekeeper
        record, step = keeper.judge(record, not variable.ledger.was_rejected(record))
        screens = _Screens(self)
        recovered = self._recovered(record, keeper.released_by(record), screens)
        record = screens.judged(variable.placed(record, step))
        return replace(record, recovered=recovered) if recovered else record

    def admit_tick(self, tick: Tick) -> TickRecord:
        finish(self.catch_up())
        record = self.timekeeper.judge_tick(tick.model_copy(update={"details": False}))
        released = self.timekeeper.released_by(record)
        return replace(record, recovered=self._recovered(record, released, _Screens(self)))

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
                return self.admit(record.measurement.model_dump() | labels, record.part)
            case TickRecord():
                return self.admit_tick(record.tick)
            case WithdrawalRecord():
                labels = {"variable": record.variable}
                request = record.withdrawal.as_request() | labels | {"rebuild": True}
                anew = self.admit_withdrawal(Withdraw.model_validate(request))
                return (
                    replace(record, clock=self.clock) if record.withdrawal.is_replacement else anew
                )
            case SenderRecord():
                return self.senders.news_in(self.clock, record.heading, record.withdrawn)
        return replace(record, clock=self.clock)

    def _recovered(
        self,
        record: MeasurementRecord | TickRecord,
        released: Iterable[tuple[MeasurementRecord, int]],
        screens: "_Screens",
    ) -> tuple[tuple[MeasurementRecord, str], ...]:
        recovered = []
        for waiting, step in released:
            anew = MeasurementRecord(
                record.clock, waiting.measurement, waiting.id, waiting.variable, waiting.part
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
        if self.shore:
            self._pass_shore(self.shore, record)
        if isinstance(record, SenderRecord):
            self.senders.follow(record)
            return Outcome("accepted")
        if isinstance(record, WithdrawalRecord):
            if not self.shore:
                self.timekeeper.settle()
                self._pass_on_clock()
            count = self.of(record.variable).withdraw(record.withdrawal)
            return Outcome("accepted", withdrawn=count)
        if not self.shore:
            self._follow_clock(record)
        # These go in before the window slides, since they may lie far apart.
        recovered = []
        for waiting, reason in record.recovered:
            with suppress(Refused):
                accepted = self._accept(waiting, predict)
                recovered.append(self.of(waiting.variable).recovered(accepted, reason))
        past_window = None if self.shore else self._advance()
        if isinstance(record, MeasurementRecord):
            if past_window and record.place and record.place.step not in self.first.posterior.steps:
                record = replace(record, refused=(past_window.reason, str(past_window)))
            return self._take(record, predict)._replace(recovered=recovered)
        refusal = Refused(*record.refused) if record.refused else past_window
        return Outcome("rejected" if refusal else "accepted", refusal, recovered=recovered)

    def keep_time(self) -> None:
        """Go on from the shore's maps and clock, as a vehicle."""
        finish(self.catch_up())
        self.shore, self.samples.most = None, self._most_samples
        for variable in self.variables:
            variable.mapped = None

    def keep_table_only(self) -> None:
        """Keep time, but give the posteriors no sample. A report makes its maps afterwards."""
        self.shore = None

    def snapshot(self) -> dict[str, Any]:
        """Numbers, arrays and records. A shore must not be behind."""
        return {
            "id": self.id,
            "variables": [variable.snapshot() for variable in self.variables],
            "timekeeper": self.timekeeper.snapshot(),
            "samples": self.samples.snapshot(),
            "senders": self.senders.snapshot(),
            "shore": self.shore and self.shore.snapshot(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.id = snapshot.get("id", self.id)
        self.timekeeper.restore(snapshot["timekeeper"])
        self.samples.restore(snapshot["samples"])
        self.senders.restore(snapshot["senders"])
        for variable, state in zip(self.variables, snapshot["variables"], strict=True):
            variable.restore(state)
        if self.shore and snapshot["shore"]:
            self.shore.restore(snapshot["shore"])
        else:
            self.keep_time()
        self._pass_on_clock()
        self._advance()

    def _pass_shore(self, shore: Shore, record: Record) -> None:
        if is_own(record):
            shore.door.close()
            self.keep_time()
            return
        shore.note_change()
        if isinstance(record, MeasurementRecord):
            shore.door.follow(record)

    def _follow_clock(self, record: MeasurementRecord | TickRecord) -> None:
        if isinstance(record, MeasurementRecord) and record.undo and self.timekeeper.before_ticks:
            for variable in self.variables:
                variable.undo_jump()
        self.timekeeper.follow(record)
        self._pass_on_clock()

    def _take(self, record: MeasurementRecord, predict: bool) -> Outcome:
        variable = self.of(record.variable)
        try:
            if record.refused:
                raise Refused(*record.refused)
            if variable.ledger.is_duplicate(record):
                return Outcome("duplicate")
            accepted = self._accept(record, predict)
        except Refused as refusal:
            if variable.reject(record, refusal.reason) and record.measurement.source:
                self._note_foreign(record, refusal.reason)
            return Outcome("rejected", refusal)
        variable.sources[record.measurement.source].sensor.take(record.measurement)
        return Outcome("accepted", accepted=accepted)

    def _accept(self, record: MeasurementRecord, predict: bool) -> Accepted:
        accepted = self.of(record.variable).accept(record, self._provenance(record), predict)
        if predict and self.shore:
            self.shore.predictions[accepted.seq] = None
        return accepted

    def _provenance(self, record: MeasurementRecord) -> Provenance:
        sample, part = record.measurement, record.part
        if sample.source is None:
            return Provenance()
        if part and (known := self.senders.get((sample.source, part.mission))):
            return Provenance(known.number, *part[1:4], elapsed=part.seconds)
        sender = OLD_DIGEST if is_from_digest(record) else 0
        if sample.time is None:
            return Provenance(sender, elapsed=(sample.step or 0) * self.first.site.step_seconds)
        origins = record.clock.origin, sample.start, sample.time
        origin = next(origin for origin in origins if origin is not None)
        origin = min(origin, sample.time)
        return Provenance(sender, origin=origin, elapsed=sample.time - origin)

    def _note_foreign(self, record: MeasurementRecord, reason: str) -> None:
        sample = record.measurement
        if reason == "too_early" and not self.shore:
            self.timekeeper.early.append(record)
        elif reason in ("too_late", "before_start"):
            steps_late = self.clock.now - self.clock.step_of(sample, self.timekeeper.rules)
            time = sample.time if reason == "before_start" else None
            self.of(record.variable).sources[sample.source].note_unusable(steps_late, time)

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
        if not (record.place and self._mission.settings.despike and record.is_screened):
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
