"""A long query runs in a forked copy of the daemon.

The copy is a free snapshot of either engine: it cannot change the posterior, it does not hold the
GIL against measurements, and it can be killed.
"""

import os
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from auvspde import Refused

TIME_LIMIT_SECONDS = 120


class Worker:
    """Runs `compute` in a child process. Call `read` whenever `descriptor` is readable."""

    def __init__(self, compute: Callable[[], bytes]) -> None:
        self.descriptor, writable = os.pipe()
        self._reply = bytearray()
        try:
            with warnings.catch_warnings():
                # The other threads are ZeroMQ's, and the child never touches a socket.
                warnings.simplefilter("ignore", DeprecationWarning)
                self._pid = os.fork()
            if self._pid == 0:
                _serve(compute, writable)
        except OSError as error:
            os.close(self.descriptor)
            raise Refused("busy", f"the query could not start: {error.strerror}") from None
        finally:
            os.close(writable)

    def read(self) -> bytearray | None:
        """The reply, once it is complete. Raises `Refused` if the child died instead."""
        if chunk := os.read(self.descriptor, 2**16):
            self._reply += chunk
            return None
        code = self._reap()
        if code == -signal.SIGALRM:
            raise Refused("timeout", f"the query took more than {TIME_LIMIT_SECONDS} s")
        if code != 0:
            raise Refused("internal", "the query was killed, perhaps for want of memory")
        return self._reply

    def kill(self) -> None:
        os.kill(self._pid, signal.SIGKILL)
        self._reap()

    def _reap(self) -> int:
        os.close(self.descriptor)
        return os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])


def _serve(compute: Callable[[], bytes], writable: int) -> None:
    try:
        signal.set_wakeup_fd(-1)
        # An orphan must not keep the ports or the state folder's lock from a restarted daemon.
        os.closerange(3, writable)
        os.closerange(writable + 1, os.sysconf("SC_OPEN_MAX"))
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.alarm(TIME_LIMIT_SECONDS)
        # Out of memory, the kernel kills the largest process, and that is usually the daemon.
        with suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000")
        os.nice(5)
        with open(writable, "wb") as pipe:
            pipe.write(compute())
        os._exit(0)
    finally:
        os._exit(1)
