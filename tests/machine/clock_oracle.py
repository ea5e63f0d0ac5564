"""Checks the daemon's clock against what the vehicle knows that its own clock did."""

from tests.machine.faults import require, require_equal
from tests.machine.plan import STEP_SECONDS


class ClockOracle:
    """`jump` is the vehicle's latest, until the daemon has believed it."""

    def __init__(self, start, is_right):
        self.origin = start
        self.step = 0
        self.first_step = 0
        self.latest = None
        self.jump = None
        self._resets = 0
        self._stamps_since_jump = []
        self._is_right = is_right
        self._right_origin = None

    def step_of(self, measurement):
        if "step" in measurement:
            return measurement["step"]
        return self._step_of_time(measurement["time"])

    def expect(self, jump, is_right):
        """`is_right` says whether the vehicle's clock is right after the jump."""
        if self._is_right:
            self._right_origin = self.origin
        self.jump = jump
        self._is_right = is_right
        self._stamps_since_jump = []

    def follow(self, stamps, status):
        """`stamps` has one for each new reading or tick. Wild ones are left out."""
        if self.origin is None:
            self.origin = stamps[0]
        if self.jump is not None:
            self._follow_jump(stamps, status)
        if self.jump is None and stamps:
            self.latest = stamps[-1]
            self.step = max(self.step, *map(self._step_of_time, stamps))
        self.check(status)
        self.first_step = status["first_step"]

    def check(self, status):
        found = status["start"], status["step"], status["health"]["clock_resets"]
        require_equal(found, (self.origin, self.step, self._resets), "the clock is wrong")

    def _follow_jump(self, stamps, status):
        jump = self.jump
        self._stamps_since_jump += stamps
        count = len(self._stamps_since_jump)
        evidence = f"{jump} after {count} stamps"
        if (status["start"], status["step"]) == (self.origin, self.step):
            require(count < jump.most_stamps, "a jump was believed too late", evidence)
            return
        require(count >= jump.fewest_stamps, "a jump was believed too soon", evidence)
        self.jump = None
        if jump.outcome == "return":
            self.origin = self._right_origin
            self._resets += 1
        elif jump.outcome == "reset":
            self.origin = status["start"]
            self._resets += 1
            step = self._step_of_time(self._stamps_since_jump[jump.most_stamps - 1])
            require_equal(step, self.step, "a reset did not go on from the present step")

    def _step_of_time(self, time):
        return int((time - self.origin) // STEP_SECONDS)
