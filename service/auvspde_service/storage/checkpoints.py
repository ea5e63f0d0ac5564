"""When a checkpoint is written, and how, without the loop ever waiting for the disk."""

import itertools
import math
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from auvspde.formats.container import Container
from auvspde_service.storage.background import Background, DiskCall, Wakeup
from auvspde_service.storage.encoding import encode_record, with_waiting
from auvspde_service.storage.journal import JournalWriter

CHECKPOINT_FILE = Container("checkpoint", b"AUVSPDEc", version=4)
# A checkpoint is written once a restart would have this much computing to repeat, and so many
# times what writing the last one took.
REDO_SECONDS, REDO_WRITINGS = 1.0, 25
EVERY_SECONDS = 600.0
# One that takes longer is a warning, and a stop does not wait for it.
STALL_SECONDS = 20.0


class Checkpoints:
    """A snapshot's arrays never change, so another thread writes it while the mission goes on."""

    def __init__(self, path: Path, journal: JournalWriter, wakeup: Wakeup) -> None:
        self._path, self._journal, self._thread = path, journal, Background(wakeup)
        self.redo_seconds = 0.0
        """The computing that a restart would have to repeat."""
        self.error: str | None = None
        self.kept: list[str] = []
        """The names of unusable checkpoints, which may still be the last copy of something."""
        self._is_unusable = False
        self._begun_at, self._writing_seconds = time.monotonic(), 0.0
        self._draft: dict[str, Any] | None = None
        self._writing: DiskCall[None] | None = None
        self._losses = 0

    @property
    def is_busy(self) -> bool:
        return bool(self._draft or self._writing)

    def is_due(self, may_wait: bool) -> bool:
        if self.redo_seconds > max(REDO_SECONDS, REDO_WRITINGS * self._writing_seconds):
            return not may_wait
        return self.redo_seconds > 0 and time.monotonic() - self._begun_at > EVERY_SECONDS

    def tidy(self, is_unusable: bool) -> None:
        """At a start: list those that were kept, and keep this one too if it could not be used."""
        self.kept = sorted(
            path.name for path in self._path.parent.glob(f"{self._path.name}.kept-*")
        )
        self._is_unusable = is_unusable
        with suppress(OSError):
            self._set_aside()

    def begin(self, content: dict[str, Any]) -> None:
        """`content` is as of frame `content["serial"]`, whose commit has begun."""
        self._draft, self._losses = content, self._journal.losses
        self._begun_at, self.redo_seconds = time.monotonic(), 0.0
        self.follow()

    def follow(self) -> None:
        # One that ran ahead of the journal would, after a power cut, leave a gap in it.
        if self._draft and self._journal.is_settled(self._draft["serial"]):
            if self._journal.error is None:
                self._writing = self._thread.start(partial(self._write, self._draft))
            else:
                self.redo_seconds = math.inf
            self._draft = None
        if self._writing and self._writing.wait():
            self._finish(self._writing)
        elif self._writing and self._writing.seconds >= STALL_SECONDS:
            self.error = f"the disk has not finished it in {STALL_SECONDS:g} s"

    def wait(self) -> None:
        """Until the one in progress is written, or has stalled."""
        self.follow()
        if self._writing:
            self._writing.wait(STALL_SECONDS - self._writing.seconds)
            self.follow()

    def close(self) -> None:
        self._thread.close()

    def _finish(self, writing: DiskCall[None]) -> None:
        self._writing = None
        try:
            writing.result()
        except Exception as error:
            self.error = getattr(error, "strerror", None) or str(error) or type(error).__name__
            return
        self._writing_seconds, self.error = writing.seconds, None
        # What the journal gave up is safe again, unless it has given up more since.
        if self._losses == self._journal.losses:
            self._journal.loss = None

    def _write(self, content: dict[str, Any]) -> None:
        self._set_aside()
        mission = with_waiting(encode_record, content["mission"])
        CHECKPOINT_FILE.write(self._path, content | {"mission": mission})

    def _set_aside(self) -> None:
        if self._is_unusable:
            paths = (self._path.with_suffix(f".kept-{number}") for number in itertools.count(1))
            free = next(path for path in paths if not path.exists())
            with suppress(FileNotFoundError):
                self._path.rename(free)
                self.kept.append(free.name)
            self._is_unusable = False
