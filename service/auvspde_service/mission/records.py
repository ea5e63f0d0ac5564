"""What a journal record holds, checked as it is read back."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel, TypeAdapter
from typing_extensions import TypedDict

from auvspde import Emulator, InputError
from auvspde.formats.packing import unpack
from auvspde_service.messages import Measurement, Tick
from auvspde_service.mission.clock import Clock
from auvspde_service.mission.journal import JournalReader
from auvspde_service.mission.mission import Entry
from auvspde_service.settings import MissionSettings

JOURNAL = "journal"


class _CheckedEntry(TypedDict, total=False):
    tick: Tick
    measurement: Measurement
    id: str
    at: tuple[int, int, int]
    refused: tuple[str, str]


_ENTRY, _CLOCK = TypeAdapter(_CheckedEntry), TypeAdapter(Clock, config={"allow_inf_nan": False})


class Content(BaseModel):
    """The `settings` of a daemon that started, or `entries` that took `seconds` to apply."""

    settings: MissionSettings | None = None
    entries: list[Any] = []
    seconds: float = 0.0


def read_content(payload: bytes) -> Content | None:
    """None if the payload, despite its checksum, is nothing that a daemon writes."""
    try:
        content = Content.model_validate(unpack(payload))
        for entry in content.entries:
            # Checking converts types, so what is used must be what came out of the check.
            checked = _ENTRY.validate_python(entry, strict=False)
            entry.update(_ENTRY.dump_python(checked, mode="json", exclude_unset=True))
            entry["clock"] = list(_CLOCK.validate_python(entry["clock"]))
            if not ({"tick", "refused"} & entry.keys() or {"at", "measurement"} <= entry.keys()):
                return None
    except (ValueError, KeyError):
        return None
    return content


class StoredMission:
    """A state folder's journal, read without taking the folder from a daemon that may hold it."""

    def __init__(self, folder: Path, emulator: Emulator) -> None:
        if not is_state_folder(folder):
            raise InputError(f"{folder} is not a state folder: it has no journal")
        assert emulator.checksum is not None
        self._reader = JournalReader(folder / JOURNAL, emulator.checksum)
        started = [content.settings for content in self if content.settings]
        self.settings = started[-1] if started else MissionSettings()
        """Those of the last start."""
        self.damaged_bytes, self.records = self._reader.damaged_bytes, self._reader.serial

    def __iter__(self) -> Iterator[Content]:
        return filter(None, (read_content(record.payload) for record in self._reader))

    def entries(self) -> Iterator[Entry]:
        return (entry for content in self for entry in content.entries)


def is_state_folder(path: Path) -> bool:
    return (path / JOURNAL).is_file()
