"""The journal: an append-only file of checksummed frames. docs/formats.md gives the layout.

Every frame names its own format, emulator and serial number, so any part of the file that
survives can be read without the rest.
"""

import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from auvspde.errors import InputError
from auvspde.formats.files import sync
from auvspde_service.storage.background import Background, DiskCall, Wakeup
from auvspde_service.storage.blocks import BLOCK_BYTES, Blocks

# All versions have one layout. The number keeps an earlier release out of the folder, as that
# would pass over records that it does not know, such as withdrawals.
VERSION = 4
# 0xFF occurs in no UTF-8 text, so no id can pass for the start of a frame.
_MAGIC = b"\xffJR"
# Magic, version, emulator tag, serial, payload length, payload CRC; then the CRC of those.
_FIELDS = struct.Struct("<3sB8sQII")
_CRC = struct.Struct("<I")
_HEADER_BYTES = _FIELDS.size + _CRC.size
MAX_UNWRITTEN_BYTES = 16 * 2**20
# Nobody waits for a sync that has taken this long. It is half of a default client's patience.
STALL_SECONDS = 10.0
# While syncs are this quick, waiting for one on the spot costs less than coming back for it.
QUICK_SECONDS = 0.01


class Frame(NamedTuple):
    serial: int
    payload: bytes


class JournalReader:
    """Iterates over the whole frames of a journal that must belong to `checksum`'s emulator.

    Without a `checksum`, the first frame says which emulator that is.

    Afterwards `end` is where to append: past it are only the `torn_bytes` of an unfinished frame.
    `damaged_bytes` counts what was skipped before that, and `serial` is the last frame's.
    `unreadable_blocks` are those that the disk failed to read. They count as damage.
    """

    def __init__(self, path: Path, checksum: str | None = None) -> None:
        self._path, self._tag = path, None if checksum is None else _tag(checksum)
        self.end = self.torn_bytes = self.damaged_bytes = self.serial = 0
        self.unreadable_blocks = 0

    @property
    def tag(self) -> str | None:
        """The start of the emulator's checksum, once known."""
        return None if self._tag is None else self._tag.hex()

    def __iter__(self) -> Iterator[Frame]:
        self.end = self.torn_bytes = self.damaged_bytes = self.serial = 0
        self.unreadable_blocks = 0
        return self.further()

    def further(self) -> Iterator[Frame]:
        """Those after the last that was read."""
        if not self._path.exists():
            return
        with self._path.open("rb", buffering=0) as file:
            data = Blocks(file.fileno())
            offset = data.find(_MAGIC, self.end)
            while offset >= 0:
                frame, length = self._frame_at(data, offset)
                if frame is not None:
                    self.damaged_bytes += offset - self.end
                    self.end = offset + length
                    # A block that the disk repeated must not count twice.
                    if frame.serial > self.serial:
                        self.serial = frame.serial
                        yield frame
                offset = data.find(_MAGIC, offset + 1 if frame is None else self.end)
            if self._is_torn(data):
                self.torn_bytes = data.size - self.end
            else:
                self.damaged_bytes += data.size - self.end
                self.end = data.size
            self.unreadable_blocks = len(data.unreadable)
            # To add to a block, the kernel must read it.
            if self.end - self.end % BLOCK_BYTES in data.unreadable:
                self.end += -self.end % BLOCK_BYTES

    def _frame_at(self, data: Blocks, offset: int) -> tuple[Frame | None, int]:
        """The frame, if it is whole, and the bytes that its header claims, if that is."""
        header = data.read(offset, _HEADER_BYTES)
        fields = header[: _FIELDS.size]
        if len(header) < _HEADER_BYTES or header[_FIELDS.size :] != _CRC.pack(zlib.crc32(fields)):
            return None, 0
        _, version, tag, serial, length, crc = _FIELDS.unpack(fields)
        if version > VERSION:
            raise InputError(f"{self._path} has journal format {version}: upgrade auvspde")
        self._tag = self._tag or tag
        if tag != self._tag:
            raise InputError(
                f"{self._path.parent} belongs to another emulator (checksum {tag.hex()}…, not "
                f"{self._tag.hex()}…): give that emulator, or another state folder"
            )
        if offset + _HEADER_BYTES + length > data.size:
            return None, _HEADER_BYTES + length
        payload = data.read(offset + _HEADER_BYTES, length)
        is_whole = zlib.crc32(payload) == crc
        return Frame(serial, payload) if is_whole else None, _HEADER_BYTES + length

    def _is_torn(self, data: Blocks) -> bool:
        """Whether the file ends inside the frame at `end`.

        Zeros do not count as an end: they may stand where acknowledged frames were.
        """
        rest = data.size - self.end
        if rest < _HEADER_BYTES:
            return _MAGIC.startswith(data.read(self.end, len(_MAGIC)))
        return self._frame_at(data, self.end)[1] > rest


class _Sync(NamedTuple):
    """The first `size` queued bytes, up to frame `serial`, on their way to the disk."""

    call: DiskCall[None]
    size: int
    serial: int


class JournalWriter:
    """Appends at byte `end`, after frame `serial`. What the disk refuses is kept and retried.

    Another thread writes, and sets `wakeup` after each sync. `new_folders` are those above the
    journal whose own names may not be on disk yet.
    """

    def __init__(
        self,
        path: Path,
        checksum: str,
        end: int,
        serial: int,
        new_folders: Sequence[Path] = (),
        wakeup: Wakeup | None = None,
    ) -> None:
        self._file, self._tag = _File(path, end, new_folders), _tag(checksum)
        self.serial = self.written_serial = self._tried_serial = self._wanted_serial = serial
        self.obstacle: OSError | None = None
        """While there is one, the folder is not ours, and every commit fails with it."""
        self.loss: str | None = None
        """Why frames were lost, until the caller has saved their effect and clears this."""
        self.losses = self.lost_frames = 0
        self._error: OSError | None = None
        self._unwritten = bytearray()
        self._background, self._is_quick = Background(wakeup), True
        self._sync: _Sync | None = None

    @property
    def is_stalled(self) -> bool:
        call = self._sync and self._sync.call
        return bool(call and not call.wait() and call.seconds >= STALL_SECONDS)

    @property
    def error(self) -> OSError | None:
        if self.is_stalled:
            return OSError(f"the disk has not finished a sync in {STALL_SECONDS:g} s")
        return self.obstacle or self._error

    @property
    def trouble(self) -> str | None:
        """Why the file lacks frames, for now."""
        error = self.error
        return (error.strerror or str(error)) if error else self.loss

    def append(self, payload: bytes) -> None:
        """Queue a frame; it is on disk after the next `commit` that leaves `error` None."""
        self.serial += 1
        if self.error and len(self._unwritten) + len(payload) > MAX_UNWRITTEN_BYTES:
            self._lose("records were given up while the disk refused them", self.lost_frames + 1)
            return
        fields = _FIELDS.pack(
            _MAGIC, VERSION, self._tag, self.serial, len(payload), zlib.crc32(payload)
        )
        self._unwritten += fields + _CRC.pack(zlib.crc32(fields)) + payload

    def unwritten(self) -> Iterator[Frame]:
        """The frames after `written_serial`, as they are now."""
        return _frames_in(bytes(self._unwritten))

    def begin_commit(self, is_idle: bool = True) -> None:
        """Have all that is queued synced: now, or together with the rest after the present sync.

        A caller that `is_idle` meanwhile waits for a quick disk.
        """
        self._wanted_serial = self.serial
        self.collect()
        if self._sync is None:
            self._begin_sync()
            if self._sync is not None and self._is_quick and is_idle:
                self.collect(QUICK_SECONDS)

    def is_settled(self, serial: int) -> bool:
        """Whether the commit begun at frame `serial` has succeeded, failed or stalled."""
        return self._tried_serial >= serial or self.is_stalled

    def commit(self) -> None:
        self.begin_commit()
        while self._sync is not None and not self.is_stalled:
            self.collect(STALL_SECONDS - self._sync.call.seconds)

    def collect(self, seconds: float = 0.0) -> None:
        """Take note if the sync has ended, or does in `seconds`, and begin one that waited."""
        if self._sync is None or not self._sync.call.wait(seconds):
            return
        (call, size, self._tried_serial), self._sync = self._sync, None
        self._is_quick = call.seconds < QUICK_SECONDS
        if self._file.was_replaced:
            self._file.was_replaced = False
            why = "the journal was deleted, replaced or cut short while in use"
            self._lose(why, self.written_serial)
        try:
            call.result()
        except OSError as error:
            # After a failed sync the kernel may drop the pages, so all are written again.
            self._error = error.with_traceback(None)
        else:
            del self._unwritten[:size]
            self._error, self.written_serial = None, self._tried_serial
        if self._wanted_serial > self._tried_serial:
            self._begin_sync()

    def close(self) -> bool:
        """False if a sync has stalled, and so the file stays open."""
        if self._sync and not self._sync.call.wait(STALL_SECONDS - self._sync.call.seconds):
            return False
        self._background.close()
        self._file.close()
        return True

    def _begin_sync(self) -> None:
        if self.obstacle:
            self._tried_serial = self.serial
        elif not self._unwritten:
            self._tried_serial = self.written_serial = self.serial
        else:
            data = bytes(self._unwritten)
            call = self._background.start(partial(self._file.append, data))
            self._sync = _Sync(call, len(data), self.serial)

    def _lose(self, why: str, frames: int) -> None:
        self.loss, self.lost_frames = why, frames
        self.losses += 1


class _File:
    """The writing thread's side. The other touches it only between syncs."""

    def __init__(self, path: Path, end: int, new_folders: Sequence[Path]) -> None:
        self._path, self._end, self._new_folders = path, end, new_folders
        self._descriptor: int | None = None
        self.was_replaced = False

    def append(self, data: bytes) -> None:
        descriptor, written = self._open(), 0
        while written < len(data):
            written += os.pwrite(descriptor, data[written : written + 2**20], self._end + written)
        os.fdatasync(descriptor)
        self._end += written

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _open(self) -> int:
        if self._descriptor is not None:
            # Writes to a deleted file succeed, and are gone at the next start.
            held = os.fstat(self._descriptor)
            if held.st_nlink == 0 or held.st_size < self._end:
                self._end = self._path.stat().st_size if self._path.exists() else 0
                self.close()
                self.was_replaced = True
        if self._descriptor is None:
            descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o644)
            try:
                os.ftruncate(descriptor, self._end)
                for path in (self._path, *self._new_folders):
                    sync(path.parent)
            except OSError:
                os.close(descriptor)
                raise
            self._descriptor = descriptor
        return self._descriptor


def _frames_in(data: bytes) -> Iterator[Frame]:
    offset = 0
    while offset < len(data):
        *_, serial, length, _ = _FIELDS.unpack_from(data, offset)
        offset += _HEADER_BYTES + length
        yield Frame(serial, data[offset - length : offset])


def _tag(checksum: str) -> bytes:
    return bytes.fromhex(checksum)[:8]
