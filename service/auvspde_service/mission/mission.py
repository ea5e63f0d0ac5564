"""A mission's whole state, with no sockets or files.

The `admit` methods judge a message and return an *entry*; `apply` carries an entry out. The journal
stores entries, so a restart repeats no judgement, whatever the settings have become.
"""

import math
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from auvspde import CellStep, Emulator, Posterior, Refused
from auvspde.posterior import ahead
from auvspde_service.mission.clock import VOTES_OTHERWISE, Clock, Resets, Rules
from auvspde_service.mission.known_ids import KnownIds, Ledger
from auvspde_service.mission.records import Entry, as_stored
from auvspde_service.mission.sensor import Point, SensorHealth, SpikeScreen
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.mission.window import Kept, Window, with_set_of_ids
from auvspde_service.protocol.messages import (
    MAX_ID_CHARACTERS,
    Measurement,
    Tick,
    Withdraw,
    parse_measurement,
)

_ANY_DEPTH = -sys.float_info.max, sys.float_info.max
# This many ticks in a row that the clock refuses are a warning.
_REFUSED_TICKS = 3


class Outcome(NamedTuple):
    """`withdrawn` has serial numbers, which count the accepted samples from 1.

    `recovered` has the held measurements that this entry confirmed. They were accepted before it.
    """

    status: str
    refusal: Refused | None = None
    cell_step: CellStep | None = None
    withdrawn: Sequence[int] = ()
    recovered: Sequence[tuple[Entry, CellStep]] = ()


class Mission:
    """`foreseen` are withdrawals to come that need a rebuild. What they name goes on arrival."""

    def __init__(
        self,
        emulator: Emulator,
        settings: MissionSettings,
        memory_bytes: float = math.inf,
        foreseen: Iterable[Entry] = (),
    ) -> None:
        self.emulator, self.settings = emulator, settings
        self.site = replace(
            emulator.site, depth_band=settings.depth_band or emulator.site.depth_band
        )
        # Depths are judged once, by `admit`, against the band that was in force then.
        admitted = replace(emulator, site=replace(emulator.site, depth_band=_ANY_DEPTH))
        options = settings.model_dump(exclude={"depth_band", "despike"})
        self.posterior = Posterior(admitted, **options)
        ahead.limit_memory(self.posterior, memory_bytes)
        self.rules = Rules(
            self.site.step_seconds, self.posterior.behind, self.posterior.ahead, emulator.last_step
        )
        self.clock, self._resets = Clock(settings.start), Resets()
        self.accepted = self.withdrawn = self.spikes = 0
        self.rejections: Counter[str] = Counter()
        self.needs_rebuild = False
        """A withdrawal reaches before the window, and is not wholly in force."""
        self.sensor, self._screen = SensorHealth(self.site), SpikeScreen()
        self._ledger, self._window, self._withdrawn_ids = Ledger(), Window(), KnownIds()
        self._foreseen = [with_set_of_ids(entry["withdraw"]) for entry in foreseen]
        self._held: list[Entry] = []
        """Measurements whose stamps await confirmation."""
        self._before_ticks: tuple[Clock, dict[str, Any]] | None = None
        """The clock and posterior before a jump that only ticks have confirmed."""
        self._refused_ticks, self._ticks_may_vote = 0, True
        self._last_time: float | None = None
        self.step_may_end = False
        """A guess that the next sample will begin a new step. It only directs idle work."""

    @property
    def clock_resets(self) -> int:
        return self._resets.count

    @property
    def sensor_stuck(self) -> bool:
        return self.sensor.is_stuck

    @property
    def has_second_clock(self) -> bool:
        """Whether ticks and measurements disagree about the time."""
        return self._refused_ticks >= _REFUSED_TICKS or not self._ticks_may_vote

    @property
    def version(self) -> object:
        """It changes whenever the maps or their times do."""
        return self.accepted, self.withdrawn, self.posterior.now, self.clock.origin

    @property
    def seconds_outside_mean(self) -> float:
        """How far the present step lies past the times of the mean, or if negative, before them."""
        times, now = self.site.mean_times, self.time_of(self.posterior.now)
        return 0.0 if times is None or now is None else now - min(max(now, times[0]), times[-1])

    def time_of(self, step: int) -> float | None:
        return self.clock.time_of(step, self.rules)

    # Judging, which changes nothing

    def admit(self, content: Any) -> Entry | None:
        """Judge one item of `observe`. None means that it is a duplicate."""
        entry, clock = Entry(clock=self.clock), self.clock
        try:
            measurement = parse_measurement(content)
        except Refused as refusal:
            if isinstance(content, dict) and isinstance(content.get("id"), str):
                entry["id"] = content["id"][:MAX_ID_CHARACTERS]
            entry["refused"] = refusal.reason, str(refusal)
            return entry
        if measurement.id is not None:
            entry["id"] = measurement.id
        entry["measurement"] = as_stored(measurement)
        if self._ledger.is_duplicate(entry):
            return None

        if self._belies_ticks(measurement):
            assert self._before_ticks is not None
            clock, entry["undo"] = self._before_ticks[0], True
        # A sample taken too deep or off the grid still tells the time.
        is_new = not self._ledger.was_rejected(entry)
        origins = () if "undo" in entry else self._resets.origins
        entry["clock"], step = clock.after(measurement, self.rules, origins, may_vote=is_new)
        if isinstance(step, Refused):
            if is_new and entry["clock"].votes:
                entry["held"] = True
        elif clock.doubts(measurement, self.rules, origins):
            self._recover_into(entry)
        self._place(entry, measurement, step)
        if "at" in entry and self.settings.despike and "recovered" not in entry:
            point = Point(0, measurement.value, measurement.time, measurement.depth)
            if spike := self._screen.verdict(point):
                entry["spike"] = spike
        return entry

    def admit_tick(self, tick: Tick) -> Entry:
        origins, may_vote = self._resets.origins, self._ticks_may_vote
        clock, step = self.clock.after(
            tick, self.rules, origins, may_vote=may_vote, force=tick.force
        )
        entry = Entry(clock=clock, tick=as_stored(tick))
        if isinstance(step, Refused):
            entry["refused"] = step.reason, str(step)
        elif self.clock.doubts(tick, self.rules, origins):
            self._recover_into(entry)
            if tick.time is not None and not tick.force and "recovered" not in entry:
                entry["held"] = True
        return entry

    def admit_withdrawal(self, request: Withdraw) -> Entry:
        """Raises `Refused` if it reaches before the window, and may not rebuild."""
        withdrawal = request.model_dump(exclude_none=True, exclude={"rebuild"})
        kept = {self._window.samples[at].id for at in self._window.named_by(withdrawal)}
        is_older = request.ids is None and self._window.has_lost_part_of(withdrawal)
        for name in set(request.ids or ()) - kept:
            is_older |= self._ledger.has_accepted(name) and name not in self._withdrawn_ids
        if is_older and not request.rebuild:
            raise Refused(
                "needs_rebuild",
                "some of those measurements are older than the window, so the state must be "
                "rebuilt from the journal, and nothing was withdrawn: ask again with rebuild",
            )
        withdrawal |= {"rebuild_until": self.accepted} if is_older else {}
        return Entry(clock=self.clock, withdraw=withdrawal)

    def unknown_ids(self, ids: Iterable[str]) -> int:
        return sum(not self._ledger.has_accepted(name) for name in set(ids))

    def _place(self, entry: Entry, measurement: Measurement, step: int | Refused) -> None:
        try:
            self._check_id(entry)
            if isinstance(step, Refused):
                raise step
            cell = self.site.locate(**measurement.position)
            self.site.check_sample(measurement.value, measurement.depth)
            ahead.check_room(self.posterior, cell, step, measurement.depth)
            entry["at"] = *cell, step
        except Refused as refusal:
            entry["refused"] = refusal.reason, str(refusal)

    def _recover_into(self, confirming: Entry) -> None:
        """Judge the held measurements anew, by the clock that they helped to confirm."""
        clock, recovered = confirming["clock"], []
        for held in self._held:
            measurement = Measurement.model_validate(held["measurement"])
            entry = Entry(clock=clock, measurement=held["measurement"])
            if "id" in held:
                entry["id"] = held["id"]
            step = math.floor(clock.position(measurement, self.rules))
            if self.posterior.steps.start <= step <= clock.now:
                self._place(entry, measurement, step)
            if "at" in entry:
                recovered.append((entry, held["refused"][0]))
        if recovered:
            confirming["recovered"] = recovered

    def _belies_ticks(self, measurement: Measurement) -> bool:
        """Whether its time goes on from before a jump that only ticks confirmed."""
        if self._before_ticks is None or measurement.time is None:
            return False
        before = self._before_ticks[0]
        return before.is_near(measurement, self.rules) and not self.clock.is_near(
            measurement, self.rules
        )

    def _check_id(self, entry: Entry) -> None:
        if self._ledger.is_taken(entry):
            raise Refused(
                "id_reused",
                f"id {entry['id']!r} belongs to another measurement: ids must differ throughout "
                "a mission, also after a restart",
            )

    # Carrying out

    def apply(self, entry: Entry) -> Outcome:
        if "withdraw" in entry:
            return self._apply_withdrawal(entry["withdraw"])
        self._follow_clock(entry)
        recovered, withdrawn = [], list[int]()
        for held, reason in entry.get("recovered", ()):
            with suppress(Refused):
                cell_step, gone = self._accept(held)
                recovered.append((held, cell_step))
                withdrawn += gone
                self.rejections -= Counter([reason])
        outcome = self._apply_tick(entry) if "tick" in entry else self._apply_measurement(entry)
        self._window.begin_at(self.posterior.steps.start)
        return outcome._replace(recovered=recovered, withdrawn=[*withdrawn, *outcome.withdrawn])

    def _follow_clock(self, entry: Entry) -> None:
        before, after = self.clock, Clock(*entry["clock"])
        is_tick, is_held = "tick" in entry, entry.get("held", False)
        if entry.get("undo") and self._before_ticks is not None:
            ahead.go_back(self.posterior, self._before_ticks[1])
            self._ticks_may_vote = False
        if is_tick and is_held and self._before_ticks is None:
            self._before_ticks = before._replace(votes=0), self.posterior.snapshot()
        elif ("measurement" in entry and not after.votes) or entry.get("tick", {}).get("force"):
            self._before_ticks = None
        # A vote that begins anew, or ends, lets go of those that were held for the last.
        if after.votes <= 1 and after != before:
            self._held = []
        if is_held and not is_tick:
            self._held = [*self._held[-2 * VOTES_OTHERWISE :], entry]
        was_forced = entry.get("tick", {}).get("force", False)
        self.clock = self._resets.follow(before, after, self.settings.start, was_forced)
        self.posterior.start = self.clock.origin

    def _apply_tick(self, entry: Entry) -> Outcome:
        refusal = Refused(*entry["refused"]) if "refused" in entry else None
        self._refused_ticks = self._refused_ticks + 1 if refusal and "time" in entry["tick"] else 0
        self._ticks_may_vote |= refusal is None
        try:
            self.posterior.advance(self.clock.now)
        except Refused as past_window:
            refusal = refusal or past_window
        return Outcome("rejected" if refusal else "accepted", refusal)

    def _apply_measurement(self, entry: Entry) -> Outcome:
        refusal = Refused(*entry["refused"]) if "refused" in entry else None
        with suppress(Refused):
            self.posterior.advance(self.clock.now)
        if refusal is None and self._ledger.is_duplicate(entry):
            return Outcome("duplicate")
        if refusal is None:
            try:
                cell_step, withdrawn = self._accept(entry)
            except Refused as from_engine:
                refusal = from_engine
            else:
                self.sensor.take(entry["measurement"])
                return Outcome("accepted", None, cell_step, withdrawn)
        if not self._ledger.was_rejected(entry):
            self._ledger.reject(entry)
            self.rejections[refusal.reason] += 1
            if "measurement" in entry:
                self.sensor.take(entry["measurement"])
        return Outcome("rejected", refusal)

    def _apply_withdrawal(self, withdrawal: dict[str, Any]) -> Outcome:
        self._before_ticks = None
        if "rebuild_until" in withdrawal and with_set_of_ids(withdrawal) not in self._foreseen:
            self.needs_rebuild = True
        return Outcome("accepted", withdrawn=self._withdraw(self._window.named_by(withdrawal)))

    def _accept(self, entry: Entry) -> tuple[CellStep, list[int]]:
        """The sample's observation, and the serials of any samples that are withdrawn with it."""
        self._check_id(entry)
        (ix, iy, step), sent = entry["at"], entry["measurement"]
        value, depth, time = sent["value"], sent.get("depth"), sent.get("time")
        # A spike goes first, so that the prediction for this sample is not spoiled by it.
        withdrawn = self._withdraw(self._screen.forget(entry.get("spike", 0)))
        self.spikes += len(withdrawn)
        cell_step = self.posterior.observe(value, cell=(ix, iy), step=step, depth=depth)
        self._screen.take(Point(self.accepted + 1, value, time, depth))
        self.step_may_end = self._guess_step_end(time, cell_step)
        self.accepted += 1
        self._ledger.accept(entry)
        time = self.time_of(step) if time is None else time
        self._window.add(
            self.accepted, kept := Kept(entry.get("id"), ix, iy, step, value, depth, time)
        )
        if any(
            self.accepted <= at["rebuild_until"] and kept.is_named_by(at) for at in self._foreseen
        ):
            withdrawn += self._withdraw([self.accepted])
        return cell_step, withdrawn

    def _withdraw(self, serials: Iterable[int]) -> list[int]:
        self._window.begin_at(self.posterior.steps.start)
        gone = {at: self._window.samples.pop(at) for at in serials if at in self._window.samples}
        self.posterior.withdraw(
            [(at.ix, at.iy, at.step, at.depth, at.value) for at in gone.values()]
        )
        for kept in gone.values():
            self._withdrawn_ids.add(kept.id)
        self.withdrawn += len(gone)
        return list(gone)

    def _guess_step_end(self, time: float | None, cell_step: CellStep) -> bool:
        previous, self._last_time = self._last_time, time
        end = self.time_of(self.posterior.now + 1)
        if time is None or previous is None or end is None:
            return cell_step.count == 1
        return time + 2 * abs(time - previous) >= end

    # Telling and keeping

    def details(self, entry: Entry, cell_step: CellStep) -> dict[str, Any]:
        """Where an accepted sample fell, and what was predicted for its cell-step's average."""
        noise = self.posterior.noise(cell_step)
        return {
            "cell": list(entry["at"][:2]),
            "step": entry["at"][2],
            **({} if self.site.depths is None else {"level": cell_step.level}),
            "prior_mean": cell_step.prior_mean,
            "variance_scale": cell_step.variance_scale,
            "predicted_mean": cell_step.predicted_mean,
            "predicted_variance": cell_step.variance_scale * (cell_step.predicted_variance + noise),
        }

    def snapshot(self) -> dict[str, Any]:
        before, posterior = self._before_ticks or (None, self.posterior.snapshot())
        return {
            "clock": list(self.clock),
            "resets": self._resets.snapshot(),
            "held": list(self._held),
            "ticks": [before, self._refused_ticks, self._ticks_may_vote],
            "accepted": self.accepted,
            "withdrawn": [self.withdrawn, self.spikes, self.needs_rebuild],
            "withdrawn_ids": self._withdrawn_ids.snapshot(),
            "rejections": dict(self.rejections),
            "ledger": self._ledger.snapshot(),
            "window": self._window.snapshot(),
            "sensor": self.sensor.snapshot(),
            "screen": self._screen.snapshot(),
            "posterior": posterior,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.clock, self._resets = Clock(*snapshot["clock"]), Resets(*snapshot["resets"])
        self._held, (before, self._refused_ticks, self._ticks_may_vote) = (
            snapshot["held"],
            snapshot["ticks"],
        )
        self.accepted, self.rejections = snapshot["accepted"], Counter(snapshot["rejections"])
        self.withdrawn, self.spikes, self.needs_rebuild = snapshot["withdrawn"]
        self._withdrawn_ids = KnownIds(*snapshot["withdrawn_ids"])
        self._ledger, self._window = Ledger(snapshot["ledger"]), Window(*snapshot["window"])
        self.sensor = SensorHealth(self.site, snapshot["sensor"])
        self._screen = SpikeScreen(*snapshot["screen"])
        self.posterior.restore(snapshot["posterior"])
        self.posterior.start = self.clock.origin
        if before is not None:
            self._before_ticks = Clock(*before), snapshot["posterior"]
            with suppress(Refused):
                self.posterior.advance(self.clock.now)
        self._window.begin_at(self.posterior.steps.start)
