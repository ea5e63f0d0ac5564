"""The state folder itself: making it, and locking it."""

import errno
import fcntl
import os
from pathlib import Path

from auvspde import InputError

# These are the disk's trouble and may pass. Any other error is a mistake for the user to mend.
DISK_ERRORS = errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.EIO


def yet_to_make(folder: Path) -> list[Path]:
    return [path for path in (folder.absolute(), *folder.absolute().parents) if not path.exists()]


def lock(folder: Path) -> int:
    """Lock the folder itself: that writes nothing, and ends with the process."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a state folder")
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        if isinstance(error, BlockingIOError):
            raise InputError(f"{folder} is in use by another daemon") from None
        raise
    return descriptor
