"""A mission kept in a state folder: every record is journalled, and then applied.

So the journal has all that a mission ever did, and whatever goes wrong in memory is mended in one
way: by a rebuild.
"""

import errno
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from auvspde import InputError, Refused
from auvspde.work import Task, Work
from auvspde_service.mission.merging import displacements
from auvspde_service.mission.mission import Mission, Outcome
from auvspde_service.mission.records import Record, WithdrawalRecord
from auvspde_service.storage.background import Wakeup
from auvspde_service.storage.checkpoints import Checkpoints
from auvspde_service.storage.encoding import Content
from auvspde_service.storage.folder import DISK_ERRORS, Folder
from auvspde_service.storage.journal import Frame, JournalReader, JournalWriter
from auvspde_service.storage.recovery import Recovery, Setup, records_in

RETRY_SECONDS = 5.0
LEAST_BYTES = 16e6

log = logging.getLogger(__name__)


class Store:
    """Locks `path` and resumes its `mission`. A folder that is refused is left untouched.

    If the disk will not have the folder, the mission begins in memory, and moves in when it can.
    Only `commit` and `close` wait for a slow disk, and not for ever.
    """

    mission: Mission
    journal: JournalWriter
    checkpoints: Checkpoints

    def __init__(
        self, path: Path, setup: Setup, on_progress: Callable[[], None] = lambda: None
    ) -> None:
        self.setup, self.folder, self._on_progress = setup, Folder(path), on_progress
        self.wakeup = Wakeup()
        """For a loop to poll. It must call `collect` when this is readable."""
        self.damaged_bytes = self.unreadable_blocks = 0
        self._missing = 0
        """Frames that the journal was found to lack."""
        self._unseen = 0
        """Those of them that the mission lacks too."""
        self._unframed: list[Record] = []
        self._unframed_seconds, self._tried_at = 0.0, time.monotonic()
        self._rebuild: Task[None] | None = None
        self.faults: deque[tuple[str, Exception]] = deque(maxlen=16)
        """What failed and why, for whoever tells of it."""
        try:
            self.folder.lock()
            self._resume()
            self.commit()
            if self.journal.error and self.journal.error.errno == errno.EACCES:
                raise self.journal.error
        except BaseException as error:
            self.folder.unlock()
            if not (isinstance(error, OSError) and error.errno in DISK_ERRORS):
                raise
            self.mission = Mission(*setup)
            self._open_journal(0, 0)
            self._stay_in_memory(error)

    @property
    def storage_error(self) -> str | None:
        """Why it is not durable."""
        return self.journal.trouble or self.folder.volatile

    @property
    def missing_frames(self) -> int:
        return min(self._missing + self.journal.lost_frames, self.journal.serial)

    def apply(self, record: Record, predict: bool = False) -> Outcome:
        """The record is on disk after the next commit, even if this raises."""
        self._unframed.append(record)
        began, timekeeper = time.monotonic(), self.mission.timekeeper
        before, resets = timekeeper.clock, timekeeper.resets.count
        try:
            outcome = self.mission.apply(record, predict)
        except Exception:
            self._plan_rebuild(is_damaged=True)
            raise
        self._unframed_seconds += time.monotonic() - began
        if timekeeper.resets.count > resets:
            text = "the clock was reset (reset %d): step 0 began at time %.3f, not %.3f, "
            text += "and step %d is now %d"
            after = timekeeper.clock
            log.warning(text, resets + 1, after.origin, before.origin, before.now, after.now)
        if (faults := self._take_faults()) or isinstance(record, WithdrawalRecord):
            self._plan_rebuild(is_damaged=bool(faults))
        return outcome

    def counted(self, work: Work[None]) -> Work[None]:
        """`work` that records put off, counted as what a restart would have to repeat."""
        began = time.monotonic()
        for _ in work:
            if self.checkpoints.redo_seconds:
                self.checkpoints.redo_seconds += time.monotonic() - began
            yield
            began = time.monotonic()

    def end_frame(self) -> None:
        """Queue the records so far. Damage to the disk costs a frame at a time."""
        if self._unframed:
            self.journal.append(Content(self._unframed, self._unframed_seconds).encode())
            self.checkpoints.redo_seconds += self._unframed_seconds
            self._unframed, self._unframed_seconds = [], 0.0

    def begin_commit(self, is_idle: bool = True) -> int:
        """Begin to sync all records so far, and return a ticket for `verdict`."""
        self.end_frame()
        self.journal.begin_commit(is_idle)
        return self.journal.serial

    def commit(self) -> None:
        """A disk that fails or stalls shows in `storage_error`, and never raises."""
        self.end_frame()
        self.journal.commit()

    def collect(self) -> None:
        self.wakeup.clear()
        self.journal.collect()

    def verdict(self, ticket: int) -> bool | None:
        """Whether all that came before `ticket` is durable. None while that is open."""
        if not self.journal.is_settled(ticket):
            return None
        return self.storage_error is None and self.journal.written_serial >= ticket

    def maintain(self) -> None:
        """Retry a failed disk, and write a checkpoint when one is due."""
        self.journal.collect()
        self.checkpoints.follow()
        if self.checkpoints.is_busy:
            return
        if not self.journal.trouble:
            # An anchor that is about to be compressed would only make it larger.
            upkeeps = (variable.posterior.upkeep for variable in self.mission.variables)
            if self.checkpoints.is_due(any(upkeep.is_compression_due for upkeep in upkeeps)):
                self._checkpoint()
        elif time.monotonic() - self._tried_at > RETRY_SECONDS:
            self._move_in()
            self.begin_commit()
            self._checkpoint()
            self._tried_at = time.monotonic()

    def close(self) -> None:
        self._move_in()
        self.commit()
        self.checkpoints.wait()
        is_due = self.checkpoints.redo_seconds > 0 or self.journal.trouble
        if is_due and not self.checkpoints.is_busy:
            self._checkpoint()
            self.checkpoints.wait()
        self.checkpoints.close()
        # A stalled write may still land, so the folder stays ours until the process ends.
        if self.journal.close() and not self.checkpoints.is_busy:
            self.folder.unlock()

    # Rebuilding

    @property
    def is_rebuilding(self) -> bool:
        """From the journal or, on shore, from the table."""
        return self._rebuild is not None or self.mission.is_behind

    @property
    def maps_wait(self) -> bool:
        """Whether the maps are gone until the rebuild ends. Measurements never wait."""
        is_in_flux = (
            self.mission.shore and self.mission.is_behind and not self.mission.shore.is_drafting
        )
        return bool(is_in_flux) or (self.is_rebuilding and self.mission.lacks_samples)

    def check_can_rebuild(self) -> None:
        if self.journal.trouble or self.missing_frames:
            why = "the journal is not whole, so a rebuild would lose data"
            raise Refused("cannot_rebuild", why)

    def rebuild(self) -> Work[None]:
        """Carry on with the one that is in progress."""
        yield from self._rebuild or ()
        yield from self.counted(self.mission.catch_up())
        if self._take_faults():
            self._plan_rebuild(is_damaged=True)

    def _plan_rebuild(self, is_damaged: bool) -> None:
        is_whole = not (self.journal.trouble or self.missing_frames)
        from_start = self.mission.needs_rebuild and is_whole
        if self._rebuild is None and (from_start or is_damaged):
            self._rebuild = Task(lambda: self._replace_mission(from_start))

    def _replace_mission(self, from_start: bool) -> Work[None]:
        try:
            recovery = yield from self._recovered(from_start)
        except Exception as fault:
            self.faults.append(("a rebuild", fault))
            return
        finally:
            self._rebuild = None
        if recovery.unseen <= self._unseen:
            self.checkpoints.redo_seconds = math.inf
            recovery.mission.id = self.mission.id
            self._adopt(recovery.mission)
        elif from_start:
            self._missing = recovery.unseen  # The disk has lost these since the start.
            self._plan_rebuild(is_damaged=self.mission.lacks_samples)

    def _recovered(self, from_start: bool) -> Work[Recovery]:
        """It ends only when it has caught up with the journal."""
        self._make_room()
        setup, reader = self.setup._replace(settings=self.mission.settings), self._reader()
        checkpoint = None if from_start or self.journal.obstacle else self.folder.checkpoint
        self.end_frame()
        recovery = Recovery(setup, lambda: self._frames(self._reader()), checkpoint)
        while recovery.serial < (last := self.begin_commit()):
            for _ in recovery.run(self._frames(reader)):
                self._make_room()
                yield
            recovery.skip_to(last)
            yield from recovery.mission.catch_up()
        return recovery

    def _make_room(self) -> None:
        for variable in self.mission.variables:
            variable.make_room()

    def _adopt(self, mission: Mission) -> None:
        """One that ran out of memory is made again with half, while that leaves any."""
        self.mission, memory_bytes = mission, self.setup.memory_bytes
        was_short = any(isinstance(fault, MemoryError) for fault in self._take_faults())
        if is_halved := was_short and 2 * LEAST_BYTES <= memory_bytes < math.inf:
            self.setup = self.setup._replace(memory_bytes=memory_bytes / 2)
        self._plan_rebuild(is_damaged=is_halved)

    def _take_faults(self) -> list[Exception]:
        faults = [variable.fault for variable in self.mission.variables if variable.fault]
        for variable in self.mission.variables:
            variable.fault = None
        self.faults.extend(("an update", fault) for fault in faults)
        return faults

    def _reader(self) -> JournalReader:
        return JournalReader(self.folder.journal, self.setup.checksum)

    def _frames(self, reader: JournalReader) -> Iterator[Frame]:
        """Those that `reader` has yet to read, whether the disk has them by now or not."""
        unwritten = self.journal.unwritten()
        return chain(reader.further() if self.journal.written_serial else (), unwritten)

    # Starting

    def _resume(self) -> None:
        began, reader = time.monotonic(), self._reader()
        recovery = Recovery(self.setup, self._reader, self.folder.checkpoint)
        covered = recovery.serial
        for _ in chain(recovery.run(reader), recovery.mission.catch_up()):
            self._on_progress()
        recovery.skip_to(reader.serial)

        # Nothing above has changed the folder, and nothing below refuses what is in it.
        self.mission = recovery.mission
        self.damaged_bytes, self.unreadable_blocks = reader.damaged_bytes, reader.unreadable_blocks
        self._missing, self._unseen = recovery.serial - recovery.readable, recovery.unseen
        self._open_journal(reader.end, recovery.serial)
        self.checkpoints.tidy(is_unusable=recovery.why_unusable is not None)
        self.checkpoints.redo_seconds = time.monotonic() - began if recovery.serial > covered else 0
        if recovery.why_unusable:
            log.warning("rebuilt, as the checkpoint is unusable: %s", recovery.why_unusable)
        if reader.torn_bytes:
            log.warning("the journal ends inside a record: %d bytes dropped", reader.torn_bytes)
        if count := self.mission.samples.seq:
            log.info("resumed at step %d with %d measurements", self.mission.clock.now, count)
        self._rebuild, is_damaged = None, self.mission.lacks_samples
        self._adopt(self.mission)
        self._plan_rebuild(is_damaged)
        del recovery  # or its mission would outlive the rebuild
        # The last run may have ended within a digest, before what that replaces was taken out.
        for record in list(displacements(self.mission)):
            self.apply(record)
        self._finish_rebuild()

    def _finish_rebuild(self) -> None:
        while self.is_rebuilding:
            for _ in self.rebuild():
                self._on_progress()

    def _open_journal(self, end: int, serial: int) -> None:
        path, checksum, made = self.folder.journal, self.setup.checksum, self.folder.made
        self.journal = JournalWriter(path, checksum, end, serial, made, self.wakeup)
        self.journal.append(
            Content(settings=self.mission.settings, mission=self.mission.id).encode()
        )
        self.checkpoints = Checkpoints(self.folder.checkpoint, self.journal, self.wakeup)

    def _stay_in_memory(self, error: OSError | InputError) -> None:
        why = getattr(error, "strerror", None) or error
        self.journal.obstacle = OSError(
            f"the state folder {self.folder.path} cannot be used: {why}"
        )

    def _move_in(self) -> None:
        """Try the folder again. It may have come with a mission in it, as a late mount does."""
        self.end_frame()
        in_memory = self.mission, self.journal, self.checkpoints
        if not (journal := self.journal).obstacle:
            return
        try:
            self.folder.lock()
            if not (self.folder.journal.exists() or self.folder.checkpoint.exists()):
                journal.obstacle = None
                journal.begin_commit()
                return
            if journal.loss:
                raise InputError("it holds a mission, and too much has come since to add to that")
            self._resume()
        except (OSError, InputError) as error:
            if self.journal is not journal:
                self.journal.close()
            self.folder.unlock()
            self.mission, self.journal, self.checkpoints = in_memory
            self._stay_in_memory(error)
            return
        log.warning("the state folder holds a mission: adding what has come since the start")
        for sent in records_in(journal.unwritten()):
            self._on_progress()
            if record := self.mission.admit_anew(sent):
                self.apply(record)
        journal.close()
        self.begin_commit()
        self._finish_rebuild()

    def _checkpoint(self) -> None:
        """It is never replaced by one that lacks samples."""
        if self.mission.lacks_samples or self.is_rebuilding:
            return
        ticket = self.begin_commit()
        # While the journal is stuck, any room that comes free is better spent on it.
        if self.journal.error is None:
            content: dict[str, Any] = {
                "emulator": self.setup.checksum,
                "settings": self.mission.settings.model_dump(),
                "serial": ticket,
                "unseen": self._unseen,
            }
            self.checkpoints.begin(content | {"mission": self.mission.snapshot()})
