"""Carries readings to the daemon from a thread, so its absence never stalls the vehicle's link."""

import threading
import time
from collections import deque

from auvspde import InputError, Refused
from auvspde.formats.logs import Reading
from auvspde.variables import variable_key, variable_kind
from auvspde_service.bridge.notices import Condition, Losses, log
from auvspde_service.client import Client, NoReply

MAX_WAITING = 100_000
BATCH = 200
TICK_SECONDS = 2.0
VERIFY_SECONDS = 10.0
# A call that outlasts the client's own timeouts by this much will never return.
STUCK_SECONDS = 30.0
# A reply can wait for two of the daemon's syncs, of up to 10 s each.
MAX_TIMEOUT_SECONDS = 25.0


class Outbox:
    """Holds readings until they are acknowledged. When it is full, the oldest give way.

    `variable` is what the readings measure; if it is None, the daemon's is filled in. Nothing
    is sent to a daemon that maps another. `client` is the outbox's alone, and is given a longer
    timeout if the daemon's disk needs one.
    """

    def __init__(self, client: Client, variable: str | None = None) -> None:
        self._client, self.variable = client, variable
        self.others: list[str] = []
        """The daemon's further variables, unless `variable` was given."""
        self._takes_all = variable is None
        self._default: str | None = None
        self._waiting: deque[tuple[Reading, str | None]] = deque(maxlen=MAX_WAITING)
        self._batch: list[tuple[Reading, str | None]] = []
        self._clock: tuple[float, float] | None = None
        self._wake, self._closing = threading.Event(), threading.Event()
        self._daemon, self._buffer = Condition(), Condition()
        self._refused_ticks, self.rejected = Losses("ticks refused"), Losses("rejected")
        self.accepted = self.dropped = 0
        self._failure = "the bridge can no longer send"
        self._moved_at = self._verify_at = time.monotonic()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def unsent(self) -> int:
        return len(self._batch) + len(self._waiting)

    @property
    def is_alive(self) -> bool:
        """Whether the thread still goes round, and not merely exists."""
        longest = 2 * self._client.timeout * (self._client.retries + 1) + TICK_SECONDS
        is_stuck = time.monotonic() - self._moved_at > longest + STUCK_SECONDS
        return self._thread.is_alive() and not is_stuck

    def check(self) -> None:
        if not self.is_alive:
            raise InputError(self._failure)

    def put(self, reading: Reading, variable: str | None = None) -> None:
        if len(self._waiting) == MAX_WAITING:
            self.dropped += 1
            self._buffer.trouble("the buffer is full", f": {self.dropped} measurements dropped")
        self._waiting.append((reading, variable))
        self._wake.set()

    def set_clock(self, vehicle_time: float | None) -> None:
        """With nothing to send, the daemon is told this time plus what has passed since."""
        self._clock = None if vehicle_time is None else (vehicle_time, time.monotonic())

    def close(self) -> None:
        """Send what is waiting, unless the daemon is away."""
        self._closing.set()
        self._wake.set()
        while self.is_alive:
            self._thread.join(0.1)
        if self.unsent:
            log.warning("%d measurements were not sent", self.unsent)

    def _run(self) -> None:
        was_late = False
        while True:
            self._moved_at = time.monotonic()
            self._wake.clear()
            if self._closing.is_set() and not self.unsent:
                return
            is_verified = False
            try:
                if self._moved_at >= self._verify_at and not self._maps_the_variable():
                    return
                is_verified = True
                if was_late:
                    self._wait_longer()
                    was_late = False
                if self.unsent:
                    self._send_batch()
                elif not self._wake.wait(TICK_SECONDS):
                    self._tick()
            except (NoReply, Refused) as error:
                was_late = is_verified and isinstance(error, NoReply)
                # Another daemon may answer next.
                self._verify_at = time.monotonic()
                cause = "no answer from" if isinstance(error, NoReply) else "refused by"
                self._daemon.trouble(f"{cause} the daemon: buffering", f" {self.unsent} ({error})")
                if self._closing.wait(0.1):
                    return

    def _wait_longer(self) -> None:
        """The daemon is there, so it was slow. Sending again as hastily would never end."""
        timeout = self._client.timeout
        self._client.timeout = max(timeout, min(2 * timeout, MAX_TIMEOUT_SECONDS))

    def _maps_the_variable(self) -> bool:
        status = self._client.status()
        mapped, further = str(status["variable"]), status.get("variables", [])[1:]
        self.others = further if self._takes_all else []
        self._verify_at = time.monotonic() + VERIFY_SECONDS
        self.variable = self.variable or mapped
        kind = variable_key(self.variable)
        self._default = next((at for at in further if variable_key(at) == kind), None)
        if not self._default and variable_kind(mapped) not in (None, kind):
            self._failure = f"the bridge reads {self.variable}, but the daemon maps {mapped}"
            return False
        self._daemon.well("the daemon answers")
        return True

    def _send_batch(self) -> None:
        while self._waiting and len(self._batch) < BATCH:
            self._batch.append(self._waiting.popleft())
        reply = self._client.observe(
            reading.message() | ({"variable": name} if (name := variable or self._default) else {})
            for reading, variable in self._batch
        )
        self._batch = []
        for result in reply["results"]:
            if result["status"] == "rejected":
                self.rejected.add(result["reason"], result["message"])
            else:
                self.accepted += result["status"] == "accepted"

    def _tick(self) -> None:
        if (clock := self._clock) is not None:
            try:
                self._client.tick(clock[0] + time.monotonic() - clock[1])
            except Refused as refusal:
                self._refused_ticks.add(refusal.reason, str(refusal))
