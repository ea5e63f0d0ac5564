"""Requests that wait their turn, bounded, and fair between clients."""

from collections import deque
from typing import NamedTuple

from auvspde import Refused

CLIENT_BYTES = 8 * 2**20
TOTAL_BYTES = 32 * 2**20
# What holding any request costs, however small it is.
_OVERHEAD_BYTES = 2048


class Letter(NamedTuple):
    """`route` is the frames that lead back to the client; the first one identifies it."""

    route: list[bytes]
    payload: bytes

    @property
    def client(self) -> bytes:
        return self.route[0]

    @property
    def size(self) -> int:
        return len(self.payload) + _OVERHEAD_BYTES


class Backlog:
    def __init__(self) -> None:
        self._queues: dict[bytes, deque[Letter]] = {}
        self._bytes: dict[bytes, int] = {}

    def __bool__(self) -> bool:
        return bool(self._queues)

    def add(self, letter: Letter) -> None:
        held = self._bytes.get(letter.client, 0) + letter.size
        if held > CLIENT_BYTES or sum(self._bytes.values()) + letter.size > TOTAL_BYTES:
            raise Refused("busy", "too many requests are waiting: send this one again later")
        self._queues.setdefault(letter.client, deque()).append(letter)
        self._bytes[letter.client] = held

    def take(self, client: bytes | None = None) -> Letter | None:
        """The oldest request of `client`, or of whichever client's turn it is."""
        client = next(iter(self._queues), None) if client is None else client
        if client is None or client not in self._queues:
            return None
        queue, held = self._queues.pop(client), self._bytes.pop(client)
        letter = queue.popleft()
        if queue:
            self._queues[client], self._bytes[client] = queue, held - letter.size
        return letter
