"""A mission's whole state, with no sockets or files.

`admit` and `admit_tick` judge a message and return an *entry*; `apply` carries an entry out. The
journal stores entries, so a restart repeats no judgement, whatever the settings have become.
"""

import math
import sys
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from auvspde import CellStep, Emulator, Posterior, Refused
from auvspde.posterior import ahead
from auvspde_service.mission.clock import Clock, Resets, Rules
from auvspde_service.mission.known_ids import Ledger
from auvspde_service.mission.records import Entry, as_stored
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol.messages import MAX_ID_CHARACTERS, Tick, parse_measurement

STUCK_SAMPLES = 60
_ANY_DEPTH = -sys.float_info.max, sys.float_info.max


class Outcome(NamedTuple):
    status: str
    refusal: Refused | None = None
    cell_step: CellStep | None = None


class Mission:
    def __init__(
        self, emulator: Emulator, settings: MissionSettings, memory_bytes: float = math.inf
    ) -> None:
        self.emulator, self.settings = emulator, settings
        self.site = replace(
            emulator.site, depth_band=settings.depth_band or emulator.site.depth_band
        )
        # Depths are judged once, by `admit`, against the band that was in force then.
        admitted = replace(emulator, site=replace(emulator.site, depth_band=_ANY_DEPTH))
        self.posterior = Posterior(admitted, **settings.model_dump(exclude={"depth_band"}))
        ahead.limit_memory(self.posterior, memory_bytes)
        self.rules = Rules(
            self.site.step_seconds, self.posterior.behind, self.posterior.ahead, emulator.last_step
        )
        self.clock = Clock(settings.start)
        self._resets = Resets()
        self.accepted = 0
        self.rejections: Counter[str] = Counter()
        self._ledger = Ledger()
        self._last_value: float | None = None
        self._last_time: float | None = None
        self._repeats = 0
        self.step_may_end = False
        """A guess that the next sample will begin a new step. It only directs idle work."""

    @property
    def clock_resets(self) -> int:
        return self._resets.count

    @property
    def sensor_stuck(self) -> bool:
        return self._repeats >= STUCK_SAMPLES

    @property
    def version(self) -> object:
        """It changes whenever the maps or their times do."""
        return self.accepted, self.posterior.now, self.clock.origin

    @property
    def seconds_outside_mean(self) -> float:
        """How far the present step lies past the times of the mean, or if negative, before them."""
        times, now = self.site.mean_times, self.time_of(self.posterior.now)
        return 0.0 if times is None or now is None else now - min(max(now, times[0]), times[-1])

    def time_of(self, step: int) -> float | None:
        return self.clock.time_of(step, self.rules)

    def admit(self, content: Any) -> Entry | None:
        """Judge one item of `observe`, changing nothing. None means that it is a duplicate."""
        entry = Entry(clock=self.clock)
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
        entry["clock"], step = self.clock.after(
            measurement, self.rules, self._resets.origins, may_vote=is_new
        )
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
        return entry

    def admit_tick(self, tick: Tick) -> Entry:
        clock, step = self.clock.after(tick, self.rules, self._resets.origins, force=tick.force)
        entry = Entry(clock=clock, tick=as_stored(tick))
        if isinstance(step, Refused):
            entry["refused"] = step.reason, str(step)
        return entry

    def apply(self, entry: Entry) -> Outcome:
        clock, was_forced = Clock(*entry["clock"]), entry.get("tick", {}).get("force", False)
        self.clock = self._resets.follow(self.clock, clock, self.settings.start, was_forced)
        self.posterior.start = self.clock.origin
        refusal = Refused(*entry["refused"]) if "refused" in entry else None
        if "tick" in entry:
            try:
                self.posterior.advance(self.clock.now)
            except Refused as past_window:
                refusal = refusal or past_window
            return Outcome("rejected" if refusal else "accepted", refusal)

        with suppress(Refused):
            self.posterior.advance(self.clock.now)
        if refusal is None and self._ledger.is_duplicate(entry):
            return Outcome("duplicate")
        if refusal is None:
            try:
                return self._accept(entry)
            except Refused as from_engine:
                refusal = from_engine
        if not self._ledger.was_rejected(entry):
            self._ledger.reject(entry)
            self.rejections[refusal.reason] += 1
            if "measurement" in entry:
                self._watch_sensor(entry["measurement"]["value"])
        return Outcome("rejected", refusal)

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
            "clock": list(self.clock),
            "resets": self._resets.snapshot(),
            "accepted": self.accepted,
            "rejections": dict(self.rejections),
            "ledger": self._ledger.snapshot(),
            "sensor": [self._last_value, self._repeats],
            "posterior": self.posterior.snapshot(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.clock = Clock(*snapshot["clock"])
        self.accepted, self.rejections = snapshot["accepted"], Counter(snapshot["rejections"])
        self._ledger, self._resets = Ledger(snapshot["ledger"]), Resets(*snapshot["resets"])
        self._last_value, self._repeats = snapshot["sensor"]
        self.posterior.restore(snapshot["posterior"])
        self.posterior.start = self.clock.origin

    def _check_id(self, entry: Entry) -> None:
        if self._ledger.is_taken(entry):
            raise Refused(
                "id_reused",
                f"id {entry['id']!r} belongs to another measurement: ids must differ throughout "
                "a mission, also after a restart",
            )

    def _accept(self, entry: Entry) -> Outcome:
        self._check_id(entry)
        *cell, step = entry["at"]
        value, depth = entry["measurement"]["value"], entry["measurement"].get("depth")
        cell_step = self.posterior.observe(value, cell=cell, step=step, depth=depth)
        self.step_may_end = self._guess_step_end(entry["measurement"].get("time"), cell_step)
        self.accepted += 1
        self._ledger.accept(entry)
        self._watch_sensor(value)
        return Outcome("accepted", cell_step=cell_step)

    def _guess_step_end(self, time: float | None, cell_step: CellStep) -> bool:
        previous, self._last_time = self._last_time, time
        end = self.time_of(self.posterior.now + 1)
        if time is None or previous is None or end is None:
            return cell_step.count == 1
        return time + 2 * abs(time - previous) >= end

    def _watch_sensor(self, value: float) -> None:
        self._repeats = self._repeats + 1 if value == self._last_value else 1
        self._last_value = value
