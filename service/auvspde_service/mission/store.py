"""A mission kept in a state folder: a journal that is the record, and a checkpoint for speed."""

import errno
import itertools
import logging
import math
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from auvspde import Emulator, InputError, Refused
from auvspde.formats.container import Container, NewerFormat
from auvspde.posterior import ahead
from auvspde.work import Work
from auvspde_service.mission.background import Background, Bell, Errand
from auvspde_service.mission.folder import DISK_ERRORS, lock, yet_to_make
from auvspde_service.mission.joint import JointMission
from auvspde_service.mission.journal import JournalReader, JournalWriter, Record
from auvspde_service.mission.merge import judged_anew
from auvspde_service.mission.mounts import why_volatile
from auvspde_service.mission.records import JOURNAL, Entry, joint_checksum, read_content, rebuilding
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.mission.upgrade import upgraded

CHECKPOINT = "checkpoint"
CHECKPOINT_FILE = Container("checkpoint", b"AUVSPDEc", version=3)
# A checkpoint is written once a restart would have this much computing to repeat, and so many
# times what writing the last one took.
REDO_SECONDS, REDO_WRITINGS = 1.0, 25
CHECKPOINT_EVERY_SECONDS = 600.0
RETRY_SECONDS = 5.0
# A checkpoint that takes longer is a warning, and a stop does not wait for it.
CHECKPOINT_STALL_SECONDS = 20.0

log = logging.getLogger(__name__)


class _Foreign(InputError):
    """The folder is another emulator's."""


class _Start(NamedTuple):
    """A mission that stands after record `serial`, and never saw `unseen` of those up to it."""

    mission: JointMission
    serial: int = 0
    unseen: int = 0


class _Draft(NamedTuple):
    """A checkpoint's content, and how many losses the journal had when it was taken."""

    content: dict[str, Any]
    losses: int


class Store:
    """Locks `folder` and resumes its `mission`. A folder that is refused is left untouched.

    If the disk will not have the folder, the mission begins in memory, and moves in when it can.
    Only `commit` and `close` wait for a slow disk once `descriptor` is polled, and not for ever.
    """

    mission: JointMission
    _journal: JournalWriter

    def __init__(
        self,
        folder: Path,
        emulator: Emulator,
        settings: MissionSettings,
        memory_bytes: float = math.inf,
        on_progress: Callable[[], None] = lambda: None,
        others: Sequence[Emulator] = (),
    ) -> None:
        assert emulator.checksum is not None
        self._folder, self._emulators, self._settings = folder, [emulator, *others], settings
        self._checksum, self._memory_bytes = joint_checksum(self._emulators), memory_bytes
        self._on_progress, self._is_rebuilding = on_progress, False
        self._redo_seconds = 0.0
        self._checkpoint_seconds = 0.0
        self._checked_at = time.monotonic()
        self._was_durable = True
        self._checkpoint_error: str | None = None
        # A checkpoint's arrays never change, so it is written while the mission goes on.
        self._bell, self._is_polled = Bell(), False
        self._writer = Background(self._bell)
        self._draft: _Draft | None = None
        self._writing: tuple[Errand[None], int] | None = None
        self._volatile: str | None = None
        self._lock = -1
        self._new_folders: list[Path] = []
        self._damaged_bytes = self._unreadable_blocks = self._missing_at_start = self._unseen = 0
        self._kept: list[str] = []
        self._is_checkpoint_unusable = False
        try:
            self._take_folder()
            self._resume()
        except BaseException as error:
            self._release_folder()
            if not (isinstance(error, OSError) and error.errno in DISK_ERRORS):
                raise
            self.mission = JointMission(self._emulators, settings, memory_bytes)
            self._journal = self._journal_from(0, 0)
            self._journal.append({"settings": settings.model_dump()})
            self._stay_in_memory(error)

    @property
    def durable(self) -> bool:
        return self._storage_error is None

    def descriptor(self) -> int:
        """For a loop to poll. It must call `collect` when this is readable."""
        self._is_polled = True
        return self._bell.descriptor

    def collect(self) -> None:
        self._bell.clear()
        self._journal.collect()

    def health(self) -> dict[str, Any]:
        return {
            "durable": self.durable,
            "storage_error": self._storage_error,
            "checkpoint_error": self._checkpoint_error,
            "journal_damaged_bytes": self._damaged_bytes,
            "journal_missing_records": self._missing_records,
        }

    def warnings(self) -> list[str]:
        """What is wrong with the folder, in sentences. Each has been logged."""
        warnings = self._found_at_start()
        if not self.durable:
            warnings.append(f"not durable: {self._storage_error}")
        if self._checkpoint_error:
            warnings.append(f"no checkpoint was written: {self._checkpoint_error}")
        return warnings

    def record(self, entries: list[Entry], seconds: float) -> None:
        """Queue entries that were just applied, in `seconds`."""
        if entries:
            self._journal.append({"entries": entries, "seconds": seconds})
            self._redo_seconds += seconds

    def counted(self, work: Work[None]) -> Work[None]:
        """`work` that entries put off, counted as what a restart would have to repeat."""
        began = time.monotonic()
        for _ in work:
            if self._redo_seconds:
                self._redo_seconds += time.monotonic() - began
            yield
            began = time.monotonic()

    def commit(self) -> None:
        """Sync what is queued. A disk that fails or stalls shows in `durable`, and never raises."""
        self._journal.commit()
        self._log_durability()

    def begin_commit(self) -> int:
        """Begin to sync what is queued, and return a ticket for `verdict`."""
        if self._is_polled:
            self._journal.begin_commit()
            self._log_durability()
        else:
            self.commit()
        return self._journal.serial

    def verdict(self, ticket: int) -> bool | None:
        """Whether all that came before `ticket` is durable. None while that is open."""
        if not self._journal.is_settled(ticket):
            return None
        return self.durable and self._journal.written_serial >= ticket

    def maintain(self) -> None:
        """Retry a failed disk, and write a checkpoint when one is due."""
        self._journal.collect()
        self._follow_checkpoint()
        self._log_durability()
        if self._draft or self._writing:
            return
        waited = time.monotonic() - self._checked_at
        if self._journal.obstacle and waited > RETRY_SECONDS:
            self._move_in()
        if self._journal_trouble:
            due = waited > RETRY_SECONDS
        elif self._redo_seconds > max(REDO_SECONDS, REDO_WRITINGS * self._checkpoint_seconds):
            # An anchor that is about to be compressed would only make it larger.
            due = not any(ahead.is_compression_due(at.posterior) for at in self.mission.variables)
        else:
            due = self._redo_seconds > 0 and waited > CHECKPOINT_EVERY_SECONDS
        if due:
            self._checkpoint()

    def reload(self) -> None:
        """Go back to the records, after a fault that may have left the mission half changed."""
        self.begin_commit()
        if self._journal_trouble:
            return
        began = time.monotonic()
        mission, serial, _ = self._starting_point(self._journal.unwritten())
        missing = self._journal.serial - serial
        for record in self._records_after(serial):
            self._on_progress()
            if content := read_content(record.payload):
                missing -= 1
                for entry in content.entries:
                    mission.apply(entry)
        if missing <= self._missing_records:
            _defer_compression(mission)
            self.mission = mission
            self._redo_seconds += time.monotonic() - began
            self._finish_rebuild()

    def check_can_rebuild(self) -> None:
        self.begin_commit()
        if self._journal_trouble or self._missing_records:
            raise _not_whole()

    def rebuild(self) -> Work[None]:
        """While a withdrawal needs it, apply the journal anew. The old mission serves meanwhile."""
        while any(at.needs_rebuild for at in self.mission.variables) and not self._is_rebuilding:
            self.check_can_rebuild()
            self._is_rebuilding = True
            try:
                fresh = self._blank_mission(self.mission.settings, self._journal.unwritten())
                done = 0
                while done < self._journal.serial:
                    last = self._journal.serial
                    for record in self._records_after(done):
                        if record.serial > done + 1:
                            break
                        content, done = read_content(record.payload), record.serial
                        for entry in content.entries if content else ():
                            fresh.apply(entry)
                            yield
                    # The disk may have lost some since the start.
                    if done < last:
                        raise _not_whole()
            finally:
                self._is_rebuilding = False
            _defer_compression(fresh)
            self.mission, self._redo_seconds = fresh, math.inf

    def close(self) -> None:
        self._is_polled = False
        if self._journal.obstacle:
            self._move_in()
        self.commit()
        self._await_checkpoint()
        if not self._writing and (self._redo_seconds > 0 or self._journal_trouble):
            self._checkpoint()
            self._await_checkpoint()
        self._writer.close()
        # A stalled write may still land, so the folder stays ours until the process ends.
        if self._journal.close() and not self._writing:
            self._release_folder()

    def _log_durability(self) -> None:
        if self.durable != self._was_durable:
            self._was_durable = self.durable
            log.warning("durable again" if self.durable else f"not durable: {self._storage_error}")

    def _take_folder(self) -> None:
        self._new_folders = self._new_folders or yet_to_make(self._folder)
        self._lock = lock(self._folder)
        where = why_volatile(self._folder)
        self._volatile = where and f"the state folder is {where}: a power cut would lose it"

    def _release_folder(self) -> None:
        if self._lock >= 0:
            os.close(self._lock)
            self._lock = -1

    def _journal_from(self, end: int, serial: int) -> JournalWriter:
        path = self._folder / JOURNAL
        return JournalWriter(path, self._checksum, end, serial, self._new_folders, self._bell)

    def _stay_in_memory(self, error: OSError | InputError) -> None:
        why = getattr(error, "strerror", None) or error
        self._journal.obstacle = OSError(f"the state folder {self._folder} cannot be used: {why}")
        self._log_durability()

    def _move_in(self) -> None:
        """Try the folder again. It may have come with a mission in it, as a late mount does."""
        mission, journal = self.mission, self._journal
        try:
            self._take_folder()
            if not any((self._folder / name).exists() for name in (JOURNAL, CHECKPOINT)):
                journal.obstacle = None
                self.begin_commit()
                return
            if journal.loss:
                raise InputError("it holds a mission, and too much has come since to add to that")
            self._resume()
        except (OSError, InputError) as error:
            if self._journal is not journal:
                self._journal.close()
            self._release_folder()
            self.mission, self._journal = mission, journal
            self._stay_in_memory(error)
            return
        log.warning("the state folder holds a mission: adding what has come since the start")
        for content in filter(None, (read_content(at.payload) for at in journal.unwritten())):
            for sent in content.entries:
                self._on_progress()
                if entry := judged_anew(sent, self.mission):
                    self.mission.apply(entry)
                    self.record([entry], content.seconds / len(content.entries))
        journal.close()
        self.begin_commit()
        self._finish_rebuild()

    @property
    def _storage_error(self) -> str | None:
        return self._journal_trouble or self._volatile

    @property
    def _journal_trouble(self) -> str | None:
        """Unlike a volatile folder, this may pass, and leaves the journal short meanwhile."""
        error = self._journal.error
        return (error.strerror or str(error)) if error else self._journal.loss

    @property
    def _missing_records(self) -> int:
        return min(self._missing_at_start + self._journal.lost_records, self._journal.serial)

    def _found_at_start(self) -> list[str]:
        found = []
        if self._damaged_bytes or self._missing_records:
            found.append(
                f"the journal is damaged: {self._damaged_bytes} bytes are unreadable and at least "
                f"{self._missing_records} records are missing, so acknowledged measurements may "
                "be lost; the rest is kept"
            )
        if self._unreadable_blocks:
            found.append(
                f"the disk could not read {self._unreadable_blocks} blocks of the journal "
                "(input/output error): it may be failing"
            )
        if held := [
            f"{name} stays {value}"
            for name, value in self.mission.settings
            if value != getattr(self._settings, name)
        ]:
            found.append(
                f"the new settings are not in force ({', '.join(held)}), as only the checkpoint "
                "has all the measurements: move it out of the folder to rebuild from what is left"
            )
        if self._kept:
            found.append(f"an unusable checkpoint is kept as {', '.join(self._kept)}")
        return found

    def _resume(self) -> None:
        began = time.monotonic()
        self._is_checkpoint_unusable = False
        self.mission, covered, unseen = self._starting_point()
        reader = self._reader()
        found = applied = 0
        for record in reader:
            self._on_progress()
            if record.serial <= covered:
                found += 1
            elif content := read_content(record.payload):
                applied += 1
                for entry in content.entries:
                    self.mission.apply(entry)
        _defer_compression(self.mission)
        serial = max(reader.serial, covered)
        self._damaged_bytes, self._missing_at_start = reader.damaged_bytes, serial - found - applied
        self._unreadable_blocks = reader.unreadable_blocks
        self._unseen = unseen + serial - covered - applied
        self._journal = self._journal_from(reader.end, serial)

        # Nothing above has changed the folder, and nothing below refuses it.
        self._kept = sorted(path.name for path in self._folder.glob(f"{CHECKPOINT}.kept-*"))
        with suppress(OSError):
            self._set_aside()
        if reader.torn_bytes:
            log.warning("the journal ends inside a record: %d bytes dropped", reader.torn_bytes)
        for warning in self._found_at_start():
            log.warning(warning)
        if self.mission.seq:
            log.info(
                "resumed at step %d with %d measurements",
                self.mission.first.posterior.now,
                self.mission.seq,
            )
        self._redo_seconds = time.monotonic() - began if serial > covered else 0.0
        self._journal.append({"settings": self.mission.settings.model_dump()})
        self.begin_commit()
        if self._journal.error and self._journal.error.errno == errno.EACCES:
            raise self._journal.error
        self._finish_rebuild()

    def _finish_rebuild(self) -> None:
        with suppress(Refused):
            for _ in self.rebuild():
                self._on_progress()

    def _starting_point(self, unwritten: Iterable[Record] = ()) -> _Start:
        """The checkpoint's mission, or a new one if the journal must be applied from its start."""
        try:
            if start := self._from_checkpoint():
                return start
        except (NewerFormat, _Foreign):
            raise
        except (OSError, ValueError, LookupError, TypeError) as error:
            # A journal that is refused must be the only thing said.
            deque(self._reader(), 0)
            log.warning("rebuilding from the journal, as the checkpoint is unusable: %s", error)
            self._is_checkpoint_unusable = True
        return _Start(self._blank_mission(self._settings, unwritten))

    def _blank_mission(
        self, settings: MissionSettings, unwritten: Iterable[Record]
    ) -> JointMission:
        """One to apply the whole journal to."""
        # Few records have the word, so few are decoded.
        records = itertools.chain(self._reader(), unwritten)
        marked = (at.payload for at in records if b"rebuild_until" in at.payload)
        entries = (entry for at in filter(None, map(read_content, marked)) for entry in at.entries)
        return JointMission(self._emulators, settings, self._memory_bytes, rebuilding(entries))

    def _from_checkpoint(self) -> _Start | None:
        path = self._folder / CHECKPOINT
        if not path.exists():
            return None
        content, _ = CHECKPOINT_FILE.read(path)
        if content["emulator"] != self._checksum:
            if not any(self._reader()):
                raise _Foreign(f"{self._folder} belongs to another emulator")
            raise ValueError("it is another emulator's")
        serial = int(content["serial"])
        content = upgraded(content, lambda: self._entries_until(serial))
        unseen = int(content["unseen"])
        settings = MissionSettings(**content["settings"])
        if settings != self._settings:
            if serial - sum(record.serial <= serial for record in self._reader()) <= unseen:
                log.info("the settings have changed: rebuilding from the journal")
                return None
            # A rebuild would lose measurements. The depth band only judges those still to come.
            settings = settings.changed({"depth_band": self._settings.depth_band})
        mission = JointMission(self._emulators, settings, self._memory_bytes)
        mission.restore(content["mission"])
        return _Start(mission, serial, unseen)

    def _reader(self) -> JournalReader:
        return JournalReader(self._folder / JOURNAL, self._checksum)

    def _records_after(self, serial: int) -> Iterator[Record]:
        """Up to the present one, whether the disk has them yet or not."""
        written, unwritten = self._journal.written_serial, self._journal.unwritten()
        if serial < written:
            yield from (at for at in self._reader() if serial < at.serial <= written)
        yield from (at for at in unwritten if serial < at.serial)

    def _entries_until(self, serial: int) -> Iterator[Entry]:
        for record in self._reader():
            if record.serial <= serial and (content := read_content(record.payload)):
                yield from content.entries

    def _set_aside(self) -> None:
        """A checkpoint that could not be used may still be the last copy of something."""
        if self._is_checkpoint_unusable:
            names = (f"{CHECKPOINT}.kept-{number}" for number in itertools.count(1))
            name = next(name for name in names if not (self._folder / name).exists())
            with suppress(FileNotFoundError):
                (self._folder / CHECKPOINT).rename(self._folder / name)
                self._kept.append(name)
            self._is_checkpoint_unusable = False

    def _checkpoint(self) -> None:
        ticket = self.begin_commit()
        self._checked_at = time.monotonic()
        # While the journal is stuck, any room that comes free is better spent on it.
        if self._journal.error is not None:
            return
        content = {
            "emulator": self._checksum,
            "settings": self.mission.settings.model_dump(),
            "serial": ticket,
            "unseen": self._unseen,
            "mission": self.mission.snapshot(),
        }
        self._redo_seconds, self._draft = 0.0, _Draft(content, self._journal.losses)
        self._follow_checkpoint()
        if self._journal.loss and not self._is_polled:
            self._await_checkpoint()

    def _follow_checkpoint(self) -> None:
        # One that ran ahead of the journal would, after a power cut, leave a gap in it.
        if self._draft and self._journal.is_settled(self._draft.content["serial"]):
            (content, losses), self._draft = self._draft, None
            if self._journal.error is None:
                self._writing = self._writer.start(partial(self._write_checkpoint, content)), losses
            else:
                self._redo_seconds = math.inf
        if self._writing is None:
            return
        errand, losses = self._writing
        if errand.wait():
            self._writing = None
            try:
                errand.result()
            except OSError as error:
                self._note_no_checkpoint(error.strerror or str(error))
                return
            self._checkpoint_seconds, self._checkpoint_error = errand.seconds, None
            # What the journal gave up is safe again, unless it has given up more since.
            if losses == self._journal.losses:
                self._journal.loss = None
                self._log_durability()
        elif errand.seconds >= CHECKPOINT_STALL_SECONDS:
            why = f"the disk has not finished it in {CHECKPOINT_STALL_SECONDS:g} s"
            if why != self._checkpoint_error:
                self._note_no_checkpoint(why)

    def _note_no_checkpoint(self, why: str) -> None:
        self._checkpoint_error = why
        log.warning("no checkpoint was written: %s", why)

    def _write_checkpoint(self, content: dict[str, Any]) -> None:
        self._set_aside()
        CHECKPOINT_FILE.write(self._folder / CHECKPOINT, content)

    def _await_checkpoint(self) -> None:
        self._follow_checkpoint()
        if self._writing:
            errand, _ = self._writing
            errand.wait(CHECKPOINT_STALL_SECONDS - errand.seconds)
            self._follow_checkpoint()


def _defer_compression(mission: JointMission) -> None:
    for each in mission.variables:
        ahead.defer_compression(each.posterior)


def _not_whole() -> Refused:
    return Refused("cannot_rebuild", "the journal is not whole, so a rebuild would lose data")
