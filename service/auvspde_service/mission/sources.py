"""The senders of measurements: this vehicle, and other vehicles and sensors."""

from collections.abc import Iterator, Mapping
from typing import Any

from auvspde import Site
from auvspde_service.mission.sensor import SensorHealth, SpikeScreen

MAX_SOURCES = 32


class Source:
    """What is known of one sender's samples of one variable."""

    def __init__(self, site: Site, snapshot: Mapping[str, Any] | None = None) -> None:
        state = snapshot or {}
        self.sensor = SensorHealth(site, state.get("sensor"))
        self.screen = SpikeScreen(*state.get("screen", ()))
        self.accepted, self.rejected = state.get("counts", (0, 0))
        self.last_time: float | None = state.get("last_time")

    def snapshot(self) -> dict[str, Any]:
        return {
            "sensor": self.sensor.snapshot(),
            "screen": self.screen.snapshot(),
            "counts": [self.accepted, self.rejected],
            "last_time": self.last_time,
        }


def faults(sources: Mapping[str | None, Source]) -> Iterator[tuple[str, str]]:
    for name, source in sources.items():
        for kind, text in source.sensor.faults().items():
            yield (kind, text) if name is None else (f"{kind} {name}", f"source {name}: {text}")
