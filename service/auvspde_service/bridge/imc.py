"""The link to DUNE's TCP server: connect, listen, and connect again."""

import socket
import threading
import time
from collections import deque
from dataclasses import replace

from auvspde.formats.logs import LogOptions
from auvspde.formats.logs.imc import Unpacker
from auvspde.formats.logs.reading import Skipped
from auvspde.variables import variable_kind
from auvspde_service.bridge.feed import Feed
from auvspde_service.bridge.notices import Condition, Losses, log
from auvspde_service.bridge.outbox import Outbox

FLUSH_SECONDS = 1.5
SILENCE_SECONDS = 10.0
RECONNECT_SECONDS = 1.0
QUERY_SECONDS = 30.0
MAX_UNREAD_BYTES = 32 * 2**20


class _LoggedSkips(Skipped):
    def __init__(self) -> None:
        super().__init__()
        self._losses = Losses("skipped")

    def add(self, reason: str, where: str, why: str) -> None:
        super().add(reason, where, why)
        self._losses.add(reason, why)


class ImcBridge:
    """Without `options.variable`, the stream is kept unread until the daemon names its own."""

    def __init__(self, address: tuple[str, int], options: LogOptions, outbox: Outbox) -> None:
        self._address, self._options, self._outbox = address, options, outbox
        self.skipped = _LoggedSkips()
        self._unpacker = Unpacker(self.skipped)
        self._feeds = [Feed(options, outbox, self.skipped)] if options.variable else []
        self._unread: deque[bytes] = deque()
        self._unread_bytes = 0
        self._link, self._overflow = Condition(), Condition()

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                with socket.create_connection(self._address, timeout=3) as link:
                    self._link.well("connected to the vehicle")
                    try:
                        self._listen(link, stop)
                    finally:
                        self._unread.append(b"")
            except OSError as error:
                self._link.trouble(f"no link to the vehicle: {error.strerror or error}")
            self._read()
            stop.wait(RECONNECT_SECONDS)
        if self._unread_bytes:
            log.warning(
                "the daemon never answered: %d bytes from the vehicle were not read",
                self._unread_bytes,
            )

    def _listen(self, link: socket.socket, stop: threading.Event) -> None:
        heard_at, ask_at = time.monotonic(), time.monotonic() + QUERY_SECONDS
        link.sendall(_entity_query())
        link.settimeout(0.2)
        while not stop.is_set():
            # A DUNE that is still starting may not know all its entities yet.
            if any(feed.is_waiting for feed in self._feeds) and time.monotonic() > ask_at:
                link.sendall(_entity_query())
                ask_at = time.monotonic() + QUERY_SECONDS
            try:
                if not (data := link.recv(2**16)):
                    raise ConnectionError("it closed the connection")
                heard_at = time.monotonic()
                self._unread.append(data)
                self._unread_bytes += len(data)
            except TimeoutError:
                if time.monotonic() - heard_at > SILENCE_SECONDS:
                    raise
            self._read()
            if time.monotonic() - heard_at > FLUSH_SECONDS:
                for feed in self._feeds:
                    feed.review()
                    feed.flush()

    def _read(self) -> None:
        """Pass on what has come in. An empty piece marks the end of a connection."""
        self._outbox.check()
        if not self._feeds and self._outbox.variable is not None:
            options = replace(self._options, variable=self._outbox.variable)
            self._feeds.append(Feed(options, self._outbox, self.skipped))
            for name in self._outbox.others:
                if variable_kind(name) is None:
                    log.warning("the daemon maps %r too, which the bridge cannot read", name)
                else:
                    options = replace(options, variable=name)
                    self._feeds.append(Feed(options, self._outbox, self.skipped, name))
        while self._unread and (self._feeds or self._unread_bytes > MAX_UNREAD_BYTES):
            data = self._unread.popleft()
            self._unread_bytes -= len(data)
            if not self._feeds:
                self._overflow.trouble("the daemon has never answered: the oldest data is dropped")
                continue
            for message in self._unpacker.feed(data):
                for feed in self._feeds:
                    feed.take(message)
            for feed in self._feeds:
                if not self._unread:
                    feed.set_clock()
                if not data:
                    feed.start_afresh()


def _entity_query() -> bytes:
    """Asks DUNE for its entities' labels. It is all that the bridge ever sends."""
    import imcpy

    query = imcpy.EntityList()
    query.op = imcpy.EntityList.OperationEnum.QUERY
    query.set_timestamp_now()
    return bytes(imcpy.Packet.serialize(query))
