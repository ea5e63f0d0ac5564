"""From a parsed request to its reply. Changes are journalled and synced before they are told."""

import time
from collections import deque
from typing import Any

import numpy as np

from auvspde import Refused
from auvspde.posterior import ahead
from auvspde.work import Work
from auvspde_service.daemon import queries
from auvspde_service.daemon.watch import Watch
from auvspde_service.mission.mission import Mission, Outcome
from auvspde_service.mission.records import Entry
from auvspde_service.mission.store import Store
from auvspde_service.protocol import digest, messages

# A long batch pauses this often, so that others are served meanwhile; a query, more often.
SLICE_SECONDS, QUERY_SLICE_SECONDS = 0.02, 0.005
# For so long `status` waits for a pass through a backlog. Then it gives the scales from before.
STATUS_PATIENCE_SECONDS = 0.5
LATENCY_SAMPLES = 200
DEFAULT_NAME = "auv"


def is_change(request: messages.Message) -> bool:
    return isinstance(
        request, messages.Observe | messages.Merge | messages.Tick | messages.Withdraw
    )


class Handlers:
    def __init__(self, store: Store, watch: Watch | None = None, name: str | None = None) -> None:
        self.store, self._watch, self._name = store, watch or Watch(), name
        self.latencies: deque[float] = deque(maxlen=LATENCY_SAMPLES)
        """Seconds from the start of an `observe` to the end of its sync."""
        self._learned: dict[str | None, dict[str, Any]] = {}

    def answer(self, request: messages.Message) -> Work[dict[str, Any]]:
        """Yields while there is more to do, and returns the reply. Raises `Refused`.

        The caller must await a change's sync, and fill in `durable`.
        """
        if isinstance(request, messages.Observe):
            return (yield from self._observe(request))
        if isinstance(request, messages.Tick):
            return self._tick(request)
        if isinstance(request, messages.Withdraw):
            return (yield from self._withdraw(request))
        if isinstance(request, messages.Merge):
            return (yield from self._merge(request))
        if isinstance(request, messages.Tracks):
            return {"tracks": self.store.mission.tracks()}
        if isinstance(request, messages.Digest):
            name = self._name or DEFAULT_NAME
            return self.store.mission.digest(name, request.since, request.bytes)
        if isinstance(request, messages.Status):
            until = time.monotonic() + STATUS_PATIENCE_SECONDS
            for _ in _in_slices(ahead.catch_up(self._mission_of(request).posterior)):
                if time.monotonic() > until:
                    break
                yield
            return self.status(request.variable)
        yield from self.groundwork(request)
        return queries.answer(self._mission_of(request), request)

    def _mission_of(self, request: messages.Message) -> Mission:
        return self.store.mission.of(getattr(request, "variable", None))

    def groundwork(self, request: messages.Message) -> Work[None]:
        return _in_slices(
            self.store.counted(queries.groundwork(self._mission_of(request), request))
        )

    def status(self, variable: str | None = None) -> dict[str, Any]:
        mission = self.store.mission.of(variable)
        posterior, site = mission.posterior, mission.site
        latency, (memory_share, is_exact) = None, ahead.memory_use(posterior)
        if not (ahead.is_behind(posterior) and mission.name in self._learned):
            self._learned[mission.name] = _learned(mission)
        if self.latencies:
            quantiles = 1000 * np.quantile(self.latencies, [0.5, 0.95, 1])
            latency = dict(zip(("median", "p95", "max"), quantiles, strict=True))
        return {
            "protocol": messages.PROTOCOL,
            "seq": mission.accepted,
            "step": posterior.now,
            "time": mission.time_of(posterior.now),
            "start": mission.clock.origin,
            "first_step": posterior.steps.start,
            "last_step": posterior.steps[-1],
            "behind": posterior.behind,
            "step_seconds": site.step_seconds,
            "accepted": mission.accepted,
            "withdrawn": mission.withdrawn,
            "rejected": mission.rejections.total(),
            "engine": mission.settings.engine,
            "nugget": mission.emulator.nugget,
            "sensor_sd": posterior.sensor_sd,
            **self._learned[mission.name],
            "variable": site.variable,
            "variables": [each.site.variable for each in self.store.mission.variables],
            "units": site.units,
            "name": self._name or DEFAULT_NAME,
            "sources": {
                name: {
                    "accepted": source.accepted,
                    "rejected": source.rejected,
                    "last_time": source.last_time,
                    "age_seconds": self._watch.seconds_since(name),
                    "sensor_stuck": source.sensor.is_stuck,
                }
                for name, source in mission.sources.items()
                if name is not None
            },
            "emulator": mission.emulator.checksum,
            "grid": {
                "nx": len(site.x),
                "ny": len(site.y),
                "dx": site.spacing[0],
                "dy": site.spacing[1],
                "x0": site.x[0],
                "y0": site.y[0],
            },
            **_optional_facts(mission),
            "durable": self.store.durable,
            "health": {
                "warnings": [*self._watch.review(self.store.mission), *self.store.warnings()],
                **self._watch.health(mission.name),
                "sensor_stuck": mission.sensor.is_stuck,
                "spikes": mission.spikes,
                "clock_resets": self.store.mission.clock_resets,
                "rejections": dict(mission.rejections),
                "latency_ms": latency,
                "memory_share": memory_share,
                "exact": is_exact,
                "catching_up": ahead.is_behind(posterior),
                **self.store.health(),
            },
        }

    def _merge(self, request: messages.Merge) -> Work[dict[str, Any]]:
        try:
            sites = [each.site for each in self.store.mission.variables]
            name, measurements = digest.decode(request.data, sites)
            if name == self._name:
                raise Refused("own_digest", f"the digest has this daemon's own name, {name!r}")
        except Refused as refusal:
            self._watch.note_refused_digest(refusal)
            raise
        batch = messages.Observe(measurements=measurements, details=request.details)
        return (yield from self._observe(batch))

    def _observe(self, request: messages.Observe) -> Work[dict[str, Any]]:
        began, variable = time.monotonic(), request.variable
        self.store.mission.of(variable)
        entries: list[Entry] = []
        results = []
        for content in request.measurements:
            if time.monotonic() - began > SLICE_SECONDS:
                self.store.record(entries, time.monotonic() - began)
                yield
                entries, began = [], time.monotonic()
            sent = content if isinstance(content, dict) else {}
            if variable is not None and sent and sent.get("variable") is None:
                content = sent | {"variable": variable}
            try:
                entry = self.store.mission.admit(content)
                outcome = (
                    Outcome("duplicate") if entry is None else self._apply(entry, request.details)
                )
            except Exception:
                self.store.record(entries, time.monotonic() - began)
                self.store.reload()
                raise
            if entry is not None:
                entries.append(entry)
            # A duplicate has no entry, but is known to be well formed.
            name = self.store.mission.of((entry or content).get("variable")).name
            self._watch.note_measurement(outcome, self.store.mission, name, sent.get("source"))
            results.append(self._result(entry, outcome, request.details))
        self.store.record(entries, time.monotonic() - began)
        reply = {**self._progress(variable), "results": results}
        if not request.field:
            return reply
        self.store.begin_commit()
        field = yield from self.answer(messages.FieldQuery(variable=variable))
        return {**reply, **self._progress(variable), "field": {"ok": True, **field}}

    def _tick(self, request: messages.Tick) -> dict[str, Any]:
        began, mission = time.monotonic(), self.store.mission
        entry = mission.admit_tick(request)
        try:
            refusal = self._apply(entry).refusal
        except Exception:
            self.store.reload()
            raise
        self.store.record([entry], time.monotonic() - began)
        if refusal is not None:
            self.store.begin_commit()
            self._watch.note_refused_tick(refusal)
            raise refusal
        return self._progress()

    def _withdraw(self, request: messages.Withdraw) -> Work[dict[str, Any]]:
        began, mission = time.monotonic(), self._mission_of(request)
        entry, before = mission.admit_withdrawal(request), mission.withdrawn - mission.spikes
        if needs_rebuild := "rebuild_until" in entry["withdraw"]:
            self.store.check_can_rebuild()
        try:
            self.store.mission.apply(entry)
        except Exception:
            self.store.reload()
            raise
        self.store.record([entry], time.monotonic() - began)
        if needs_rebuild:
            yield from _in_slices(self.store.rebuild())
        mission = self._mission_of(request)
        count = max(mission.withdrawn - mission.spikes - before, 0)
        self._watch.note_withdrawal(count)
        unknown = mission.unknown_ids(request.ids or (), request.source)
        return {**self._progress(request.variable), "withdrawn": count, "unknown": unknown}

    def _apply(self, entry: Entry, predicts: bool = False) -> Outcome:
        mission = self.store.mission
        before, resets = mission.clock, mission.clock_resets
        outcome = mission.apply(entry, predicts)
        if mission.clock_resets > resets:
            self._watch.note_reset(before, mission)
        return outcome

    def _progress(self, variable: str | None = None) -> dict[str, Any]:
        mission = self.store.mission.of(variable)
        return {
            "seq": mission.accepted,
            "step": mission.posterior.now,
            "durable": False,
        }

    def _result(self, entry: Entry | None, outcome: Outcome, details: bool) -> dict[str, Any]:
        result: dict[str, Any] = {"status": outcome.status}
        if outcome.refusal is not None:
            result |= {"reason": outcome.refusal.reason, "message": str(outcome.refusal)}
        if outcome.recovered:
            result["recovered"] = len(outcome.recovered)
        if details and entry is not None and outcome.cell_step is not None:
            result |= self.store.mission.of(entry.get("variable")).details(entry, outcome.cell_step)
        return result


def _learned(mission: Mission) -> dict[str, Any]:
    """The scales, and any bias terms."""
    if (bias := mission.posterior.bias()) is None:
        return queries.scales(mission)
    terms = {name: np.asarray(value).tolist() for name, value in vars(bias).items()}
    return queries.scales(mission) | {"bias": terms}


def _optional_facts(mission: Mission) -> dict[str, Any]:
    """Of levels and a forecast as the mean, where the emulator has them."""
    emulator, facts = mission.emulator, dict[str, Any]()
    if emulator.site.depths is not None:
        facts["depths"] = emulator.site.depths.tolist()
        facts["level_nuggets"] = emulator.level_nuggets.tolist()
    if (times := emulator.site.mean_times) is not None:
        overrun = mission.seconds_outside_mean
        facts["mean"] = {"first_time": times[0], "last_time": times[-1], "outrun": overrun > 0}
    return facts


def _in_slices(work: Work[None]) -> Work[None]:
    began = time.monotonic()
    for _ in work:
        if time.monotonic() - began > QUERY_SLICE_SECONDS:
            yield
            began = time.monotonic()
