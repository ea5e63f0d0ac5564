"""The accepted samples that can still be withdrawn: those of the window's steps."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

# More than a day at 1 Hz. Past it, the oldest can be withdrawn only by rebuilding.
MOST_SAMPLES = 100_000


class Kept(NamedTuple):
    id: str | None
    ix: int
    iy: int
    step: int
    value: float
    depth: float | None
    time: float | None
    source: str | None = None
    samples: int = 1

    def is_named_by(self, withdrawal: Mapping[str, Any]) -> bool:
        if self.source != withdrawal.get("source"):
            return False
        if "ids" in withdrawal:
            return self.id in withdrawal["ids"]
        return self.time is not None and _overlaps(withdrawal, self.time, self.time)


class Window:
    """By their serial numbers. `gone` is the span of the times of those that have left."""

    def __init__(self, samples: Any = (), gone: Any = (math.inf, -math.inf)) -> None:
        self.samples: dict[int, Kept] = {serial: Kept(*sample) for serial, sample in samples}
        self._gone, self._first_step = list(gone), 0

    def add(self, serial: int, sample: Kept) -> None:
        self.samples[serial] = sample
        if len(self.samples) > MOST_SAMPLES:
            self._let_go([serial for serial, _ in zip(self.samples, range(1000), strict=False)])

    def begin_at(self, step: int) -> None:
        if step != self._first_step:
            self._first_step = step
            self._let_go([serial for serial, kept in self.samples.items() if kept.step < step])

    def named_by(self, withdrawal: Mapping[str, Any]) -> list[int]:
        withdrawal = with_set_of_ids(withdrawal)
        return [serial for serial, kept in self.samples.items() if kept.is_named_by(withdrawal)]

    def has_lost_part_of(self, span: Mapping[str, Any]) -> bool:
        return self._gone[0] <= self._gone[1] and _overlaps(span, *self._gone)

    def snapshot(self) -> list[Any]:
        """The constructor's arguments."""
        return [list(self.samples.items()), list(self._gone)]

    def _let_go(self, serials: list[int]) -> None:
        times = [time for at in serials if (time := self.samples.pop(at).time) is not None]
        self._gone = [min([self._gone[0], *times]), max([self._gone[1], *times])]


def with_set_of_ids(withdrawal: Mapping[str, Any]) -> dict[str, Any]:
    return {name: set(at) if name == "ids" else at for name, at in withdrawal.items()}


def _overlaps(span: Mapping[str, Any], first: float, last: float) -> bool:
    return bool(
        span.get("first_time", -math.inf) <= last and first <= span.get("last_time", math.inf)
    )
