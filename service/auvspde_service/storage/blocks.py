"""Reads a file that may have unreadable blocks, a window at a time."""

import errno
import os

BLOCK_BYTES = 4096
WINDOW_BYTES = 64 * BLOCK_BYTES
# Besides EIO, these are how file systems report a failed checksum or a broken extent.
_UNREADABLE = errno.EIO, errno.EBADMSG, errno.EUCLEAN


class Blocks:
    """The file's first `size` bytes. Blocks that cannot be read are zeros, and are listed."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self.size = descriptor, os.fstat(descriptor).st_size
        self.unreadable: set[int] = set()
        """Where each begins."""
        self._start, self._window = 0, b""

    def read(self, offset: int, length: int) -> bytes:
        self._cover(offset, length)
        return self._window[offset - self._start : offset - self._start + length]

    def find(self, pattern: bytes, offset: int) -> int:
        while offset + len(pattern) <= self.size:
            self._cover(offset, len(pattern))
            if (found := self._window.find(pattern, offset - self._start)) >= 0:
                return self._start + found
            offset = self._start + len(self._window) - len(pattern) + 1
        return -1

    def _cover(self, offset: int, length: int) -> None:
        if offset < self._start or min(offset + length, self.size) > self._start + len(
            self._window
        ):
            self._start = offset - offset % BLOCK_BYTES
            end = offset + length + WINDOW_BYTES
            end = min(end - end % BLOCK_BYTES, self.size)
            self._window = self._fetch(self._start, end - self._start)

    def _fetch(self, offset: int, length: int) -> bytes:
        # A failed read can take seconds, so a block that has failed is not asked for again.
        data = b""
        try:
            if self.unreadable.isdisjoint(range(offset, offset + length, BLOCK_BYTES)):
                data = os.pread(self._descriptor, length, offset)
        except OSError as error:
            if error.errno not in _UNREADABLE:
                raise
            if length <= BLOCK_BYTES:
                self.unreadable.add(offset)
        if len(data) == length or length <= BLOCK_BYTES:
            return data.ljust(length, b"\0")
        return b"".join(
            self._fetch(start, min(BLOCK_BYTES, offset + length - start))
            for start in range(offset, offset + length, BLOCK_BYTES)
        )
