"""Brings a checkpoint from any release up to today's, as it is loaded.

The posterior in it upgrades itself, since library users store those too. Journals need nothing.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

from auvspde_service.mission.clock import Clock, Resets
from auvspde_service.mission.known_ids import Ledger
from auvspde_service.mission.records import Entry


def upgraded(checkpoint: dict[str, Any], entries: Callable[[], Iterable[Entry]]) -> dict[str, Any]:
    """`entries` gives those that the checkpoint covers, as far as the journal still has them."""
    if "unseen" not in checkpoint:
        checkpoint = _from_version_1(checkpoint, entries())
    if "window" not in checkpoint["mission"]:
        checkpoint = _from_version_2(checkpoint, entries())
    if "trail" not in checkpoint["mission"]:
        checkpoint = _from_one_vehicle(checkpoint)
    return checkpoint


def _from_one_vehicle(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """It had one variable and no other source, and kept no samples for digests."""
    mission = checkpoint["mission"]
    added = {
        "sources": [],
        "source_names": [None],
        "early": [],
        "keeps_time": True,
        "others": [],
        "trail": [(), mission["accepted"]],
    }
    return checkpoint | {"mission": mission | added}


def _from_version_2(checkpoint: dict[str, Any], entries: Iterable[Entry]) -> dict[str, Any]:
    """Nothing could be withdrawn or held. Its samples are not listed, so they count as old."""
    mission, (last_value, repeats) = checkpoint["mission"], checkpoint["mission"]["sensor"]
    times = [entry["measurement"].get("time") for entry in entries if "at" in entry]
    known = [time for time in times if time is not None]
    is_whole = known and len(known) >= mission["accepted"]
    gone = (min(known), max(known)) if is_whole else (-math.inf, math.inf)
    added = {
        "held": [],
        "ticks": [None, 0, True],
        "withdrawn": [0, 0, False],
        "withdrawn_ids": [],
        "window": [[], gone] if mission["accepted"] else [],
        "sensor": {"values": [] if last_value is None else [last_value], "repeats": repeats},
        "screen": [],
    }
    return checkpoint | {"mission": mission | added}


def _from_version_1(checkpoint: dict[str, Any], entries: Iterable[Entry]) -> dict[str, Any]:
    """It kept ids without their content, and no clock resets. Both are read off the entries."""
    mission, start = checkpoint["mission"], checkpoint["settings"].get("start")
    ledger, resets, clock = Ledger((*mission["ids"], (), ())), Resets(), Clock(start)
    for entry in entries:
        if "at" in entry and ledger.is_duplicate(entry):
            ledger.accept(entry)
        was_forced = entry.get("tick", {}).get("force", False)
        clock = resets.follow(clock, Clock(*entry["clock"]), start, was_forced)
    clock = resets.follow(clock, Clock(*mission["clock"]), start, False)
    added = {"clock": list(clock), "ledger": ledger.snapshot(), "resets": resets.snapshot()}
    return checkpoint | {"unseen": 0, "mission": mission | added}
