"""systemd's notification protocol: progress, readiness, and a watchdog that the main loop feeds."""

import math
import os
import socket
import time
from contextlib import suppress

# How long a start may go without progress. The unit's TimeoutStartSec is the same.
STALL_SECONDS = 300
_PROGRESS_SECONDS = 1.0
_RETRY_SECONDS = 0.25


class Supervisor:
    """Does nothing unless systemd, or a stand-in, has set NOTIFY_SOCKET. It never blocks."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._interval = math.inf
        if microseconds.isdecimal() and int(microseconds) and is_ours:
            self._interval = int(microseconds) / 1e6 / 4
        self._fed_at, self._extended_at = time.monotonic(), -math.inf
        self._is_ready = False
        self._unsent: list[str] = []

    def notify(self, message: str) -> None:
        """What cannot be sent now, as in the rush of a boot, is sent by `feed_watchdog`."""
        if self._address and message not in self._unsent:
            self._unsent.append(message)
        self._send()

    def note_progress(self) -> None:
        """Work that keeps the loop from running has got further, so it is no hang."""
        if self._is_ready:
            self.feed_watchdog()
        elif time.monotonic() - self._extended_at > _PROGRESS_SECONDS:
            self._extended_at = time.monotonic()
            self.notify(f"EXTEND_TIMEOUT_USEC={STALL_SECONDS * 10**6}")

    def note_ready(self) -> None:
        self._is_ready = True
        self.notify("READY=1")

    def seconds_to_next(self) -> float:
        return min(self._seconds_to_feed(), _RETRY_SECONDS if self._unsent else math.inf)

    def feed_watchdog(self) -> None:
        if self._seconds_to_feed() == 0:
            self._fed_at = time.monotonic()
            self.notify("WATCHDOG=1")
        else:
            self._send()

    def _seconds_to_feed(self) -> float:
        return max(self._fed_at + self._interval - time.monotonic(), 0)

    def _send(self) -> None:
        if not self._unsent:
            return
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            while self._unsent:
                channel.sendto(self._unsent[0].encode(), socket.MSG_DONTWAIT, self._address)
                del self._unsent[0]
