"""A daemon with no clock of its own, whose maps are a function of its table of samples.

Whatever it is sent goes into the table at once. `catch_up` then places all the samples in time, and
puts them through the posteriors in one fixed order. It does so in place if the window allows, and
otherwise in drafts, while the old maps serve.
"""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from auvspde import CellStep, Posterior, Refused
from auvspde.formats.export import KEPT
from auvspde.posterior.places import TIME_SLACK_SECONDS
from auvspde.types import Floats
from auvspde.work import Task, Work
from auvspde_service.mission.clock import Clock
from auvspde_service.mission.door import Door
from auvspde_service.mission.samples import (
    UNPLACED,
    SampleRows,
    Samples,
    as_observed,
    mission_seconds,
)
from auvspde_service.mission.senders import Senders
from auvspde_service.mission.timekeeper import Timekeeper
from auvspde_service.mission.variable import Variable

# What a posterior was given, in order. One that it refused is not `is_in`.
_GIVEN = np.dtype([("seq", "i8"), ("step", "i8"), ("is_in", "i1")])


class Layout(NamedTuple):
    """`rows` is a copy of the table, with each sample's step and times as they now are."""

    clock: Clock
    rows: SampleRows


class Shore:
    """It alone sets the timekeeper's clock, and feeds the variables' posteriors."""

    def __init__(
        self,
        variables: Sequence[Variable],
        samples: Samples,
        senders: Senders,
        timekeeper: Timekeeper,
    ) -> None:
        self._variables, self._samples, self._senders = variables, samples, senders
        self._timekeeper, self.door = timekeeper, Door(timekeeper, samples)
        self._given = [np.zeros(0, _GIVEN) for _ in variables]
        self._task: Task[None] | None = None
        self._is_stale = self.is_drafting = False
        self.predictions: dict[int, CellStep | None] = {}
        """Whoever wants a sample's prediction puts its `seq` here, and takes it out again."""
        self.unused: Counter[str | None] = Counter()
        """By source, how many samples are held but are in no map."""

    @property
    def is_behind(self) -> bool:
        return self._task is not None

    def note_change(self) -> None:
        self._is_stale, self._task = True, self._task or Task(self._until_current)

    def catch_up(self) -> Work[None]:
        yield from self._task or ()

    def layout(self) -> Layout:
        """Step 0 is the earliest origin. Missions too long before the newest one are left out."""
        rows, rules, start = (
            self._samples.rows.copy(),
            self._timekeeper.rules,
            self._timekeeper.start,
        )
        headings = [sender.heading for sender in self._senders.values()]
        origins = np.array([None, *(each.origin for each in headings)], float)
        presents = np.array([math.nan, *(each.present for each in headings)])
        is_named, senders = rows["sender"] > 0, rows["sender"].clip(0)
        rows["origin"][is_named] = origins[senders[is_named]]
        kept = rows[rows["flag"] == KEPT]
        # A mission with no sample in the maps has no say.
        heard, loose = np.unique(kept["sender"][kept["sender"] > 0]), kept[kept["sender"] <= 0]
        begins = np.append(origins[heard], loose["origin"])
        lengths = np.append(presents[heard], loose["elapsed"])

        earliest = _newest_run(begins, begins + lengths, rules.longest_gap * rules.step_seconds)
        origin = earliest if start is None else start

        def since_origin(begins: Floats, elapsed: Floats) -> Floats:
            """Those with no origin of their own count from this one."""
            shifts = np.where(np.isnan(begins), 0, begins - (origin or 0))
            return np.where(begins < (earliest or -math.inf), -math.inf, shifts + elapsed)

        def step_of(seconds: Any) -> Any:
            steps = np.floor((seconds + TIME_SLACK_SECONDS) / rules.step_seconds)
            return np.where(steps < 0, UNPLACED, np.minimum(steps, 2**53))

        seconds = since_origin(rows["origin"], rows["elapsed"])
        rows["step"] = step_of(seconds)
        rows["seconds"] = mission_seconds(seconds, rows["step"], rules.step_seconds)
        own_origins = np.where(np.isnan(rows["origin"]), np.array(origin, float), rows["origin"])
        rows["time"] = own_origins + rows["elapsed"]
        ends = np.append(since_origin(begins, lengths), seconds[rows["flag"] == KEPT])
        present = float(ends.max(initial=0))
        now = min(int(step_of(present)), rules.last_step)
        latest = None if origin is None or earliest is None else origin + present
        return Layout(Clock(origin, now, latest), rows)

    def in_order(self, rows: SampleRows) -> SampleRows:
        """Those that have a place, by nothing that depends on when they came."""
        rows = rows[rows["step"] != UNPLACED]
        # Within a step, a sender's samples keep its own order, even where its clock was set.
        rows = rows[np.lexsort((rows["first"], rows["step"]))]
        seconds = rows["seconds"].copy()
        for sender in np.unique(rows["sender"][rows["sender"] > 0]):
            is_own = rows["sender"] == sender
            seconds[is_own] = np.maximum.accumulate(seconds[is_own])
        names = np.argsort(np.argsort([name or "" for name in self._samples.sources]))
        missions = np.array([0, *(sender.heading.mission for sender in self._senders.values())])
        ties = rows["first"], missions[rows["sender"].clip(0)], names[rows["source"]]
        return rows[np.lexsort((*ties, seconds, rows["step"]))]

    def snapshot(self) -> list[Any]:
        """Only of one that is not behind."""
        return [[given[name].copy() for name in _GIVEN.names or ()] for given in self._given]

    def restore(self, snapshot: list[Any]) -> None:
        self._given = [np.rec.fromarrays(columns, _GIVEN).view(np.ndarray) for columns in snapshot]
        self._count_unused()

    def _until_current(self) -> Work[None]:
        try:
            while self._is_stale:
                self._is_stale = False
                yield from self._bring_up_to(self.layout())
            self.door.settle()
        finally:
            self._task, self.is_drafting = None, False

    def _bring_up_to(self, layout: Layout) -> Work[None]:
        clock, rows = layout
        counts = [variable.counted for variable in self._variables]
        ordered = self.in_order(rows[rows["flag"] == KEPT])
        wanted = [ordered[ordered["variable"] == each.index] for each in self._variables]
        shared = [self._shared(each, wanted[each.index], clock) for each in self._variables]
        self.is_drafting = None in shared
        posteriors, given = [], []
        for variable, own, kept in zip(self._variables, wanted, shared, strict=True):
            before, posterior = self._given[variable.index], variable.posterior
            if self.is_drafting:
                before, kept, posterior = before[:0], 0, variable.draft(clock.origin)
            fed = None
            with variable.dropping_on_fault():
                posterior.start = clock.origin
                self._take_back(posterior, before[kept:])
                fed = np.append(before[:kept], (yield from self._feed(posterior, own[kept:])))
                with suppress(Refused):
                    posterior.advance(clock.now)
            posteriors.append(None if fed is None else posterior)
            given.append(before[:0] if fed is None else fed)

        for variable, made, count in zip(self._variables, posteriors, counts, strict=True):
            variable.adopt(made, count, clock)
        self._given, self._timekeeper.clock, self.is_drafting = given, clock, False
        table = self._samples.rows[: len(rows)]
        for name in ("step", "seconds", "time"):
            table[name] = rows[name]
        for fed in given:
            table["step"][self._samples.index_of(fed["seq"][fed["is_in"] == 0])] = UNPLACED
        self._count_unused()

    def _shared(self, variable: Variable, wanted: SampleRows, clock: Clock) -> int | None:
        """How many that the posterior was given can stay. None if it must be made anew."""
        given, posterior = self._given[variable.index], variable.posterior
        length = min(len(given), len(wanted))
        is_same = given[["seq", "step"]][:length] == wanted[["seq", "step"]][:length]
        shared = int(np.argmin(np.append(is_same, False)))
        changed = np.append(given["step"][shared:], wanted["step"][shared:])
        # Where there is no mean, the first sample stands in for it.
        has_new_start = len(given) and (not shared or posterior.start != clock.origin)
        is_out_of_reach = (changed < posterior.steps.start).any() or clock.now < posterior.now
        return None if variable.dropped or has_new_start or is_out_of_reach else shared

    def _take_back(self, posterior: Posterior, given: np.ndarray) -> None:
        given = given[given["is_in"] > 0][::-1]
        rows = self._samples.rows[self._samples.index_of(given["seq"])]
        rows["step"] = given["step"]
        posterior.withdraw(as_observed(rows))

    def _feed(self, posterior: Posterior, rows: SampleRows) -> Work[np.ndarray]:
        given = np.zeros(len(rows), _GIVEN)
        given["seq"], given["step"] = rows["seq"], rows["step"]
        keys = rows[["ix", "iy", "step", "level"]]
        starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1])).tolist()
        for run in map(slice, starts, [*starts[1:], len(rows)]) if len(rows) else ():
            with suppress(Refused):
                self._observe(posterior, rows[run])
                given["is_in"][run] = True
            yield
        return given

    def _observe(self, posterior: Posterior, run: SampleRows) -> None:
        """Samples of one observation. They go in at once, unless a prediction is wanted."""
        samples, seqs = as_observed(run), run["seq"].repeat(run["count"]).tolist()
        ix, iy, step, depth, _ = samples[0]
        posterior.upkeep.check_room((ix, iy), step, depth)
        if self.predictions.keys().isdisjoint(seqs):
            posterior.observe_run(samples)
            return
        for seq, (*_, depth, value) in zip(seqs, samples, strict=True):
            known_depth = None if math.isnan(depth) else depth
            seen = posterior.observe(value, cell=(ix, iy), step=step, depth=known_depth)
            if seq in self.predictions:
                self.predictions[seq] = seen

    def _count_unused(self) -> None:
        rows = self._samples.rows
        sources = rows["source"][(rows["flag"] == KEPT) & (rows["step"] == UNPLACED)]
        self.unused = Counter(self._samples.sources[source] for source in sources.tolist())


def _newest_run(begins: Floats, ends: Floats, longest_gap: float) -> float | None:
    """When the newest run of spans begins, within which no gap is longer."""
    is_timed = ~np.isnan(begins)
    if not is_timed.any():
        return None
    order = np.argsort(begins[is_timed])
    begins, reach = begins[is_timed][order], np.maximum.accumulate(ends[is_timed][order])
    (gaps,) = np.nonzero(begins[1:] - reach[:-1] > longest_gap)
    return float(begins[gaps[-1] + 1 if len(gaps) else 0])
