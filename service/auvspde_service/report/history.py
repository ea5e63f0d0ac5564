"""A mission, run from its log or rerun from its state folder, for reports and exports."""

import math
from array import array
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from auvspde import Emulator, Field, LearnedBias, Posterior, Refused, Site
from auvspde.formats.export import KEPT, SPIKE, WITHDRAWN
from auvspde.formats.packing import pack, unpack
from auvspde.types import Floats, Ints, Progress, no_progress
from auvspde_service.mission.clock import Clock
from auvspde_service.mission.mission import Mission
from auvspde_service.mission.records import Entry
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.replay.outcomes import OutcomeCounts
from auvspde_service.replay.samples import Samples
from auvspde_service.replay.scores import Scorecard
from auvspde_service.replay.source import LogSource, Source, StateSource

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
    depth, lat and lon, or NaN. The first `unscaled` samples were predicted with no known scale.
    `samples` are those that remain of `all_samples`, whose `flags` say which were withdrawn.
    `failure` says why nothing was accepted, unless a daemon was sent nothing.
    """

    emulator: Emulator
    settings: MissionSettings
    fields: list[Field]
    lag: int
    knows_scale: bool
    unscaled: int
    now: int
    start: float | None
    accepted: int
    rejections: dict[str, int]
    scorecard: Scorecard
    bias: LearnedBias | None
    samples: Samples
    all_samples: Samples
    flags: Ints
    track: Floats
    latencies: Floats
    remarks: list[str]
    failure: str | None

    @cached_property
    def known_fields(self) -> list[Field]:
        """Those that have a mean."""
        return [field for field in self.fields if np.isfinite(field.mean).any()]

    @cached_property
    def seconds(self) -> Floats:
        """Of each sample, since step 0 began."""
        return self.samples.seconds(self.start, self.emulator.site.step_seconds)


def read_history(source: Source, emulator: Emulator, progress: Progress = no_progress) -> History:
    """The history of a state folder, or of a log as a daemon with default settings would see it."""
    mission = source.blank_mission(emulator)
    outcomes, posterior = OutcomeCounts(emulator.site), mission.posterior
    latencies: list[tuple[int, float]] = []
    if isinstance(source, StateSource):
        entries, lag = _stored_entries(source, mission, latencies, progress), posterior.behind
    else:
        entries = _admitted_entries(source, mission, progress)
        lag = posterior.behind if emulator.has_mean else min(posterior.behind, QUICK_LAG_STEPS)
    album, track, taken, flags = _Album(posterior), array("d"), [], []
    for entry in entries:
        if source.settings.engine == "sweep":
            album.take_before(Clock(*entry["clock"]).now - lag)
        knew_scale, spikes = posterior.knows_scale, mission.spikes
        outcome = mission.apply(entry, predicts=True)
        if (refusal := outcome.refusal) is not None and "tick" not in entry:
            result = {"status": "rejected", "reason": refusal.reason, "message": str(refusal)}
            outcomes.add(entry.get("measurement", {}), result)
        for accepted, cell_step in outcome.taken(entry):
            taken.append(
                (accepted["measurement"], mission.details(accepted, cell_step), knew_scale)
            )
            flags.append(KEPT)
        for index, serial in enumerate(outcome.withdrawn):
            flags[serial - 1] = SPIKE if index < mission.spikes - spikes else WITHDRAWN
        if "measurement" in entry and outcome.status != "other":
            track.extend(_whereabouts(emulator.site, entry["measurement"]))
    fields, scorecard, samples, all_samples, unscaled = (
        album.finish(),
        Scorecard(),
        Samples(),
        Samples(),
        0,
    )
    for (measurement, details, knew_scale), flag in zip(taken, flags, strict=True):
        all_samples.add(measurement, details)
        if flag == KEPT:
            samples.add(measurement, details)
            scorecard.add(measurement["value"], details)
            unscaled = unscaled if knew_scale else len(samples)
    progress(_TASK, 1, 1)
    outcomes.accepted = mission.accepted
    outcomes.rejected += source.skipped
    is_unused = isinstance(source, StateSource) and not outcomes.read
    return History(
        emulator=emulator,
        settings=source.settings,
        fields=fields,
        lag=lag,
        knows_scale=posterior.knows_scale,
        unscaled=unscaled,
        now=posterior.now,
        start=mission.clock.origin,
        accepted=mission.accepted,
        rejections=dict((mission.rejections + source.skipped).most_common()),
        scorecard=scorecard,
        bias=posterior.bias() if posterior.knows_mean else None,
        samples=samples,
        all_samples=all_samples,
        flags=np.array(flags, np.int64),
        track=np.reshape(track, (-1, 5)),
        latencies=np.reshape(latencies, (-1, 2)),
        remarks=source.remarks,
        failure=None if is_unused else outcomes.why_nothing(),
    )


def _stored_entries(
    source: StateSource, mission: Mission, latencies: list[tuple[int, float]], progress: Progress
) -> Iterator[Entry]:
    stored = source.stored
    for done, content in enumerate(stored):
        yield from content.entries
        if content.entries and content.entries[0].keys().isdisjoint({"tick", "withdraw"}):
            latencies.append((mission.posterior.now, content.seconds))
        if done % 100 == 99:
            progress(_TASK, done + 1, stored.records)


def _admitted_entries(source: LogSource, mission: Mission, progress: Progress) -> Iterator[Entry]:
    """Each must be applied before the next is asked for, since it moves the clock."""
    messages = list(source)
    for done, message in enumerate(messages):
        # The mission judges what has crossed the wire, where a tuple has become a list.
        if (entry := mission.admit(unpack(pack(message)))) is not None:
            yield entry
        if done % 100 == 99:
            progress(_TASK, done + 1, len(messages))


class _Album:
    """Takes each step's maps once, in order."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._next = posterior, 0
        self._taken: list[tuple[Field, bool]] = []

    def take_before(self, stop: int) -> None:
        posterior = self._posterior
        for step in range(max(self._next, posterior.steps.start), min(stop, posterior.steps.stop)):
            self._taken.append((posterior.field(step), posterior.knows_scale))
            self._next = step + 1

    def finish(self) -> list[Field]:
        self.take_before(self._posterior.steps.stop)
        return [field if is_scaled else self._scaled(field) for field, is_scaled in self._taken]

    def _scaled(self, field: Field) -> Field:
        """A variance that had no units takes the mission's last scale, if there ever was one."""
        posterior, had = self._posterior, field.level_scales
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
