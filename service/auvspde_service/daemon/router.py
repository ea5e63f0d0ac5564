"""The request socket. What it holds for any one client, either way, is bounded."""

from collections import deque
from typing import NamedTuple

import zmq

from auvspde import Refused
from auvspde_service.protocol.messages import MAX_MESSAGE_BYTES

# ZeroMQ hangs up on a frame past this. Between the two limits a client is told why it failed.
MAX_FRAME_BYTES = 4 * MAX_MESSAGE_BYTES
UNREAD_REPLIES = 256
# Large replies are also counted in bytes, until their client has taken them.
LARGE_REPLY_BYTES = 2**16
UNREAD_CLIENT_BYTES = 16 * 2**20
UNREAD_TOTAL_BYTES = 96 * 2**20
_MAX_ROUTE_FRAMES, _MAX_ROUTE_BYTES = 8, 255
WAITING_CLIENT_BYTES = 8 * 2**20
WAITING_TOTAL_BYTES = 32 * 2**20
# What holding any request costs, however small it is.
_OVERHEAD_BYTES = 2048


class Envelope(NamedTuple):
    """`route` is the frames that lead back to the client; the first one identifies it."""

    route: list[bytes]
    payload: bytes

    @property
    def client(self) -> bytes:
        return self.route[0]

    @property
    def size(self) -> int:
        return len(self.payload) + _OVERHEAD_BYTES


class Router:
    def __init__(self, context: zmq.Context) -> None:
        self.socket = context.socket(zmq.ROUTER)
        self.socket.maxmsgsize = MAX_FRAME_BYTES
        self.socket.rcvhwm, self.socket.sndhwm = 8, UNREAD_REPLIES
        self.socket.router_handover = 1
        self.socket.tcp_keepalive, self.socket.tcp_keepalive_idle = 1, 60
        self._unread: deque[tuple[bytes, int, zmq.MessageTracker]] = deque()

    def receive(self) -> Envelope:
        """The next request. One that is not framed as REQ or DEALER would gets no payload."""
        frames = self.socket.recv_multipart()
        end = frames.index(b"") + 1 if b"" in frames[:-1][:_MAX_ROUTE_FRAMES] else 1
        if any(len(frame) > _MAX_ROUTE_BYTES for frame in frames[:end]):
            end = 1
        return Envelope(frames[:end], frames[end] if len(frames) == end + 1 else b"")

    def has_room(self, client: bytes, size: int) -> bool:
        """Whether a reply of `size` bytes may join those that `client` has not taken yet."""
        if size < LARGE_REPLY_BYTES:
            return True
        self._unread = deque(item for item in self._unread if not item[2].done)
        own = sum(held for owner, held, _ in self._unread if owner == client)
        total = sum(held for _, held, _ in self._unread)
        return own < UNREAD_CLIENT_BYTES and total < UNREAD_TOTAL_BYTES

    def send(self, envelope: Envelope, reply: bytes | bytearray) -> None:
        if len(reply) < LARGE_REPLY_BYTES:
            self.socket.send_multipart([*envelope.route, reply])
            return
        frame = zmq.Frame(reply, track=True, copy=False)
        assert frame.tracker is not None
        self._unread.append((envelope.client, len(reply), frame.tracker))
        self.socket.send_multipart([*envelope.route, frame], copy=False)


class Backlog:
    """Requests that wait their turn, bounded, and fair between clients."""

    def __init__(self) -> None:
        self._queues: dict[bytes, deque[Envelope]] = {}
        self._bytes: dict[bytes, int] = {}

    def __bool__(self) -> bool:
        return bool(self._queues)

    def add(self, envelope: Envelope) -> None:
        held = self._bytes.get(envelope.client, 0) + envelope.size
        if (
            held > WAITING_CLIENT_BYTES
            or sum(self._bytes.values()) + envelope.size > WAITING_TOTAL_BYTES
        ):
            raise Refused("busy", "too many requests are waiting: send this one again later")
        self._queues.setdefault(envelope.client, deque()).append(envelope)
        self._bytes[envelope.client] = held

    def take(self, client: bytes | None = None) -> Envelope | None:
        """The oldest request of `client`, or of whichever client's turn it is."""
        client = next(iter(self._queues), None) if client is None else client
        if client is None or client not in self._queues:
            return None
        queue, held = self._queues.pop(client), self._bytes.pop(client)
        envelope = queue.popleft()
        if queue:
            self._queues[client], self._bytes[client] = queue, held - envelope.size
        return envelope
