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


class Bell:
    """`descriptor` is readable from a `ring`, on any thread, until `clear`."""

    def __init__(self) -> None:
        self.descriptor = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        # Not before the last thread lets go, or a late ring could land in another file.
        weakref.finalize(self, os.close, self.descriptor).atexit = False

    def ring(self) -> None:
        os.eventfd_write(self.descriptor, 1)

    def clear(self) -> None:
        with suppress(BlockingIOError):
            os.eventfd_read(self.descriptor)


class Errand(Generic[T]):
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
    """Runs errands in order, and rings after each. Unlike an executor, it never delays an exit."""

    def __init__(self, bell: Bell | None = None) -> None:
        self._queue: SimpleQueue[Errand[Any] | None] = SimpleQueue()
        threading.Thread(target=_run, args=(self._queue, bell), daemon=True).start()
        self.close = weakref.finalize(self, self._queue.put, None)

    def start(self, call: Callable[[], T]) -> Errand[T]:
        self._queue.put(errand := Errand(call))
        return errand


def _run(queue: "SimpleQueue[Errand[Any] | None]", bell: Bell | None) -> None:
    while errand := queue.get():
        errand.run()
        # It may hold a checkpoint's arrays.
        del errand
        if bell is not None:
            bell.ring()
