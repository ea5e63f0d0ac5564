"""What the daemon does between requests: publications, compressing, rebuilding, and work ahead."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from auvspde.work import Work
from auvspde_service.daemon.publisher import Publisher
from auvspde_service.mission.samples import SampleRows
from auvspde_service.mission.variable import Variable
from auvspde_service.storage.store import Store

# A reply is often followed at once by another request, which should find the daemon free.
QUIET_SECONDS = 0.005
# Idle work looks for requests this often. More often, the looking would cost as much as the work.
_IDLE_SECONDS = 0.001


class _Turns(NamedTuple):
    """When requests never pause, a chore gets `seconds` each time that it has waited `between`.

    It interrupts a request only when it has waited `within`.
    """

    seconds: float
    between: float
    within: float


_TURNS = {
    "posterior": _Turns(0.03, 0.2, 0.2),
    "forecast": _Turns(0.01, 0.2, 0.2),
    # It should be over before the step is, as memory peaks meanwhile.
    "compression": _Turns(0.55, 0.03, 1.5),
    "rebuild": _Turns(0.03, 0.03, 0.2),
}


@dataclass
class _Chore:
    """With no `turns`, it is done only while no request comes."""

    seconds_to: Callable[[], float]
    begin: Callable[[], Work[None]]
    turns: _Turns | None = None
    work: Work[None] | None = None
    waiting_since: float = math.inf

    @property
    def is_due(self) -> bool:
        return self.work is not None or self.seconds_to() <= 0

    def advance(self, seconds: float) -> None:
        """One slice, and more until `seconds` have passed."""
        until = time.monotonic() + seconds
        work, self.work = self.work or self.begin(), None
        for _ in work:
            if time.monotonic() >= until:
                self.work = work
                break
        self.waiting_since = time.monotonic() if self.work else math.inf


class Chores:
    """When none is left, the daemon rests."""

    def __init__(self, store: Store, publisher: Publisher) -> None:
        self._store, self._busy_at = store, -math.inf
        self._prepared_for: dict[tuple[str, str | None], object] = {}
        posteriors, forecasts = (
            [
                _Chore(
                    partial(publisher.seconds_to, topic),
                    partial(publisher.publish_maps, topic),
                    _TURNS[kind],
                )
                for topic in publisher.map_topics
                if topic.endswith(kind)
            ]
            for kind in ("posterior", "forecast")
        )
        names = [variable.name for variable in store.mission.variables]
        next_samples = [self._preparation("sample", name) for name in names]
        next_steps = [self._preparation("step", name) for name in names]
        compressions = map(self._compression, names)
        rebuild = _Chore(lambda: _now_if(store.is_rebuilding), store.rebuild, _TURNS["rebuild"])
        urgent = *posteriors, *next_samples, *compressions
        self._by_urgency = *urgent, *next_steps, rebuild, *forecasts
        self._last_in_line = forecasts

    def seconds_to_next(self) -> float:
        due = min(0 if chore.work else chore.seconds_to() for chore in self._by_urgency)
        return max(due, self._busy_at + QUIET_SECONDS - time.monotonic(), 0)

    def work(self, was_busy: bool, is_busy: bool = False) -> None:
        """Whether a request was worked on since the last call, and whether one is unfinished."""
        now = time.monotonic()
        self._busy_at = now if was_busy else self._busy_at
        is_quiet = now - self._busy_at >= QUIET_SECONDS
        for chore in self._by_urgency:
            # The last in line could starve even in quiet times, on a large grid.
            has_its_time = is_quiet and all(chore is not last for last in self._last_in_line)
            if not chore.is_due:
                chore.waiting_since = math.inf  # or a rest would count as a wait
            elif has_its_time or chore.waiting_since > now:
                chore.waiting_since = now
            elif chore.turns is None:
                if chore.seconds_to() <= 0:
                    chore.work = None  # It is out of date, and would hold on to an old belief.
            elif now - chore.waiting_since > (
                chore.turns.within if is_busy else chore.turns.between
            ):
                chore.advance(chore.turns.seconds)
        if is_quiet and (due := next((each for each in self._by_urgency if each.is_due), None)):
            due.advance(_IDLE_SECONDS)

    def _compression(self, name: str | None) -> _Chore:
        def seconds_to() -> float:
            upkeep = self._store.mission.of(name).posterior.upkeep
            upkeep.defer_compression()
            return _now_if(upkeep.is_compression_due)

        def begin() -> Work[None]:
            return self._store.counted(self._store.mission.of(name).posterior.upkeep.compression())

        return _Chore(seconds_to, begin, _TURNS["compression"])

    def _preparation(self, coming: str, name: str | None) -> _Chore:
        """For the vehicle's next sample or its next step, once after each change."""

        def seconds_to() -> float:
            version = self._store.mission.of(name).version
            return _now_if(self._prepared_for.get((coming, name)) != version)

        def begin() -> Work[None]:
            variable = self._store.mission.of(name)
            self._prepared_for[coming, name] = variable.version
            upkeep, latest = variable.posterior.upkeep, self._store.mission.samples.rows[-64:]
            own = latest[(latest["variable"] == variable.index) & (latest["source"] == 0)][-2:]
            cell = own[["ix", "iy"]][-1].tolist() if len(own) else None
            if coming == "sample":
                yield from self._store.counted(upkeep.next_sample(cell))
            elif len(own) and _may_end_step(own, variable):
                yield from self._store.counted(upkeep.next_step(cell))

        return _Chore(seconds_to, begin)


def _may_end_step(last_two: SampleRows, variable: Variable) -> bool:
    """A guess that the next sample will begin a new step."""
    previous, last = last_two[0], last_two[-1]
    end, interval = variable.time_of(variable.posterior.now + 1), last["time"] - previous["time"]
    if end is None or not interval > 0:
        return bool(len(last_two) == 1 or previous[["ix", "iy"]] != last[["ix", "iy"]])
    return bool(last["time"] + 2 * interval >= end)


def _now_if(is_due: bool) -> float:
    return 0 if is_due else math.inf
