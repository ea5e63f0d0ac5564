"""Other vehicles and sensors. Their stamps are judged by this vehicle's clock, and never vote."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from auvspde import Refused, Site
from auvspde_service.mission.clock import Clock, Rules
from auvspde_service.mission.sensor import SensorHealth, SpikeScreen
from auvspde_service.protocol.messages import Measurement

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


def step_of(
    sample: Measurement, clock: Clock, rules: Rules, may_lead: bool
) -> tuple[Clock, int | Refused]:
    """Only a daemon with no clock of its own, as on shore, lets a source lead it: forward."""
    step = math.floor(clock.position(sample, rules))
    if step < 0:
        return clock, Refused("before_start", f"step {step} is before the mission's start")
    if step < clock.now - rules.behind:
        return clock, Refused("too_late", f"step {step} has left the window; now is {clock.now}")
    if may_lead and step - clock.now <= rules.longest_gap:
        return clock.after(sample, rules, force=True)
    if step > clock.now or (sample.time is not None and clock.origin is None):
        return clock, Refused("too_early", "it is ahead of this vehicle's clock, and waits for it")
    return clock, step


def faults(sources: Mapping[str | None, Source]) -> Iterator[tuple[str, str]]:
    for name, source in sources.items():
        for kind, text in source.sensor.faults().items():
            yield (kind, text) if name is None else (f"{kind} {name}", f"source {name}: {text}")
