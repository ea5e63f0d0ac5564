"""A mission kept in a state folder: a journal that is the record, and a checkpoint for speed."""

import errno
import fcntl
import logging
import os
import time
from pathlib import Path
from typing import Any

from auvspde import Emulator, InputError
from auvspde.formats.container import Container
from auvspde.formats.files import sync
from auvspde_service.mission.journal import JournalReader, JournalWriter
from auvspde_service.mission.mission import Entry, Mission
from auvspde_service.mission.records import JOURNAL, read_content
from auvspde_service.settings import MissionSettings

CHECKPOINT = "checkpoint"
CHECKPOINT_FILE = Container("checkpoint", b"AUVSPDEc", version=1)
# A checkpoint is written once a restart would have this much computing to repeat.
REDO_SECONDS = 1.0
CHECKPOINT_EVERY_SECONDS = 600.0
RETRY_SECONDS = 5.0

log = logging.getLogger(__name__)


class Store:
    """Locks `folder` and resumes its `mission`. A folder that is refused is left untouched."""

    def __init__(self, folder: Path, emulator: Emulator, settings: MissionSettings) -> None:
        assert emulator.checksum is not None
        self._folder, self._emulator, self._settings = folder, emulator, settings
        self._checksum = emulator.checksum
        self._redo_seconds = 0.0
        self._checkpoint_seconds = 0.0
        self._checked_at = time.monotonic()
        self._was_durable = True
        self._lock = _lock(folder)
        try:
            self._resume()
        except BaseException:
            os.close(self._lock)
            raise

    @property
    def durable(self) -> bool:
        return self._journal.error is None and not self._journal.overflowed

    def health(self) -> dict[str, Any]:
        error = self._journal.error
        return {
            "durable": self.durable,
            "storage_error": error and error.strerror,
            "journal_damaged_bytes": self._damaged_bytes,
            "journal_missing_records": self._missing_records,
        }

    def record(self, entries: list[Entry], seconds: float) -> None:
        """Queue entries that were just applied, in `seconds`."""
        if entries:
            self._journal.append({"entries": entries, "seconds": seconds})
            self._redo_seconds += seconds

    def commit(self) -> None:
        """Sync what is queued. A disk that fails shows in `durable`; it does not raise."""
        self._journal.commit()
        if self.durable != self._was_durable:
            self._was_durable = self.durable
            log.warning("durable again" if self.durable else f"not durable: {self._journal.error}")

    def maintain(self) -> None:
        """Retry a failed disk, and write a checkpoint when one is due."""
        waited = time.monotonic() - self._checked_at
        if not self.durable:
            due = waited > RETRY_SECONDS
        elif self._redo_seconds > max(REDO_SECONDS, 10 * self._checkpoint_seconds):
            due = True
        else:
            due = self._redo_seconds > 0 and waited > CHECKPOINT_EVERY_SECONDS
        if due:
            self._checkpoint()

    def reload(self) -> None:
        """Go back to what is on disk, after a fault that may have left the mission half changed."""
        self.commit()
        if self.durable:
            self._journal.close()
            self._resume()

    def close(self) -> None:
        if self._redo_seconds > 0 or not self.durable:
            self._checkpoint()
        self._journal.close()
        os.close(self._lock)

    def _resume(self) -> None:
        began = time.monotonic()
        self.mission, covered = self._from_checkpoint()
        reader = JournalReader(self._folder / JOURNAL, self._checksum)
        found = 0
        for record in reader:
            if record.serial <= covered:
                found += 1
            elif content := read_content(record.payload):
                found += 1
                for entry in content.entries:
                    self.mission.apply(entry)
        serial = max(reader.serial, covered)
        self._damaged_bytes, self._missing_records = reader.damaged_bytes, serial - found
        if self._damaged_bytes or self._missing_records:
            log.warning(
                "the journal is damaged: %d bytes unreadable, %d records missing; the rest is kept",
                self._damaged_bytes,
                self._missing_records,
            )
        if self.mission.accepted:
            log.info(
                "resumed at step %d with %d measurements",
                self.mission.posterior.now,
                self.mission.accepted,
            )
        self._redo_seconds = time.monotonic() - began if serial > covered else 0.0
        self._journal = JournalWriter(self._folder / JOURNAL, self._checksum, reader.end, serial)
        self._journal.append({"settings": self._settings.model_dump()})
        self.commit()
        if self._journal.error and self._journal.error.errno == errno.EACCES:
            raise self._journal.error

    def _from_checkpoint(self) -> tuple[Mission, int]:
        """The checkpoint's mission and the last record in it, or a new mission and 0."""
        mission, path = Mission(self._emulator, self._settings), self._folder / CHECKPOINT
        if not path.exists():
            return mission, 0
        try:
            content, _ = CHECKPOINT_FILE.read(path)
            if content["emulator"] == self._checksum:
                if MissionSettings(**content["settings"]) != self._settings:
                    log.info("the settings have changed: rebuilding from the journal")
                    return mission, 0
                mission.restore(content["mission"])
                return mission, int(content["serial"])
        except (OSError, ValueError, LookupError, TypeError) as error:
            log.warning("rebuilding from the journal, as the checkpoint is unusable: %s", error)
            return Mission(self._emulator, self._settings), 0
        if not any(JournalReader(self._folder / JOURNAL, self._checksum)):
            raise InputError(f"{self._folder} belongs to another emulator")
        log.warning("rebuilding from the journal, as the checkpoint is another emulator's")
        return mission, 0

    def _checkpoint(self) -> None:
        self.commit()
        began = time.monotonic()
        self._redo_seconds = 0.0
        # While the journal is stuck, any room that comes free is better spent on it.
        if self._journal.error is None:
            content = {
                "emulator": self._checksum,
                "settings": self._settings.model_dump(),
                "serial": self._journal.serial,
                "mission": self.mission.snapshot(),
            }
            try:
                CHECKPOINT_FILE.write(self._folder / CHECKPOINT, content)
                self._journal.overflowed = False
            except OSError as error:
                log.warning("no checkpoint was written: %s", error)
        self._checked_at = time.monotonic()
        self._checkpoint_seconds = self._checked_at - began


def _lock(folder: Path) -> int:
    """Lock the folder itself: that writes nothing, and ends with the process."""
    created = [path for path in (folder, *folder.absolute().parents) if not path.exists()]
    if not created and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a state folder")
    folder.mkdir(parents=True, exist_ok=True)
    for path in created:
        sync(path.absolute().parent)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(f"{folder} is in use by another daemon") from None
    return descriptor
