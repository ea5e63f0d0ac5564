"""What a mission was sent, with what was decided about it.

The journal holds these, so a restart repeats no judgement, whatever the settings have become. Each
has the `clock` as it stood afterwards. Its `variable` is None for a daemon's first.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

from pydantic import Field

from auvspde import Place
from auvspde_service.mission.clock import Clock
from auvspde_service.protocol.digest import Heading, Withdrawn
from auvspde_service.protocol.messages import Measurement, Tick, Withdraw

Rejection = tuple[str, str]
"""The reason and the message."""


class Part(NamedTuple):
    """Which samples of its source's mission a digest's record holds, and its mission time."""

    mission: int
    first: int
    last: int
    is_full: bool
    seconds: float


@dataclass(frozen=True, slots=True)
class MeasurementRecord:
    """It has a `place` if it was admitted, and is `refused` if not."""

    clock: Clock
    measurement: Measurement
    """Without its id and its variable."""
    id: str | None = None
    variable: str | None = None
    part: Part | None = None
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

    @property
    def is_screened(self) -> bool:
        """Whether it is looked at for spikes. An average is not, nor what its sender screened."""
        return self.measurement.count is None and self.part is None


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
    is_replacement: bool = False
    """Finer records have come of the same samples. A span then names only those of old digests."""

    def as_request(self) -> dict[str, object]:
        return self.model_dump(exclude_defaults=True, exclude={"rebuild_until", "is_replacement"})


@dataclass(frozen=True, slots=True)
class WithdrawalRecord:
    clock: Clock
    withdrawal: Annotated[Withdrawal, Field(alias="withdraw")]
    variable: str | None = None


@dataclass(frozen=True, slots=True)
class SenderRecord:
    """What a digest told of its sender that was not known."""

    clock: Clock
    heading: Heading
    withdrawn: tuple[Withdrawn, ...] = ()


Record = MeasurementRecord | MalformedRecord | TickRecord | WithdrawalRecord | SenderRecord


def is_own(record: Record) -> bool:
    """Whether it shows that the daemon is on a vehicle."""
    is_measured = isinstance(record, MeasurementRecord) and record.measurement.source is None
    return is_measured or isinstance(record, TickRecord)
