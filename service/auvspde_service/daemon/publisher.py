"""The three publications, at a bounded rate, never leaving the last change out."""

import time
from typing import Any

import zmq

from auvspde.formats.packing import pack
from auvspde_service.daemon import queries
from auvspde_service.daemon.handlers import Handlers

STATUS_SECONDS = 1.0
# A subscriber whose queue was full missed the last change, so it is repeated now and then.
REPEAT_SECONDS = 30.0
QUEUED_PER_SUBSCRIBER = 24


class Publisher:
    def __init__(self, context: zmq.Context, handlers: Handlers, hertz: float) -> None:
        # To subscribers this is PUB; to us it also tells when a late one needs the present maps.
        self.socket = context.socket(zmq.XPUB)
        self.socket.xpub_verbose = 1
        self.socket.sndhwm, self.socket.rcvhwm = QUEUED_PER_SUBSCRIBER, 16
        self.socket.maxmsgsize = 4096
        self.socket.tcp_keepalive, self.socket.tcp_keepalive_idle = 1, 60
        self._handlers, self._interval = handlers, 1 / hertz
        self._published: object = None
        self._maps_at = self._status_at = -float("inf")

    def notice_subscriber(self) -> None:
        if self.socket.recv().startswith(b"\x01"):
            self._published = None

    def seconds_to_next(self) -> float:
        return max(min(self._maps_due(), self._status_at + STATUS_SECONDS) - time.monotonic(), 0)

    def publish_due(self) -> None:
        if time.monotonic() >= self._maps_due():
            self._publish_maps()
        if time.monotonic() >= self._status_at + STATUS_SECONDS:
            self._status_at = time.monotonic()
            self._send("status", self._handlers.status())

    def flush(self) -> None:
        if self._published != self._version():
            self._publish_maps()

    def _publish_maps(self) -> None:
        mission = self._handlers.store.mission
        self._published = self._version()
        self._send("posterior", queries.field(mission))
        self._send("forecast", queries.forecast(mission))
        self._maps_at = time.monotonic()

    def _maps_due(self) -> float:
        is_changed = self._published != self._version()
        return self._maps_at + (
            self._interval if is_changed else max(REPEAT_SECONDS, self._interval)
        )

    def _version(self) -> object:
        mission = self._handlers.store.mission
        return mission.accepted, mission.posterior.now, mission.clock.origin

    def _send(self, topic: str, content: dict[str, Any]) -> None:
        self.socket.send_multipart([topic.encode(), pack({"ok": True, **content})])
