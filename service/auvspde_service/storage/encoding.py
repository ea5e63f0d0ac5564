"""Records to and from what the journal holds. No other file knows the stored keys."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple, get_args

from pydantic import ConfigDict, Field, TypeAdapter

from auvspde.formats.packing import pack, unpack
from auvspde_service.mission.records import (
    MalformedRecord,
    MeasurementRecord,
    Record,
    SenderRecord,
    TickRecord,
    WithdrawalRecord,
)
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol.digest import MISSION_BITS

# In a tuple, since only then does the configuration reach a dataclass.
_ADAPTERS: dict[type, TypeAdapter[Any]] = {
    kind: TypeAdapter(tuple[kind], config=ConfigDict(allow_inf_nan=False))  # type: ignore[valid-type]
    for kind in get_args(Record)
}
_KINDS = {
    "heading": SenderRecord,
    "withdraw": WithdrawalRecord,
    "tick": TickRecord,
    "measurement": MeasurementRecord,
}
_SECONDS = TypeAdapter[float](Annotated[float, Field(allow_inf_nan=False)])
_MISSION = TypeAdapter[int | None](Annotated[int, Field(ge=0, lt=2**MISSION_BITS)] | None)


class Content(NamedTuple):
    """Of a frame: the `settings` of a daemon that started, or `records` that took `seconds`.

    With the settings comes the id of its `mission`.
    """

    records: Sequence[Record] = ()
    seconds: float = 0.0
    settings: MissionSettings | None = None
    mission: int | None = None

    def encode(self) -> bytes:
        if self.settings is not None:
            return pack({"settings": self.settings.model_dump(), "mission": self.mission})
        return pack({"entries": list(map(encode_record, self.records)), "seconds": self.seconds})


def decode(payload: bytes) -> Content | None:
    """None if the payload, despite its checksum, is nothing that a daemon writes."""
    try:
        stored = dict(unpack(payload))
        if (settings := stored.get("settings")) is not None:
            mission = _MISSION.validate_python(stored.get("mission"))
            return Content(settings=MissionSettings.model_validate(settings), mission=mission)
        records = [decode_record(dict(entry)) for entry in stored.get("entries", ())]
        return Content(records, _SECONDS.validate_python(stored.get("seconds", 0.0)))
    except (ValueError, TypeError):
        return None


def may_need_rebuild(payload: bytes) -> bool:
    """A quick test, which spares decoding nearly every frame."""
    return b"rebuild_until" in payload


def encode_record(record: Record) -> dict[str, Any]:
    (entry,) = _ADAPTERS[type(record)].dump_python((record,), by_alias=True, exclude_defaults=True)
    return dict(entry)


def decode_record(entry: dict[str, Any]) -> Record:
    kind = next((kind for key, kind in _KINDS.items() if key in entry), MalformedRecord)
    record: Record = _ADAPTERS[kind].validate_python((entry,), strict=False)[0]
    if isinstance(record, MeasurementRecord) and not (record.place or record.refused):
        raise ValueError("a measurement has no verdict")
    if not all(waiting.place for waiting, _ in getattr(record, "recovered", ())):
        raise ValueError("a recovered measurement has no place")
    return record


def with_waiting(convert: Callable[[Any], Any], snapshot: dict[str, Any]) -> dict[str, Any]:
    """A mission's snapshot, with the records that wait for its clock encoded or decoded."""
    timekeeper = snapshot["timekeeper"]
    waiting = {name: list(map(convert, timekeeper[name])) for name in ("held", "early")}
    return snapshot | {"timekeeper": timekeeper | waiting}
