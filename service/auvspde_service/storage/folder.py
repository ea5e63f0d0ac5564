"""The state folder itself: its files' names, making it, and locking it."""

import errno
import fcntl
import os
from pathlib import Path

from auvspde import InputError
from auvspde_service.storage.mounts import why_volatile

JOURNAL, CHECKPOINT = "journal", "checkpoint"
# These are the disk's trouble and may pass. Any other error is a mistake for the user to mend.
DISK_ERRORS = errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.EIO


def is_state_folder(path: Path) -> bool:
    return (path / JOURNAL).is_file()


class Folder:
    def __init__(self, path: Path) -> None:
        self.path, self.journal, self.checkpoint = path, path / JOURNAL, path / CHECKPOINT
        self.made: list[Path] = []
        """The folders that had to be made for it, whose names may not be on disk yet."""
        self.volatile: str | None = None
        """Why a power cut would empty it."""
        self._descriptor: int | None = None

    def lock(self) -> None:
        """Lock the folder itself: that writes nothing, and ends with the process."""
        path = self.path.absolute()
        self.made = self.made or [each for each in (path, *path.parents) if not each.exists()]
        if path.exists() and not path.is_dir():
            raise InputError(f"{self.path} is a file, not a state folder")
        self.path.mkdir(parents=True, exist_ok=True)
        self._descriptor = os.open(path, os.O_RDONLY)
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{self.path} is in use by another daemon") from None
        where = why_volatile(path)
        self.volatile = where and f"the state folder is {where}: a power cut would lose it"

    def unlock(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
