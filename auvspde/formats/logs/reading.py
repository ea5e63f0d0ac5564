"""What every log format, and the live bridge, comes down to."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any, Literal, NamedTuple, Protocol

MAX_EXAMPLES = 20


class Reading(NamedTuple):
    """A measurement, with one position and one stamp. Angles are degrees."""

    value: float
    id: str
    time: float | None = None
    step: int | None = None
    lat: float | None = None
    lon: float | None = None
    x: float | None = None
    y: float | None = None
    cell: tuple[int, int] | None = None
    depth: float | None = None

    def message(self) -> dict[str, Any]:
        """As it goes on the wire."""
        return {name: at for name, at in zip(self._fields, self, strict=True) if at is not None}


def stable_id(*parts: object) -> str:
    """The same for the same sample, whenever it is read."""
    return blake2b(repr(parts).encode(), digest_size=10).hexdigest()


@dataclass(frozen=True)
class LogOptions:
    """Overrides for what is otherwise guessed. `columns` maps a role to a column's name."""

    variable: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    system: str | None = None
    entity: str | None = None
    angles: Literal["degrees", "radians"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    timezone: str | None = None
    decimal: Literal["point", "comma"] | None = None


class Skipped:
    """Rows that gave no reading: a count for each reason, and the first few of each kind."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.examples: list[str] = []

    def add(self, reason: str, where: str, why: str) -> None:
        self.counts[reason] += 1
        if self.counts[reason] <= MAX_EXAMPLES:
            self.examples.append(f"{where}: {why}")


class Log(Protocol):
    """Iterating streams the readings, and starts `skipped` afresh."""

    skipped: Skipped

    def __iter__(self) -> Iterator[Reading]: ...

    def describe(self) -> dict[str, str]:
        """The format, and what was taken for what."""
