"""Damage to a NetCDF file that must be found before the library opens it.

The library reads the missing end of a classic file as zeros. On some damaged NetCDF-4 files HDF5
loops for ever, or crashes, in C code that Ctrl-C cannot stop.
"""

import math
import os
import signal
import warnings
from pathlib import Path
from typing import BinaryIO

from auvspde.errors import InputError

CPU_SECONDS = 5
_ITEM_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def refuse_damaged(path: Path, *, whole: bool = True) -> None:
    """Unless `whole`, the file may be cut short."""
    try:
        size, promised = path.stat().st_size, promised_bytes(path)
    except ValueError as error:
        raise InputError(f"{path} is damaged or cut short: {error}") from None
    if whole and size < promised:
        raise InputError(
            f"{path} is cut short: it has {size:,} of its {promised:,} bytes; copy it again"
        )
    if not promised and not _opens_safely(path):
        raise InputError(f"{path} is damaged: the NetCDF library hangs or crashes on it")


def _opens_safely(path: Path) -> bool:
    """Whether a child process survives opening it. An ordinary error is left for the caller."""
    import netCDF4

    if not hasattr(os, "fork"):
        return True
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if not child:
        try:
            signal.signal(signal.SIGPROF, signal.SIG_DFL)
            signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
            dataset = netCDF4.Dataset(path.absolute())
            dataset.ncattrs()
            for variable in dataset.variables.values():
                variable.ncattrs()
        finally:
            os._exit(0)
    return os.waitpid(child, 0)[1] == 0


def promised_bytes(path: Path) -> int:
    """What the header calls for; 0 for other formats. Raises ValueError if the header is broken."""
    with path.open("rb") as file:
        magic = file.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return 0
        try:
            return _Header(file, magic[3]).end_of_data()
        except LookupError:
            raise ValueError("the header names a type or dimension that does not exist") from None


class _Header:
    def __init__(self, file: BinaryIO, version: int) -> None:
        self._file, self._size = file, os.fstat(file.fileno()).st_size
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records, lengths = self._number(), []
        for _ in self._list():
            self._skip(self._number())
            lengths.append(self._number())
        self._skip_attributes()
        ends, in_records = [0], []
        for _ in self._list():
            self._skip(self._number())
            shape = [lengths[self._number()] for _ in range(self._count())]
            self._skip_attributes()
            size = _ITEM_BYTES[self._number(4)] * math.prod(filter(None, shape))
            self._number()
            begin = self._number(self._offset_bytes)
            if 0 in shape:
                in_records.append((begin, size))
            else:
                ends.append(begin + size)
        # Only a record of several variables is padded.
        stride = sum(size + -size % 4 * (len(in_records) > 1) for _, size in in_records)
        if records:
            ends += [begin + (records - 1) * stride + size for begin, size in in_records]
        return max(ends)

    def _number(self, width: int | None = None) -> int:
        width = width or self._count_bytes
        if len(data := self._file.read(width)) < width:
            raise ValueError("the header ends early")
        return int.from_bytes(data, "big")

    def _count(self) -> int:
        if (count := self._number()) > self._size:
            raise ValueError("the header lists more than the file can hold")
        return count

    def _list(self) -> range:
        self._number(4)
        return range(self._count())

    def _skip(self, size: int) -> None:
        self._file.seek(min(size + -size % 4, self._size), os.SEEK_CUR)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._number())
            self._skip(_ITEM_BYTES[self._number(4)] * self._number())
