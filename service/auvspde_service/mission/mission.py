"""A mission's whole state, with no sockets or files.

`admit` and `admit_tick` judge a message and return an *entry*; `apply` carries an entry out. The
journal stores entries, so a restart repeats no judgement, whatever the settings have become.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypedDict

from auvspde import CellStep, Emulator, Posterior, Refused
from auvspde_service.messages import MAX_ID_CHARACTERS, Tick, parse_measurement
from auvspde_service.mission.clock import Clock, Rules
from auvspde_service.mission.known_ids import KnownIds
from auvspde_service.settings import MissionSettings

STUCK_SAMPLES = 60


class Entry(TypedDict, total=False):
    clock: list[Any]
    """The clock afterwards."""
    tick: dict[str, Any]
    measurement: dict[str, Any]
    """As it was sent; absent if it was not well formed."""
    id: str
    at: list[int]
    """`[ix, iy, step]`, if the measurement was admitted."""
    refused: list[str]
    """Otherwise, the reason and the message."""


class Outcome(NamedTuple):
    status: str
    refusal: Refused | None = None
    cell_step: CellStep | None = None


class Mission:
    def __init__(self, emulator: Emulator, settings: MissionSettings) -> None:
        self.emulator, self.settings = emulator, settings
        self.site = replace(
            emulator.site, depth_band=settings.depth_band or emulator.site.depth_band
        )
        self.posterior = Posterior(emulator, **settings.model_dump(exclude={"start", "depth_band"}))
        self.rules = Rules(
            self.site.step_seconds, self.posterior.behind, self.posterior.ahead, emulator.last_step
        )
        self.clock = Clock(settings.start)
        self.accepted = 0
        self.rejections: Counter[str] = Counter()
        self._accepted_ids, self._rejected_ids = KnownIds(), KnownIds()
        self._last_value: float | None = None
        self._repeats = 0

    @property
    def sensor_stuck(self) -> bool:
        return self._repeats >= STUCK_SAMPLES

    def time_of(self, step: int) -> float | None:
        return self.clock.time_of(step, self.rules)

    def admit(self, content: Any) -> Entry | None:
        """Judge one item of `observe`, changing nothing. None means that it is a duplicate."""
        entry = Entry(clock=list(self.clock))
        try:
            measurement = parse_measurement(content)
        except Refused as refusal:
            if isinstance(content, dict) and isinstance(content.get("id"), str):
                entry["id"] = content["id"][:MAX_ID_CHARACTERS]
            entry["refused"] = [refusal.reason, str(refusal)]
            return entry
        if measurement.id in self._accepted_ids:
            return None
        if measurement.id is not None:
            entry["id"] = measurement.id
        entry["measurement"] = measurement.model_dump(exclude_none=True, exclude={"id"})

        # A sample taken too deep or off the grid still tells the time.
        is_new = measurement.id not in self._rejected_ids
        clock, step = self.clock.after(measurement, self.rules, may_vote=is_new)
        entry["clock"] = list(clock)
        try:
            if isinstance(step, Refused):
                raise step
            cell = self.site.locate(**measurement.position)
            self.site.check_sample(measurement.value, measurement.depth)
            entry["at"] = [*cell, step]
        except Refused as refusal:
            entry["refused"] = [refusal.reason, str(refusal)]
        return entry

    def admit_tick(self, tick: Tick) -> Entry:
        clock, step = self.clock.after(tick, self.rules, force=tick.force)
        entry = Entry(clock=list(clock), tick=tick.model_dump(exclude_defaults=True))
        if isinstance(step, Refused):
            entry["refused"] = [step.reason, str(step)]
        return entry

    def apply(self, entry: Entry) -> Outcome:
        self.clock = Clock(*entry["clock"])
        if self.clock.origin is None:
            self.clock = self.clock._replace(origin=self.settings.start)
        refusal = Refused(*entry["refused"]) if "refused" in entry else None
        if "tick" in entry:
            try:
                self.posterior.advance(self.clock.now)
            except Refused as past_window:
                refusal = refusal or past_window
            return Outcome("rejected" if refusal else "accepted", refusal)

        with suppress(Refused):
            self.posterior.advance(self.clock.now)
        name = entry.get("id")
        if refusal is None and name in self._accepted_ids:
            return Outcome("duplicate")
        if refusal is None:
            try:
                return self._accept(entry)
            except Refused as from_engine:
                refusal = from_engine
        if name not in self._rejected_ids:
            self._rejected_ids.add(name)
            self.rejections[refusal.reason] += 1
            if "measurement" in entry:
                self._watch_sensor(entry["measurement"]["value"])
        return Outcome("rejected", refusal)

    def details(self, entry: Entry, cell_step: CellStep) -> dict[str, Any]:
        """Where an accepted sample fell, and what was predicted for its cell-step's average."""
        noise = self.emulator.nugget + self.settings.sensor_sd**2 / cell_step.count
        return {
            "cell": entry["at"][:2],
            "step": entry["at"][2],
            "prior_mean": cell_step.prior_mean,
            "variance_scale": cell_step.variance_scale,
            "predicted_mean": cell_step.predicted_mean,
            "predicted_variance": cell_step.variance_scale * (cell_step.predicted_variance + noise),
        }

    def snapshot(self) -> dict[str, Any]:
        return {
            "clock": list(self.clock),
            "accepted": self.accepted,
            "rejections": dict(self.rejections),
            "ids": [self._accepted_ids.snapshot(), self._rejected_ids.snapshot()],
            "sensor": [self._last_value, self._repeats],
            "posterior": self.posterior.snapshot(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.clock = Clock(*snapshot["clock"])
        self.accepted, self.rejections = snapshot["accepted"], Counter(snapshot["rejections"])
        self._accepted_ids, self._rejected_ids = (KnownIds(*ids) for ids in snapshot["ids"])
        self._last_value, self._repeats = snapshot["sensor"]
        self.posterior.restore(snapshot["posterior"])

    def _accept(self, entry: Entry) -> Outcome:
        *cell, step = entry["at"]
        value = entry["measurement"]["value"]
        cell_step = self.posterior.observe(value, cell=cell, step=step)
        self.accepted += 1
        self._accepted_ids.add(entry.get("id"))
        self._watch_sensor(value)
        return Outcome("accepted", cell_step=cell_step)

    def _watch_sensor(self, value: float) -> None:
        self._repeats = self._repeats + 1 if value == self._last_value else 1
        self._last_value = value
