"""The three publications, at a bounded rate, never leaving the last change out.

One that nobody subscribes to is not computed.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import zmq

from auvspde.formats.packing import pack
from auvspde.work import Work
from auvspde_service.daemon import queries
from auvspde_service.daemon.handlers import Handlers
from auvspde_service.mission.variable import Variable

STATUS_SECONDS = 1.0
# A subscriber whose queue was full missed the last change, so it is repeated now and then.
REPEAT_SECONDS = 30.0
QUEUED_PER_SUBSCRIBER, QUEUED_BYTES = 24, 16 * 2**20
# Work on maps starts again when a step change overtakes it, but not for ever.
_ATTEMPTS = 3
# The topics of further variables begin so, and subscribing to everything does not ask for them.
_OTHER = "@"
# The budget for forecasts: a share of the time, of which so many seconds can be saved up.
FORECAST_SHARE, SAVED_SECONDS = 0.01, 0.3


@dataclass
class _Topic:
    """It may take `share` of the time. What it has taken is earned back by `paid_at`."""

    steps: Callable[[Variable], range]
    content: Callable[[Variable], dict[str, Any]]
    variable: str | None
    share: float = math.inf
    version: object = None
    sent_at: float = -math.inf
    paid_at: float = -math.inf

    def charge(self, seconds: float) -> None:
        now = time.monotonic()
        since = max(self.paid_at, now - SAVED_SECONDS / self.share)
        self.paid_at = min(since + seconds / self.share, now + REPEAT_SECONDS)


class Publisher:
    def __init__(self, context: zmq.Context, handlers: Handlers, hertz: float) -> None:
        # To subscribers this is PUB; to us it also tells who listens, and when one comes late.
        self.socket = context.socket(zmq.XPUB)
        self.socket.xpub_verbose = 1
        mission = handlers.store.mission
        forecast_bytes = 16 * mission.first.site.wet.size * max(mission.first.posterior.ahead, 1)
        self.socket.sndhwm = min(max(QUEUED_BYTES // forecast_bytes, 6), QUEUED_PER_SUBSCRIBER)
        self.socket.rcvhwm, self.socket.maxmsgsize = 16, 4096
        self.socket.tcp_keepalive, self.socket.tcp_keepalive_idle = 1, 60
        self._handlers, self._interval = handlers, 1 / hertz
        self._maps: dict[str, _Topic] = {}
        for name in (each.name for each in mission.variables):
            start = "" if name is None else f"{_OTHER}{name}/"
            self._maps[f"{start}posterior"] = _Topic(queries.present_step, queries.field, name)
            forecast = _Topic(queries.forecast_steps, queries.forecast, name, FORECAST_SHARE)
            self._maps[f"{start}forecast"] = forecast
        self.map_topics = list(self._maps)
        self._prefixes: set[bytes] = set()
        self._status_at = -math.inf

    def notice_subscriber(self) -> None:
        """ZeroMQ reports every subscription to a prefix, and the end of the last."""
        message = self.socket.recv()
        prefix = message[1:]
        topics = [name for name in (*self._maps, "status") if name.encode().startswith(prefix)]
        if message.startswith(b"\x00"):
            self._prefixes.discard(prefix)
        elif message.startswith(b"\x01") and topics:
            self._prefixes.add(prefix)
            for topic in self._maps.keys() & topics:
                self._maps[topic].version = None

    def seconds_to(self, topic: str) -> float:
        """Until `topic` is due."""
        prefixes = self._prefixes - {b""} if topic.startswith(_OTHER) else self._prefixes
        if not any(map(topic.encode().startswith, prefixes)):
            return math.inf
        if topic == "status":
            return self._status_at + STATUS_SECONDS - time.monotonic()
        if self._handlers.store.maps_wait:
            return math.inf
        maps = self._maps[topic]
        is_changed = maps.version != self._variable(maps).version
        interval = self._interval if is_changed else max(REPEAT_SECONDS, self._interval)
        return max(maps.sent_at + interval, maps.paid_at) - time.monotonic()

    def publish_status(self) -> None:
        if self.seconds_to("status") <= 0:
            self._status_at = time.monotonic()
            self._send("status", self._handlers.status.of(self._handlers.store.mission.first))

    def publish_maps(self, topic: str) -> Work[None]:
        maps, began = self._maps[topic], time.thread_time()
        try:
            for _ in self._prepare(maps):
                maps.charge(time.thread_time() - began)
                yield
                began = time.thread_time()
            if not self._handlers.store.maps_wait:
                self._send(topic, maps.content(self._variable(maps)))
        finally:
            # After a fault too, or it would be tried again without a pause.
            maps.version, maps.sent_at = self._variable(maps).version, time.monotonic()
            maps.charge(time.thread_time() - began)

    def flush(self) -> None:
        for topic, maps in self._maps.items():
            is_changed = maps.version != self._variable(maps).version
            if is_changed and self.seconds_to(topic) < math.inf:
                self._send(topic, maps.content(self._variable(maps)))

    def _prepare(self, maps: _Topic) -> Work[None]:
        for _ in range(_ATTEMPTS):
            variable = self._variable(maps)
            now = variable.posterior.now
            for _ in variable.posterior.upkeep.maps(maps.steps(variable)):
                yield
                if variable.posterior.now != now:
                    break
            else:
                return

    def _variable(self, maps: _Topic) -> Variable:
        return self._handlers.store.mission.of(maps.variable)

    def _send(self, topic: str, content: dict[str, Any]) -> None:
        self.socket.send_multipart([topic.encode(), pack({"ok": True, **content})], copy=False)
