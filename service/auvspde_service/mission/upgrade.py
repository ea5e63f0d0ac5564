"""Brings a checkpoint from any release up to today's, as it is loaded.

The posterior in it upgrades itself, since library users store those too. Journals need nothing.
"""

from collections.abc import Iterable
from typing import Any

from auvspde_service.mission.clock import Clock, Resets
from auvspde_service.mission.known_ids import Ledger
from auvspde_service.mission.records import Entry


def upgraded(checkpoint: dict[str, Any], entries: Iterable[Entry]) -> dict[str, Any]:
    """`entries` are those that the checkpoint covers, as far as the journal still has them."""
    return checkpoint if "unseen" in checkpoint else _from_version_1(checkpoint, entries)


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
