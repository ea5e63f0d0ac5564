"""Carries readings to the daemon from a thread, so its absence never stalls the vehicle's link."""

import logging
import threading
import time
from collections import deque
from contextlib import suppress

from auvspde import Refused
from auvspde.formats.logs import Reading
from auvspde_service.client import Client, NoReply

MAX_WAITING = 100_000
BATCH = 200
TICK_SECONDS = 2.0

log = logging.getLogger(__name__)


class Outbox:
    """Holds readings until they are acknowledged. When it is full, the oldest give way."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._waiting: deque[Reading] = deque(maxlen=MAX_WAITING)
        self._clock: tuple[float, float] | None = None
        self._wake, self._closing = threading.Event(), threading.Event()
        self._is_reachable = True
        self.dropped = 0
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def put(self, reading: Reading) -> None:
        if len(self._waiting) == MAX_WAITING:
            self.dropped += 1
            if self.dropped % 1000 == 1:
                log.warning("the buffer is full: %d measurements dropped so far", self.dropped)
        self._waiting.append(reading)
        self._wake.set()

    def set_clock(self, vehicle_time: float) -> None:
        """With nothing to send, the daemon is told this time plus what has passed since."""
        self._clock = vehicle_time, time.monotonic()

    def close(self) -> None:
        """Send what is waiting, unless the daemon is away."""
        self._closing.set()
        self._wake.set()
        self._thread.join()

    def _run(self) -> None:
        batch: list[Reading] = []
        while True:
            self._wake.clear()
            while self._waiting and len(batch) < BATCH:
                batch.append(self._waiting.popleft())
            try:
                if batch:
                    self._client.observe(reading.message() for reading in batch)
                    batch = []
                elif self._closing.is_set():
                    return
                elif self._wake.wait(TICK_SECONDS) or self._clock is None:
                    continue
                else:
                    with suppress(Refused):
                        self._client.tick(self._clock[0] + time.monotonic() - self._clock[1])
                self._note_reachable(True)
            except (NoReply, Refused):
                self._note_reachable(False)
                if self._closing.wait(0.1):
                    log.warning("%d measurements were not sent", len(batch) + len(self._waiting))
                    return

    def _note_reachable(self, is_reachable: bool) -> None:
        if is_reachable != self._is_reachable:
            log.warning(
                "the daemon is back" if is_reachable else "no answer from the daemon: buffering"
            )
        self._is_reachable = is_reachable
