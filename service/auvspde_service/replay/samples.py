"""A mission's accepted samples, one by one."""

import math
from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np

from auvspde.types import Floats, Ints

_SENT = ("time", "lat", "lon", "x", "y", "depth", "value")
_COLUMNS = (*_SENT, "ix", "iy", "step", "level", "source")


class Samples:
    """A table, in the order accepted. What a measurement did not carry is NaN."""

    def __init__(self) -> None:
        self._numbers = array("d")
        self.sources: list[str | None] = [None]
        """What the numbers in the column `source` stand for. None is this vehicle."""

    def __len__(self) -> int:
        return len(self._numbers) // len(_COLUMNS)

    def add(self, sent: Mapping[str, Any], details: Mapping[str, Any]) -> None:
        """`details` is the measurement's result from `observe`."""
        self._numbers.extend(sent.get(name, math.nan) for name in _SENT)
        self._numbers.extend([*details["cell"], details["step"], details.get("level") or 0])
        if sent.get("source") not in self.sources:
            self.sources.append(sent["source"])
        self._numbers.append(self.sources.index(sent.get("source")))

    def column(self, name: str) -> Floats:
        return np.array(self._numbers[_COLUMNS.index(name) :: len(_COLUMNS)])

    def indices(self, name: str) -> Ints:
        return self.column(name).astype(np.int64)

    def cells(self) -> Ints:
        return np.column_stack([self.indices("ix"), self.indices("iy")])

    def seconds(self, start: float | None, step_seconds: float) -> Floats:
        """Since step 0 began, which was at `start`. A sample with no time is at its step's start.

        Stamps from a clock that has since been set are moved into the step that they were given.
        """
        seconds, origin, latest = [], start or 0.0, 0.0
        times, begins = self.column("time"), self.column("step") * step_seconds
        for time, begin in zip(times.tolist(), begins.tolist(), strict=True):
            if not math.isnan(time):
                fitting = (
                    at for at in (start or 0.0, origin) if -1e-3 <= time - at - begin < step_seconds
                )
                origin = next(fitting, time - min(max(latest, begin), begin + step_seconds - 1e-3))
            latest = begin if math.isnan(time) else time - origin
            seconds.append(latest)
        return np.array(seconds)
