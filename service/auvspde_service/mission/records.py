"""What a journal record holds, checked as it is read back."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field
from typing_extensions import TypedDict

from auvspde import Emulator, InputError
from auvspde.formats.packing import unpack
from auvspde_service.mission.clock import Clock
from auvspde_service.mission.journal import JournalReader
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol.digest import ID_PREFIX
from auvspde_service.protocol.messages import Measurement, Message, Tick, Withdraw

JOURNAL = "journal"


def as_stored(message: Message) -> dict[str, Any]:
    """A tick or measurement as an entry holds it."""
    return message.model_dump(exclude_defaults=True, exclude={"id", "variable"})


def _checked_as(kind: type[Message]) -> AfterValidator:
    return AfterValidator(lambda fields: as_stored(kind.model_validate(fields, strict=False)))


def as_requested(withdrawal: dict[str, Any]) -> dict[str, Any]:
    """An entry's withdrawal, without what the mission decided about it."""
    return {name: at for name, at in withdrawal.items() if name != "rebuild_until"}


def _checked_withdrawal(fields: dict[str, Any]) -> dict[str, Any]:
    Withdraw.model_validate(as_requested(fields))
    if not isinstance(fields.get("rebuild_until", 0), int):
        raise ValueError("rebuild_until must be a serial number")
    return fields


class Entry(TypedDict, total=False):
    """A tick, a measurement or a withdrawal, and what was decided about it."""

    clock: Clock
    """The clock afterwards."""
    tick: Annotated[dict[str, Any], _checked_as(Tick)]
    measurement: Annotated[dict[str, Any], _checked_as(Measurement)]
    """As it was sent; absent if it was not well formed."""
    id: str
    variable: str
    """Whose measurement or withdrawal it is, unless the first variable's."""
    confirms: bool
    """Its stamp confirms a jump of the clock."""
    at: tuple[int, int, int]
    """`(ix, iy, step)`, if the measurement was admitted."""
    refused: tuple[str, str]
    """Otherwise, the reason and the message."""
    withdraw: Annotated[dict[str, Any], AfterValidator(_checked_withdrawal)]
    """`ids`, or a span of time; and if it needs a rebuild, `rebuild_until` this serial number."""
    spike: Annotated[int, Field(ge=0)]
    """This measurement shows so many before it to be a spike."""
    held: bool
    """A measurement that awaits confirmation, or a tick whose jump a measurement may undo."""
    recovered: list[tuple["Entry", str]]
    """The held measurements that this confirms, and why each was rejected."""
    undo: bool
    """This measurement undoes the ticks' jump."""


class Content(BaseModel):
    """The `settings` of a daemon that started, or `entries` that took `seconds` to apply."""

    model_config = ConfigDict(allow_inf_nan=False)

    settings: MissionSettings | None = None
    entries: list[Entry] = []
    seconds: float = 0.0


def read_content(payload: bytes) -> Content | None:
    """None if the payload, despite its checksum, is nothing that a daemon writes."""
    try:
        content = Content.model_validate(unpack(payload))
    except ValueError:
        return None
    return content if all(map(_is_complete, content.entries)) else None


def _is_complete(entry: Entry) -> bool:
    is_admitted = "at" in entry and "measurement" in entry
    if not all("at" in held and _is_complete(held) for held, _ in entry.get("recovered", ())):
        return False
    if entry.get("held") and not ("tick" in entry or {"measurement", "refused"} <= entry.keys()):
        return False
    is_other = not entry.keys().isdisjoint({"tick", "refused", "withdraw"})
    return "clock" in entry and (is_admitted or is_other) and ("at" not in entry or is_admitted)


def is_from_digest(entry: Entry) -> bool:
    return "source" in entry["measurement"] and entry.get("id", "").startswith(ID_PREFIX)


def rebuilding(entries: Iterable[Entry]) -> list[Entry]:
    """The withdrawals that a mission must foresee, to apply `entries` from their start."""
    return [entry for entry in entries if "rebuild_until" in entry.get("withdraw", ())]


def joint_checksum(emulators: Sequence[Emulator]) -> str:
    """What ties a state folder to its emulators."""
    checksums = [emulator.checksum or "" for emulator in emulators]
    return (
        hashlib.sha256(" ".join(checksums).encode()).hexdigest() if emulators[1:] else checksums[0]
    )


class StoredMission:
    """A state folder's journal, read without taking the folder from a daemon that may hold it."""

    def __init__(self, folder: Path, *emulators: Emulator) -> None:
        if not is_state_folder(folder):
            raise InputError(f"{folder} is not a state folder: it has no journal")
        self._reader = JournalReader(folder / JOURNAL, joint_checksum(emulators))
        self.settings = MissionSettings()
        """Those of the last start."""
        found = 0
        for content in self:
            found += 1
            self.settings = content.settings or self.settings
        self.missing_records = self._reader.serial - found
        self.damaged_bytes, self.records = self._reader.damaged_bytes, self._reader.serial

    def __iter__(self) -> Iterator[Content]:
        return filter(None, (read_content(record.payload) for record in self._reader))

    def entries(self) -> Iterator[Entry]:
        return (entry for content in self for entry in content.entries)


def is_state_folder(path: Path) -> bool:
    return (path / JOURNAL).is_file()
