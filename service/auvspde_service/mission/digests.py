"""Which of a vehicle's samples and withdrawals go in a digest of a given size."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from auvspde import Refused, Site
from auvspde.formats.export import KEPT
from auvspde.types import Bools, Floats
from auvspde_service.mission.mission import Mission
from auvspde_service.mission.samples import SampleRows
from auvspde_service.protocol import digest
from auvspde_service.protocol.digest import Digest, Heading, Precision, Records, Withdrawn

_FULL = Precision(tick=-12, depth=36, value=44, significant=50)
# Here `tick` counts from a step's length. The later ones are for when one record hardly fits.
_THINNED = (
    Precision(-3, 7, 9, 15),
    Precision(-3, 6, 9, 11),
    Precision(-2, 4, 9, 9),
    Precision(-2, 4, 8, 8),
)
# The shares of a thinned digest that repeat what earlier ones had, in case those were lost.
REPEATED_SHARE, OLD_WITHDRAWALS_SHARE = 0.3, 0.1
REPEATED_STEPS = 2
_WITHDRAWAL_BYTES = 3


def make_digest(
    mission: Mission, name: str, since: int, size: int, of_mission: object = None
) -> dict[str, Any]:
    """The reply to `digest`."""
    samples = mission.samples
    since = since if of_mission in (None, mission.id) else 0
    if since > samples.seq:
        raise Refused("invalid", f"since is past this mission's seq, {samples.seq}: start from 0")
    own = _rows(samples.rows, samples.rows["source"] == 0)
    packer = _Packer(mission, name, size)
    reply = {"mission": mission.id, "seq": samples.seq, "missed": max(samples.forgotten - since, 0)}
    news, older = _withdrawals(own, since)
    sent_before = int(np.count_nonzero(own["seq"] <= since))
    earlier, new = own[:sent_before], own[sent_before:]
    kept = np.flatnonzero(new["flag"] == KEPT)
    if data := _full(packer, new.take(kept[: digest.MAX_RECORDS]), news, older):
        if len(kept) > digest.MAX_RECORDS:
            reply["seq"] = int(new["seq"][kept[digest.MAX_RECORDS - 1]])
        return reply | {"data": data, "full": True, "missed_withdrawals": 0}
    # The receiver has had no record of a sample that was withdrawn before it could be sent.
    urgent = [span for span in news if span.first <= since]
    others = [span for span in news if span.first > since] + older
    repeated = _Candidates(_last_steps(earlier), packer.sites, turn=since)
    data, sent = _thinned(packer, repeated, _Candidates(new, packer.sites), urgent, others)
    return reply | {"data": data, "full": False, "missed_withdrawals": max(len(urgent) - sent, 0)}


def _rows(table: SampleRows, is_wanted: Bools) -> SampleRows:
    """Copying whole rows is most of a digest's cost, and a mask does it slowest."""
    return table if is_wanted.all() else table.take(np.flatnonzero(is_wanted))


def _last_steps(samples: SampleRows) -> SampleRows:
    """With any late samples among them, since a record may skip none in its range."""
    is_recent = samples["step"] > samples["step"].max(initial=0) - REPEATED_STEPS
    return samples[np.argmax(is_recent) :] if is_recent.any() else samples[:0]


class _Candidates:
    """The records of consecutive samples, of which a thinned digest has room for some."""

    def __init__(self, samples: SampleRows, sites: Sequence[Site], turn: int = 0) -> None:
        self._records = records = _averaged(samples, sites)
        depths = np.zeros(1) if sites[0].depths is None else sites[0].depths
        levels = np.searchsorted((depths[1:] + depths[:-1]) / 2, np.nan_to_num(records.depth))
        self._by_level = np.argsort(levels, kind="stable")
        # Multiples of the golden ratio are spread evenly, however many samples lie between them.
        self._phase = (int(records.last.max(initial=0)) + turn) * (5**0.5 - 1) / 2 % 1

    def __len__(self) -> int:
        return len(self._by_level)

    def spread(self, count: int) -> Records:
        """Evenly along the track at each level. Which come first changes from digest to digest."""
        chosen = ((np.arange(count) + self._phase) * len(self) / max(count, 1)).astype(int)
        return self._records.rows(np.sort(self._by_level[chosen]))


class _Packer:
    def __init__(self, mission: Mission, name: str, size: int) -> None:
        self.sites, self.size = [variable.site for variable in mission.variables], size
        self.step_seconds = self.sites[0].step_seconds
        # A jump that only ticks have confirmed may yet be undone, and a receiver never goes back.
        clock = mission.timekeeper.before_ticks or mission.clock
        resets, present = mission.timekeeper.resets.count, clock.elapsed(mission.timekeeper.rules)
        self._heading = Heading(name, mission.id, clock.origin, resets, present)
        self._now = clock.now
        self.least_bytes = math.inf

    def packed(
        self, records: Records, withdrawn: Sequence[Withdrawn], precision: Precision
    ) -> bytes | None:
        """None if it does not fit."""
        is_full, steps = precision is _FULL, records.seconds // self.step_seconds
        records = records._replace(seconds=self._rounded(records.seconds, steps, precision))
        present = float(self._rounded(self._heading.present, self._now, precision))
        if len(records.seconds) == 1 and precision.significant < _THINNED[1].significant:
            present = float(records.seconds[0])  # The receiver can do without it.
        content = Digest(self._heading._replace(present=present), withdrawn, records, is_full)
        data = digest.encode(content, self.sites, precision, self.size <= digest.SHORT_BYTES)
        self.least_bytes = min(self.least_bytes, len(data))
        return data if len(data) <= self.size else None

    def _rounded(self, seconds: Any, steps: Any, precision: Precision) -> Floats:
        """To a tick within its own step, and unless it is exact, clear of the step's start."""
        tick, begins = 2.0**precision.tick, steps * self.step_seconds
        least = np.ceil(begins / tick) + (precision is not _FULL)
        most = np.ceil((begins + self.step_seconds - 2e-3) / tick) - 1
        return tick * np.clip(np.round(seconds / tick), least, most)


def _full(
    packer: _Packer, samples: SampleRows, news: list[Withdrawn], older: list[Withdrawn]
) -> bytes | None:
    """Every new sample and withdrawal, and as many older withdrawals as there is room for."""
    if len(samples) > 2 * packer.size or len(news) > digest.MAX_WITHDRAWN:
        return None
    is_of = samples["variable"][:, None] == np.arange(len(packer.sites))
    values = np.where(is_of, samples["value"][:, None], np.nan)
    columns = (samples[name] for name in ("seq", "seq", "seconds", "ix", "iy", "depth", "count"))
    records = Records._make([*columns, values])
    most = min(len(older), digest.MAX_WITHDRAWN - len(news))
    return _most(lambda count: packer.packed(records, news + older[:count], _FULL), 0, most)[0]


def _thinned(
    packer: _Packer,
    repeated: _Candidates,
    new: _Candidates,
    urgent: list[Withdrawn],
    others: list[Withdrawn],
) -> tuple[bytes, int]:
    """The digest, and how many withdrawals it has. Those that are `urgent` come before samples."""
    spare = int(OLD_WITHDRAWALS_SHARE * packer.size / _WITHDRAWAL_BYTES) * (packer.size > 40)
    withdrawn = (urgent + others[:spare])[: digest.MAX_WITHDRAWN]

    def with_records(count: int, precision: Precision, withdrawn: list[Withdrawn]) -> bytes | None:
        repeats = min(int(REPEATED_SHARE * count), len(repeated))
        repeats = max(repeats, count - len(new))
        parts = repeated.spread(repeats), new.spread(count - repeats)
        records = Records._make(map(np.concatenate, zip(*parts, strict=True)))
        # A count matters little, so it is the first thing to go when there is hardly any room.
        records = records._replace(samples=np.ones(count, int)) if count <= 3 else records
        return packer.packed(records, withdrawn, precision)

    most = min(len(new) + len(repeated), digest.MAX_RECORDS, 2 * packer.size)
    for relative in _THINNED:
        precision = relative._replace(
            tick=relative.tick + math.floor(math.log2(packer.step_seconds))
        )
        fitted = partial(with_records, precision=precision, withdrawn=withdrawn)
        if data := _most(fitted, min(len(new), 1), most)[0]:
            return data, len(withdrawn)
    if urgent:
        data, sent = _most(lambda count: with_records(0, precision, urgent[:count]), 1, len(urgent))
    if not data:
        raise Refused("too_small", f"this digest needs at least {packer.least_bytes} bytes")
    return data, sent


def _most(packed: Callable[[int], bytes | None], least: int, most: int) -> tuple[bytes | None, int]:
    """The digest with the greatest count that fits, and that count."""
    if (data := packed(most)) or most <= least:
        return data, most
    counts = range(least, most)
    count = counts[max(bisect_right(counts, False, key=lambda each: not packed(each)) - 1, 0)]
    return packed(count), count


def _withdrawals(own: SampleRows, since: int) -> tuple[list[Withdrawn], list[Withdrawn]]:
    """The runs that were withdrawn from `since` on, newest first; and the others, in turn."""
    found = []
    is_withdrawn = own["flag"] != KEPT
    for variable in np.unique(own["variable"][is_withdrawn]).tolist():
        indices = np.flatnonzero(own["variable"] == variable)
        edges = np.flatnonzero(np.diff(is_withdrawn[indices], prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2).tolist():
            run = indices[start:stop]
            span = Withdrawn(variable, int(own["seq"][run[0]]), int(own["seq"][run[-1]]))
            found.append((int(own["withdrawn_at"][run].max()), span))
    found.sort(reverse=True)
    news = [span for seq, span in found if seq >= since]
    older = [span for _, span in found[len(news) :]]
    # The newest is the likeliest to have been missed. The rest take turns.
    turn = 1 + since % max(len(older) - 1, 1)
    return news, older[:1] + older[turn:] + older[1:turn]


def _averaged(samples: SampleRows, sites: Sequence[Site]) -> Records:
    """A record for each run of samples in one cell, step and level. A withdrawal ends a run too."""
    is_kept, starts = samples["flag"] == KEPT, np.zeros(len(samples), bool)
    for name in ("step", "ix", "iy"):
        starts |= np.diff(samples[name], prepend=-1) != 0
    state = 2 * samples["level"] + is_kept
    is_of = samples["variable"][:, None] == np.arange(len(sites))
    for indices in map(np.flatnonzero, is_of.T):
        # The first variable to change ends the run, and the others are then in the next already.
        changes = np.flatnonzero(np.diff(state[indices]))
        runs = np.cumsum(starts)
        is_unbroken = runs[indices[changes]] == runs[indices[changes + 1]]
        is_edge = is_kept[indices[changes]] != is_kept[indices[changes + 1]]
        starts[indices[changes[is_unbroken | is_edge] + 1]] = True
    run = np.cumsum(starts) - 1
    weights = is_kept * samples["count"]

    def mean(numbers: Floats, counted: Any = True) -> Floats:
        used = weights * (np.isfinite(numbers) & counted)
        with np.errstate(invalid="ignore"):
            return np.bincount(run, np.where(used, used * numbers, 0)) / np.bincount(run, used)

    firsts = {name: samples[name][starts] for name in ("seq", "step", "ix", "iy")}
    lasts = samples["seq"][np.roll(starts, -1)]
    counts = np.max([np.bincount(run, weights * each) for each in is_of.T], axis=0).astype(int)
    values = np.column_stack([mean(samples["value"], each) for each in is_of.T])
    has_levels = any(site.depths is not None for site in sites)
    place = firsts["ix"], firsts["iy"], mean(samples["depth"], has_levels)
    seconds = np.fmax(mean(samples["seconds"]), firsts["step"] * sites[0].step_seconds)
    counted = counts.clip(max=digest.MAX_COUNT)
    return Records(firsts["seq"], lasts, seconds, *place, counted, values).rows(counts > 0)
