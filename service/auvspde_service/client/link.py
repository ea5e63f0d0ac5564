"""A client for a link of unknown speed, which tells a slow link from a broken one."""

import threading
import time
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from auvspde.formats.packing import unpack
from auvspde_service.client import Client, Keys, NoReply

_CONNECT_SECONDS = 5.0
# The least wait on an open connection, which may have died with no word.
_STATUS_SECONDS, _TRANSFER_SECONDS = 15.0, 120.0
_POLL_MILLISECONDS = 200
_EVENTS = zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED


class Overdue(NoReply):
    """The connection was still open. The next such request will wait twice as long."""


class LinkClient(Client):
    """It waits while its connection is open, for as long as the link has shown that it needs."""

    def __init__(self, endpoint: str, keys: Keys | None, stop: threading.Event) -> None:
        self._stop, self._op = stop, ""
        self._patience: dict[str, float] = {}
        super().__init__(endpoint, _CONNECT_SECONDS, 0, keys)

    def close(self) -> None:
        self._socket.disable_monitor()
        self._monitor.close(0)
        super().close()

    def _prepare(self, socket: zmq.Socket) -> None:
        # The system then notices a peer that has gone out of range, or has rebooted.
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 10, 5
        self._monitor = socket.get_monitor_socket(_EVENTS, f"inproc://link-{time.monotonic_ns()}")
        self._is_open = self._is_admitted = False

    def _reconnect(self) -> None:
        self.close()
        self._socket = self._open()

    def _exchange(self, op: str, fields: dict[str, Any], patience: float) -> dict[str, Any]:
        self._op = op
        self._has_broken()  # What broke before this request does not harm it.
        return super()._exchange(op, fields, patience=0.0)

    def _receive(self, request_id: str) -> dict[str, Any] | None:
        least = _STATUS_SECONDS if self._op == "status" else _TRANSFER_SECONDS
        patience, sent_at = self._patience.get(self._op, least), time.monotonic()
        while True:
            if self._socket.poll(_POLL_MILLISECONDS):
                reply = unpack(self._socket.recv())
                if reply.pop("request_id", request_id) == request_id:
                    self._patience[self._op] = max(least, 4 * (time.monotonic() - sent_at))
                    return reply
            waited = time.monotonic() - sent_at
            if self._stop.is_set():
                failure = NoReply("the relay was stopped")
            elif self._has_broken():
                failure = NoReply(f"the connection to {self.endpoint} broke")
            elif not self._is_open and waited > self.timeout:
                return None
            elif waited > patience:
                self._patience[self._op] = 2 * patience
                failure = Overdue(f"{self.endpoint} is connected, but is slow or has stalled")
            else:
                continue
            self._reconnect()
            raise failure

    def _has_broken(self) -> bool:
        """Whether a connection that the daemon had admitted has closed since the last look."""
        has_broken = False
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            self._is_open = event != zmq.EVENT_DISCONNECTED
            has_broken |= self._is_admitted and not self._is_open
            self._is_admitted = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
        return has_broken
