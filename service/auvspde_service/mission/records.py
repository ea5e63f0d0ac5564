"""What a mission was sent, with what was decided about it.

The journal holds these, so a restart repeats no judgement, whatever the settings have become. Each
has the `clock` as it stood afterwards. Its `variable` is None for a daemon's first.
"""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from auvspde import Place
from auvspde_service.mission.clock import Clock
from auvspde_service.protocol.messages import Measurement, Tick, Withdraw

Rejection = tuple[str, str]
"""The reason and the message."""


@dataclass(frozen=True, slots=True)
class MeasurementRecord:
    """It has a `place` if it was admitted, and is `refused` if not."""

    clock: Clock
    measurement: Measurement
    """Without its id and its variable."""
    id: str | None = None
    variable: str | None = None
    place: Annotated[Place | None, Field(alias="at")] = None
    refused: Rejection | None = None
    spike: Annotated[int, Field(ge=0)] = 0
    """It shows so many before it to be a spike."""
    held: bool = False
    """Its stamp awaits confirmation."""
    confirms: bool = False
    """Its stamp confirms a jump of the clock."""
    undo: bool = False
    """Its stamp undoes a jump that only ticks had confirmed."""
    recovered: tuple[tuple["MeasurementRecord", str], ...] = ()
    """Those that waited for this clock, each with the reason that it was first rejected for."""


@dataclass(frozen=True, slots=True)
class MalformedRecord:
    """What is left of an item that was no measurement of this mission. It tells no time."""

    clock: Clock
    refused: Rejection
    id: str | None = None
    variable: str | None = None


@dataclass(frozen=True, slots=True)
class TickRecord:
    clock: Clock
    tick: Tick
    refused: Rejection | None = None
    confirms: bool = False
    held: bool = False
    """A measurement may yet undo its jump."""
    recovered: tuple[tuple[MeasurementRecord, str], ...] = ()


class Withdrawal(Withdraw):
    rebuild_until: int | None = None
    """If it reaches before the window: how many samples its variable had accepted by then."""

    def as_request(self) -> dict[str, object]:
        return self.model_dump(exclude_defaults=True, exclude={"rebuild_until"})


@dataclass(frozen=True, slots=True)
class WithdrawalRecord:
    clock: Clock
    withdrawal: Annotated[Withdrawal, Field(alias="withdraw")]
    variable: str | None = None


Record = MeasurementRecord | MalformedRecord | TickRecord | WithdrawalRecord
