"""What every log format, and the live bridge, comes down to."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from hashlib import blake2b
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

from auvspde.errors import InputError

MAX_EXAMPLES = 20
_DIGEST = blake2b(digest_size=10)


class NotALog(InputError):
    """The file lacks the variable or a position. In a folder, the other files may have them."""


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
        """Returns the measurement as it goes on the wire."""
        return {name: at for name, at in zip(self._fields, self, strict=True) if at is not None}


def stable_id(*parts: object) -> str:
    """The same for the same sample, whenever it is read."""
    digest = _DIGEST.copy()
    digest.update(repr(parts).encode())
    return digest.hexdigest()


@dataclass(frozen=True)
class LogOptions:
    """Overrides for what is otherwise guessed. Each is the flag of the same name.

    `columns` maps a role, such as `depth`, to a column's name, and `units` maps it to a unit.
    """

    variable: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    system: str | None = None
    entity: str | None = None
    angles: Literal["degrees", "radians", "minutes"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    timezone: str | None = None
    decimal: Literal["point", "comma"] | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    keep_flagged: bool = False
    max_gap: float | None = None


class Skipped:
    """Rows that gave no reading: a count for each reason, and the first few of each kind."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.examples: list[str] = []
        """Once the log is read, remarks on its positions may follow them."""
        self.firsts: dict[str, str] = {}

    def add(self, reason: str, where: str, why: str) -> None:
        self.counts[reason] += 1
        if self.counts[reason] <= MAX_EXAMPLES:
            self.examples.append(f"{where}: {why}")
            self.firsts.setdefault(reason, self.examples[-1])

    def include(self, other: "Skipped", prefix: str) -> None:
        """Add another file's. Its examples are kept only while they may show something new."""
        if any(self.counts[reason] < MAX_EXAMPLES for reason in other.counts):
            self.examples += [prefix + example for example in other.examples]
        self.firsts = {reason: prefix + at for reason, at in other.firsts.items()} | self.firsts
        self.counts += other.counts


class Reader(Protocol):
    """One file's readings. Iterating streams them, and starts `skipped` afresh."""

    skipped: Skipped

    def __iter__(self) -> Iterator[Reading]: ...

    def describe(self) -> dict[str, str]:
        """Returns the format, and what was taken for what."""


class Log(Reader, Protocol):
    """The readings of one or more files, in time order."""

    paths: list[Path]
    """Every file that is read."""
    kind: str | None
    """`salinity` or `temperature`, if what is read is known to be one of them."""
    unit: str
    """Of the value as it is written, if the log says."""
    has_depth: bool
    likely_depths: list[str]
    """Where no depth was found, the columns that might hold it."""

    def explain(self) -> list[str]:
        """Returns what was taken for what, as lines for a person."""
