"""The ids of the last million measurements, at eight bytes each."""

from collections import deque
from collections.abc import Iterable
from hashlib import blake2b

import numpy as np

from auvspde.types import Ints

_BLOCK_IDS = 16_384
_BLOCKS = 64


class KnownIds:
    """The newest hashes are in a set; full blocks of them are sorted arrays."""

    def __init__(self, blocks: Iterable[Ints] = (), newest: Iterable[int] = ()) -> None:
        self._blocks = deque((np.array(block) for block in blocks), _BLOCKS)
        self._newest = set(map(int, newest))

    def __contains__(self, name: str | None) -> bool:
        if name is None:
            return False
        key = _hash(name)
        return key in self._newest or any(
            block[block.searchsorted(key) % len(block)] == key for block in self._blocks
        )

    def add(self, name: str | None) -> None:
        if name is None:
            return
        self._newest.add(_hash(name))
        if len(self._newest) >= _BLOCK_IDS:
            self._blocks.append(self._sorted_newest())
            self._newest = set()

    def snapshot(self) -> tuple[list[Ints], Ints]:
        """The constructor's arguments."""
        return list(self._blocks), self._sorted_newest()

    def _sorted_newest(self) -> Ints:
        return np.sort(np.fromiter(self._newest, np.int64))


def _hash(name: str) -> int:
    return int.from_bytes(blake2b(name.encode(), digest_size=8).digest(), "little", signed=True)
