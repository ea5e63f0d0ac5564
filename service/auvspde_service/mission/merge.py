"""Carries what one mission was sent over to another, which judges it by its own clock and ids."""

from auvspde_service.mission.joint import JointMission
from auvspde_service.mission.records import Entry, as_requested
from auvspde_service.protocol.messages import Tick, Withdraw


def judged_anew(entry: Entry, mission: JointMission) -> Entry | None:
    """None for a duplicate."""
    owner = {"variable": entry.get("variable")}
    if "withdraw" in entry:
        named = as_requested(entry["withdraw"])
        return mission.admit_withdrawal(Withdraw.model_validate(named | owner | {"rebuild": True}))
    if "tick" in entry:
        return mission.admit_tick(Tick.model_validate(entry["tick"], strict=False))
    if "measurement" not in entry:
        return entry | Entry(clock=mission.clock)
    return mission.admit(entry["measurement"] | owner | {"id": entry.get("id")})
