"""Several logs as one, in time order."""

import heapq
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from auvspde.errors import InputError
from auvspde.formats.logs.frozen import LONGEST_DIVE_SECONDS, FixToFix
from auvspde.formats.logs.reading import MAX_EXAMPLES, Reader, Reading, Skipped


class Part(NamedTuple):
    """One log, and what `Log` tells of it."""

    reader: Reader
    paths: list[Path]
    kind: str | None
    has_depth: bool
    likely_depths: list[str]
    unit: str = ""
    with_fixes: Callable[[], Iterator[Reading]] | None = None
    """If its positions may be those of the last fix: the readings, with bare fixes among them."""
    repeats_fixes: bool = False


class MergedLog:
    """`left_out` says which files beside the parts gave nothing, and why."""

    def __init__(self, parts: list[Part], left_out: list[str], max_gap: float | None) -> None:
        self._longest_dive = LONGEST_DIVE_SECONDS if max_gap is None else max_gap
        self._may_be_frozen = self._longest_dive > 0 and all(part.with_fixes for part in parts)
        self._parts, self._left_out = parts, left_out
        self._starts = [0.0]
        if len(parts) > 1:
            self._starts, self._parts = _in_time_order(parts)
        if len(kinds := {part.kind for part in parts}) > 1:
            names = " and ".join(sorted(kind or "another variable" for kind in kinds))
            raise InputError(f"these logs give {names}: read them one at a time")
        (self.kind,) = kinds
        self.unit = parts[0].unit if len({part.unit for part in parts}) == 1 else ""
        self.paths = [path for part in self._parts for path in part.paths]
        self.has_depth = all(part.has_depth for part in parts)
        self.likely_depths = list(dict.fromkeys(at for part in parts for at in part.likely_depths))
        self.skipped = Skipped()

    def describe(self) -> dict[str, str]:
        ways: dict[str, dict[str, None]] = {}
        for part in self._parts:
            for role, how in part.reader.describe().items():
                ways.setdefault(role, {})[how] = None
        facts = {role: "; or ".join(list(hows)[:5]) for role, hows in ways.items()}
        if len(self._parts) > 1:
            facts["logs"] = str(len(self._parts))
        if self._left_out:
            facts["left_out"] = f"{len(self._left_out)}, as in {self._left_out[0]}"
        return facts

    def explain(self) -> list[str]:
        facts = {role: how for role, how in self.describe().items() if role != "left_out"}
        first, last = self._parts[0].paths[0], self._parts[-1].paths[0]
        name = f"{count} logs, {first} to {last}," if (count := facts.pop("logs", "")) else first
        lines = [f"reading {name} as {facts.pop('format')}"]
        lines += [f"  {role}: {how}" for role, how in facts.items()]
        if not any(part.has_depth for part in self._parts):
            lines.append("  depth: none")
        lines += [f"  left out: {why}" for why in self._left_out[:MAX_EXAMPLES]]
        if len(self._left_out) > MAX_EXAMPLES:
            lines.append(f"  left out: {len(self._left_out) - MAX_EXAMPLES} more")
        return lines

    def __iter__(self) -> Iterator[Reading]:
        self.skipped = Skipped()
        readings = self._merged() if len(self._parts) > 1 else self._readings(self._parts[0], "")
        return self._from_fix_to_fix(readings) if self._may_be_frozen else readings

    def _from_fix_to_fix(self, readings: Iterator[Reading]) -> Iterator[Reading]:
        mender = FixToFix(self._longest_dive, all(part.repeats_fixes for part in self._parts))
        yield from (reading for reading in mender.apply(readings) if reading.id)
        self.skipped.examples += mender.remarks()

    def _readings(self, part: Part, prefix: str) -> Iterator[Reading]:
        try:
            yield from part.with_fixes() if self._may_be_frozen and part.with_fixes else part.reader
        finally:
            self.skipped.include(part.reader.skipped, prefix)

    def _merged(self) -> Iterator[Reading]:
        # Unlike heapq.merge, this opens a log only when its turn comes: a glider writes thousands.
        streams = [self._readings(part, f"{part.paths[0]}, ") for part in self._parts]
        heap: list[tuple[float, int, Reading | None]] = [
            (start, number, None) for number, start in enumerate(self._starts)
        ]
        while heap:
            _, number, reading = heapq.heappop(heap)
            if reading is not None:
                yield reading
            if (following := next(streams[number], None)) is not None:
                heapq.heappush(heap, (_stamp(following), number, following))


def _in_time_order(parts: list[Part]) -> tuple[list[float], list[Part]]:
    firsts = [next(iter(part.reader), None) for part in parts]
    if len({first.time is None for first in firsts if first}) > 1:
        raise InputError("some of these logs have times and others steps: they cannot be ordered")
    starts = [_stamp(first) if first else math.inf for first in firsts]
    order = sorted(range(len(parts)), key=starts.__getitem__)
    return [starts[at] for at in order], [parts[at] for at in order]


def _stamp(reading: Reading) -> float:
    return (reading.step or 0) if reading.time is None else reading.time
