"""Keeps a trouble that recurs from flooding the log."""

import math
import time

REPEAT_SECONDS = 60.0


class Throttle:
    """For one kind of line: lets the first through, and then one every `REPEAT_SECONDS`."""

    def __init__(self) -> None:
        self._admitted_at = -math.inf

    def admits(self) -> bool:
        now = time.monotonic()
        if now - self._admitted_at < REPEAT_SECONDS:
            return False
        self._admitted_at = now
        return True
