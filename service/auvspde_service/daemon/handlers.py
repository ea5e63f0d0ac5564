"""From a parsed request to its reply. Changes are journalled and synced before they are told."""

import time
from collections import deque
from collections.abc import Generator
from typing import Any

import numpy as np

from auvspde_service import messages
from auvspde_service.daemon import queries
from auvspde_service.mission.mission import Entry, Outcome
from auvspde_service.mission.store import Store

# A long batch pauses this often, so that others are served meanwhile.
SLICE_SECONDS = 0.02
LATENCY_SAMPLES = 200


class Handlers:
    def __init__(self, store: Store) -> None:
        self.store = store
        self._started = time.monotonic()
        self._accepted_at: float | None = None
        self._latencies: deque[float] = deque(maxlen=LATENCY_SAMPLES)

    def handle(self, request: messages.Message) -> Generator[None, None, dict[str, Any]]:
        """Yields while there is more to do, and returns the reply. Raises `Refused`."""
        if isinstance(request, messages.Observe):
            return (yield from self._observe(request))
        if isinstance(request, messages.Tick):
            return self._tick(request)
        if isinstance(request, messages.Status):
            return self.status()
        return queries.answer(self.store.mission, request)

    def status(self) -> dict[str, Any]:
        mission, now = self.store.mission, time.monotonic()
        posterior, site = mission.posterior, mission.site
        latency = None
        if self._latencies:
            quantiles = 1000 * np.quantile(self._latencies, [0.5, 0.95, 1])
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
            "rejected": mission.rejections.total(),
            "engine": mission.settings.engine,
            "nugget": mission.emulator.nugget,
            "sensor_sd": posterior.sensor_sd,
            "variance_scale": posterior.variance_scale,
            "variable": site.variable,
            "units": site.units,
            "emulator": mission.emulator.checksum,
            "grid": {
                "nx": len(site.x),
                "ny": len(site.y),
                "dx": site.spacing[0],
                "dy": site.spacing[1],
                "x0": site.x[0],
                "y0": site.y[0],
            },
            "durable": self.store.durable,
            "health": {
                "uptime_seconds": now - self._started,
                "measurement_age_seconds": self._accepted_at and now - self._accepted_at,
                "sensor_stuck": mission.sensor_stuck,
                "rejections": dict(mission.rejections),
                "latency_ms": latency,
                **self.store.health(),
            },
        }

    def _observe(self, request: messages.Observe) -> Generator[None, None, dict[str, Any]]:
        received = began = time.monotonic()
        entries: list[Entry] = []
        results = []
        for content in request.measurements:
            if time.monotonic() - began > SLICE_SECONDS:
                self.store.record(entries, time.monotonic() - began)
                yield
                entries, began = [], time.monotonic()
            try:
                entry = self.store.mission.admit(content)
                outcome = Outcome("duplicate") if entry is None else self.store.mission.apply(entry)
            except Exception:
                self.store.record(entries, time.monotonic() - began)
                self.store.reload()
                raise
            if entry is not None:
                entries.append(entry)
            results.append(self._result(entry, outcome, request.details))
        self.store.record(entries, time.monotonic() - began)
        self.store.commit()
        self._latencies.append(time.monotonic() - received)
        return {**self._progress(), "results": results}

    def _tick(self, request: messages.Tick) -> dict[str, Any]:
        began, mission = time.monotonic(), self.store.mission
        entry = mission.admit_tick(request)
        try:
            refusal = mission.apply(entry).refusal
        except Exception:
            self.store.reload()
            raise
        self.store.record([entry], time.monotonic() - began)
        self.store.commit()
        if refusal is not None:
            raise refusal
        return self._progress()

    def _progress(self) -> dict[str, Any]:
        mission = self.store.mission
        return {
            "seq": mission.accepted,
            "step": mission.posterior.now,
            "durable": self.store.durable,
        }

    def _result(self, entry: Entry | None, outcome: Outcome, details: bool) -> dict[str, Any]:
        result: dict[str, Any] = {"status": outcome.status}
        if outcome.refusal is not None:
            result |= {"reason": outcome.refusal.reason, "message": str(outcome.refusal)}
        if entry is not None and outcome.cell_step is not None:
            self._accepted_at = time.monotonic()
            if details:
                result |= self.store.mission.details(entry, outcome.cell_step)
        return result
