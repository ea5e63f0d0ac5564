"""The mission clock. It moves only with the stamps in messages, and distrusts a lone wild one."""

import math
from typing import NamedTuple

from auvspde.errors import Refused
from auvspde_service.messages import Stamp

VOTES_FORWARD = 3
# More, because a few stale measurements look just like a clock that was set back.
VOTES_BACKWARD = 5
# A leap longer than both of these is a clock being set, not time passing.
LONGEST_GAP_SECONDS = 30 * 86_400
LONGEST_GAP_STEPS = 1000


class Rules(NamedTuple):
    step_seconds: float
    behind: int
    ahead: int
    last_step: int


class Clock(NamedTuple):
    """`origin` is the time of step 0 and `latest` the greatest time believed, once known.

    `votes` counts the successive stamps outside the window that agree; the last was at `claim`,
    in fractional steps.
    """

    origin: float | None = None
    now: int = 0
    latest: float | None = None
    votes: int = 0
    claim: float = 0.0

    def time_of(self, step: int, rules: Rules) -> float | None:
        return None if self.origin is None else self.origin + step * rules.step_seconds

    def position(self, stamp: Stamp, rules: Rules) -> float:
        """The stamp in fractional steps. Before any time is known, every time is now."""
        if stamp.time is None:
            return stamp.step or 0
        if self.origin is None:
            return self.now
        # Unix times are rounded to about 1e-7 s, which must not put a step's start before it.
        return (stamp.time - self.origin + 1e-6) / rules.step_seconds

    def after(
        self, stamp: Stamp, rules: Rules, *, may_vote: bool = True, force: bool = False
    ) -> tuple["Clock", int | Refused]:
        """The clock once it has seen `stamp`, and the stamp's step or why it has none."""
        if stamp.time is not None and self.origin is None:
            return self._set_to(stamp.time, rules), self.now
        position = self.position(stamp, rules)
        step, horizon = math.floor(position), max(rules.ahead, 1)
        if max(self.now - rules.behind, 0) <= step <= self.now + horizon:
            return self._moved_to(step, stamp, rules)

        forward = step > self.now
        gain = position - self.claim
        agrees = -1 <= gain <= horizon if forward else 0 < gain <= 1
        votes = self.votes + 1 if agrees else 1
        if force or (may_vote and votes >= (VOTES_FORWARD if forward else VOTES_BACKWARD)):
            longest = max(LONGEST_GAP_STEPS, LONGEST_GAP_SECONDS / rules.step_seconds)
            if forward and (step - self.now <= longest or (force and stamp.time is None)):
                return self._moved_to(step, stamp, rules)
            # Times before a start that the user gave are early, not the sign of a reset.
            if stamp.time is not None and (forward or self.latest is not None):
                return self._set_to(stamp.time, rules), self.now
        clock = self._replace(votes=votes, claim=float(position)) if may_vote else self
        if forward:
            return clock, Refused("clock_leap", f"step {step} is far ahead of step {self.now}")
        if step < 0:
            return clock, Refused("before_start", f"step {step} is before the mission's start")
        return clock, Refused("too_late", f"step {step} has left the window; now is {self.now}")

    def _moved_to(self, step: int, stamp: Stamp, rules: Rules) -> tuple["Clock", int | Refused]:
        if step > rules.last_step:
            return self, Refused("past_window", f"this emulator ends at step {rules.last_step}")
        times = [time for time in (self.latest, stamp.time) if time is not None]
        return Clock(self.origin, max(self.now, step), max(times, default=None)), step

    def _set_to(self, time: float, rules: Rules) -> "Clock":
        """Carry on from the present, which is from now on called `time`."""
        elapsed = self.now * rules.step_seconds
        if self.origin is not None and self.latest is not None:
            elapsed = max(elapsed, self.latest - self.origin)
        return Clock(time - elapsed, self.now, time)
