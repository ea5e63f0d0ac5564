"""Waits for the disk on another thread, so that the daemon's loop never does."""

import os
import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Wakeup:
    """`descriptor` is readable from a `set`, on any thread, until `clear`."""

    def __init__(self) -> None:
        self.descriptor = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        # Not before the last thread lets go, or a late `set` could land in another file.
        weakref.finalize(self, os.close, self.descriptor).atexit = False

    def set(self) -> None:
        os.eventfd_write(self.descriptor, 1)

    def clear(self) -> None:
        with suppress(BlockingIOError):
            os.eventfd_read(self.descriptor)


class DiskCall(Generic[T]):
    """One call, which may never return."""

    def __init__(self, call: Callable[[], T]) -> None:
        self._call, self._future = call, Future[T]()
        self._began = time.monotonic()
        self._ended: float | None = None

    @property
    def seconds(self) -> float:
        """What it took, or has taken so far."""
        return (self._ended or time.monotonic()) - self._began

    def wait(self, seconds: float = 0.0) -> bool:
        """Whether it has ended."""
        if seconds > 0:
            with suppress(TimeoutError):
                self._future.exception(seconds)
        return self._future.done()

    def result(self) -> T:
        return self._future.result()

    def run(self) -> None:
        try:
            result = self._call()
        except Exception as error:
            self._ended = time.monotonic()
            self._future.set_exception(error)
        else:
            self._ended = time.monotonic()
            self._future.set_result(result)


class Background:
    """Makes calls in order, and sets `wakeup` after each. It never delays an exit."""

    def __init__(self, wakeup: Wakeup | None = None) -> None:
        self._queue: SimpleQueue[DiskCall[Any] | None] = SimpleQueue()
        threading.Thread(target=_run, args=(self._queue, wakeup), daemon=True).start()
        self.close = weakref.finalize(self, self._queue.put, None)

    def start(self, call: Callable[[], T]) -> DiskCall[T]:
        self._queue.put(pending := DiskCall(call))
        return pending


def _run(queue: "SimpleQueue[DiskCall[Any] | None]", wakeup: Wakeup | None) -> None:
    while pending := queue.get():
        pending.run()
        # It may hold a checkpoint's arrays.
        del pending
        if wakeup is not None:
            wakeup.set()
