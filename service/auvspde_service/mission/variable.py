"""One variable of a mission: its verdict on a measurement, its counts, and its posterior.

What it counts and remembers never depends on the posterior's algebra. A posterior that fails is
dropped, and the record is carried out all the same.
"""

import math
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from traceback import clear_frames
from typing import Any, NamedTuple

import numpy as np

from auvspde import CellStep, Emulator, Place, Posterior, Refused
from auvspde.formats.export import KEPT, SPIKE, WITHDRAWN
from auvspde.types import Bools
from auvspde_service.mission.batching import Batching
from auvspde_service.mission.clock import Clock
from auvspde_service.mission.ledger import Ledger, id_hash
from auvspde_service.mission.records import MalformedRecord, MeasurementRecord, Withdrawal
from auvspde_service.mission.samples import (
    LEAVING,
    REPLACED,
    UNPLACED,
    Placement,
    Provenance,
    SampleRows,
    Samples,
    as_observed,
    mission_seconds,
)
from auvspde_service.mission.sensor import SensorValue, Source, SpikeScreen
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol.messages import Withdraw

# A posterior with more of its memory than this leaves no room for a second beside it.
_SHARE_BESIDE_ANOTHER = 0.3
_ANY_DEPTH = -sys.float_info.max, sys.float_info.max


class Accepted(NamedTuple):
    """A sample, and the serial numbers of those that it showed to be a spike."""

    record: MeasurementRecord
    placement: Placement
    cell_step: CellStep
    spikes: Sequence[int]
    seq: int
    """Its number in the table."""
    first_rejected_as: str | None = None


class Variable:
    """`index` is its number in `samples`, which all the mission's variables share."""

    def __init__(
        self,
        emulator: Emulator,
        settings: MissionSettings,
        memory_bytes: float,
        samples: Samples,
        index: int,
    ) -> None:
        self.emulator, self.settings, self.index = emulator, settings, index
        self.name = emulator.site.variable if index else None
        """As records have it."""
        depth_band = settings.depth_band or emulator.site.depth_band
        self.site = replace(emulator.site, depth_band=depth_band)
        # Depths are judged once, against the band that was in force then.
        self._any_depth = replace(emulator, site=replace(emulator.site, depth_band=_ANY_DEPTH))
        self._memory_bytes, self._samples = memory_bytes, samples
        self._batching = Batching(self._blank_posterior(settings.start))
        self._takes_runs = False
        self.accepted = self.withdrawn = self.spikes = self.replaced = 0
        self.mapped: int | None = 0
        """On shore, how many had been counted when the maps were last brought up to date.

        Until this is None, samples go into the table alone.
        """
        self._revisions = 0
        self.rejections: Counter[str] = Counter()
        self.sources: dict[str | None, Source] = {None: Source(self.site)}
        self.ledger = Ledger()
        self.needs_rebuild = False
        """A withdrawal reaches before the window, and is not wholly in force."""
        self.dropped = 0
        """The posterior was dropped, and lacks this many of the first samples."""
        self.fault: Exception | None = None
        """Why it was last dropped, unless that was to make room."""
        self._foreseen: list[tuple[Withdrawal, Callable[[SampleRows], Bools]]] = []
        self._before_ticks: dict[str, Any] | None = None

    @property
    def posterior(self) -> Posterior:
        """With every sample that it is to have."""
        return self._completed()

    @property
    def version(self) -> object:
        """It changes whenever the maps or their times do."""
        return (
            self.seq,
            self.withdrawn + self.replaced,
            self._revisions,
            self.dropped,
            self.posterior.now,
            self.posterior.start,
        )

    @property
    def counted(self) -> int:
        """The accepted, without the records that finer ones have replaced."""
        return self.accepted - self.replaced

    @property
    def seq(self) -> int:
        """How many of those the maps have had."""
        return self.counted if self.mapped is None else self.mapped

    @property
    def seconds_outside_mean(self) -> float:
        """How far the present step lies past the times of the mean, or if negative, before them."""
        times, now = self.site.mean_times, self.time_of(self.posterior.now)
        return 0.0 if times is None or now is None else now - min(max(now, times[0]), times[-1])

    def time_of(self, step: int) -> float | None:
        start = self._batching.start
        return None if start is None else start + step * self.site.step_seconds

    # Judging, which changes nothing

    def placed(self, record: MeasurementRecord, step: int | Refused) -> MeasurementRecord:
        """The record with its place, or with why it has none."""
        sample = record.measurement
        try:
            self._check_id(record)
            if isinstance(step, Refused):
                raise step
            cell = self.site.locate(**sample.position)
            self.site.check_sample(sample.value, sample.depth)
            if self.mapped is None:
                self.posterior.upkeep.check_room(cell, step, sample.depth)
        except Refused as refusal:
            return replace(record, refused=(refusal.reason, str(refusal)))
        return replace(record, place=Place(*cell, step))

    def screen_of(self, source: str | None) -> SpikeScreen:
        return self.sources[source].screen if source in self.sources else SpikeScreen()

    def named_by(self, request: Withdraw, rows: SampleRows) -> Bools:
        return self._samples.selector(request, self.index)(rows)

    def can_take_back(self, rows: SampleRows) -> Bools:
        """Without a rebuild."""
        is_held_only = (rows["step"] == UNPLACED) | (self.mapped is not None)
        return is_held_only | (rows["step"] >= self._batching.first_step)

    def reaches_before_window(self, request: Withdraw) -> bool:
        rows = self._samples.rows
        named = rows[self.named_by(request, rows)]
        if (np.isin(named["flag"], (KEPT, LEAVING)) & ~self.can_take_back(named)).any():
            return True
        if request.ids is None:
            return self._samples.has_forgotten_part_of(request)
        unlisted = {id_hash(name, request.source) for name in request.ids} - {*named["id"].tolist()}
        return any(map(self.ledger.has_accepted, unlisted))

    # Carrying out

    @contextmanager
    def in_runs(self) -> Iterator[None]:
        """Within this, nobody waits for a sample's prediction, so many are taken in at once."""
        self._takes_runs = True
        try:
            yield
        finally:
            self._takes_runs = False
            self._completed()  # now, so that a fault in the last run is known

    def foresee(self, withdrawal: Withdrawal) -> None:
        """Leave out, as they come, the samples that a later record withdraws."""
        self._foreseen.append((withdrawal, self._samples.selector(withdrawal, self.index)))

    def follow(self, clock: Clock, may_be_undone: bool) -> None:
        """Take the clock's origin. While its jump may be undone, keep the posterior from before."""
        if not may_be_undone:
            self._before_ticks = None
        elif self._before_ticks is None:
            self._before_ticks = self.posterior.snapshot()
        if clock.origin != self._batching.start:
            with self.dropping_on_fault():
                self.posterior.start = clock.origin

    def undo_jump(self) -> None:
        assert self._before_ticks is not None
        self._batching = Batching(self._blank_posterior(self._batching.start))
        with self.dropping_on_fault():
            self.posterior.restore(self._before_ticks)

    def advance(self, step: int) -> None:
        """Raises `Refused` if the posterior cannot go so far."""
        if step <= self._batching.now:
            return None
        with self.dropping_on_fault():
            return self.posterior.advance(step)
        return self.posterior.advance(step)  # on the one that has taken its place

    def accept(self, record: MeasurementRecord, provenance: Provenance, predict: bool) -> Accepted:
        """Raises `Refused` if the engine has no place for it."""
        assert record.place is not None
        self._check_id(record)
        sample, serial = record.measurement, self.accepted + 1
        source = self._source(sample.source)
        # A spike goes first, so that the prediction for this sample is not spoiled by it.
        spikes = self._withdraw_spike(source.screen.forget(record.spike))
        cell_step = self._observe(record, predict)
        time = self.time_of(record.place.step) if sample.time is None else sample.time
        self.accepted, source.accepted = serial, source.accepted + 1
        self.ledger.accept(record)
        placement = Placement(serial, *record.place, cell_step.level, time, self._seconds(record))
        self._samples.add(sample, record.id, self.index, placement, provenance)
        if record.is_screened:
            source.screen.take(SensorValue(serial, sample.value, sample.time, sample.depth))
        if time is not None and (source.last_time is None or time > source.last_time):
            source.last_time = time
        newest = self._samples.rows[-1:]
        for withdrawal, is_named in self._foreseen:
            if serial <= (withdrawal.rebuild_until or 0) and is_named(newest)[0]:
                self._withdraw(newest, np.array([True]))
        return Accepted(record, placement, cell_step, spikes, self._samples.seq)

    def recovered(self, accepted: Accepted, reason: str) -> Accepted:
        """It had been counted as rejected for `reason`."""
        self.rejections -= Counter([reason])
        self._source(accepted.record.measurement.source).rejected -= 1
        return accepted._replace(first_rejected_as=reason)

    def reject(self, record: MeasurementRecord | MalformedRecord, reason: str) -> bool:
        """Count it, unless it was rejected before. Returns whether it is new."""
        if self.ledger.was_rejected(record):
            return False
        self.ledger.reject(record)
        self.rejections[reason] += 1
        if isinstance(record, MeasurementRecord):
            source = self._source(record.measurement.source)
            source.rejected += 1
            source.sensor.take(record.measurement)
        return True

    def withdraw(self, withdrawal: Withdrawal) -> int:
        """Returns how many in the table it is the first to name."""
        is_foreseen = any(withdrawal == foreseen for foreseen, _ in self._foreseen)
        self.needs_rebuild |= withdrawal.rebuild_until is not None and not is_foreseen
        rows = self._samples.rows
        is_named = self.named_by(withdrawal, rows)
        rows["withdrawn_at"][is_named] = self._samples.seq
        is_named &= rows["flag"] == KEPT
        self._withdraw(rows, is_named)
        if withdrawal.is_replacement:
            count = int((is_replaced := is_named & (rows["flag"] == WITHDRAWN)).sum())
            rows["flag"][is_replaced] = REPLACED
            self.withdrawn, self.replaced = self.withdrawn - count, self.replaced + count
            self.sources[withdrawal.source].accepted -= count
        if withdrawal.rebuild_until is not None:
            rows["flag"][is_named & (rows["flag"] == KEPT)] = LEAVING
        return int(is_named.sum())

    def make_room(self) -> None:
        """For another posterior, which is to take this one's place."""
        if self.posterior.upkeep.memory_share > _SHARE_BESIDE_ANOTHER:
            self.drop_posterior()

    def draft(self, start: float | None) -> Posterior:
        self.make_room()
        return self._blank_posterior(start)

    def adopt(self, posterior: Posterior | None, mapped: int, clock: Clock) -> None:
        """On shore. None stands for one that failed."""
        self._batching = Batching(posterior or self._blank_posterior(clock.origin))
        self.mapped, self.dropped = mapped, 0 if posterior else mapped
        self._revisions += 1
        with suppress(Refused):
            self.posterior.advance(clock.now)

    def drop_posterior(self) -> None:
        """Free its memory, and go on with one that knows no sample so far."""
        now, self.dropped = self._batching.now, self.accepted
        self._batching = Batching(self._blank_posterior(self._batching.start))
        self._before_ticks = self._before_ticks and self.posterior.snapshot()
        self.posterior.advance(now)

    def snapshot(self) -> dict[str, Any]:
        return {
            "posterior": self._before_ticks or self.posterior.snapshot(),
            "accepted": self.accepted,
            "withdrawn": [self.withdrawn, self.spikes, self.needs_rebuild],
            "replaced": self.replaced,
            "rejections": dict(self.rejections),
            "ledger": self.ledger.snapshot(),
            "sources": [[name, source.snapshot()] for name, source in self.sources.items()],
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.posterior.restore(snapshot["posterior"])
        self.accepted, self.rejections = snapshot["accepted"], Counter(snapshot["rejections"])
        self.withdrawn, self.spikes, self.needs_rebuild = snapshot["withdrawn"]
        self.ledger, self.replaced = Ledger(snapshot["ledger"]), snapshot["replaced"]
        self.mapped = self.counted
        self.sources = {name: Source(self.site, state) for name, state in snapshot["sources"]}

    def _observe(self, record: MeasurementRecord, predict: bool) -> CellStep:
        assert record.place is not None
        sample, (ix, iy, step) = record.measurement, record.place
        count, observed = sample.count or 1, (ix, iy, step, sample.depth, sample.value)
        if self.mapped is None and not (self._takes_runs and self._batching.hold(observed, count)):
            with self.dropping_on_fault():
                for _ in range(count):
                    cell_step = self.posterior.observe(
                        sample.value, cell=(ix, iy), step=step, depth=sample.depth, predict=predict
                    )
                return cell_step
            self.dropped += 1
            self.advance(step)  # The window decides what else is accepted, fault or no fault.
        level = int(self.site.depth_weights(ix, iy, sample.depth).argmax())
        return CellStep(math.nan, math.nan, math.nan, 1.0, count=1, level=level)

    def _completed(self) -> Posterior:
        try:
            return self._batching.completed()
        except Exception as fault:
            self._drop_for(fault)
            return self._batching.completed()

    def _seconds(self, record: MeasurementRecord) -> float:
        assert record.place is not None
        time, start = record.measurement.time, self._batching.start
        elapsed = math.nan if time is None or start is None else time - start
        return float(mission_seconds(elapsed, record.place.step, self.site.step_seconds))

    def _withdraw_spike(self, serials: list[int]) -> list[int]:
        if not serials:
            return []
        rows = self._samples.rows
        is_spike = (rows["variable"] == self.index) & np.isin(rows["serial"], serials)
        is_spike &= self.can_take_back(rows)
        self._withdraw(rows, is_spike)
        rows["flag"][is_spike], rows["withdrawn_at"][is_spike] = SPIKE, self._samples.seq
        self.spikes += int(is_spike.sum())
        return rows["serial"][is_spike].tolist()

    def _withdraw(self, rows: SampleRows, is_named: Bools) -> None:
        """Those that have left the window stay, until a rebuild."""
        leaving = is_named & (rows["flag"] == KEPT) & self.can_take_back(rows)
        if self.mapped is None:
            self._revisions += 1
            posterior = self.posterior  # first, as its run may fail and raise `dropped`
            observed = rows[leaving & (rows["serial"] > self.dropped) & (rows["step"] != UNPLACED)]
            with self.dropping_on_fault():
                posterior.withdraw(as_observed(observed))
        rows["flag"][leaving] = WITHDRAWN
        self.withdrawn += int(leaving.sum())

    @contextmanager
    def dropping_on_fault(self) -> Iterator[None]:
        try:
            yield
        except Refused:
            raise
        except Exception as fault:
            self._drop_for(fault)

    def _drop_for(self, fault: Exception) -> None:
        clear_frames(fault.__traceback__)  # They hold the posterior's arrays.
        self.fault = fault
        self.drop_posterior()

    def _blank_posterior(self, start: float | None) -> Posterior:
        options = self.settings.model_dump(exclude={"depth_band", "despike", "start"})
        return Posterior(self._any_depth, start=start, memory_bytes=self._memory_bytes, **options)

    def _source(self, name: str | None) -> Source:
        if name not in self.sources:
            self.sources[name] = Source(self.site)
        return self.sources[name]

    def _check_id(self, record: MeasurementRecord) -> None:
        if self.ledger.is_taken(record):
            raise Refused(
                "id_reused",
                f"id {record.id!r} belongs to another measurement: ids must differ throughout "
                "a mission, also after a restart",
            )
