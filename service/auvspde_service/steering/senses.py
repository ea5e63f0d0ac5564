"""What the vehicle has lately found out: fixes, its medium and its battery."""

import math
from collections import deque

from auvspde_service.steering.timing import Timing

# The battery's drain is judged over at least this long, and may yet grow by this factor.
_DRAIN_SECONDS, _DRAIN_FACTOR = 60.0, 1.5


class Senses:
    """`fixed_at` is when the vehicle last had a position fix, and `-inf` if none was heard."""

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self.fixed_at = self._valid_at = self._medium_at = -math.inf
        self._valid_since: float | None = None
        self.rejection: str | None = None
        """Why navigation would not take the last fix, if it had a position."""
        self._medium = ""
        self._charges: deque[tuple[float, float]] = deque()

    def hear_fix(self, is_valid: bool, rejection: str | None, now: float) -> None:
        self.rejection = rejection
        if not is_valid:
            self._valid_since = None
            return
        if self._valid_since is None or now - self._valid_at > self._timing.stale:
            self._valid_since = now
        self._valid_at = now
        if now - self._valid_since >= self._timing.fix_length:
            self.fixed_at = now

    def hear_medium(self, medium: str, now: float) -> None:
        self._medium, self._medium_at = medium, now

    def hear_charge(self, percent: float, now: float) -> None:
        self._charges.append((now, percent))
        while now - self._charges[0][0] > 10 * _DRAIN_SECONDS:
            self._charges.popleft()

    def charge_in(self, seconds: float) -> float:
        """The battery's per cent by then, or `inf` if the vehicle does not report it."""
        if not self._charges:
            return math.inf
        (began, first), (ended, last) = self._charges[0], self._charges[-1]
        drain = max(first - last, 0) / max(ended - began, _DRAIN_SECONDS)
        return last - seconds * _DRAIN_FACTOR * drain

    def obstacle(self, least_charge: float, now: float) -> str | None:
        """Why the propeller may not be started, if there is a reason."""
        if now - self._medium_at > self._timing.stale:
            return "no VehicleMedium from the vehicle, so it is not known to be in the water"
        if self._medium not in ("WATER", "UNDERWATER"):
            return f"the vehicle is not in the water: its medium is {self._medium}"
        if self.charge_in(0) <= least_charge:
            return f"the battery is at or under the reserve of {least_charge:g}%"
        if now - self.fixed_at > self._timing.stale:
            return "no position fix" + (f": {self.rejection}" if self.rejection else "")
        return None
