"""What tells a measurement that is sent again from a new one, for the last million."""

from collections import deque
from collections.abc import Iterable
from functools import lru_cache
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from auvspde.types import Ints
from auvspde_service.mission.records import MalformedRecord, MeasurementRecord
from auvspde_service.protocol.digest import ID_PREFIX

_BLOCK_IDS = 16_384
_BLOCKS = 64


class KnownIds:
    """A set of hashes, at eight bytes each. Full blocks of them are sorted arrays."""

    def __init__(self, blocks: Iterable[Ints] = (), newest: Iterable[int] = ()) -> None:
        self._blocks = deque((np.array(block) for block in blocks), _BLOCKS)
        self._newest = set(map(int, newest))

    def __contains__(self, key: int) -> bool:
        return key in self._newest or any(
            block[block.searchsorted(key) % len(block)] == key for block in self._blocks
        )

    def add(self, key: int) -> None:
        self._newest.add(key)
        if len(self._newest) >= _BLOCK_IDS:
            self._blocks.append(self._sorted_newest())
            self._newest = set()

    def snapshot(self) -> tuple[list[Ints], Ints]:
        """The constructor's arguments."""
        return list(self._blocks), self._sorted_newest()

    def _sorted_newest(self) -> Ints:
        return np.sort(np.fromiter(self._newest, np.int64))


class Hashes(NamedTuple):
    """Of a measurement's id, and of that id with all its content."""

    id: int
    content: int


class Ledger:
    """The measurements that were accepted or rejected. It knows none that has no id."""

    def __init__(self, snapshot: Iterable[Any] = ((), (), (), ())) -> None:
        # `_bare` has accepted ids whose content is not known.
        self._bare, self._rejected, self._ids, self._accepted = (KnownIds(*ids) for ids in snapshot)

    def is_duplicate(self, record: MeasurementRecord) -> bool:
        if (hashes := _hashes(record)) is None:
            return False
        if hashes.id in self._ids:
            # Digests that overlap may round one sample in two ways.
            return is_from_digest(record) or hashes.content in self._accepted
        return hashes.id in self._bare

    def is_taken(self, record: MeasurementRecord) -> bool:
        """Whether an accepted measurement of known content has this id."""
        return record.id is not None and id_hash(record.id, record.measurement.source) in self._ids

    def has_accepted(self, hashed_id: int) -> bool:
        return hashed_id in self._ids or hashed_id in self._bare

    def count_unknown(self, ids: Iterable[str], source: str | None) -> int:
        return sum(not self.has_accepted(id_hash(name, source)) for name in set(ids))

    def was_rejected(self, record: MeasurementRecord | MalformedRecord) -> bool:
        return any(key in self._rejected for key in _hashes(record) or ())

    def accept(self, record: MeasurementRecord) -> None:
        if hashes := _hashes(record):
            self._ids.add(hashes.id)
            self._accepted.add(hashes.content)

    def reject(self, record: MeasurementRecord | MalformedRecord) -> None:
        if hashes := _hashes(record):
            self._rejected.add(hashes.content)

    def snapshot(self) -> list[Any]:
        """The constructor's argument."""
        return [ids.snapshot() for ids in (self._bare, self._rejected, self._ids, self._accepted)]


def is_from_digest(record: MeasurementRecord) -> bool:
    return record.measurement.source is not None and (record.id or "").startswith(ID_PREFIX)


def id_hash(name: str, source: str | None) -> int:
    """Each source has ids of its own."""
    return _hash(name if source is None else f"{source}\0{name}")


def _hashes(record: MeasurementRecord | MalformedRecord) -> Hashes | None:
    if record.id is None:
        return None
    fields = {} if isinstance(record, MalformedRecord) else vars(record.measurement)
    given = sorted([(name, value) for name, value in fields.items() if value is not None])
    return _hashes_of(record.id, fields.get("source"), str(given))


@lru_cache(maxsize=1)
def _hashes_of(name: str, source: str | None, content: str) -> Hashes:
    """Checkpoints hold these, so the text that is hashed must never change."""
    return Hashes(id_hash(name, source), _hash(f"{name}\0{content}"))


def _hash(text: str) -> int:
    return int.from_bytes(blake2b(text.encode(), digest_size=8).digest(), "little", signed=True)
