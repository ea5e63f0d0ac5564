"""Takes turns between clients: each request is decoded, handled in slices, and answered."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from auvspde import Refused
from auvspde.formats.packing import pack
from auvspde.work import Work, finish
from auvspde_service.daemon import queries
from auvspde_service.daemon.handlers import Handlers, is_change
from auvspde_service.daemon.router import Backlog, Envelope, Router
from auvspde_service.daemon.worker import Worker
from auvspde_service.protocol import messages

MAX_OPEN_BATCHES = 16
# A client's changes are taken while earlier ones of this size, at most, await a sync.
HELD_CLIENT_BYTES = 2**18


class _Held(NamedTuple):
    """The reply to a change, until the store has a verdict on `ticket`."""

    envelope: Envelope
    reply: dict[str, Any]
    ticket: int
    observed_at: float | None


class Dispatcher:
    """A client's requests are handled in order, except that some long queries may be overtaken."""

    def __init__(self, router: Router, handlers: Handlers) -> None:
        self._router, self._handlers, self._health = router, handlers, handlers.health
        self._jobs: dict[bytes, Iterator[None]] = {}
        self._waiting, self._long_queries = Backlog(), Backlog()
        self._parked: dict[bytes, Envelope] = {}
        """Clients whose later requests wait for this long query of theirs."""
        self._running: tuple[Envelope, Worker] | None = None
        self._held: dict[bytes, deque[_Held]] = {}
        self._behind_held: set[bytes] = set()
        """Clients whose next request waits until their held replies have gone."""

    @property
    def is_busy(self) -> bool:
        waiting = self._parked.keys() | (self._behind_held & self._held.keys())
        return bool(self._jobs.keys() - waiting)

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
        self.release()
        may_fork = self._running is None and not self._handlers.store.maps_wait
        if may_fork and (envelope := self._long_queries.take()):
            try:
                self._running = envelope, Worker(lambda: finish(self._reply(envelope, forked=True)))
            except Refused as refusal:
                self._refuse(envelope, refusal)

    def release(self) -> None:
        """Send the replies whose sync has succeeded, failed or stalled."""
        store = self._handlers.store
        for client, queue in list(self._held.items()):
            while queue and (durable := store.verdict(queue[0].ticket)) is not None:
                held = queue.popleft()
                self._send(held.envelope, pack(held.reply | {"durable": durable}))
                if held.observed_at is not None:
                    self._handlers.status.latencies.append(time.monotonic() - held.observed_at)
            if not queue:
                del self._held[client]

    def collect(self) -> None:
        assert self._running is not None
        envelope, worker = self._running
        try:
            if (reply := worker.read()) is None:
                return
            self._send(envelope, reply)
        except Refused as refusal:
            if refusal.reason == "internal":
                self._health.note_fault("a long query", refusal)
            self._refuse(envelope, refusal)
        self._running = None

    def close(self) -> None:
        if self._running is not None:
            self._running[1].kill()
        if self._held:
            self._handlers.store.commit()
            self.release()

    def _serve_client(self, first: Envelope) -> Iterator[None]:
        envelope: Envelope | None = first
        while envelope is not None:
            if reply := (yield from self._reply(envelope)):
                self._send(envelope, reply)
            if envelope := self._waiting.take(first.client):
                yield

    def _reply(self, envelope: Envelope, forked: bool = False) -> Work[bytes]:
        """Returns the encoded reply, or nothing if that is held or the request is put off."""
        content: dict[str, Any] = {}
        try:
            content = messages.decode(envelope.payload)
            request = messages.parse(content)
            if not forked and not self._may_share_sync(envelope, request):
                yield from self._after_held(envelope.client)
            if queries.is_long(request) and not forked:
                # Maps that the copy computed would be lost with it.
                yield from self._handlers.groundwork(request)
                self._long_queries.add(envelope)
                if not queries.may_be_overtaken(request):
                    self._parked[envelope.client] = envelope
                while envelope.client in self._parked:
                    yield
                return b""
            began = time.monotonic()
            reply = {"ok": True, **(yield from self._handlers.answer(request))}
            if is_change(request):
                observed_at = began if isinstance(request, messages.Observe) else None
                ticket = self._handlers.store.begin_commit()
                held = _Held(envelope, reply | _echo(content), ticket, observed_at)
                self._held.setdefault(envelope.client, deque()).append(held)
                self.release()
                return b""
        except Refused as refusal:
            reply = messages.failure(refusal)
        except Exception as fault:
            self._health.note_fault("a request", fault)
            reply = messages.failure(
                Refused("internal", "the request failed: see the daemon's log")
            )
        if not forked:
            yield from self._after_held(envelope.client)
        return _encode(reply, content)

    def _may_share_sync(self, envelope: Envelope, request: messages.Message) -> bool:
        """Whether it may be handled before the client's earlier changes are answered."""
        size = sum(held.envelope.size for held in self._held.get(envelope.client, ()))
        has_maps = isinstance(request, messages.Observe) and request.field
        return is_change(request) and not has_maps and size < HELD_CLIENT_BYTES

    def _after_held(self, client: bytes) -> Work[None]:
        self._behind_held.add(client)
        while client in self._held:
            yield
        self._behind_held.remove(client)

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
    return pack(reply | _echo(request))


def _echo(request: dict[str, Any]) -> dict[str, Any]:
    return {"request_id": request["request_id"]} if "request_id" in request else {}
