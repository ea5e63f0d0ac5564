"""The one way from a checkpoint and a journal to a mission.

It serves a start and a rebuild alike. No record can make it fail.
"""

import hashlib
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from auvspde import Emulator, InputError
from auvspde.formats.container import NewerFormat
from auvspde.work import Work
from auvspde_service.mission.as_flown import as_flown
from auvspde_service.mission.mission import Mission
from auvspde_service.mission.records import Record, WithdrawalRecord, is_own
from auvspde_service.mission.samples import MOST_SAMPLES
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.storage import encoding
from auvspde_service.storage.checkpoints import CHECKPOINT_FILE
from auvspde_service.storage.encoding import Content, decode
from auvspde_service.storage.folder import JOURNAL, is_state_folder
from auvspde_service.storage.journal import Frame, JournalReader
from auvspde_service.storage.upgrade import upgraded

# The most that a checkpoint holds besides its posteriors: the table of samples, and the ids.
BOOKKEEPING_BYTES = 25e6

log = logging.getLogger(__name__)


class _Foreign(InputError):
    """The folder is another emulator's."""


class Setup(NamedTuple):
    """All that a blank mission is made from."""

    emulators: Sequence[Emulator]
    settings: MissionSettings
    memory_bytes: float = math.inf
    most_samples: float = MOST_SAMPLES

    @property
    def checksum(self) -> str:
        """What ties a state folder to its emulators."""
        checksums = [emulator.checksum or "" for emulator in self.emulators]
        joined = " ".join(checksums)
        return hashlib.sha256(joined.encode()).hexdigest() if checksums[1:] else joined


class Recovery:
    """`mission` stands after frame `serial`, and never saw `unseen` of those up to it.

    It begins from `checkpoint` if it can. `frames` reads the journal from its start.
    """

    def __init__(
        self, setup: Setup, frames: Callable[[], Iterable[Frame]], checkpoint: Path | None = None
    ) -> None:
        self._setup, self._frames = setup, frames
        self.serial = self.unseen = 0
        self.readable = 0
        """How many frames `run` has read, whether the checkpoint had them or not."""
        self.why_unusable: str | None = None
        """What was wrong with the checkpoint."""
        try:
            mission = self._restored(checkpoint) if checkpoint and checkpoint.exists() else None
        except (NewerFormat, _Foreign):
            raise
        except Exception as error:
            mission, self.why_unusable = None, str(error) or type(error).__name__
        self.mission = mission or self._blank()

    def run(self, frames: Iterable[Frame]) -> Work[None]:
        """Apply each frame that is still to come."""
        with ExitStack() as stack:
            for variable in self.mission.variables:
                stack.enter_context(variable.in_runs())
            for frame in frames:
                self._take(frame)
                yield

    def skip_to(self, serial: int) -> None:
        """The journal once reached so far."""
        self.unseen += max(serial - self.serial, 0)
        self.serial = max(serial, self.serial)

    def _take(self, frame: Frame) -> None:
        if frame.serial <= self.serial:
            self.readable += 1
        elif content := decode(frame.payload):
            self.skip_to(frame.serial - 1)
            self.serial, self.readable = frame.serial, self.readable + 1
            self.mission.id = self.mission.id if content.mission is None else content.mission
            for record in content.records:
                self._apply(record)

    def _apply(self, record: Record) -> None:
        try:
            self.mission.apply(record)
        except Exception:
            log.exception("a record of frame %d could not be applied", self.serial)
            self.unseen, self.readable = self.unseen + 1, self.readable - 1

    def _blank(self) -> Mission:
        mission = Mission(*self._setup)
        names = {variable.name: variable for variable in mission.variables}
        marked = (frame for frame in self._frames() if encoding.may_need_rebuild(frame.payload))
        for record in records_in(marked):
            if isinstance(record, WithdrawalRecord) and record.variable in names:
                names[record.variable].foresee(record.withdrawal)
        return mission

    def _restored(self, path: Path) -> Mission | None:
        """None if the settings have changed, and the journal has all that the checkpoint has."""
        setup = self._setup
        if path.stat().st_size > setup.memory_bytes + BOOKKEEPING_BYTES:
            raise MemoryError("it was made with more memory than there is now")
        stored, _ = CHECKPOINT_FILE.read(path)
        if stored["emulator"] != setup.checksum:
            if not any(self._frames()):
                raise _Foreign(f"{path.parent} belongs to another emulator")
            raise ValueError("it is another emulator's")
        serial = int(stored["serial"])

        def covered() -> Iterator[Frame]:
            return (frame for frame in self._frames() if frame.serial <= serial)

        stored = upgraded(stored, lambda: records_in(covered()), setup.emulators[0].site)
        unseen, settings = int(stored["unseen"]), MissionSettings(**stored["settings"])
        # An earlier release's shore kept only its newest samples in the table.
        is_short = stored["mission"]["shore"] and stored["mission"]["samples"]["gone"][0]
        if settings != setup.settings or is_short:
            if sum(1 for _ in covered()) >= serial - unseen:
                log.info(
                    "the checkpoint does not serve these settings: rebuilding from the journal"
                )
                return None
            # A rebuild would lose measurements. The depth band only judges those still to come.
            settings = settings.changed({"depth_band": setup.settings.depth_band})
        mission = Mission(*setup._replace(settings=settings))
        mission.restore(encoding.with_waiting(encoding.decode_record, stored["mission"]))
        self.serial, self.unseen = serial, unseen
        return mission


def records_in(frames: Iterable[Frame]) -> Iterator[Record]:
    for frame in frames:
        yield from (decode(frame.payload) or Content()).records


class StoredMission:
    """A state folder's journal, read without taking the folder from a daemon that may hold it."""

    def __init__(self, folder: Path, *emulators: Emulator) -> None:
        if not is_state_folder(folder):
            raise InputError(f"{folder} is not a state folder: it has no journal")
        self._setup = Setup(emulators, MissionSettings(), most_samples=math.inf)
        self.reader = JournalReader(folder / JOURNAL, self._setup.checksum or None)
        self.settings, readable = self._setup.settings, 0
        """Those of the last start."""
        for content in filter(None, (decode(frame.payload) for frame in self.reader)):
            self.settings, readable = content.settings or self.settings, readable + 1
        self.frames, self.damaged_bytes = self.reader.serial, self.reader.damaged_bytes
        self.missing_frames = self.frames - readable

    def records(self) -> Iterator[Record]:
        return records_in(self.reader)

    def in_mission_order(self) -> Iterator[tuple[Record, float | None]]:
        """The records, each with the seconds that its frame took if it is a frame's last.

        What was taken in on shore comes as a vehicle would have had it: in the order of time.
        """
        records = (
            (record, content.seconds if record is content.records[-1] else None)
            for content in filter(None, (decode(frame.payload) for frame in self.reader))
            for record in content.records
        )
        on_shore, first_own = [], []
        for record, seconds in records:
            if is_own(record):
                first_own.append((record, seconds))
                break
            on_shore.append(record)
        if on_shore:
            blank = Mission(*self._setup._replace(settings=self.settings))
            yield from ((record, None) for record in as_flown(blank, on_shore))
        yield from chain(first_own, records)
