"""A mission, run from its log or rerun from its state folder, for reports and exports."""

import math
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from auvspde import Emulator, Field, LearnedBias, Posterior, Refused, Site
from auvspde.formats.export import KEPT
from auvspde.posterior.smoother import SMOOTHING_BYTES
from auvspde.types import Floats, Progress, no_progress
from auvspde.work import finish
from auvspde_service.mission.mission import Mission
from auvspde_service.mission.records import (
    MalformedRecord,
    MeasurementRecord,
    Record,
)
from auvspde_service.mission.samples import REPLACED, SampleRows, as_observed
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.mission.variable import Variable
from auvspde_service.protocol.messages import Measurement
from auvspde_service.replay.horizon import filter_bytes
from auvspde_service.replay.recording import LogRecording, Recording, StateRecording
from auvspde_service.replay.tally import Tally

_TASK = "Running the mission"
_INEXACT = (
    "the mission is so large that faint traces of older samples were forgotten: "
    "maps and scores are not exact, and variances may be a little too large"
)


@dataclass(frozen=True, eq=False)
class History:
    """`fields` has each step's maps, from the samples of at least `lag` later steps, or from all.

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
    is_whole: bool
    knows_scale: bool
    now: int
    start: float | None
    accepted: int
    rejections: dict[str, int]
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
    recording: Recording,
    emulators: Sequence[Emulator],
    progress: Progress = no_progress,
    despike: bool = True,
) -> list[History]:
    """Each variable's. A log is read as a daemon with default settings would see it."""
    run = _Run(recording, emulators, despike)
    for done, total in islice(run.carry_out(), 99, None, 100):
        progress(_TASK, done, total + 1)
    progress(_TASK, 1, 1)
    return [run.history(variable, progress) for variable in run.mission.variables]


class _Run:
    """One mission for all the variables. The maps are made afterwards, from its table."""

    def __init__(self, recording: Recording, emulators: Sequence[Emulator], despike: bool) -> None:
        self._recording = recording
        settings = recording.settings.changed({} if despike else {"despike": False})
        self.mission = Mission(emulators, settings, most_samples=math.inf)
        self.mission.keep_table_only()
        self._tallies = [Tally(emulator) for emulator in emulators]
        self._tracks = [array("d") for _ in emulators]
        self._latencies: list[tuple[int, float]] = []
        self._steps = {0}
        """Those that the clock has been at."""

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

    def history(self, variable: Variable, progress: Progress) -> History:
        index, table = variable.index, self.mission.samples
        rows = table.rows[table.rows["variable"] == index]
        rows = rows[rows["flag"] != REPLACED]
        tally, skipped = self._tallies[index], self._recording.skipped(index)
        tally.rejected += skipped
        is_unused = isinstance(self._recording, StateRecording) and not tally.read
        maps = _maps(variable, rows[rows["flag"] == KEPT], self._steps, progress)
        lags = [lag for _, lag in maps.past if lag is not None]
        posterior = maps.posterior
        return History(
            emulator=variable.emulator,
            settings=self.mission.settings,
            fields=maps.fields(),
            lag=min(lags, default=posterior.now),
            is_whole=not lags,
            knows_scale=posterior.knows_scale,
            now=posterior.now,
            start=self.mission.clock.origin,
            accepted=variable.counted,
            rejections=dict((variable.rejections + skipped).most_common()),
            bias=posterior.bias() if posterior.knows_mean else None,
            all_samples=rows,
            sources=table.sources,
            track=np.reshape(self._tracks[index], (-1, 5)),
            latencies=np.reshape(self._latencies, (-1, 2)),
            remarks=self._recording.remarks(index) + [_INEXACT] * (not posterior.upkeep.is_exact),
            failure=None if is_unused or len(rows) else tally.why_nothing(),
        )

    def _apply(self, record: Record) -> None:
        outcome = self.mission.apply(record)
        self._steps.add(self.mission.clock.now)
        if not isinstance(record, MeasurementRecord | MalformedRecord):
            return
        variable, position = self.mission.of(record.variable), {}
        if isinstance(record, MeasurementRecord):
            position = record.measurement.position
            self._tracks[variable.index].extend(_whereabouts(variable.site, record.measurement))
        if refusal := outcome.refusal:
            self._tallies[variable.index].reject(position, refusal.reason, str(refusal))


class _Maps(NamedTuple):
    """A posterior that has had a whole mission, and each earlier step with its lag."""

    posterior: Posterior
    past: list[tuple[Field, int | None]]

    def fields(self) -> list[Field]:
        posterior = self.posterior
        finish(posterior.upkeep.maps(range(posterior.now + 1, posterior.steps.stop)))
        later = map(posterior.field, range(posterior.now, posterior.steps.stop))
        fields = [*(field for field, _ in self.past), *later]
        return fields if posterior.knows_scale else list(map(_without_variance, fields))


def _maps(variable: Variable, samples: SampleRows, visited: set[int], progress: Progress) -> _Maps:
    now, ahead = variable.posterior.now, variable.posterior.ahead
    if variable.settings.engine == "cholesky":
        ahead = variable.posterior.steps[-1] - now
    # Where there is no mean the first sample stands in for it, so the order in a step is kept.
    observed = as_observed(samples[np.argsort(samples["step"], kind="stable")])
    settings = variable.settings.model_dump(include={"sensor_sd", "calibrate"})
    start, memory_bytes = variable.posterior.start, filter_bytes(samples)
    posterior = Posterior(
        variable.posterior.emulator,
        behind=0,
        ahead=ahead,
        start=start,
        memory_bytes=memory_bytes,
        **settings,
    )
    posterior.observe_run(observed)
    posterior.advance(now)
    reach = range(-1, variable.posterior.ahead + 1)
    near = {step + offset for step in visited | {*samples["step"].tolist()} for offset in reach}
    steps, past = sorted(step for step in near if 0 <= step < now), []
    for smoothed in posterior.hindsight(observed, steps, min(1.5 * memory_bytes, SMOOTHING_BYTES)):
        past.append(smoothed)
        progress("Making the maps", len(past), len(steps))
    return _Maps(posterior, past)


def _without_variance(field: Field) -> Field:
    shares = None if field.level_scales is None else field.level_scales * math.nan
    return Field(field.step, field.mean, field.variance * math.nan, math.nan, shares)


def _whereabouts(site: Site, sent: Measurement) -> list[float]:
    try:
        u, v = site.fractional_cell(**sent.position)
    except Refused:
        u = v = math.nan
    return [
        u,
        v,
        *(math.nan if given is None else given for given in (sent.depth, sent.lat, sent.lon)),
    ]
