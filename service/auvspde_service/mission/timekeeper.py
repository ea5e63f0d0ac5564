"""Keeps a posterior's present at the mission clock's, and the samples that wait for that clock."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from auvspde import Posterior, Refused
from auvspde.posterior import ahead
from auvspde_service.mission.clock import VOTES_OTHERWISE, Clock, Resets, Rules
from auvspde_service.mission.records import Entry, as_stored, is_from_digest
from auvspde_service.protocol.messages import Measurement, Tick

# This many ticks in a row that the clock refuses are a warning.
_REFUSED_TICKS = 3
# So many of other vehicles' samples may wait for this one's clock.
_MOST_EARLY = 5000


class Timekeeper:
    """The `judge` methods write their verdict into an entry, and only `follow` carries it out."""

    def __init__(self, posterior: Posterior, rules: Rules, start: float | None) -> None:
        self._posterior, self.rules, self._start = posterior, rules, start
        self.clock, self.resets = Clock(start), Resets()
        self._keeps_time = False
        """Whether it has had a tick or a measurement of its own."""
        self._held: list[Entry] = []
        """This vehicle's measurements whose stamps await confirmation."""
        self._early: deque[Entry] = deque(maxlen=_MOST_EARLY)
        """Other sources' measurements that are ahead of the clock."""
        self._before_ticks: tuple[Clock, dict[str, Any]] | None = None
        """The clock and posterior before a jump that only ticks have confirmed."""
        self._refused_ticks, self._ticks_may_vote = 0, True

    @property
    def has_second_clock(self) -> bool:
        """Whether ticks and measurements disagree about the time."""
        return self._refused_ticks >= _REFUSED_TICKS or not self._ticks_may_vote

    def judge_own(self, entry: Entry, sample: Measurement, is_new: bool) -> int | Refused:
        """The step of one of this vehicle's samples. One that is sent again has no vote."""
        clock, origins = self.clock, self.resets.origins
        if self._before_ticks and self._belies(self._before_ticks[0], sample):
            clock, origins, entry["undo"] = self._before_ticks[0], [], True
        may_vote = is_new and not self._is_echo(entry, sample, clock)
        entry["clock"], step = clock.after(sample, self.rules, origins, may_vote=may_vote)
        if isinstance(step, Refused):
            if is_new and entry["clock"].votes:
                entry["held"] = True
        elif clock.doubts(sample, self.rules, origins):
            entry["confirms"] = True
        return step

    def judge_foreign(self, entry: Entry, sample: Measurement, is_new: bool) -> int | Refused:
        """Only a daemon with no clock of its own, as on shore, lets a source lead it: forward."""
        clock, rules = self.clock, self.rules
        if clock == Clock() and not self._keeps_time and sample.start is not None:
            # With the sender's steps, its maps are the sender's, whichever digest comes first.
            begun = Clock(sample.start)
            clock = begun if 0 <= begun.position(sample, rules) <= rules.longest_gap else clock
        step = math.floor(clock.position(sample, rules))
        if step < 0:
            return Refused("before_start", f"step {step} is before the mission's start")
        if step < clock.now - rules.behind:
            return Refused("too_late", f"step {step} has left the window; now is {clock.now}")
        if not self._keeps_time and step - clock.now <= rules.longest_gap:
            may_vote = is_new and not self._is_echo(entry, sample, clock)
            # The stamps in a digest have passed its sender's clock, and need no confirming.
            is_sure = clock.origin != self.clock.origin or is_from_digest(entry)
            entry["clock"], led_to = clock.after(sample, rules, may_vote=may_vote, force=is_sure)
            if not (isinstance(led_to, Refused) and led_to.reason == "clock_leap"):
                return led_to
        if self._is_early(sample):
            return Refused("too_early", "it is ahead of this daemon's clock, and waits for it")
        return step

    def judge_tick(self, tick: Tick) -> Entry:
        origins, may_vote = self.resets.origins, self._ticks_may_vote
        clock, step = self.clock.after(
            tick, self.rules, origins, may_vote=may_vote, force=tick.force
        )
        entry = Entry(clock=clock, tick=as_stored(tick))
        if isinstance(step, Refused):
            entry["refused"] = step.reason, str(step)
        elif self.clock.doubts(tick, self.rules, origins):
            entry["confirms"] = True
            if tick.time is not None and not tick.force:
                entry["held"] = True
        return entry

    def released_by(self, entry: Entry) -> Iterator[tuple[Entry, Measurement, int]]:
        """Those that waited for the jump that it confirms, or for its step; each with its step."""
        clock = entry["clock"]
        held = self._held if "confirms" in entry else ()
        early = self._early if clock[:2] != self.clock[:2] else ()
        for waiting in (*held, *early):
            sample = Measurement.model_validate(waiting["measurement"])
            step = math.floor(clock.position(sample, self.rules))
            is_timed = sample.time is None or clock.origin is not None
            if is_timed and self._posterior.steps.start <= step <= clock.now:
                yield waiting, sample, step

    def follow(self, entry: Entry, is_own: bool) -> None:
        """Take the entry's clock. `is_own` says whether it is of this posterior's variable."""
        before, after = self.clock, Clock(*entry["clock"])
        is_tick, was_forced = "tick" in entry, entry.get("tick", {}).get("force", False)
        is_held = entry.get("held", False) and not (is_tick and "recovered" in entry)
        self._keeps_time |= is_tick or "source" not in entry.get("measurement", {"source": None})
        if entry.get("undo") and self._before_ticks is not None:
            ahead.go_back(self._posterior, self._before_ticks[1])
            self._ticks_may_vote = False
        if is_tick and is_held and self._before_ticks is None:
            self._before_ticks = before._replace(votes=0), self._posterior.snapshot()
        elif "at" in entry or ("measurement" in entry and not after.votes) or was_forced:
            self.settle()
        # A vote that begins anew, or ends, lets go of those that were held for the last.
        if after.votes <= 1 and after != before:
            self._held = []
        if is_held and not is_tick and is_own:
            self._held = [*self._held[-2 * VOTES_OTHERWISE :], entry]
        if is_tick:
            is_refused = "refused" in entry
            is_counted = is_refused and "time" in entry["tick"]
            self._refused_ticks = self._refused_ticks + 1 if is_counted else 0
            self._ticks_may_vote |= not is_refused
        self.clock = self.resets.follow(before, after, self._start, was_forced)
        self._posterior.start = self.clock.origin
        if self._early and after[:2] != before[:2]:
            waiting = ((at, Measurement.model_validate(at["measurement"])) for at in self._early)
            self._early = deque((at for at, sent in waiting if self._is_early(sent)), _MOST_EARLY)

    def settle(self) -> None:
        """The posterior is about to change, so the ticks' jump can no longer be undone."""
        self._before_ticks = None

    def keep_early(self, entry: Entry) -> None:
        self._early.append(entry)

    def snapshot(self) -> dict[str, Any]:
        before, posterior = self._before_ticks or (None, self._posterior.snapshot())
        return {
            "clock": list(self.clock),
            "resets": self.resets.snapshot(),
            "held": list(self._held),
            "early": list(self._early),
            "ticks": [before, self._refused_ticks, self._ticks_may_vote],
            "keeps_time": self._keeps_time,
            "posterior": posterior,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.clock, self.resets = Clock(*snapshot["clock"]), Resets(*snapshot["resets"])
        self._held, self._early = snapshot["held"], deque(snapshot["early"], _MOST_EARLY)
        before, self._refused_ticks, self._ticks_may_vote = snapshot["ticks"]
        self._keeps_time = snapshot["keeps_time"]
        self._posterior.restore(snapshot["posterior"])
        self._posterior.start = self.clock.origin
        if before is not None:
            self._before_ticks = Clock(*before), snapshot["posterior"]
            with suppress(Refused):
                self._posterior.advance(self.clock.now)

    def _is_early(self, sample: Measurement) -> bool:
        is_untimed = sample.time is not None and self.clock.origin is None
        return is_untimed or self.clock.position(sample, self.rules) >= self.clock.now + 1

    def _is_echo(self, entry: Entry, sample: Measurement, clock: Clock) -> bool:
        """One reading of two variables has one stamp, and so one vote."""
        is_claimed = clock.votes > 0 and clock.claim == clock.position(sample, self.rules)
        return "variable" in entry and is_claimed

    def _belies(self, before_ticks: Clock, sample: Measurement) -> bool:
        """Whether its time goes on from before a jump that only ticks confirmed."""
        goes_on = sample.time is not None and before_ticks.is_near(sample, self.rules)
        return goes_on and not self.clock.is_near(sample, self.rules)
