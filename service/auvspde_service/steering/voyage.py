"""The mission's course: survey, surface for a fix, go home, end. It has no sockets or clock."""

import logging
import math
from contextlib import suppress
from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np

from auvspde import InputError
from auvspde_service.planner.chart import Point, Waypoint
from auvspde_service.planner.lattice import Lattice
from auvspde_service.planner.limits import SURFACE_METRES
from auvspde_service.planner.soundings import Soundings
from auvspde_service.steering.pilot import ARRIVAL_METRES, NoSafeLeg, Pilot
from auvspde_service.steering.reckoning import Reckoning
from auvspde_service.steering.reports import Note
from auvspde_service.steering.senses import Senses
from auvspde_service.steering.timing import Timing

# A vehicle this far under the depth limit is not following its targets.
OVERSHOOT_METRES = 2.0
# The next route is asked for while this many waypoints are still to come after the present one.
_WAYPOINTS_IN_HAND = 1
# The way home is reckoned by the speed made good, with this for the turn and the arrival.
_HOME_DELAY, _HOME_SECONDS = 1.05, 10.0
# The vehicle circles this far from a waypoint, and may stray as far from a leg.
LOITER_METRES = 7.5
# It does not dive for less than this.
_LEAST_DIVE_SECONDS = 10.0
_LATE_SECONDS = 10.0

log = logging.getLogger(__name__)


class Question(NamedTuple):
    """What follows the waypoints `ahead`, of which the first is where the present leg began?"""

    ahead: tuple[Waypoint, ...]
    seconds_left: float
    home: Point | None = None
    pace: float = 1.0
    """The share of its speed that the vehicle makes good, at worst."""


class Adviser(Protocol):
    """The daemon and the planner, as seen from here. No call may block."""

    answered_at: float
    """When the daemon last answered."""
    measured_at: float
    """When it last had a new measurement, from a sensor that is not stuck."""
    is_stuck: bool
    fault: str | None
    """Why it can no longer advise."""

    def route_after(self, question: Question) -> list[Waypoint] | None:
        """The waypoints that follow, once they are known. Ask again until then."""


class Phase(Enum):
    SURVEY = "surveying"
    FIX = "surfacing for a position fix"
    HOME = "going home"
    ASCENT = "surfacing to end"
    HOLD = "holding the position"
    DONE = "ending the plan"


class Voyage:
    """`reason` says why it is ending. `is_sound` is false if that was neither time nor a signal.

    `notes` are for the vehicle's log book. Whoever sends them clears them.
    """

    def __init__(
        self,
        lattice: Lattice,
        pilot: Pilot,
        adviser: Adviser,
        senses: Senses,
        reckoning: Reckoning,
        timing: Timing,
        launch: Waypoint,
        now: float,
    ) -> None:
        self._lattice, self._water, self._limits = lattice, lattice.water, lattice.water.limits
        self._soundings, self._told_floor = Soundings(self._limits.altitude), math.inf
        self._slowest_fix = timing.first_fix
        self._refuge: Point | None = None
        self._pilot, self._adviser, self._senses, self._timing = pilot, adviser, senses, timing
        self.phase, self.reason, self.is_sound = Phase.SURVEY, "", True
        self._ends_at = now + timing.mission
        self._routed_at = self._ticked_at = now
        self._surfaced_at: float | None = None
        self._cut_off_at = self._due_at = self._home_due_at = math.inf
        self._goal: Waypoint | None = None
        self._measured_at, self._unmeasured = adviser.measured_at, 0.0
        self._reckoning, self._launch = reckoning, launch
        self.notes = [Note(f"starting a survey of {timing.mission / 60:g} minutes")]
        self._entered_at = self._deepened_at = self._now = now
        self._target: Waypoint | None = None

    def recall(self, reason: str, at: Waypoint | None, now: float) -> None:
        """Come home now or, if there is no home, back to where the mission began."""
        if self._pilot.home is None:
            with suppress(NoSafeLeg, InputError):
                self._pilot.set_home_near(self._launch)
        if at is not None and self.phase in (Phase.SURVEY, Phase.FIX):
            self._home_due_at = now + self._timing.leg_allowance + 3 * self._seconds_home(at)
        self._end(Phase.HOME, reason, is_sound=True)

    def tell(self, text: str, is_warning: bool = False) -> None:
        log.log(logging.WARNING if is_warning else logging.INFO, "%s", text)
        self.notes.append(Note(text, is_warning))

    def hear_floor(self, point: Point, floor: float) -> None:
        if floor - self._limits.altitude < self._water.bottom:
            self._soundings.add(point, floor, self._reckoning.error)
        charted = self._water.deepest(point, point, 0) if floor < self._told_floor - 1 else 0
        if floor < min(charted, self._water.bottom):
            self._told_floor = floor
            self.tell(
                f"the floor is at {floor:.1f} m, above --max-depth: keeping clear of it", True
            )

    def interrupt(self, reason: str, now: float) -> None:
        """A signal: climb briefly, and end. A second one ends the plan at once."""
        is_second = self._cut_off_at < math.inf
        self._cut_off_at = now + self._timing.signal_climb
        is_at_once = is_second or self.phase is Phase.HOLD
        self._end(Phase.DONE if is_at_once else Phase.ASCENT, reason, is_sound=True)

    def abandon(self, reason: str) -> None:
        self._end(Phase.DONE, reason)

    def target(self, at: Waypoint, now: float) -> Waypoint | None:
        """Where to send the vehicle now, or None when the plan is to end."""
        self._now = now
        if self.phase in (Phase.SURVEY, Phase.FIX):
            self._watch_supplies(at, now)
            self._watch_time(at, now)
        self._watch_fix(at, now)
        self._watch_ending(at, now)
        self._ticked_at = now
        if self.phase is Phase.DONE:
            return None
        self._extend_route(at, now)
        may_dive = self.phase is Phase.SURVEY and (
            at.depth > SURFACE_METRES or not self._may_reach_edge(at, now, _LEAST_DIVE_SECONDS)
        )
        try:
            may_go_on = self.phase in (Phase.SURVEY, Phase.HOME)
            target = self._retreat(at, now) or self._pilot.target(
                at, math.inf if may_dive else 0, may_go_on
            )
        except NoSafeLeg as error:
            self.abandon(str(error))
            return None
        deepest = self._soundings.deepest(at.point, target.point, self._reckoning.error)
        target = target._replace(depth=max(min(target.depth, deepest), 0.0))
        self._watch_headway(at, target, now)
        is_under_way = abs(target.point - at.point) > 2 * LOITER_METRES
        self._reckoning.follow(at.point, target.point if is_under_way else None, now)
        return self._steadied(target, now)

    def purpose(self, target: Waypoint) -> str:
        """Why the vehicle is sent to `target`, for the log."""
        if target.point == self._refuge:
            return "drawing back from an edge until there is a fix"
        planned = self._pilot.waypoint
        if self.phase is Phase.SURVEY and planned and target.depth < planned.depth:
            return f"surveying, above the planned {planned.depth:.1f} m for the floor or an edge"
        return self.phase.value

    def _steadied(self, target: Waypoint, now: float) -> Waypoint:
        """Within a leg, rise at once, but deepen rarely."""
        last = self._target
        if last is not None and last.point == target.point and last.depth < target.depth:
            is_new_dive = self._entered_at > self._deepened_at
            if not is_new_dive and now - self._deepened_at < self._timing.deepen_every:
                return last
        if target != last:
            self._target, self._deepened_at = target, now
        return target

    def _watch_supplies(self, at: Waypoint, now: float) -> None:
        adviser, patience = self._adviser, self._timing.patience
        # At the surface the sensor may be in air, so only the survey's time counts.
        if adviser.measured_at != self._measured_at:
            self._measured_at, self._unmeasured = adviser.measured_at, 0.0
        elif self.phase is Phase.SURVEY:
            self._unmeasured += now - self._ticked_at
        if self._pilot.route or not self._pilot.has_arrived(at):
            self._routed_at = now

        if adviser.fault:
            self._end(Phase.HOME, adviser.fault)
        elif now - adviser.answered_at > patience:
            self._end(Phase.HOME, f"the daemon has not answered for {patience:g} s")
        elif now - adviser.answered_at > min(self._timing.stale, patience / 2):
            return  # without the daemon, nothing is known of the other two
        elif self._unmeasured > patience + self._limits.climb_seconds(self._water.top):
            cause = (
                "the sensor has been stuck"
                if adviser.is_stuck
                else "the daemon has accepted no measurement"
            )
            self._end(Phase.HOME, f"{cause} for {patience:g} s")
        elif now - self._routed_at > max(patience, self._timing.leg_allowance):
            self._end(Phase.HOME, "the planner has given no route in time")

    def _watch_time(self, at: Waypoint, now: float) -> None:
        needed, reserve = self._seconds_home(at), self._limits.least_charge
        self._home_due_at = now + self._timing.leg_allowance + 3 * needed
        if self._senses.charge_in(needed) <= reserve:
            self._end(Phase.HOME, f"the battery would fall under {reserve:g}% before the end")
        elif now + needed >= self._ends_at:
            self._end(Phase.HOME, "the time is up", is_sound=True)

    def _seconds_home(self, at: Waypoint) -> float:
        home, climb = self._pilot.home, self._limits.climb_seconds(at.depth)
        if home is None:
            return climb
        # It may be further off than it thinks, and round a bend any way may be the slow one.
        metres, way = self._pilot.metres_home(at), home - at.point
        speed = self._reckoning.speed_toward(way if metres < 1.2 * abs(way) else None)
        metres = max(metres - ARRIVAL_METRES, 0) + self._reckoning.error / 2
        return max(_HOME_DELAY * metres / speed + _HOME_SECONDS, climb)

    def _may_reach_edge(self, at: Waypoint, now: float, later: float = 0.0) -> bool:
        """Whether the position's error could reach an edge, if the climb began so much `later`."""
        seconds = later + self._limits.climb_seconds(at.depth) + self._slowest_fix
        return self._spare_metres(at, self._reckoning.drift(now), seconds) < 0

    def _spare_metres(self, at: Waypoint, drift: float, seconds: float) -> float:
        """The least room on the way ahead, beyond the error then and a turn away from the edge."""
        ahead = [at, *filter(None, [self._pilot.waypoint]), *self._pilot.route]
        times = np.linspace(0, seconds + self._timing.turn, 8)
        rooms = self._water.room_along([each.point for each in ahead], self._limits.speed * times)
        growth = drift * times.clip(max=seconds)
        growth += self._reckoning.fastest_drift * (times - seconds).clip(0)
        return float((rooms - growth).min()) - self._reckoning.error - LOITER_METRES

    def _retreat(self, at: Waypoint, now: float) -> Waypoint | None:
        """Where a fix is overdue, away from the edges: the vehicle outruns its error that way."""
        if now - self._senses.fixed_at <= self._timing.stale:
            self._refuge = None
        elif self._refuge is not None and abs(self._refuge - at.point) <= ARRIVAL_METRES:
            self._refuge = self._lattice.refuge(at.point) or self._refuge
        elif self._refuge is None and self._spare_metres(at, 0, 0) < 0:
            self._refuge = self._lattice.refuge(at.point)
        return None if self._refuge is None else Waypoint(self._refuge, 0.0)

    def _watch_fix(self, at: Waypoint, now: float) -> None:
        age, timeout = now - self._senses.fixed_at, self._timing.fix_timeout
        if self.phase is Phase.SURVEY:
            is_blind = at.depth > SURFACE_METRES or age > self._timing.stale
            if age >= self._timing.surface_every:
                self._enter(Phase.FIX, f"the last was {age:.0f} s ago")
            elif is_blind and self._may_reach_edge(at, now):
                error = self._reckoning.error
                self._enter(
                    Phase.FIX, f"the position may be {error:.0f} m off, and an edge is near"
                )
            self._surfaced_at = None
        if self.phase is not Phase.FIX:
            return
        if self._surfaced_at is None and at.depth <= SURFACE_METRES:
            self._surfaced_at = now
        if self._senses.fixed_at > self._entered_at:
            self._slowest_fix = max(self._slowest_fix, now - (self._surfaced_at or now))
            self._enter(Phase.SURVEY, "the vehicle has its fix")
        elif self._surfaced_at is not None and now - self._surfaced_at > timeout:
            why = f": {self._senses.rejection}" if self._senses.rejection else ""
            self._end(Phase.ASCENT, f"no position fix in {timeout:g} s{why}")

    def _watch_ending(self, at: Waypoint, now: float) -> None:
        if at.depth > self._limits.max_depth + OVERSHOOT_METRES:
            self._end(Phase.ASCENT, f"the vehicle is at {at.depth:.1f} m, past the depth limit")
        home, is_up = self._pilot.home, at.depth <= SURFACE_METRES
        if self.phase is Phase.HOME and now > self._home_due_at:
            self._end(Phase.ASCENT, "the vehicle does not reach home")
        if self.phase is Phase.HOME:
            waypoint, is_there = self._pilot.waypoint, self._pilot.has_arrived(at) and is_up
            # Until a fix has come, it only believes that it is there.
            is_sure = self._reckoning.error < ARRIVAL_METRES or now > self._ends_at + _LATE_SECONDS
            if waypoint and waypoint.point == home and is_there and (is_sure or not self.is_sound):
                self._arrive("the vehicle is at home, at the surface", now)
        elif self.phase is Phase.HOLD and now - self._entered_at >= self._timing.hold:
            self._enter(Phase.DONE, "the position has been held")
        elif self.phase is Phase.ASCENT and is_up:
            self._arrive("the vehicle is at the surface", now)
        elif self.phase is Phase.ASCENT and now >= self._cut_off_at:
            self._enter(Phase.DONE, f"the vehicle is left to float up from {at.depth:.1f} m")

    def _arrive(self, where: str, now: float) -> None:
        if (late := now - self._ends_at) > _LATE_SECONDS:
            self.reason += f"; it ended {late:.0f} s late"
            self.tell(f"the mission has overrun by {late:.0f} s", is_warning=True)
        may_hold = self._timing.hold and self.is_sound and self._cut_off_at == math.inf
        self._enter(Phase.HOLD if may_hold else Phase.DONE, where)

    def _watch_headway(self, at: Waypoint, target: Waypoint, now: float) -> None:
        """No leg or climb may last for ever: the current may be stronger than the vehicle."""
        goal = Waypoint(target.point, target.depth if self.phase is not Phase.SURVEY else math.inf)
        is_there = self._pilot.has_arrived(at) and (
            not self._pilot.route if self.phase is Phase.SURVEY else at.depth <= SURFACE_METRES
        )
        if goal != self._goal or (is_there and self.phase is not Phase.HOME):
            needed = abs(target.point - at.point) / self._limits.speed
            needed += self._limits.climb_seconds(at.depth)
            self._goal, self._due_at = goal, now + self._timing.leg_allowance + 3 * needed
        if now > self._due_at:
            if self.phase is Phase.ASCENT:
                self.abandon("the vehicle does not reach the surface")
            else:
                self._end(Phase.ASCENT, "the vehicle does not reach its target")
                self._goal = None

    def _extend_route(self, at: Waypoint, now: float) -> None:
        pilot = self._pilot
        if pilot.waypoint is None:
            return
        if self.phase is Phase.HOME:
            pilot.head_home(at)
        elif self.phase in (Phase.SURVEY, Phase.FIX) and len(pilot.route) <= _WAYPOINTS_IN_HAND:
            ahead = pilot.previous, pilot.waypoint, *pilot.route
            pace = self._reckoning.speed_toward() / self._limits.speed
            question = Question(ahead, self._ends_at - now, pilot.home, pace)
            pilot.route += self._adviser.route_after(question) or []

    def _end(self, phase: Phase, reason: str, is_sound: bool = False) -> None:
        """Move on to one of the last phases, and never back."""
        if phase is Phase.HOME and self._pilot.home is None:
            phase = Phase.ASCENT
        order = list(Phase)
        if order.index(phase) <= order.index(self.phase):
            return
        self.reason = f"{self.reason}; then {reason}" if self.reason else reason
        self.is_sound &= is_sound
        self._pilot.route.clear()
        self._enter(phase, reason)

    def _enter(self, phase: Phase, reason: str) -> None:
        self.phase, self._entered_at = phase, self._now
        self.tell(f"{phase.value}: {reason}", is_warning=not self.is_sound)
