"""What the user asks of a file, and what the reader says back."""

import math
import re
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Literal, Protocol

from auvspde.errors import InputError

Vertical = Literal["top-first", "top-last", "vtransform-1", "vtransform-2"]
Axes = Literal["compass", "grid"]
_DATE = re.compile(r"\d{4}(-\d\d(-\d\d(T\d\d(:\d\d(:\d\d)?)?)?)?)?")


class _Dated(Protocol):
    @property
    def times(self) -> list[Any]: ...


@dataclass(frozen=True)
class Selection:
    """`depth` is in metres (default: the top level) and `region` is west, east, south, north.

    `first` and `last` are ISO dates in the file's calendar, as precise as you like, both included.
    `levels` asks for several depths in place of `depth`. The rest settle what a file leaves open:
    `epoch` is the date that bare times count from; `mask` is `NAME`, `NAME=VALUE_AT_SEA` or `none`;
    `vertical` says how to take the levels; `grid` is a file with the positions, mask and floor;
    `current_names` are the two velocities, and `current_axes` is what they point along.
    """

    depth: float | None = None
    region: tuple[float, float, float, float] | None = None
    first: str | None = None
    last: str | None = None
    levels: tuple[float, ...] | None = None
    epoch: str | None = None
    mask: str | None = None
    vertical: Vertical | None = None
    grid: str | None = None
    current_names: tuple[str, str] | None = None
    current_axes: Axes | None = None

    def __post_init__(self) -> None:
        if self.levels is not None and self.depth is not None:
            raise InputError("give either one depth or several levels, not both")
        if not all(0 <= depth < math.inf for depth in self.depths or ()):
            raise InputError("the depth must be 0 or more metres")
        if self.levels is not None and not (
            len(self.levels) and all(upper < lower for upper, lower in pairwise(self.levels))
        ):
            raise InputError("the levels must be depths that increase, such as 0,1,2,4")
        for date in filter(None, (self.first, self.last, self.epoch)):
            if not _DATE.fullmatch(tidy_date(date)):
                raise InputError(f"{date!r} is not a date such as 2024-01-31 or 2024-01-31T12:00")

    @property
    def depths(self) -> tuple[float, ...] | None:
        """All that are asked for; None means the top level."""
        if self.levels is not None:
            return tuple(self.levels)
        return None if self.depth is None else (self.depth,)

    def includes(self, date: str) -> bool:
        """Returns whether an ISO `date` lies from `first` to `last`."""
        first, last = tidy_date(self.first or ""), tidy_date(self.last or "9999")
        return first <= date and date[: len(last)] <= last

    def times_in(self, variable: _Dated) -> list[int]:
        """Returns the indices of its times that are included."""
        return [at for at, time in enumerate(variable.times) if self.includes(time.isoformat())]


@dataclass
class Account:
    """What was taken for what, and what the user should check. Of several files, the first's."""

    taken: dict[str, str] = field(default_factory=dict)
    _warnings: dict[str, str] = field(default_factory=dict)

    def take(self, role: str, text: str) -> None:
        self.taken.setdefault(role, text)

    def warn(self, text: str, about: str = "") -> None:
        """A doubt that a hundred files share is told once."""
        self._warnings.setdefault(re.sub(r"\d", "", text), f"{about} {text}".strip())

    @property
    def warnings(self) -> list[str]:
        return list(self._warnings.values())


def tidy_date(date: str) -> str:
    return date.strip().replace(" ", "T").removesuffix("Z")
