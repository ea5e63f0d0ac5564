"""What the stream of samples shows about the sensor: spikes, and lasting faults.

A CTD that breaks the surface gives one to three wild samples, where a front gives a step and a
yo-yo a ramp. So a sample is judged by what follows it.
"""

import statistics
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

from auvspde import Site
from auvspde.variables import variable_kind
from auvspde_service.protocol.messages import Measurement

LONGEST_SPIKE, SPIKE_CHANGES = 3, 4.0
# The usual change is this quantile of the last changes, once there are enough.
_QUANTILE, _CHANGES, _LEAST_CHANGES = 0.95, 200, 20
# A run is also a spike this far outside all recent values, as a share of their range.
_UNHEARD_SHARE = 0.25
# Samples that are further apart than this many usual intervals say nothing of each other.
_GAP_INTERVALS = 20
# A dive that turns this far beyond its neighbours may have touched other water, unless at the top.
_TURN_METRES, _SURFACE_METRES = 0.1, 0.5

STUCK_SAMPLES = 60
FALLEN_SHARE, RECOVERED_SHARE, FALLEN_SAMPLES = 0.2, 0.5, 30
AIR_PSU, AIR_SAMPLES, _FRESH_PSU = 1.0, 20, 5.0
FROZEN_SECONDS = 600.0


class SensorValue(NamedTuple):
    """`serial` counts the accepted samples, from 1."""

    serial: int
    value: float
    time: float | None
    depth: float | None


class SpikeScreen:
    """It sees the accepted samples, in order."""

    def __init__(self, readings: Any = (), changes: Any = (), intervals: Any = ()) -> None:
        self._readings = deque(map(SensorValue._make, readings), _CHANGES)
        self._changes, self._intervals = deque(changes, _CHANGES), deque(intervals, _LEAST_CHANGES)

    def verdict(self, after: SensorValue) -> int:
        """How many of the latest samples are a spike, if `after` is the next."""
        readings = list(self._readings)
        for length in range(min(LONGEST_SPIKE, len(readings) - _LEAST_CHANGES), 0, -1):
            earlier, run = readings[:-length], readings[-length:]
            low, high = sorted((earlier[-1].value, after.value))
            # The quick test comes first, since nearly every sample fails it.
            if (outside := _least_distance(run, low, high)) <= 0:
                continue
            changes = sorted(list(self._changes)[:-length])
            # A coarse sensor's last digit may change less often than either.
            least = next(filter(None, changes), 0.0)
            usual, typical = (changes[int(q * len(changes))] or least for q in (_QUANTILE, 0.5))
            is_wild = outside > high - low + SPIKE_CHANGES * usual
            # Where samples are sparse, large changes are usual, but such values are not.
            values = [after.value, *(reading.value for reading in earlier)]
            low, high = min(values), max(values)
            margin = max(_UNHEARD_SHARE * (high - low), SPIKE_CHANGES * typical, usual)
            is_unheard_of = _least_distance(run, low, high) > margin
            if (is_wild or is_unheard_of) and self._are_comparable(earlier[-1], run, after):
                return length
        return 0

    def forget(self, spike: int) -> list[int]:
        """The serials of the latest `spike` samples, which no longer count."""
        serials = [self._readings.pop().serial for _ in range(min(spike, len(self._readings)))]
        for _ in range(min(spike, len(self._changes))):
            self._changes.pop()
        return serials[::-1]

    def take(self, reading: SensorValue) -> None:
        if self._readings:
            last = self._readings[-1]
            self._changes.append(abs(reading.value - last.value))
            if reading.time is not None and last.time is not None and reading.time != last.time:
                self._intervals.append(abs(reading.time - last.time))
        self._readings.append(reading)

    def copy(self) -> "SpikeScreen":
        other = SpikeScreen((), self._changes, self._intervals)
        other._readings = self._readings.copy()
        return other

    def snapshot(self) -> list[Any]:
        """The constructor's arguments."""
        return [list(self._readings), list(self._changes), list(self._intervals)]

    def _are_comparable(
        self, before: SensorValue, run: list[SensorValue], after: SensorValue
    ) -> bool:
        times = [reading.time for reading in (before, *run, after) if reading.time is not None]
        if self._intervals and times:
            longest = _GAP_INTERVALS * (len(run) + 1) * statistics.median(self._intervals)
            if max(times) - min(times) > longest:
                return False
        depths = [reading.depth for reading in run if reading.depth is not None]
        if not depths or before.depth is None or after.depth is None:
            return True
        top, bottom = sorted((before.depth, after.depth))
        is_high_turn = min(depths) > _SURFACE_METRES and max(depths) < top - _TURN_METRES
        return not (is_high_turn or min(depths) > bottom + _TURN_METRES)


def _least_distance(run: list[SensorValue], low: float, high: float) -> float:
    return min(max(low - reading.value, reading.value - high) for reading in run)


class SensorHealth:
    """It sees every well-formed measurement once, accepted or not."""

    def __init__(self, site: Site, snapshot: Mapping[str, Any] | None = None) -> None:
        is_fresh = 0 < site.mean_series.max() < _FRESH_PSU
        self._is_salty = variable_kind(site.variable) == "salinity" and not is_fresh
        state = snapshot or {}
        self._values: deque[float] = deque(state.get("values", ()), 2 * _LEAST_CHANGES)
        self._repeats, self._in_air = state.get("repeats", 0), state.get("in_air", 0)
        self._fall: list[float] = state.get("fall", [])
        """The value before a sudden fall that still lasts, and the samples since."""
        self._still: list[Any] = state.get("still", [None, 0.0, 0.0])
        """The last position, and the first and last time that it was given."""

    @property
    def is_stuck(self) -> bool:
        return self._repeats >= STUCK_SAMPLES

    def take(self, measurement: Measurement) -> None:
        if measurement.count is not None:
            return  # An average says nothing about a sensor's health.
        value, time = measurement.value, measurement.time
        self._repeats = self._repeats + 1 if self._values and value == self._values[-1] else 1
        self._in_air = self._in_air + 1 if self._is_salty and value < AIR_PSU else 0
        if self._fall:
            before, count = self._fall
            self._fall = [before, count + 1] if value / before < RECOVERED_SHARE else []
        elif self._has_fallen_to(value):
            self._fall = [statistics.median(self._values), 1]
        self._values.append(value)
        position = [] if measurement.cell else list(measurement.position.values())
        if position and time is not None:
            is_same = position == self._still[0] and abs(time - self._still[2]) < FROZEN_SECONDS
            self._still = [position, self._still[1] if is_same else time, time]

    def faults(self) -> dict[str, str]:
        """What seems wrong at present, in sentences."""
        found = {}
        if self.is_stuck:
            found["stuck"] = f"the sensor is stuck: its last {STUCK_SAMPLES} values are equal"
        if self._in_air >= AIR_SAMPLES:
            found["air"] = f"the sensor may be in air: its last values are under {AIR_PSU:g} psu"
        elif self._fall and self._fall[1] >= FALLEN_SAMPLES:
            found["fallen"] = (
                f"the sensor may be fouled or failing: its values fell suddenly from about "
                f"{self._fall[0]:.4g} to {self._values[-1]:.4g}, and have stayed there"
            )
        if (seconds := self._still[2] - self._still[1]) >= FROZEN_SECONDS:
            found["frozen"] = f"the position is frozen: it has not changed for {seconds:.0f} s"
        return found

    def snapshot(self) -> dict[str, Any]:
        counts = {"repeats": self._repeats, "in_air": self._in_air}
        return {"values": list(self._values), "fall": self._fall, "still": self._still, **counts}

    def _has_fallen_to(self, value: float) -> bool:
        """From steady values: ones that wander about zero pass through any share of themselves."""
        if len(self._values) < _LEAST_CHANGES // 2:
            return False
        level = statistics.median(self._values)
        if not level or not 0 <= value / level <= FALLEN_SHARE:
            return False
        scatter = statistics.median(abs(earlier - level) for earlier in self._values)
        return scatter < FALLEN_SHARE * abs(level)


class Source:
    """What is known of one sender's samples of one variable."""

    def __init__(self, site: Site, snapshot: Mapping[str, Any] | None = None) -> None:
        state = snapshot or {}
        self.sensor = SensorHealth(site, state.get("sensor"))
        self.screen = SpikeScreen(*state.get("screen", ()))
        self.accepted, self.rejected = state.get("counts", (0, 0))
        self.last_time: float | None = state.get("last_time")
        self.unusable, self.wanted_behind, self.wanted_start = state.get("unusable", (0, 0, None))
        """How many were older than the window, and the settings that would have kept them."""

    def note_unusable(self, steps_late: int, time_before_start: float | None) -> None:
        self.unusable, self.wanted_behind = self.unusable + 1, max(self.wanted_behind, steps_late)
        times = [time for time in (self.wanted_start, time_before_start) if time is not None]
        self.wanted_start = min(times, default=None)

    def snapshot(self) -> dict[str, Any]:
        return {
            "sensor": self.sensor.snapshot(),
            "screen": self.screen.snapshot(),
            "counts": [self.accepted, self.rejected],
            "last_time": self.last_time,
            "unusable": [self.unusable, self.wanted_behind, self.wanted_start],
        }
