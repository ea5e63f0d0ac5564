"""Takes turns between clients: each request is decoded, handled in slices, and answered."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from auvspde import Refused
from auvspde.formats.packing import pack
from auvspde.work import Work, finish
from auvspde_service.daemon import queries
from auvspde_service.daemon.handlers import Handlers
from auvspde_service.daemon.router import Backlog, Envelope, Router
from auvspde_service.daemon.watch import Watch
from auvspde_service.daemon.worker import Worker
from auvspde_service.protocol import messages

MAX_OPEN_BATCHES = 16


class Dispatcher:
    """A client's requests are handled in order, except that some long queries may be overtaken."""

    def __init__(self, router: Router, handlers: Handlers, watch: Watch) -> None:
        self._router, self._handlers, self._watch = router, handlers, watch
        self._jobs: dict[bytes, Iterator[None]] = {}
        self._waiting, self._long_queries = Backlog(), Backlog()
        self._parked: dict[bytes, Envelope] = {}
        """Clients whose later requests wait for this long query of theirs."""
        self._running: tuple[Envelope, Worker] | None = None

    @property
    def is_busy(self) -> bool:
        return bool(self._jobs.keys() - self._parked.keys())

    @property
    def worker_descriptor(self) -> int | None:
        """Call `collect` when this is readable."""
        return self._running[1].descriptor if self._running else None

    def receive(self) -> None:
        envelope = self._router.receive()
        try:
            if envelope.client in self._jobs:
                self._waiting.add(envelope)
            elif len(self._jobs) >= MAX_OPEN_BATCHES and len(envelope.payload) > 4096:
                raise Refused("busy", "too many batches are open: send this one again later")
            else:
                self._jobs[envelope.client] = self._serve_client(envelope)
        except Refused as refusal:
            self._refuse(envelope, refusal)

    def work(self) -> None:
        """Give every client with work one slice of time, and start a long query if one waits."""
        for client, job in list(self._jobs.items()):
            try:
                next(job)
            except StopIteration:
                del self._jobs[client]
        if self._running is None and (envelope := self._long_queries.take()):
            try:
                self._running = envelope, Worker(lambda: finish(self._reply(envelope, forked=True)))
            except Refused as refusal:
                self._refuse(envelope, refusal)

    def collect(self) -> None:
        assert self._running is not None
        envelope, worker = self._running
        try:
            if (reply := worker.read()) is None:
                return
            self._send(envelope, reply)
        except Refused as refusal:
            if refusal.reason == "internal":
                self._watch.note_fault("a long query", refusal)
            self._refuse(envelope, refusal)
        self._running = None

    def close(self) -> None:
        if self._running is not None:
            self._running[1].kill()

    def _serve_client(self, first: Envelope) -> Iterator[None]:
        envelope: Envelope | None = first
        while envelope is not None:
            if reply := (yield from self._reply(envelope)):
                self._send(envelope, reply)
            if envelope := self._waiting.take(first.client):
                yield

    def _reply(self, envelope: Envelope, forked: bool = False) -> Work[bytes]:
        """Returns the encoded reply, or nothing if the request was put off as a long query."""
        content: dict[str, Any] = {}
        try:
            content = messages.decode(envelope.payload)
            request = messages.parse(content)
            if queries.is_long(request) and not forked:
                # Maps that the copy computed would be lost with it.
                yield from self._handlers.groundwork(request)
                self._long_queries.add(envelope)
                if not queries.may_be_overtaken(request):
                    self._parked[envelope.client] = envelope
                while envelope.client in self._parked:
                    yield
                return b""
            reply = {"ok": True, **(yield from self._handlers.handle(request))}
        except Refused as refusal:
            reply = messages.failure(refusal)
        except Exception as fault:
            self._watch.note_fault("a request", fault)
            reply = messages.failure(
                Refused("internal", "the request failed: see the daemon's log")
            )
        return _encode(reply, content)

    def _send(self, envelope: Envelope, reply: bytes | bytearray) -> None:
        self._unpark(envelope)
        if self._router.has_room(envelope.client, len(reply)):
            self._router.send(envelope, reply)
        else:
            self._refuse(envelope, Refused("busy", "earlier large replies have not been read"))

    def _refuse(self, envelope: Envelope, refusal: Refused) -> None:
        self._unpark(envelope)
        content: dict[str, Any] = {}
        with suppress(Refused):
            content = messages.decode(envelope.payload)
        self._router.send(envelope, _encode(messages.failure(refusal), content))

    def _unpark(self, envelope: Envelope) -> None:
        if self._parked.get(envelope.client) is envelope:
            del self._parked[envelope.client]


def _encode(reply: dict[str, Any], request: dict[str, Any]) -> bytes:
    echo = {"request_id": request["request_id"]} if "request_id" in request else {}
    return pack(reply | echo)
