"""The whole state of one variable's mission, with no sockets or files.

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
from auvspde_service.mission import sources
from auvspde_service.mission.clock import Clock, Rules
from auvspde_service.mission.known_ids import KnownIds, Ledger, qualified
from auvspde_service.mission.records import Entry, as_stored
from auvspde_service.mission.sensor import Point, SensorHealth
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.mission.timekeeper import Timekeeper
from auvspde_service.mission.window import Kept, Window, with_set_of_ids
from auvspde_service.protocol.messages import (
    MAX_ID_CHARACTERS,
    Measurement,
    Tick,
    Withdraw,
    parse_measurement,
)

_ANY_DEPTH = -sys.float_info.max, sys.float_info.max


class Outcome(NamedTuple):
    """`withdrawn` has serial numbers, which count the accepted samples from 1.

    `recovered` has the held measurements that this entry confirmed. They were accepted before it.
    """

    status: str
    refusal: Refused | None = None
    cell_step: CellStep | None = None
    withdrawn: Sequence[int] = ()
    recovered: Sequence[tuple[Entry, CellStep]] = ()

    def taken(self, entry: Entry) -> list[tuple[Entry, CellStep]]:
        """All the measurements that applying `entry` accepted, in order."""
        own = [] if self.cell_step is None else [(entry, self.cell_step)]
        return [*self.recovered, *own]


class Mission:
    """`foreseen` are withdrawals to come that need a rebuild. What they name goes on arrival.

    `name` marks its entries, if it is not a daemon's first variable. From the others' entries it
    takes only the clock.
    """

    def __init__(
        self,
        emulator: Emulator,
        settings: MissionSettings,
        memory_bytes: float = math.inf,
        foreseen: Iterable[Entry] = (),
        name: str | None = None,
    ) -> None:
        self.emulator, self.settings, self.name = emulator, settings, name
        self.site = replace(
            emulator.site, depth_band=settings.depth_band or emulator.site.depth_band
        )
        # Depths are judged once, by `admit`, against the band that was in force then.
        admitted = replace(emulator, site=replace(emulator.site, depth_band=_ANY_DEPTH))
        options = settings.model_dump(exclude={"depth_band", "despike"})
        self.posterior = Posterior(admitted, **options)
        ahead.limit_memory(self.posterior, memory_bytes)
        rules = Rules(
            self.site.step_seconds, self.posterior.behind, self.posterior.ahead, emulator.last_step
        )
        self.timekeeper = Timekeeper(self.posterior, rules, settings.start)
        self.accepted = self.withdrawn = self.spikes = 0
        self.rejections: Counter[str] = Counter()
        self.needs_rebuild = False
        """A withdrawal reaches before the window, and is not wholly in force."""
        self.sources: dict[str | None, sources.Source] = {None: sources.Source(self.site)}
        """This vehicle is None."""
        self._ledger, self._window, self._withdrawn_ids = Ledger(), Window(), KnownIds()
        self._foreseen = [with_set_of_ids(at["withdraw"]) for at in foreseen if self._owns(at)]
        self._last_time: float | None = None
        self.step_may_end = False
        """A guess that the next sample will begin a new step. It only directs idle work."""

    @property
    def clock(self) -> Clock:
        return self.timekeeper.clock

    @property
    def sensor(self) -> SensorHealth:
        return self.sources[None].sensor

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
        return self.clock.time_of(step, self.timekeeper.rules)

    # Judging, which changes nothing

    def admit(self, content: Any) -> Entry | None:
        """Judge one item of `observe`. None means that it is a duplicate."""
        entry = self._new_entry(self.clock)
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

        # A sample taken too deep or off the grid still tells the time.
        is_new = not self._ledger.was_rejected(entry)
        if measurement.source is None:
            step = self.timekeeper.judge_own(entry, measurement, is_new)
        elif measurement.source in self.sources or len(self.sources) <= sources.MAX_SOURCES:
            step = self.timekeeper.judge_foreign(entry, measurement, is_new)
        else:
            why = f"a mission has at most {sources.MAX_SOURCES} other sources"
            del entry["measurement"]
            return entry | Entry(refused=("too_many_sources", why))
        self.recover_into(entry)
        return self._screened(entry, measurement, step)

    def _screened(self, entry: Entry, measurement: Measurement, step: int | Refused) -> Entry:
        self._place(entry, measurement, step)
        source = self.sources.get(measurement.source)
        is_raw = measurement.count is None and "recovered" not in entry
        if "at" in entry and self.settings.despike and is_raw and source:
            point = Point(0, measurement.value, measurement.time, measurement.depth)
            if spike := source.screen.verdict(point):
                entry["spike"] = spike
        return entry

    def admit_tick(self, tick: Tick) -> Entry:
        entry = self.timekeeper.judge_tick(tick)
        self.recover_into(entry)
        return entry

    def admit_withdrawal(self, request: Withdraw) -> Entry:
        """Raises `Refused` if it reaches before the window, and may not rebuild."""
        withdrawal = request.model_dump(exclude_none=True, exclude={"rebuild", "variable"})
        kept = {self._window.samples[at].id for at in self._window.named_by(withdrawal)}
        is_older = request.ids is None and self._window.has_lost_part_of(withdrawal)
        for name in set(request.ids or ()) - kept:
            key = qualified(name, request.source)
            is_older |= self._ledger.has_accepted(key) and key not in self._withdrawn_ids
        if is_older and not request.rebuild:
            raise Refused(
                "needs_rebuild",
                "some of those measurements are older than the window, so the state must be "
                "rebuilt from the journal, and nothing was withdrawn: ask again with rebuild",
            )
        withdrawal |= {"rebuild_until": self.accepted} if is_older else {}
        return self._new_entry(self.clock) | Entry(withdraw=withdrawal)

    def unknown_ids(self, ids: Iterable[str], source: str | None = None) -> int:
        return sum(not self._ledger.has_accepted(qualified(name, source)) for name in set(ids))

    def _new_entry(self, clock: Clock) -> Entry:
        return Entry(clock=clock) if self.name is None else Entry(clock=clock, variable=self.name)

    def _owns(self, entry: Entry) -> bool:
        return entry.get("variable") == self.name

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

    def recover_into(self, confirming: Entry) -> None:
        """Judge anew those that waited for the jump that it confirms, or for its step."""
        for held, measurement, step in self.timekeeper.released_by(confirming):
            entry = self._new_entry(confirming["clock"]) | Entry(measurement=held["measurement"])
            if "id" in held:
                entry["id"] = held["id"]
            self._place(entry, measurement, step)
            if "at" in entry:
                confirming.setdefault("recovered", []).append((entry, held["refused"][0]))

    def _check_id(self, entry: Entry) -> None:
        if self._ledger.is_taken(entry):
            raise Refused(
                "id_reused",
                f"id {entry['id']!r} belongs to another measurement: ids must differ throughout "
                "a mission, also after a restart",
            )

    # Carrying out

    def apply(self, entry: Entry, predicts: bool = False) -> Outcome:
        """`details` need `predicts`, which is slow for a backlog."""
        if "withdraw" in entry:
            self.timekeeper.settle()
            is_own = self._owns(entry)
            return self._apply_withdrawal(entry["withdraw"]) if is_own else Outcome("other")
        self.timekeeper.follow(entry, self._owns(entry))
        recovered, withdrawn = [], list[int]()
        for held, reason in entry.get("recovered", ()):
            if not self._owns(held):
                continue
            with suppress(Refused):
                cell_step, gone = self._accept(held, predicts)
                recovered.append((held, cell_step))
                withdrawn += gone
                self.rejections -= Counter([reason])
                self._source(held).rejected -= 1
        outcome = (
            self._apply_tick(entry) if "tick" in entry else self._apply_measurement(entry, predicts)
        )
        self._window.begin_at(self.posterior.steps.start)
        return outcome._replace(recovered=recovered, withdrawn=[*withdrawn, *outcome.withdrawn])

    def _source(self, entry: Entry) -> sources.Source:
        name = entry.get("measurement", {}).get("source")
        if name not in self.sources:
            self.sources[name] = sources.Source(self.site)
        return self.sources[name]

    def _apply_tick(self, entry: Entry) -> Outcome:
        refusal = Refused(*entry["refused"]) if "refused" in entry else None
        try:
            self.posterior.advance(self.clock.now)
        except Refused as past_window:
            refusal = refusal or past_window
        return Outcome("rejected" if refusal else "accepted", refusal)

    def _apply_measurement(self, entry: Entry, predicts: bool) -> Outcome:
        refusal = Refused(*entry["refused"]) if "refused" in entry else None
        with suppress(Refused):
            self.posterior.advance(self.clock.now)
        if not self._owns(entry):
            return Outcome("other")
        # An average says nothing about a sensor's health.
        is_raw = "count" not in entry.get("measurement", {"count": None})
        if refusal is None and self._ledger.is_duplicate(entry):
            return Outcome("duplicate")
        if refusal is None:
            try:
                cell_step, withdrawn = self._accept(entry, predicts)
            except Refused as from_engine:
                refusal = from_engine
            else:
                if is_raw:
                    self._source(entry).sensor.take(entry["measurement"])
                return Outcome("accepted", None, cell_step, withdrawn)
        if not self._ledger.was_rejected(entry):
            self._ledger.reject(entry)
            self.rejections[refusal.reason] += 1
            self._source(entry).rejected += 1
            if is_raw:
                self._source(entry).sensor.take(entry["measurement"])
            if refusal.reason == "too_early":
                self.timekeeper.keep_early(entry)
        return Outcome("rejected", refusal)

    def _apply_withdrawal(self, withdrawal: dict[str, Any]) -> Outcome:
        if "rebuild_until" in withdrawal and with_set_of_ids(withdrawal) not in self._foreseen:
            self.needs_rebuild = True
        return Outcome("accepted", withdrawn=self._withdraw(self._window.named_by(withdrawal)))

    def _accept(self, entry: Entry, predicts: bool) -> tuple[CellStep, list[int]]:
        """The sample's observation, and the serials of any samples that are withdrawn with it."""
        self._check_id(entry)
        (ix, iy, step), sent = entry["at"], entry["measurement"]
        value, depth, time = sent["value"], sent.get("depth"), sent.get("time")
        # A spike goes first, so that the prediction for this sample is not spoiled by it.
        source, count = self._source(entry), sent.get("count", 1)
        withdrawn = self._withdraw(source.screen.forget(entry.get("spike", 0)))
        self.spikes += len(withdrawn)
        cell, is_foreign = self.site.locate(cell=(ix, iy)), "source" in sent
        for _ in range(count):
            cell_step = ahead.observe(
                self.posterior, value, cell, step, depth, is_foreign, predicts
            )
        if "count" not in sent:
            source.screen.take(Point(self.accepted + 1, value, time, depth))
        if not is_foreign:
            self.step_may_end = self._guess_step_end(time, cell_step)
        self.accepted, source.accepted = self.accepted + 1, source.accepted + 1
        self._ledger.accept(entry)
        time = self.time_of(step) if time is None else time
        source.last_time = max(
            (at for at in (source.last_time, time) if at is not None), default=None
        )
        kept = Kept(entry.get("id"), ix, iy, step, value, depth, time, sent.get("source"), count)
        self._window.add(self.accepted, kept)
        if any(
            self.accepted <= at["rebuild_until"] and kept.is_named_by(at) for at in self._foreseen
        ):
            withdrawn += self._withdraw([self.accepted])
        return cell_step, withdrawn

    def _withdraw(self, serials: Iterable[int]) -> list[int]:
        self._window.begin_at(self.posterior.steps.start)
        gone = {at: self._window.samples.pop(at) for at in serials if at in self._window.samples}
        self.posterior.withdraw(
            [
                (at.ix, at.iy, at.step, at.depth, at.value)
                for at in gone.values()
                for _ in range(at.samples)
            ]
        )
        for kept in gone.values():
            self._withdrawn_ids.add(kept.id and qualified(kept.id, kept.source))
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
        return {
            **self.timekeeper.snapshot(),
            "accepted": self.accepted,
            "withdrawn": [self.withdrawn, self.spikes, self.needs_rebuild],
            "withdrawn_ids": self._withdrawn_ids.snapshot(),
            "rejections": dict(self.rejections),
            "ledger": self._ledger.snapshot(),
            "window": self._window.snapshot(),
            **self.sources[None].snapshot(),
            "sources": [[name, at.snapshot()] for name, at in self.sources.items() if name],
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.timekeeper.restore(snapshot)
        self.accepted, self.rejections = snapshot["accepted"], Counter(snapshot["rejections"])
        self.withdrawn, self.spikes, self.needs_rebuild = snapshot["withdrawn"]
        self._withdrawn_ids = KnownIds(*snapshot["withdrawn_ids"])
        self._ledger, self._window = Ledger(snapshot["ledger"]), Window(*snapshot["window"])
        states = [(None, snapshot), *snapshot["sources"]]
        self.sources = {name: sources.Source(self.site, state) for name, state in states}
        self._window.begin_at(self.posterior.steps.start)
