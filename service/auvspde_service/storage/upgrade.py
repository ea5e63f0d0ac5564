"""Brings a checkpoint from any release up to today's, as it is loaded.

The posterior in it upgrades itself, since library users store those too. Journals need nothing.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from auvspde import Site
from auvspde.formats.export import KEPT, WITHDRAWN
from auvspde_service.mission.clock import Clock, Resets
from auvspde_service.mission.ledger import Ledger, id_hash
from auvspde_service.mission.records import MeasurementRecord, Record, TickRecord
from auvspde_service.mission.samples import COLUMNS, OLD_DIGEST, mission_seconds

Stored = dict[str, Any]
_TRAIL = "seq", "serial", "variable", "source", "cell", "step", "level", "time", "depth", "value"


def upgraded(checkpoint: Stored, records: Callable[[], Iterable[Record]], site: Site) -> Stored:
    """`records` gives those that the checkpoint covers, as far as the journal still has them."""
    mission = checkpoint["mission"]
    if "timekeeper" in mission:
        return checkpoint
    if "unseen" not in checkpoint:
        mission = mission | _since_version_1(
            mission, checkpoint["settings"].get("start"), records()
        )
    if "window" not in mission:
        mission = mission | _since_version_2(mission, records())
    if "trail" not in mission:
        mission = mission | _since_one_vehicle(mission)
    return {"unseen": 0} | checkpoint | {"mission": _from_version_3(mission, site)}


def _from_version_3(mission: Stored, site: Site) -> Stored:
    """Each variable had a copy of the clock, and its own list of the window's samples."""
    states = [mission, *mission["others"]]
    timekeeper = {name: mission[name] for name in ("clock", "resets", "ticks")}
    for waiting in ("held", "early"):
        timekeeper[waiting] = [entry for state in states for entry in state[waiting]]
    variables = [
        state | {"sources": [[None, state], *state["sources"]], "replaced": 0} for state in states
    ]

    numbers, forgotten = mission["trail"]
    columns = dict(zip(_TRAIL, np.reshape(numbers, (-1, len(_TRAIL))).T, strict=True))
    columns["iy"], columns["ix"] = divmod(columns.pop("cell"), len(site.x))
    columns["flag"] = np.where(np.isnan(columns["value"]), WITHDRAWN, KEPT)
    rows = np.zeros(len(columns["seq"]), COLUMNS)
    rows[["lat", "lon", "x", "y"]], rows["count"] = math.nan, 1
    for name, column in columns.items():
        rows[name] = column
    row_of = {key: row for row, key in enumerate(rows[["variable", "serial"]].tolist())}
    unlisted_times = []
    for variable, state in enumerate(states):
        samples, (earliest, latest) = state["window"] or ((), (math.inf, -math.inf))
        unlisted_times += [earliest, latest] if forgotten and earliest <= latest else []
        for serial, (name, *_, time, source, count) in samples:
            if (row := row_of.get((variable, serial))) is not None:
                hashed_id = 0 if name is None else id_hash(name, source)
                rows[["id", "time", "count"]][row] = hashed_id, time, count
            elif time is not None:
                unlisted_times.append(time)
    rows["origin"] = Clock(*mission["clock"]).origin
    elapsed = rows["time"] - rows["origin"]
    rows["seconds"] = rows["elapsed"] = mission_seconds(elapsed, rows["step"], site.step_seconds)
    rows["sender"], rows["is_full"] = np.where(rows["source"], OLD_DIGEST, 0), True
    kept = rows[rows["flag"] == KEPT]
    by_variable = (kept[kept["variable"] == index] for index in range(len(states)))
    given = [[own["seq"], own["step"], np.ones(len(own), int)] for own in by_variable]
    span = min(unlisted_times, default=math.inf), max(unlisted_times, default=-math.inf)
    samples = {
        "columns": {name: rows[name] for name in COLUMNS.names or ()},
        "sources": mission["source_names"],
        "seq": sum(state["accepted"] for state in states),
        "gone": [forgotten, *span],
    }
    sharing: Stored = {"senders": [], "shore": None if mission["keeps_time"] else given}
    return {"timekeeper": timekeeper, "variables": variables, "samples": samples, **sharing}


def _since_one_vehicle(mission: Stored) -> Stored:
    """It had one variable and no other source, and kept no samples for digests."""
    samples, span = mission["window"] or ((), (math.inf, -math.inf))
    window = [(serial, [*sample[:7], None, 1]) for serial, sample in samples], span
    nobody_else: Stored = {"sources": [], "source_names": [None], "early": [], "others": []}
    return {"window": window, "trail": [(), mission["accepted"]], "keeps_time": True, **nobody_else}


def _since_version_2(mission: Stored, records: Iterable[Record]) -> Stored:
    """Nothing could be withdrawn or held. Its samples are not listed, so they count as old."""
    admitted = (each for each in records if isinstance(each, MeasurementRecord) and each.place)
    times = [each.measurement.time for each in admitted if each.measurement.time is not None]
    is_whole = times and len(times) >= mission["accepted"]
    span = (min(times), max(times)) if is_whole else (-math.inf, math.inf)
    last_value, repeats = mission["sensor"]
    return {
        "held": [],
        "ticks": [None, 0, True],
        "withdrawn": [0, 0, False],
        "window": [[], span] if mission["accepted"] else [],
        "sensor": {"values": [] if last_value is None else [last_value], "repeats": repeats},
        "screen": [],
    }


def _since_version_1(mission: Stored, start: float | None, records: Iterable[Record]) -> Stored:
    """It kept ids without their content, and no clock resets. Both are read off the records."""
    ledger, resets, clock = Ledger((*mission["ids"], (), ())), Resets(), Clock(start)
    for record in records:
        if isinstance(record, MeasurementRecord) and record.place and ledger.is_duplicate(record):
            ledger.accept(record)
        was_forced = isinstance(record, TickRecord) and record.tick.force
        clock = resets.follow(clock, record.clock, start, was_forced)
    clock = resets.follow(clock, Clock(*mission["clock"]), start, False)
    return {"clock": list(clock), "ledger": ledger.snapshot(), "resets": resets.snapshot()}
