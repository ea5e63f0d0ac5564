"""A mission, run from its log or rerun from its state folder, for reports and exports."""

import math
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from auvspde import Emulator, Field, LearnedBias, Refused, Site
from auvspde.formats.export import KEPT
from auvspde.types import Floats, Progress, no_progress
from auvspde_service.mission.mission import Mission
from auvspde_service.mission.records import (
    MalformedRecord,
    MeasurementRecord,
    Record,
    TickRecord,
    WithdrawalRecord,
)
from auvspde_service.mission.results import as_sent, result_of
from auvspde_service.mission.samples import SampleRows
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.mission.variable import Variable
from auvspde_service.replay.recording import LogRecording, Recording, StateRecording
from auvspde_service.replay.scores import Scorecard
from auvspde_service.replay.tally import Tallies, Tally

# The engine keeps the belief of the step before, so looking back this far needs no long smoother.
QUICK_LAG_STEPS = 1
_TASK = "Running the mission"


@dataclass(frozen=True, eq=False)
class History:
    """`fields` has each step as it stood `lag` steps after it ended, then the last ones.

    Steps after `now` are forecasts, and those deep inside a gap are missing. A mean or a variance
    that could not be known is NaN. `start` is the time of step 0, if known. `latencies` is
    `[requests, 2]`: the step, and the seconds that a daemon spent computing; a log has none.
    `track` is `[measurements, 5]`, rejected ones included: the fractional ix and iy, then the
    depth, lat and lon, or NaN. `sources` names the numbers in the samples' column `source`.
    `failure` says why nothing was accepted, unless a daemon was sent nothing.
    """

    emulator: Emulator
    settings: MissionSettings
    fields: list[Field]
    lag: int
    knows_scale: bool
    now: int
    start: float | None
    accepted: int
    rejections: dict[str, int]
    scorecard: Scorecard
    bias: LearnedBias | None
    all_samples: SampleRows
    sources: list[str | None]
    track: Floats
    latencies: Floats
    remarks: list[str]
    failure: str | None

    @cached_property
    def known_fields(self) -> list[Field]:
        """Those that have a mean."""
        return [field for field in self.fields if np.isfinite(field.mean).any()]

    @cached_property
    def samples(self) -> SampleRows:
        """Those that are in the maps."""
        return self.all_samples[self.all_samples["flag"] == KEPT]


def read_histories(
    recording: Recording, emulators: Sequence[Emulator], progress: Progress = no_progress
) -> list[History]:
    """Each variable's. A log is read as a daemon with default settings would see it."""
    run = _Run(recording, emulators)
    for done, total in islice(run.carry_out(), 99, None, 100):
        progress(_TASK, done, total + 1)
    histories = [run.history(variable) for variable in run.mission.variables]
    progress(_TASK, 1, 1)
    return histories


class _Run:
    """One mission for all the variables, and what is noted as it goes."""

    def __init__(self, recording: Recording, emulators: Sequence[Emulator]) -> None:
        self._recording = recording
        if isinstance(recording, StateRecording):
            self.mission = recording.stored.blank_mission()
        else:
            self.mission = Mission(emulators, recording.settings)
        self._tallies = Tallies({each.site.variable: Tally(each) for each in emulators})
        self._tracks = [array("d") for _ in emulators]
        self._latencies: list[tuple[int, float]] = []
        self._maps = []
        for variable in self.mission.variables:
            is_quick = isinstance(recording, LogRecording) and not variable.emulator.has_mean
            lag = variable.posterior.behind
            self._maps.append(_PastMaps(variable, min(lag, QUICK_LAG_STEPS) if is_quick else lag))

    def carry_out(self) -> Iterator[tuple[int, int]]:
        """Yields how much is done, and how much there is."""
        if isinstance(self._recording, LogRecording):
            messages = list(self._recording)
            for done, message in enumerate(messages):
                if admitted := self.mission.admit(message):
                    self._apply(admitted)
                yield done, len(messages)
            return
        stored = self._recording.stored
        for record, seconds in stored.in_mission_order():
            self._apply(record)
            if seconds is not None and isinstance(record, MeasurementRecord | MalformedRecord):
                self._latencies.append((self.mission.clock.now, seconds))
            yield stored.reader.serial, stored.frames

    def history(self, variable: Variable) -> History:
        index, posterior = variable.index, variable.posterior
        tally, skipped = self._tallies[variable.site.variable], self._recording.skipped(index)
        tally.rejected += skipped
        is_unused = isinstance(self._recording, StateRecording) and not tally.read
        return History(
            emulator=variable.emulator,
            settings=self._recording.settings,
            fields=self._maps[index].finish(),
            lag=self._maps[index].lag,
            knows_scale=posterior.knows_scale,
            now=posterior.now,
            start=self.mission.clock.origin,
            accepted=variable.accepted,
            rejections=dict((variable.rejections + skipped).most_common()),
            scorecard=tally.scorecard(),
            bias=posterior.bias() if posterior.knows_mean else None,
            all_samples=tally.samples.rows,
            sources=tally.samples.sources,
            track=np.reshape(self._tracks[index], (-1, 5)),
            latencies=np.reshape(self._latencies, (-1, 2)),
            remarks=self._recording.remarks(index),
            failure=None if is_unused else tally.why_nothing(),
        )

    def _apply(self, record: Record) -> None:
        if self.mission.settings.engine == "sweep":
            for maps in self._maps:
                maps.take_before(record.clock.now - maps.lag)
        outcome = self.mission.apply(record, predict=True)
        for variable in self.mission.variables:
            if variable.fault:  # A daemon would go on without these samples. A report must not.
                raise variable.fault
        result = result_of(self.mission, record, outcome, details=True)
        match record:
            case TickRecord():
                self._tallies.add(None, result)
            case WithdrawalRecord():
                self._tallies.of({"variable": record.variable}).withdraw(record.withdrawal)
            case MeasurementRecord():
                sent, variable = as_sent(self.mission, record), self.mission.of(record.variable)
                self._tallies.add(sent, result)
                self._tracks[variable.index].extend(_whereabouts(variable.site, sent))
            case MalformedRecord():
                self._tallies.add({"variable": record.variable}, result)


class _PastMaps:
    """Takes each step's maps once, in order, `lag` steps after it."""

    def __init__(self, variable: Variable, lag: int) -> None:
        self._variable, self.lag, self._next = variable, lag, 0
        self._taken: list[tuple[Field, bool]] = []

    def take_before(self, stop: int) -> None:
        posterior = self._variable.posterior
        for step in range(max(self._next, posterior.steps.start), min(stop, posterior.steps.stop)):
            self._taken.append((posterior.field(step), posterior.knows_scale))
            self._next = step + 1

    def finish(self) -> list[Field]:
        self.take_before(self._variable.posterior.steps.stop)
        return [field if is_scaled else self._scaled(field) for field, is_scaled in self._taken]

    def _scaled(self, field: Field) -> Field:
        """A variance that had no units takes the mission's last scale, if there ever was one."""
        posterior, had = self._variable.posterior, field.level_scales
        scale, shares = posterior.variance_scale, posterior.level_scales
        if not posterior.knows_scale or np.isnan(field.mean).all():
            scale, shares = math.nan, np.full_like(shares, math.nan)
        variance = field.variance * scale / field.variance_scale
        if had is None:
            return replace(field, variance=variance, variance_scale=scale)
        return Field(
            field.step, field.mean, variance * (shares / had)[:, None, None], scale, shares
        )


def _whereabouts(site: Site, sent: Mapping[str, Any]) -> tuple[float, ...]:
    position = {name: sent[name] for name in ("cell", "x", "y", "lat", "lon") if name in sent}
    try:
        u, v = site.fractional_cell(**position)
    except Refused:
        u = v = math.nan
    return u, v, *(sent.get(name, math.nan) for name in ("depth", "lat", "lon"))
