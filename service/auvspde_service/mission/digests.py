"""Which of a vehicle's samples go in a digest of a given size."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from auvspde import Refused, Site
from auvspde.formats.export import KEPT
from auvspde.types import Floats
from auvspde_service.mission.mission import Mission
from auvspde_service.mission.samples import SampleRows
from auvspde_service.protocol import digest
from auvspde_service.protocol.digest import MAX_COUNT, MAX_RECORDS, Records


def make_digest(mission: Mission, name: str, since: int, size: int) -> dict[str, Any]:
    """The reply to `digest`."""
    samples, origin = mission.samples, mission.clock.origin
    if since > samples.seq:
        raise Refused("invalid", f"since is past this mission's seq, {samples.seq}: start from 0")
    rows, sites = samples.rows, [variable.site for variable in mission.variables]
    own = rows[(rows["seq"] > since) & (rows["source"] == 0) & (rows["flag"] == KEPT)]
    # Not the sample's own stamp, which may be missing, or by a clock that has been reset since.
    seconds = np.maximum(own["seconds"], own["step"] * sites[0].step_seconds + 1e-3)
    own["time"] = own["step"] if origin is None else origin + seconds

    def packed(records: Records, is_full: bool = False) -> bytes:
        start = origin if size > digest.SHORT_BYTES else None
        return digest.encode(records, sites, name, origin is None, is_full, start)

    first, missed = own[:MAX_RECORDS], max(samples.forgotten - since, 0)
    values = np.where(_is_of(first, len(sites)), first["value"][:, None], np.nan)
    whole = Records(first["time"], _cells(first, sites), first["depth"], first["seq"], values)
    if len(data := packed(whole, is_full=True)) <= size:
        seq = int(first["seq"][-1]) if len(own) > len(first) else samples.seq
        return {"data": data, "seq": seq, "full": True, "missed": missed}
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
            data = packed(_thinned(records, fitting))
            return {"data": data, "seq": samples.seq, "full": False, "missed": missed}
    raise Refused("too_small", f"this digest needs at least {len(data)} bytes")


def _cells(samples: SampleRows, sites: Sequence[Site]) -> Floats:
    return samples["iy"] * len(sites[0].x) + samples["ix"]


def _is_of(samples: SampleRows, variables: int) -> np.ndarray:
    return samples["variable"][:, None] == np.arange(variables)


def _averaged(samples: SampleRows, sites: Sequence[Site], origin: float | None) -> Records:
    """One record for each observation, ordered by level and then by time."""
    keys = np.column_stack([samples["level"], samples["step"], _cells(samples, sites)])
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
