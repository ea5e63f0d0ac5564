"""systemd's notification protocol: readiness, and a watchdog that the main loop feeds."""

import os
import socket
import time
from contextlib import suppress


class Supervisor:
    """Does nothing unless systemd, or a stand-in, has set NOTIFY_SOCKET."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._interval = float("inf")
        if microseconds.isdecimal() and int(microseconds) and is_ours:
            self._interval = int(microseconds) / 1e6 / 4
        self._fed_at = time.monotonic()

    def notify(self, message: str) -> None:
        if self._address:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel, suppress(OSError):
                channel.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)

    def seconds_to_next(self) -> float:
        return max(self._fed_at + self._interval - time.monotonic(), 0)

    def feed_watchdog(self) -> None:
        if self.seconds_to_next() == 0:
            self._fed_at = time.monotonic()
            self.notify("WATCHDOG=1")
