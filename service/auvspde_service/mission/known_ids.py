"""What tells a measurement that is sent again from a new one, for the last million."""

from collections import deque
from collections.abc import Iterable
from hashlib import blake2b
from typing import Any

import numpy as np

from auvspde.types import Ints
from auvspde_service.mission.records import Entry, is_from_digest

_BLOCK_IDS = 16_384
_BLOCKS = 64


class KnownIds:
    """Eight bytes a name. The newest hashes are in a set; full blocks of them are sorted arrays."""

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


class Ledger:
    """The measurements that were accepted or rejected, by id and by content."""

    def __init__(self, snapshot: Iterable[Any] = ((), (), (), ())) -> None:
        # `_bare` has accepted ids whose content is not known.
        self._bare, self._rejected, self._ids, self._accepted = (KnownIds(*ids) for ids in snapshot)

    def is_duplicate(self, entry: Entry) -> bool:
        if _key(entry) in self._ids:
            # Digests that overlap may round one sample in two ways.
            return is_from_digest(entry) or _fingerprint(entry) in self._accepted
        return _key(entry) in self._bare

    def is_taken(self, entry: Entry) -> bool:
        """Whether an accepted measurement of known content has this id."""
        return _key(entry) in self._ids

    def has_accepted(self, name: str) -> bool:
        return name in self._ids or name in self._bare

    def was_rejected(self, entry: Entry) -> bool:
        return _fingerprint(entry) in self._rejected or _key(entry) in self._rejected

    def accept(self, entry: Entry) -> None:
        self._ids.add(_key(entry))
        self._accepted.add(_fingerprint(entry))

    def reject(self, entry: Entry) -> None:
        self._rejected.add(_fingerprint(entry))

    def snapshot(self) -> list[Any]:
        """The constructor's argument."""
        return [ids.snapshot() for ids in (self._bare, self._rejected, self._ids, self._accepted)]


def qualified(name: str, source: str | None) -> str:
    """Each source has ids of its own."""
    return name if source is None else f"{source}\0{name}"


def _key(entry: Entry) -> str | None:
    source = entry.get("measurement", {}).get("source")
    return qualified(entry["id"], source) if "id" in entry else None


def _fingerprint(entry: Entry) -> str | None:
    """Checkpoints hold hashes of this text, so it must never change."""
    if "id" not in entry:
        return None
    return f"{entry['id']}\0{sorted(entry.get('measurement', {}).items())}"


def _hash(name: str) -> int:
    return int.from_bytes(blake2b(name.encode(), digest_size=8).digest(), "little", signed=True)
