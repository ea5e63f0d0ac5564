"""`steer --dry-run`: what a real run would do, and what the operator should know of the flags."""

import time
from collections.abc import Iterator

from auvspde import InputError
from auvspde_service.commands.terminal import remark
from auvspde_service.planner.chart import Waypoint
from auvspde_service.planner.lattice import Lattice
from auvspde_service.planner.limits import Limits
from auvspde_service.planner.planner import Planner
from auvspde_service.steering.loop import Steering, listen
from auvspde_service.steering.reckoning import LOCKED_SHARE, Reckoning
from auvspde_service.steering.reports import OwnLimits, Target
from auvspde_service.steering.timing import Timing
from auvspde_service.steering.voyage import LOITER_METRES

# A vehicle says its name this often, and answers a question well within the other.
_ANNOUNCE_SECONDS, _ANSWER_SECONDS = 10.0, 1.0


def rehearse(steering: Steering) -> None:
    """The targets go to standard output, and all else to standard error."""
    orders, (place, lacks, own) = steering.orders, _listen_to_vehicle(steering)
    for waypoint, reason in _first_targets(steering, place):
        lat, lon = steering.chart.degrees(waypoint.point)
        print(f"{Target(lat, lon, waypoint.depth, orders.limits.speed)}: {reason}")
    for line in advice(steering.lattice, orders.timing):
        remark(line)
    if own is None:
        remark("the vehicle did not tell its operational limits: check them yourself")
    elif own.is_initial:
        remark("only the operational limits that the vehicle booted with could be checked")
    lacks += conflicts(orders.limits, own.limits if own else {})
    remark(f"no command was sent; a real run would {', and '.join(lacks) or 'start'}")


def _listen_to_vehicle(steering: Steering) -> tuple[Waypoint, list[str], OwnLimits | None]:
    """Where it is, what a real run would lack, and its operational limits."""
    timing = steering.orders.timing
    with steering.session() as (link, helm, adviser):
        ends_at = time.monotonic() + timing.fix_length + timing.stale
        while (helm.obstacle(now := time.monotonic()) or not adviser.is_fed) and not helm.is_over:
            if now > ends_at + (_ANNOUNCE_SECONDS if helm.authority.vehicle is None else 0):
                break
            listen(link, helm)
        place, obstacle = helm.place(now), helm.authority.loss or helm.obstacle(now)
        lacks = [f"wait: {obstacle}"] if obstacle else []
        if not adviser.is_fed:
            lacks += [f"give up after {timing.patience:g} s: no measurement is reaching the daemon"]
        elif adviser.is_stuck:
            lacks += [f"give up after {timing.patience:g} s: the sensor is stuck"]
        if helm.authority.vehicle is not None:
            link.ask_limits(helm.authority.vehicle)
            while time.monotonic() < now + _ANSWER_SECONDS and not link.fault:
                listen(link, helm)
    if place is None:
        raise InputError(f"no position from the vehicle to plan from: {obstacle}")
    return place, lacks, helm.own_limits


def _first_targets(steering: Steering, place: Waypoint) -> list[tuple[Waypoint, str]]:
    """The first plan and the way home, with their reasons."""
    orders, pilot = steering.orders, steering.pilot
    if misplaced := pilot.obstacle(place):
        raise InputError(misplaced)
    first = pilot.target(place)
    with steering.connect() as client:
        planner = Planner(client, steering.lattice, orders.threshold)
        plan = planner.plan([place, first], orders.timing.mission, pilot.home)
    targets = [(first, "the nearest waypoint"), *((each, "surveying") for each in plan.waypoints)]
    return targets + [(each, "going home") for each in pilot.way_home(targets[-1][0].point)]


def advice(lattice: Lattice, timing: Timing) -> Iterator[str]:
    water, limits = lattice.water, lattice.water.limits
    room, drift = max(map(water.room, lattice.points)), Reckoning(limits).fastest_drift
    metres = room - LOITER_METRES - drift * timing.turn
    before_fix = limits.climb_seconds(water.bottom) + timing.first_fix
    blind, locked = (
        min(max(metres / rate - before_fix, 0), timing.surface_every)
        for rate in (drift, LOCKED_SHARE * limits.speed)
    )
    yield (
        f"the position may go wrong by {drift:.2f} m/s, so a dive lasts at most {blind:.0f} s, "
        f"at {room:.0f} m from the nearest edge, and less when nearer"
    )
    yield (
        f"a Doppler log, with GroundVelocity on the port, makes that {locked:.0f} s; "
        "a larger --area or a smaller --max-current also lengthens it"
    )
    if drift >= limits.speed:
        yield "warning: at this --speed, the vehicle could not draw back from an edge"
    floors = water.chart.floor[water.chart.floor >= 0]
    if floors.min() == floors.max():
        yield (
            "the emulator knows no floor, and no altimeter foresees a step: --max-depth is your "
            f"promise that all the area is deeper than {limits.max_depth:g} m"
        )


def conflicts(limits: Limits, own: dict[str, float]) -> Iterator[str]:
    """The vehicle fails its plan on breaking one of its `own` operational limits."""
    for name, flag, value in (
        ("max_depth", "--max-depth", limits.max_depth),
        ("min_altitude", "--clearance", limits.altitude),
        ("min_speed", "--speed", limits.speed),
        ("max_speed", "--speed", limits.speed),
    ):
        limit = own.get(name, value)
        if value > limit if name.startswith("max") else value < limit:
            yield f"fail: {flag} {value:g} breaks the vehicle's operational limit of {limit:g}"
