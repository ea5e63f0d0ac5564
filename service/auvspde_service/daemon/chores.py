"""What the daemon does between requests: publications, compressing, and work ahead."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from auvspde import Posterior
from auvspde.posterior import ahead
from auvspde.work import Work
from auvspde_service.daemon.publisher import Publisher
from auvspde_service.mission.store import Store

# A reply is often followed at once by another request, which should find the daemon free.
QUIET_SECONDS = 0.005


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
        self.waiting_since = time.monotonic()


class Chores:
    """When none is left, the daemon rests."""

    def __init__(self, store: Store, publisher: Publisher) -> None:
        self._store, self._busy_at = store, -math.inf
        self._done_for: dict[object, object] = {}
        posteriors, forecasts = (
            [
                _Chore(
                    partial(publisher.seconds_to, at),
                    partial(publisher.publish_maps, at),
                    _TURNS[kind],
                )
                for at in publisher.map_topics
                if at.endswith(kind)
            ]
            for kind in ("posterior", "forecast")
        )
        names = [mission.name for mission in store.mission.variables]
        next_samples, next_steps = (
            [
                _Chore(
                    partial(self._seconds_to_work, work, name),
                    partial(self._work_ahead, work, name),
                )
                for name in names
            ]
            for work in (ahead.next_sample, ahead.next_step)
        )
        compressions = map(self._compression, names)
        self._by_urgency = *posteriors, *next_samples, *compressions, *next_steps, *forecasts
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
            if has_its_time or not chore.is_due or chore.waiting_since > now:
                chore.waiting_since = now
            elif chore.turns is None:
                if chore.seconds_to() <= 0:
                    chore.work = None  # It is out of date, and would hold on to an old belief.
            elif now - chore.waiting_since > (
                chore.turns.within if is_busy else chore.turns.between
            ):
                chore.advance(chore.turns.seconds)
        if is_quiet and (due := next((each for each in self._by_urgency if each.is_due), None)):
            due.advance(0)

    def _compression(self, name: str | None) -> _Chore:
        store = self._store
        return _Chore(
            lambda: 0 if ahead.is_compression_due(store.mission.of(name).posterior) else math.inf,
            lambda: store.counted(ahead.compression(store.mission.of(name).posterior)),
            _TURNS["compression"],
        )

    def _seconds_to_work(self, work: object, name: str | None) -> float:
        mission = self._store.mission.of(name)
        is_wanted = mission.step_may_end or work is not ahead.next_step
        return 0 if is_wanted and self._done_for.get((work, name)) != mission.version else math.inf

    def _work_ahead(self, work: Callable[[Posterior], Work[None]], name: str | None) -> Work[None]:
        mission = self._store.mission.of(name)
        self._done_for[work, name] = mission.version
        return self._store.counted(work(mission.posterior))
