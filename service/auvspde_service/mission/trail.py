"""The newest accepted samples of every variable and source, from which digests are made."""

from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np

from auvspde import Refused, Site
from auvspde.types import Floats
from auvspde_service.protocol import digest
from auvspde_service.protocol.digest import MAX_COUNT, MAX_RECORDS, Records

MOST_SAMPLES = 100_000
# `seq` counts the samples of all variables, and `serial` those of one. Source 0 is this vehicle.
_COLUMNS = "seq", "serial", "variable", "source", "cell", "step", "level", "time", "depth", "value"


class Trail:
    """`forgotten` is the `seq` up to which samples are no longer here."""

    def __init__(self, rows: Any = (), forgotten: int = 0) -> None:
        self._numbers, self.forgotten = array("d", np.asarray(rows, float).tobytes()), forgotten

    def add(self, **sample: float | None) -> None:
        self._numbers.extend(np.nan if (at := sample[name]) is None else at for name in _COLUMNS)
        if len(self._numbers) > MOST_SAMPLES * len(_COLUMNS):
            dropped = MOST_SAMPLES // 10 * len(_COLUMNS)
            self.forgotten = int(self._numbers[dropped - len(_COLUMNS)])
            del self._numbers[:dropped]

    def withdraw(self, variable: int, serials: Sequence[int]) -> None:
        table = self._table()
        is_named = (table["variable"] == variable) & np.isin(table["serial"], serials)
        for row in np.flatnonzero(is_named):
            self._numbers[(row + 1) * len(_COLUMNS) - 1] = np.nan

    def cells(self, source: int, most: int) -> list[int]:
        """The last cells that it passed through, in the order of time."""
        table = self._table()
        table = table[table["source"] == source]
        cells = table["cell"][np.lexsort((table["time"], table["step"]))]
        return cells[np.diff(cells, prepend=-1) != 0][-most:].astype(int).tolist()

    def digest(
        self, sites: Sequence[Site], name: str, origin: float | None, since: int, size: int
    ) -> tuple[bytes, int | None, bool]:
        """The data, the last `seq` in it if more is to come, and whether it is in full."""
        table = self._table()
        own = table[(table["seq"] > since) & (table["source"] == 0) & np.isfinite(table["value"])]
        if origin is None:
            own["time"] = own["step"]
        else:
            # A sample's own stamp may be missing, or by a clock that has been reset since.
            begins, seconds = origin + own["step"] * sites[0].step_seconds, sites[0].step_seconds
            slack = min(1e-3, seconds / 4)
            own["time"] = np.fmin(np.fmax(own["time"], begins + slack), begins + seconds - slack)

        def packed(records: Records, is_full: bool = False) -> bytes:
            start = origin if size > digest.SHORT_BYTES else None
            return digest.encode(records, sites, name, origin is None, is_full, start)

        first = own[:MAX_RECORDS]
        values = np.where(_is_of(first, len(sites)), first["value"][:, None], np.nan)
        data = packed(
            Records(first["time"], first["cell"], first["depth"], first["seq"], values), True
        )
        if len(data) <= size:
            return data, int(first["seq"][-1]) if len(own) > len(first) else None, True
        if len(own):
            records = _averaged(own, sites, origin)
            fitting, too_many = 0, min(len(records.cells), MAX_RECORDS) + 1
            while too_many - fitting > 1:
                count = (fitting + too_many) // 2
                if len(data := packed(_thinned(records, count))) <= size:
                    fitting = count
                else:
                    too_many = count
            if fitting:
                return packed(_thinned(records, fitting)), None, False
        raise Refused("too_small", f"this digest needs at least {len(data)} bytes")

    def snapshot(self) -> list[Any]:
        """The constructor's arguments."""
        return [np.array(self._numbers), self.forgotten]

    def _table(self) -> np.ndarray:
        return np.array(self._numbers).view([(name, float) for name in _COLUMNS])


def _is_of(samples: np.ndarray, variables: int) -> np.ndarray:
    return samples["variable"][:, None] == np.arange(variables)


def _averaged(samples: np.ndarray, sites: Sequence[Site], origin: float | None) -> Records:
    """One record for each observation, ordered by level and then by time."""
    keys = np.column_stack([samples[name] for name in ("level", "step", "cell")])
    keys, which = np.unique(keys, axis=0, return_inverse=True)

    def mean(numbers: Floats, counted: Any = True) -> Floats:
        weights = np.isfinite(numbers) & counted
        with np.errstate(invalid="ignore"):
            sums = np.bincount(which.ravel(), np.where(weights, numbers, 0))
            return sums / np.bincount(which.ravel(), weights)

    stamps, is_of = mean(samples["time"]), _is_of(samples, len(sites)).T
    if origin is not None:
        # Whole seconds, in the same step.
        begins = origin + keys[:, 1] * sites[0].step_seconds
        last = np.ceil(begins + sites[0].step_seconds) - 1
        stamps = np.clip(np.round(stamps), np.ceil(begins), last)
    counts = np.max([np.bincount(which.ravel(), each) for each in is_of], axis=0).clip(1, MAX_COUNT)
    values = np.column_stack([mean(samples["value"], each) for each in is_of])
    has_levels = any(site.depths is not None for site in sites)
    depths = mean(samples["depth"], has_levels)
    return Records(stamps, keys[:, 2], depths, counts, values).rows(
        np.lexsort((stamps, keys[:, 0]))
    )


def _thinned(records: Records, count: int) -> Records:
    """Evenly along the track at each level, and in the order of time."""
    chosen = ((np.arange(count) + 0.5) * len(records.cells) / count).astype(int)
    records = records.rows(chosen[np.argsort(records.stamps[chosen], kind="stable")])
    # A count matters little, so it is the first thing to go when there is hardly any room.
    return records._replace(counts=np.ones(count)) if count <= 3 else records
