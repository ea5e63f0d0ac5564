"""The other missions that digests have told of, and which of their records stand.

A record stands unless it overlaps a withdrawal or a finer record. What has fallen never stands
again, so the order in which digests come makes no difference.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from itertools import count
from typing import Any

import numpy as np

from auvspde import Refused
from auvspde.types import Bools, Ints
from auvspde_service.mission.clock import Clock
from auvspde_service.mission.records import Part, SenderRecord
from auvspde_service.mission.samples import SampleRows
from auvspde_service.protocol.digest import ID_PREFIX, Heading, Records, Withdrawn

MAX_SENDERS = 1000


@dataclass
class Sender:
    """One mission of one source. `number` is what the table's column `sender` has for it."""

    number: int
    heading: Heading
    """With the newest origin and the latest present that any of its digests had."""
    withdrawn: set[Withdrawn] = field(default_factory=set)
    stranded: int = 0
    """How many of its records had fallen, at the last look, but had left the window."""

    def fallen(self, rows: SampleRows, variable: int) -> tuple[Bools, Bools]:
        """Of its rows of one variable: those withdrawn, and those that finer ones replace."""
        spans = [span[1:] for span in self.withdrawn if span.variable == variable]
        firsts, lasts = np.reshape(spans, (-1, 2)).T
        is_replaced, is_full = np.zeros(len(rows), bool), rows["is_full"] > 0
        thinned = np.flatnonzero(~is_full)
        thinned = thinned[np.argsort(rows["first"][thinned])]
        serials = rows["first"][is_full]
        is_replaced[thinned] = overlaps(rows[thinned], serials, serials) | _coarser(rows[thinned])
        is_withdrawn = overlaps(rows, firsts, lasts)
        return is_withdrawn & ~is_replaced, is_replaced


class Senders(dict[tuple[str, int], Sender]):
    """By source and mission."""

    def news_in(
        self, clock: Clock, heading: Heading, withdrawn: Sequence[Withdrawn]
    ) -> SenderRecord | None:
        """The record of what is new in these, if anything is. Raises `Refused`."""
        if (known := self.get((heading.source, heading.mission))) is None:
            if len(self) >= MAX_SENDERS:
                raise Refused(
                    "too_many_sources", f"a mission hears of {MAX_SENDERS} others at most"
                )
            return SenderRecord(clock, heading, tuple(withdrawn))
        newest = max(known.heading, heading, key=_recency)
        newest = newest._replace(present=max(known.heading.present, heading.present))
        unknown = tuple(span for span in withdrawn if span not in known.withdrawn)
        return SenderRecord(clock, newest, unknown) if unknown or newest != known.heading else None

    def follow(self, record: SenderRecord) -> None:
        heading = record.heading
        sender = self.setdefault((heading.source, heading.mission), Sender(len(self) + 1, heading))
        sender.heading = heading
        sender.withdrawn.update(record.withdrawn)

    def snapshot(self) -> list[Any]:
        return [[each.heading, sorted(each.withdrawn), each.stranded] for each in self.values()]

    def restore(self, snapshot: list[Any]) -> None:
        for number, (fields, spans, stranded) in enumerate(snapshot, 1):
            heading, withdrawn = Heading(*fields), set(map(Withdrawn._make, spans))
            self[heading.source, heading.mission] = Sender(number, heading, withdrawn, stranded)


def measurements_in(
    records: Records, is_full: bool, heading: Heading, names: Sequence[str], step_seconds: float
) -> Iterator[tuple[dict[str, Any], Part]]:
    """Each as an item of `observe`, placed by this heading's origin. `names` are the variables'."""
    for first, last, seconds, ix, iy, depth, samples, values in zip(
        *(column.tolist() for column in records), strict=True
    ):
        item: dict[str, Any] = {"source": heading.source, "cell": [ix, iy]}
        if heading.origin is None:
            item["step"] = int(seconds // step_seconds)
        else:
            item["time"] = heading.origin + seconds
        item |= {} if math.isnan(depth) else {"depth": depth}
        item |= {} if is_full and samples == 1 else {"count": samples}
        part = Part(heading.mission, first, last, is_full, seconds)
        for name, value in zip(names, values, strict=True):
            if not math.isnan(value):
                labels = {"variable": name, "id": _id(part, depth, value, samples)}
                yield item | labels | {"value": value}, part


def ids_of(rows: SampleRows, mission: int) -> list[str]:
    fields = rows[["first", "last", "is_full", "elapsed", "depth", "value", "count"]].tolist()
    return [_id(Part(mission, *row[:4]), *row[4:]) for row in fields]


def _id(part: Part, depth: float, value: float, samples: int) -> str:
    """A sample's depends on no time or value. Digests may round one average in two ways."""
    name = f"{ID_PREFIX}{part.mission}-{part.first}"
    if part.is_full:
        return name
    content = repr((part.seconds, depth, value, samples)).encode()
    return f"{name}-{part.last}-{blake2b(content, digest_size=4).hexdigest()}"


def _recency(heading: Heading) -> tuple[Any, ...]:
    return heading.resets, heading.origin is not None, heading.is_origin_exact, heading.origin or 0


def overlaps(rows: SampleRows, firsts: Ints, lasts: Ints) -> Bools:
    """Whether each row shares a serial number with any of these spans."""
    order = np.argsort(firsts)
    reach = np.append(0, np.maximum.accumulate(lasts[order]))
    return np.asarray(reach[np.searchsorted(firsts[order], rows["last"], "right")] >= rows["first"])


def _coarser(rows: SampleRows) -> Bools:
    """Whether each overlaps a shorter one. They come in order of `first`; ids settle a tie."""
    ranks = np.argsort(np.lexsort((rows["id"], rows["last"] - rows["first"])))
    is_coarser = np.zeros(len(rows), bool)
    for distance in count(1):
        (earlier,) = np.nonzero(rows["first"][distance:] <= rows["last"][:-distance])
        if not len(earlier):
            break
        later = earlier + distance
        is_coarser[np.where(ranks[earlier] > ranks[later], earlier, later)] = True
    return is_coarser
