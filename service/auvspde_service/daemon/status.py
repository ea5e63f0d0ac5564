"""The reply to `status`."""

from collections import deque
from typing import Any

import numpy as np

from auvspde_service.daemon import queries
from auvspde_service.daemon.health import Health
from auvspde_service.mission.variable import Variable
from auvspde_service.protocol import messages
from auvspde_service.storage.store import Store

LATENCY_SAMPLES = 200


class StatusReport:
    def __init__(self, store: Store, health: Health, name: str) -> None:
        self._store, self._health, self._name = store, health, name
        self.latencies: deque[float] = deque(maxlen=LATENCY_SAMPLES)
        """Seconds from the start of an `observe` to the end of its sync."""
        self._learned: dict[str | None, dict[str, Any]] = {}

    def of(self, variable: Variable) -> dict[str, Any]:
        posterior, site, emulator = variable.posterior, variable.site, variable.emulator
        is_catching_up = posterior.upkeep.is_behind or self._store.maps_wait
        if not (is_catching_up and variable.name in self._learned):
            self._learned[variable.name] = _learned(variable)
        (dx, dy), (ny, nx) = site.spacing, site.shape
        reply = {
            "protocol": messages.PROTOCOL,
            "seq": variable.seq,
            "step": posterior.now,
            "time": variable.time_of(posterior.now),
            "start": posterior.start,
            "first_step": posterior.steps.start,
            "last_step": posterior.steps[-1],
            "behind": posterior.behind,
            "step_seconds": site.step_seconds,
            "accepted": variable.counted,
            "withdrawn": variable.withdrawn,
            "rejected": variable.rejections.total(),
            "engine": variable.settings.engine,
            "nugget": emulator.nugget,
            "sensor_sd": posterior.sensor_sd,
            **self._learned[variable.name],
            "variable": site.variable,
            "variables": [each.site.variable for each in self._store.mission.variables],
            "units": site.units,
            "name": self._name,
            "mission": self._store.mission.id,
            "sources": self._sources(variable),
            "emulator": emulator.checksum,
            "grid": {"nx": nx, "ny": ny, "dx": dx, "dy": dy, "x0": site.x[0], "y0": site.y[0]},
        }
        if site.depths is not None:
            reply["depths"] = site.depths.tolist()
            reply["level_nuggets"] = emulator.level_nuggets.tolist()
        if (times := site.mean_times) is not None:
            is_outrun = variable.seconds_outside_mean > 0
            reply["mean"] = {"first_time": times[0], "last_time": times[-1], "outrun": is_outrun}
        health = self._health_of(variable)
        return reply | {"durable": health["durable"], "health": health}

    def _sources(self, variable: Variable) -> dict[str, Any]:
        return {
            name: {
                "accepted": source.accepted,
                "rejected": source.rejected,
                "last_time": source.last_time,
                "age_seconds": self._health.contacts.seconds_since(name),
                "silent": self._health.contacts.is_silent(name),
                "unused": source.unusable,
                "sensor_stuck": source.sensor.is_stuck,
            }
            for name, source in variable.sources.items()
            if name is not None
        }

    def _health_of(self, variable: Variable) -> dict[str, Any]:
        store, upkeep = self._store, variable.posterior.upkeep
        return {
            "warnings": self._health.review(store),
            **self._health.counts(variable),
            "sensor_stuck": variable.sources[None].sensor.is_stuck,
            "spikes": variable.spikes,
            "clock_resets": store.mission.timekeeper.resets.count,
            "rejections": dict(variable.rejections),
            "latency_ms": latency_ms(self.latencies),
            "memory_share": upkeep.memory_share,
            "exact": upkeep.is_exact and (store.maps_wait or not variable.dropped),
            "catching_up": upkeep.is_behind or store.maps_wait or store.mission.is_behind,
            "durable": store.storage_error is None,
            "storage_error": store.storage_error,
            "checkpoint_error": store.checkpoints.error,
            "journal_damaged_bytes": store.damaged_bytes,
            "journal_missing_records": store.missing_frames,
        }


def latency_ms(seconds: Any) -> dict[str, float] | None:
    if not len(seconds):
        return None
    median, p95, most = (1000 * np.quantile(seconds, [0.5, 0.95, 1])).tolist()
    return {"median": median, "p95": p95, "max": most}


def _learned(variable: Variable) -> dict[str, Any]:
    """The scales, and any bias terms."""
    if (bias := variable.posterior.bias()) is None:
        return queries.scales(variable)
    terms = {name: np.asarray(value).tolist() for name, value in vars(bias).items()}
    return queries.scales(variable) | {"bias": terms}
