"""A finished or running mission, rerun from its state folder, for reports and exports."""

import math
from array import array
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from auvspde import Emulator, Field, LearnedBias, Refused, Site
from auvspde.types import Floats, Progress, no_progress
from auvspde_service.client import Client
from auvspde_service.daemon.local import local_daemon
from auvspde_service.mission.clock import Clock
from auvspde_service.mission.mission import Mission
from auvspde_service.mission.records import StoredMission
from auvspde_service.replay.outcomes import OutcomeCounts
from auvspde_service.replay.player import Player
from auvspde_service.replay.samples import Samples
from auvspde_service.replay.scores import Scorecard
from auvspde_service.replay.source import Source, StateSource


@dataclass(frozen=True, eq=False)
class History:
    """`fields` has each step as it stood when it left the window, then the final window.

    Steps after `now` are forecasts, and those deep inside a gap are missing. `start` is the time
    of step 0, if known. `latencies` is `[requests, 2]`: the step, and the seconds that the daemon
    spent computing. `track` is `[measurements, 5]`, rejected ones included: the fractional ix and
    iy, then the depth, lat and lon, or NaN. `failure` says why nothing was accepted, unless a
    daemon was sent nothing.
    """

    emulator: Emulator
    fields: list[Field]
    now: int
    start: float | None
    accepted: int
    rejections: dict[str, int]
    scorecard: Scorecard
    bias: LearnedBias | None
    samples: Samples
    track: Floats
    latencies: Floats
    remarks: list[str]
    failure: str | None

    @cached_property
    def seconds(self) -> Floats:
        """Of each sample, since step 0 began."""
        return self.samples.seconds(self.start, self.emulator.site.step_seconds)


def read_history(
    source: Source, emulator: Emulator, emulator_path: Path, progress: Progress = no_progress
) -> History:
    """The history of a state folder, or of a log, which is replayed first."""
    if isinstance(source, StateSource):
        return _rerun(source.folder, emulator, source, progress)
    with local_daemon(emulator_path) as daemon, Client(daemon.requests, timeout=60) as client:
        Player(client, emulator).play(source)
        return _rerun(daemon.state, emulator, source, progress)


def _rerun(folder: Path, emulator: Emulator, source: Source, progress: Progress) -> History:
    stored = StoredMission(folder, emulator)
    mission, scorecard = Mission(emulator, stored.settings), Scorecard()
    outcomes = OutcomeCounts(emulator.site)
    outcomes.rejected += source.skipped
    posterior = mission.posterior
    fields: dict[int, Field] = {}
    latencies, samples, track = [], Samples(), array("d")
    for done, content in enumerate(stored):
        for entry in content.entries:
            departing = range(posterior.steps.start, Clock(*entry["clock"]).now - posterior.behind)
            if stored.settings.engine == "sweep":
                fields |= {at: posterior.field(at) for at in posterior.steps if at in departing}
            outcome = mission.apply(entry)
            if (refusal := outcome.refusal) is not None and "tick" not in entry:
                result = {"status": "rejected", "reason": refusal.reason, "message": str(refusal)}
                outcomes.add(entry.get("measurement", {}), result)
            if outcome.cell_step is not None:
                details = mission.details(entry, outcome.cell_step)
                scorecard.add(entry["measurement"]["value"], details)
                samples.add(entry["measurement"], details)
            if "measurement" in entry:
                track.extend(_whereabouts(emulator.site, entry["measurement"]))
        if content.entries and "tick" not in content.entries[0]:
            latencies.append((posterior.now, content.seconds))
        if done % 100 == 99:
            progress("Rerunning the mission", done + 1, stored.records)
    progress("Rerunning the mission", 1, 1)
    fields |= {step: posterior.field(step) for step in posterior.steps}
    outcomes.accepted = mission.accepted
    is_unused = isinstance(source, StateSource) and not outcomes.read
    return History(
        emulator=emulator,
        fields=list(fields.values()),
        now=posterior.now,
        start=mission.clock.origin,
        accepted=mission.accepted,
        rejections=dict((mission.rejections + source.skipped).most_common()),
        scorecard=scorecard,
        bias=posterior.bias(),
        samples=samples,
        track=np.reshape(track, (-1, 5)),
        latencies=np.reshape(latencies, (-1, 2)),
        remarks=source.remarks,
        failure=None if is_unused else outcomes.why_nothing(),
    )


def _whereabouts(site: Site, sent: Mapping[str, Any]) -> tuple[float, ...]:
    position = {name: sent[name] for name in ("cell", "x", "y", "lat", "lon") if name in sent}
    try:
        u, v = site.fractional_cell(**position)
    except Refused:
        u = v = math.nan
    return u, v, *(sent.get(name, math.nan) for name in ("depth", "lat", "lon"))
