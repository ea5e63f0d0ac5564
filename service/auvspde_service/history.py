"""A finished or running mission, rerun from its state folder, for reports and exports."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from auvspde import Emulator, Field, load_emulator
from auvspde.formats.logs import LogOptions
from auvspde.types import Floats, Progress, no_progress
from auvspde_service.client import Client
from auvspde_service.local_daemon import local_daemon
from auvspde_service.mission.clock import Clock
from auvspde_service.mission.mission import Mission
from auvspde_service.mission.records import StoredMission, is_state_folder
from auvspde_service.replay.player import Player
from auvspde_service.replay.scores import Scorecard
from auvspde_service.replay.source import open_source


@dataclass(frozen=True, eq=False)
class History:
    """`fields` has each step as it stood when it left the window, then the final window.

    Steps after `now` are forecasts, and those deep inside a gap are missing. `start` is the time
    of step 0, if known. `latencies` is `[requests, 2]`: the step, and the seconds that the daemon
    spent computing.
    """

    emulator: Emulator
    fields: list[Field]
    now: int
    start: float | None
    accepted: int
    rejections: dict[str, int]
    scorecard: Scorecard
    latencies: Floats
    remarks: list[str]


def read_history(
    source: Path,
    emulator_path: Path,
    log_options: LogOptions | None = None,
    progress: Progress = no_progress,
) -> History:
    """The history of a state folder, or of a log, which is replayed first."""
    emulator = load_emulator(emulator_path)
    if is_state_folder(source):
        return _rerun(source, emulator, Counter(), [], progress)
    log = open_source(source, emulator, log_options or LogOptions())
    with local_daemon(emulator_path) as daemon, Client(daemon.requests, timeout=60) as client:
        player = Player(client, emulator.site)
        player.play(log)
        remarks = [*log.remarks, *filter(None, [player.why_nothing()])]
        return _rerun(daemon.state, emulator, log.skipped, remarks, progress)


def _rerun(
    folder: Path, emulator: Emulator, skipped: Counter[str], remarks: list[str], progress: Progress
) -> History:
    stored = StoredMission(folder, emulator)
    if stored.damaged_bytes:
        remarks = [*remarks, f"{stored.damaged_bytes} bytes of the journal are damaged"]
    mission, scorecard = Mission(emulator, stored.settings), Scorecard()
    posterior = mission.posterior
    fields: dict[int, Field] = {}
    latencies = []
    for done, content in enumerate(stored):
        for entry in content.entries:
            departing = range(posterior.steps.start, Clock(*entry["clock"]).now - posterior.behind)
            if stored.settings.engine == "sweep":
                fields |= {at: posterior.field(at) for at in posterior.steps if at in departing}
            outcome = mission.apply(entry)
            if outcome.cell_step is not None:
                details = mission.details(entry, outcome.cell_step)
                scorecard.add(entry["measurement"]["value"], details)
        if content.entries and "tick" not in content.entries[0]:
            latencies.append((posterior.now, content.seconds))
        if done % 100 == 99:
            progress("Rerunning the mission", done + 1, stored.records)
    progress("Rerunning the mission", 1, 1)
    fields |= {step: posterior.field(step) for step in posterior.steps}
    return History(
        emulator=emulator,
        fields=list(fields.values()),
        now=posterior.now,
        start=mission.clock.origin,
        accepted=mission.accepted,
        rejections=dict((mission.rejections + skipped).most_common()),
        scorecard=scorecard,
        latencies=np.reshape(latencies, (-1, 2)),
        remarks=remarks,
    )
