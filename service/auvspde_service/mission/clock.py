"""The mission clock. It moves only with the stamps in messages, and distrusts a lone wild one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from auvspde.errors import Refused
from auvspde.posterior.places import TIME_SLACK_SECONDS
from auvspde_service.protocol.messages import Stamp

# One time may move the clock on by this many steps. A step number is deliberate, and may do more.
TRUSTED_STEPS = 2
VOTES_CLOSE_AHEAD = 3
# More, because a few stale measurements look just like a clock that was set back, and a few wild
# stamps like a sensor that seldom speaks.
VOTES_OTHERWISE = 5
# A leap longer than both of these is a clock being set, not time passing.
LONGEST_GAP_SECONDS = 30 * 86_400
LONGEST_GAP_STEPS = 1000
MAX_EARLIER_ORIGINS = 256


class Rules(NamedTuple):
    step_seconds: float
    behind: int
    ahead: int
    last_step: int

    @property
    def horizon(self) -> int:
        """The most steps that one stamp may move the clock."""
        return max(self.ahead, 1)

    @property
    def longest_gap(self) -> float:
        return max(LONGEST_GAP_STEPS, LONGEST_GAP_SECONDS / self.step_seconds)


class Clock(NamedTuple):
    """`origin` is the time of step 0 and `latest` the greatest time believed, once known.

    `votes` counts the successive doubted stamps that agree; the last was at `claim`, in
    fractional steps.
    """

    origin: float | None = None
    now: int = 0
    latest: float | None = None
    votes: int = 0
    claim: float = 0.0

    def first_step(self, rules: Rules) -> int:
        """The oldest in the window."""
        return max(self.now - rules.behind, 0)

    def step_of(self, stamp: Stamp, rules: Rules) -> int:
        return math.floor(self.position(stamp, rules))

    def position(self, stamp: Stamp, rules: Rules) -> float:
        """The stamp in fractional steps. Before any time is known, every time is now."""
        if stamp.time is None:
            return stamp.step or 0
        if self.origin is None:
            return self.now
        return (stamp.time - self.origin + TIME_SLACK_SECONDS) / rules.step_seconds

    def doubts(self, stamp: Stamp, rules: Rules, earlier: Sequence[float] = ()) -> bool:
        """Whether `stamp` must be confirmed by others before it is believed."""
        step, most = self.step_of(stamp, rules), rules.horizon
        if stamp.time is not None and self.latest is not None:
            most = min(most, TRUSTED_STEPS)
        is_usual = self.first_step(rules) <= step <= self.now + most
        return not is_usual or self._former(stamp, rules, earlier) is not None

    def is_near(self, stamp: Stamp, rules: Rules) -> bool:
        return abs(self.step_of(stamp, rules) - self.now) <= TRUSTED_STEPS

    def after(
        self,
        stamp: Stamp,
        rules: Rules,
        earlier: Sequence[float] = (),
        *,
        may_vote: bool = True,
        force: bool = False,
    ) -> tuple["Clock", int | Refused]:
        """The clock once it has seen `stamp`, and the stamp's step or why it has none.

        `earlier` holds the origins that the clock has had before.
        """
        if stamp.time is not None and self.origin is None:
            return self._set_to(stamp.time, rules), self.now
        position = self.position(stamp, rules)
        step = math.floor(position)
        forward = step >= self.first_step(rules)
        former = self._former(stamp, rules, earlier)
        if not self.doubts(stamp, rules, earlier):
            return self._moved_to(step, stamp, rules)

        voted, is_confirmed = self._vote(position, rules)
        if force or (may_vote and is_confirmed):
            if former is not None:
                return former._moved_to(former.step_of(stamp, rules), stamp, rules)
            if forward and (step - self.now <= rules.longest_gap or (force and stamp.time is None)):
                return self._moved_to(step, stamp, rules)
            # Times before a start that the user gave are early, not the sign of a reset.
            if stamp.time is not None and (forward or self.latest is not None):
                return self._set_to(stamp.time, rules), self.now
        clock = voted if may_vote else self
        if former is not None:
            return clock, Refused("clock_leap", "the time fits the clock as it was before a reset")
        if forward:
            return clock, Refused(
                "clock_leap",
                f"step {step} is far ahead of step {self.now}, and is held until confirmed",
            )
        return clock, self.too_old(step)

    def too_old(self, step: int) -> Refused:
        """Why a step before the window is refused."""
        if step < 0:
            return Refused("before_start", f"step {step} is before the mission's start")
        return Refused("too_late", f"step {step} has left the window; now is {self.now}")

    def _vote(self, position: float, rules: Rules) -> tuple["Clock", bool]:
        """Count a doubted stamp, and tell whether enough now agree."""
        first, gain = self.first_step(rules), position - self.claim
        forward = position >= first
        # Equal stamps agree: a sensor may sample many times for each tick of a coarse clock.
        agrees = forward == (self.claim >= first) and -1 <= gain <= rules.longest_gap
        if agrees and self.votes and gain < 0 and not forward:
            # Two sensors a little out of order neither prove a set-back nor disprove one.
            return self, False
        votes = self.votes + 1 if agrees else 1
        needed = VOTES_CLOSE_AHEAD if forward and gain <= rules.horizon else VOTES_OTHERWISE
        return self._replace(votes=votes, claim=float(position)), votes >= needed

    def _former(self, stamp: Stamp, rules: Rules, earlier: Sequence[float]) -> "Clock | None":
        """The clock on an earlier origin, if that explains `stamp` better than this one does."""
        if stamp.time is None or not earlier or self.origin is None:
            return None
        first, elapsed = self.first_step(rules), self.elapsed(rules)
        fitting = [
            origin
            for origin in earlier
            if first <= self._replace(origin=origin).position(stamp, rules)
        ]
        if not fitting:
            return None
        # Each set-back makes a smaller origin, so the greatest is the one from before them all.
        former = Clock(max(fitting), self.now, max(fitting) + elapsed)
        present, position = elapsed / rules.step_seconds, self.position(stamp, rules)
        leap = abs(former.position(stamp, rules) - present)
        is_better = position < first or leap < abs(position - present)
        return former if is_better and leap <= rules.longest_gap else None

    def elapsed(self, rules: Rules) -> float:
        """Seconds from the start of step 0 to the present."""
        elapsed = self.now * rules.step_seconds
        if self.origin is None or self.latest is None:
            return elapsed
        return max(elapsed, self.latest - self.origin)

    def _moved_to(self, step: int, stamp: Stamp, rules: Rules) -> tuple["Clock", int | Refused]:
        if step > rules.last_step:
            return self, Refused("past_window", f"this emulator ends at step {rules.last_step}")
        times = [time for time in (self.latest, stamp.time) if time is not None]
        return Clock(self.origin, max(self.now, step), max(times, default=None)), step

    def _set_to(self, time: float, rules: Rules) -> "Clock":
        """Carry on from the present, which is from now on called `time`."""
        return Clock(time - self.elapsed(rules), self.now, time)


@dataclass
class Resets:
    """How often the clock was reset, and the origins that it had before.

    They are read off its successive states, so that every release's journal gives them.
    """

    count: int = 0
    origins: list[float] = field(default_factory=list)

    def follow(self, before: Clock, after: Clock, start: float | None, was_forced: bool) -> Clock:
        """Note any reset, and return `after`, which begins at `start` if it has no origin."""
        after = after._replace(origin=start) if after.origin is None else after
        # Otherwise `before` has only a start that was changed after the record was written.
        was_in_use = before.latest is not None or before.votes or was_forced
        old, new = before.origin, after.origin
        if was_in_use and old is not None and new is not None and old != new:
            origins = [*self.origins, old]
            if new in origins:
                # The set-backs since are over: their origins would make the next look like a gap.
                since = origins.index(new)
                origins[since:] = [origin for origin in origins[since:] if origin > new]
            self.count, self.origins = self.count + 1, origins[-MAX_EARLIER_ORIGINS:]
        return after

    def snapshot(self) -> list[Any]:
        """The constructor's arguments."""
        return [self.count, list(self.origins)]
