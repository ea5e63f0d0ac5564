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

    def read(self, at: int, length: int) -> bytes:
        self._cover(at, length)
        return self._window[at - self._start : at - self._start + length]

    def find(self, pattern: bytes, at: int) -> int:
        while at + len(pattern) <= self.size:
            self._cover(at, len(pattern))
            if (found := self._window.find(pattern, at - self._start)) >= 0:
                return self._start + found
            at = self._start + len(self._window) - len(pattern) + 1
        return -1

    def _cover(self, at: int, length: int) -> None:
        if at < self._start or min(at + length, self.size) > self._start + len(self._window):
            self._start = at - at % BLOCK_BYTES
            end = at + length + WINDOW_BYTES
            end = min(end - end % BLOCK_BYTES, self.size)
            self._window = self._fetch(self._start, end - self._start)

    def _fetch(self, at: int, length: int) -> bytes:
        # A failed read can take seconds, so a block that has failed is not asked for again.
        data = b""
        try:
            if self.unreadable.isdisjoint(range(at, at + length, BLOCK_BYTES)):
                data = os.pread(self._descriptor, length, at)
        except OSError as error:
            if error.errno not in _UNREADABLE:
                raise
            if length <= BLOCK_BYTES:
                self.unreadable.add(at)
        if len(data) == length or length <= BLOCK_BYTES:
            return data.ljust(length, b"\0")
        return b"".join(
            self._fetch(start, min(BLOCK_BYTES, at + length - start))
            for start in range(at, at + length, BLOCK_BYTES)
        )
