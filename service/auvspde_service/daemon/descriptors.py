"""Keeps connections from using up the file descriptors.

ZeroMQ accepts every connection, and cannot be told to stop. With no descriptor left it aborts on
ipc and spins on TCP, and neither a checkpoint nor a query could start. So the daemon hangs up on
newcomers far below the limit, and the rest is room for those that it has not got to yet.
"""

import math
import resource
import socket
import time
from contextlib import suppress

from auvspde_service.daemon.warnings import Notice, Warnings

MOST_IN_USE = 2048
# Not more, since on an old kernel a query's process closes each possible one in turn.
_WANTED_LIMIT = 2**16
# A client that was turned away tries again well within this.
_CALM_SECONDS = 3.0


class Descriptors:
    """Raises the process's limit when made."""

    def __init__(self, warnings: Warnings) -> None:
        self._warnings = warnings
        self._refused_at = -math.inf
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _WANTED_LIMIT)), hard))

    @property
    def are_short(self) -> bool:
        return time.monotonic() - self._refused_at < _CALM_SECONDS

    def admit(self, descriptor: int) -> None:
        """Keep a new connection, or hang up. Its number is the count of those in use before it."""
        most = min(resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2, MOST_IN_USE)
        if descriptor < most:
            return
        _hang_up(descriptor)
        self._refused_at = time.monotonic()
        text = (
            f"new clients are turned away, as {most} file descriptors are in use: "
            "some client may be opening sockets without closing them"
        )
        self._warnings.begin("descriptors", Notice(text, "new clients are no longer turned away"))

    def review(self) -> None:
        if not self.are_short:
            self._warnings.end("descriptors")


def _hang_up(descriptor: int) -> None:
    """ZeroMQ owns it, and closes it on seeing the end. By now it may be closed, or reused."""
    with suppress(OSError):
        connection = socket.socket(fileno=descriptor)
        try:
            if not connection.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                connection.shutdown(socket.SHUT_RDWR)
        finally:
            connection.detach()
