"""The true world of one vehicle: the time, what its clock shows, and where it is."""

from typing import NamedTuple

from tests.machine.plan import FIRST_TIME, STEP_SECONDS

FORWARD_STAMPS, BACKWARD_STAMPS = 3, 5
COARSE_SECONDS = 10


class Jump(NamedTuple):
    """What the manual promises of a jump: so many stamps confirm it, and then comes `outcome`.

    That is "time passes", "reset", or "return" to the origin of the right clock.
    """

    outcome: str
    fewest_stamps: int
    most_stamps: int


class Vehicle:
    """`clock` is "right", "unset", "set back", "rebooted" or "future".

    Its faults keep clear of those that the manual says cannot be told apart. All times are
    multiples of a quarter second, so that no step depends on rounding.
    """

    def __init__(self, rng, cells, has_levels, has_fix, is_coarse):
        self._rng = rng
        self._cells = cells
        self._has_levels = has_levels
        self._resolution = COARSE_SECONDS if is_coarse else 0.25
        self._futures = 0
        self._cell = rng.choice(cells)
        self.time = FIRST_TIME
        self.clock = "right" if has_fix else "unset"
        self._error = 0 if has_fix else 50_000 - FIRST_TIME

    def stamp(self):
        """Let a little time pass, and read the clock."""
        self.time += self._rng.randrange(12, 60) / 4
        return (self.time + self._error) // self._resolution * self._resolution

    def place(self):
        """Move on, or stay."""
        ix, iy = self._cell
        near = [cell for cell in self._cells if abs(cell[0] - ix) + abs(cell[1] - iy) <= 1]
        self._cell = self._rng.choice(near)
        if not self._has_levels:
            return {"cell": list(self._cell)}
        return {"cell": list(self._cell), "depth": self._rng.choice([0.2, 0.5, 1.0, 1.7, 2.5])}

    def wild_stamps(self):
        """A run of them that is too short to confirm a jump."""
        if self._rng.random() < 0.6:
            offset = self._rng.choice([3_000, 100_000, 3_000_000_000])
            count = self._rng.choice([1, FORWARD_STAMPS - 1])
        else:
            offset = -self._rng.choice([3_000, 20_000])
            count = self._rng.randrange(1, BACKWARD_STAMPS)
        return [self.stamp() + offset for _ in range(count)]

    def possible_jumps(self):
        return {
            "right": [self.pause, self.pause, self.set_back, self.reboot, self.leap_to_future],
            "unset": [self.get_fix],
            "set back": [self.get_fix, self.get_fix, self.set_back, self.reboot],
            "rebooted": [self.get_fix],
            "future": [self.get_fix],
        }[self.clock]

    def pause(self, most_steps):
        self.time += STEP_SECONDS * self._rng.randint(4, most_steps)
        return Jump("time passes", FORWARD_STAMPS, FORWARD_STAMPS)

    def set_back(self, most_steps):
        self._error -= self._rng.randrange(3_000, 200_000)
        self.clock = "set back"
        return Jump("reset", BACKWARD_STAMPS, BACKWARD_STAMPS)

    def reboot(self, most_steps):
        self.time += STEP_SECONDS * self._rng.randint(0, most_steps)
        self._error = 20 - self.time
        self.clock = "rebooted"
        return Jump("reset", BACKWARD_STAMPS, BACKWARD_STAMPS)

    def leap_to_future(self, most_steps):
        self._futures += 1
        self._error = self._futures * 100_000_000
        self.clock = "future"
        return Jump("reset", FORWARD_STAMPS, FORWARD_STAMPS)

    def get_fix(self, most_steps):
        outcome = "reset" if self.clock == "unset" else "return"
        most_stamps = BACKWARD_STAMPS if self.clock == "future" else FORWARD_STAMPS
        self._error = 0
        self.clock = "right"
        return Jump(outcome, FORWARD_STAMPS, most_stamps)

    def slip_back(self):
        """By less than the window, and for good. Nothing tells this from late samples."""
        self.time -= self._rng.randrange(20, 100)
