"""The one table of accepted samples. Withdrawals, digests, tracks and scores all read it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from auvspde.formats.export import KEPT
from auvspde.types import Bools, Floats, Ints
from auvspde_service.mission.ledger import id_hash
from auvspde_service.protocol.messages import Measurement, Withdraw


class Provenance(NamedTuple):
    """What places another source's sample anew, and tells whether it is held twice.

    `sender` numbers the mission that a digest named, and `first` and `last` are serial numbers
    there. It was taken `elapsed` seconds after its sender's origin, or else after `origin`.
    """

    sender: int = 0
    first: int = 0
    last: int = 0
    is_full: bool = True
    origin: float = math.nan
    elapsed: float = 0.0


OLD_DIGEST = -1
"""The `sender` of a sample from a digest of version 1, which named no mission."""
UNPLACED = -1
"""The step of a sample that the shore holds, but has in no map."""
# More than a day at 1 Hz. Older ones are in the journal alone.
MOST_SAMPLES = 100_000
_MEASURED = "depth", "value", "lat", "lon", "x", "y"
COLUMNS = np.dtype(
    [
        ("seq", "i8"),  # counts the samples of all variables, from 1
        ("serial", "i8"),  # counts those of one
        ("id", "i8"),  # its hash, or 0
        ("step", "i8"),
        *((name, "i4") for name in ("ix", "iy")),
        *((name, "i2") for name in ("level", "count", "variable", "source", "flag")),
        *((name, "f8") for name in ("time", "seconds", *_MEASURED)),
        ("withdrawn_at", "i8"),  # the table's `seq` at the time
        *zip(Provenance._fields, ("i2", "i4", "i4", "i1", "f8", "f8"), strict=True),
    ]
)
SampleRows: TypeAlias = np.ndarray
"""An array with `COLUMNS`. What a measurement did not carry is NaN. A flag is the export's."""
LEAVING = 3
"""The flag of a sample that is withdrawn, but is in the posterior until a rebuild."""
REPLACED = 4
"""The flag of a digest's record whose samples have since come in finer ones."""


class Placement(NamedTuple):
    """Where a mission put a sample.

    `time` is its stamp, or else when its step began. `seconds` is mission time: it counts from the
    start of step 0, and stays true whatever is done to the clock later.
    """

    serial: int
    ix: int
    iy: int
    step: int
    level: int
    time: float | None
    seconds: float


def mission_seconds(elapsed: Any, step: Any, step_seconds: float) -> Floats:
    """`elapsed` since the origin, kept within the step. If it is NaN, the step's start."""
    begins, slack = step * step_seconds, min(1e-3, step_seconds / 4)
    return np.fmin(np.fmax(elapsed, begins), begins + step_seconds - slack)


def as_observed(rows: SampleRows) -> list[Any]:
    """For `Posterior.withdraw`."""
    return list(rows[["ix", "iy", "step", "depth", "value"]].repeat(rows["count"]).tolist())


def cells_of(rows: SampleRows) -> Ints:
    return np.column_stack([rows["ix"], rows["iy"]]).astype(np.int64)


class Samples:
    """In the order accepted. Past `most`, the oldest tenth is forgotten."""

    def __init__(self, most: float = math.inf) -> None:
        self.most, self._size = most, 0
        self._room = np.zeros(256, COLUMNS)
        self.sources: list[str | None] = [None]
        """What the numbers in the column `source` stand for. None is this vehicle."""
        self.seq = self.forgotten = 0
        """That of the newest sample, and of the newest that was forgotten."""
        self._forgotten_times = math.inf, -math.inf

    @property
    def rows(self) -> SampleRows:
        """A view, which is good until the next `add`."""
        return self._room[: self._size]

    def row(self, seq: int) -> Any:
        """None if it is forgotten."""
        return self._room[seq - self.forgotten - 1] if self.forgotten < seq <= self.seq else None

    def index_of(self, seqs: Ints) -> Ints:
        return seqs - self.forgotten - 1

    def add(
        self,
        sent: Measurement,
        name: str | None,
        variable: int,
        placement: Placement,
        provenance: Provenance,
    ) -> None:
        """`name` is its id."""
        if sent.source not in self.sources:
            self.sources.append(sent.source)
        if self._size == len(self._room):
            self._make_room()
        serial, ix, iy, step, level, time, seconds = placement
        hashed_id = 0 if name is None else id_hash(name, sent.source)
        labels = level, sent.count or 1, variable, self.sources.index(sent.source), KEPT
        numbers = time, seconds, *(getattr(sent, column) for column in _MEASURED), 0, *provenance
        self._room[self._size] = self.seq + 1, serial, hashed_id, step, ix, iy, *labels, *numbers
        self.seq, self._size = self.seq + 1, self._size + 1

    def selector(self, request: Withdraw, variable: int) -> Callable[[SampleRows], Bools]:
        """What tells which rows a withdrawal names."""
        ids = np.array([id_hash(name, request.source) for name in request.ids or ()], np.int64)
        first, last = _span(request)

        def is_named(rows: SampleRows) -> Bools:
            source = self.sources.index(request.source) if request.source in self.sources else -1
            is_own = (rows["variable"] == variable) & (rows["source"] == source)
            if request.ids is not None:
                return is_own & np.isin(rows["id"], ids)
            if getattr(request, "is_replacement", False):
                is_own &= rows["sender"] == OLD_DIGEST
            return is_own & (first <= rows["time"]) & (rows["time"] <= last)

        return is_named

    def has_forgotten_part_of(self, span: Withdraw) -> bool:
        (first, last), (earliest, latest) = _span(span), self._forgotten_times
        return max(first, earliest) <= min(last, latest)

    def tracks(self, most_cells: int) -> list[dict[str, Any]]:
        """The last cells that each source passed through, in the order of time."""
        tracks = []
        for number, name in enumerate(self.sources):
            own = self.rows[(self.rows["source"] == number) & (self.rows["step"] != UNPLACED)]
            own = own[own["flag"] != REPLACED]
            cells = cells_of(own)[np.argsort(own["seconds"], kind="stable")]
            is_new = np.diff(cells, axis=0, prepend=-1).any(axis=1)
            if len(own):
                tracks.append({"source": name, "cells": cells[is_new][-most_cells:].tolist()})
        return tracks

    def snapshot(self) -> dict[str, Any]:
        columns = {name: self.rows[name].copy() for name in COLUMNS.names or ()}
        forgotten = [self.forgotten, *self._forgotten_times]
        return {"columns": columns, "sources": [*self.sources], "seq": self.seq, "gone": forgotten}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._size = len(snapshot["columns"]["seq"])
        self._room = np.zeros(max(self._size, len(self._room)), COLUMNS)
        for name, column in snapshot["columns"].items():
            self.rows[name] = column
        self.sources, self.seq = list(snapshot["sources"]), snapshot["seq"]
        self.forgotten, earliest, latest = snapshot["gone"]
        self._forgotten_times = earliest, latest

    def _make_room(self) -> None:
        if self._size < self.most:
            self._room = np.resize(self._room, int(min(2 * self._size, self.most)))
            return
        count = self._size // 10
        times, (earliest, latest) = self._room["time"][:count], self._forgotten_times
        self._forgotten_times = (
            float(np.fmin.reduce(times, initial=earliest)),
            float(np.fmax.reduce(times, initial=latest)),
        )
        self.forgotten = int(self._room["seq"][count - 1])
        self._room[:-count] = self._room[count:]
        self._size -= count


def _span(request: Withdraw) -> tuple[float, float]:
    first = -math.inf if request.first_time is None else request.first_time
    return first, math.inf if request.last_time is None else request.last_time
