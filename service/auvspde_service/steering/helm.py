"""The state machine that decides every command. Reports and the time go in; it has no sockets."""

import logging
import math
import re

from auvspde_service.planner.chart import Waypoint
from auvspde_service.planner.lattice import Lattice
from auvspde_service.planner.limits import SURFACE_METRES
from auvspde_service.steering.authority import Authority, Standing
from auvspde_service.steering.pilot import Pilot
from auvspde_service.steering.reckoning import Reckoning
from auvspde_service.steering.reports import (
    BottomLock,
    Brake,
    Charge,
    Command,
    Finish,
    GpsFix,
    Medium,
    Note,
    OwnLimits,
    Position,
    Report,
    Start,
    Target,
    Text,
)
from auvspde_service.steering.senses import Senses
from auvspde_service.steering.timing import Timing
from auvspde_service.steering.voyage import Adviser, Phase, Voyage

# A vehicle may want a password first.
RECALL_TEXT = re.compile(r"(\S+ +)?auvspde home", re.IGNORECASE)
# Under water and under way, a vehicle that makes less than this share of its speed has braked.
_STALLED_SHARE, _STALL_SECONDS = 0.2, 2.0
_BRAKE_ADVICE = "If that was for the surface, --min-depth 2.5 avoids it"

log = logging.getLogger(__name__)


class Helm:
    """Let it `hear` all that has arrived, then send its `command`, until it is over."""

    def __init__(
        self,
        authority: Authority,
        lattice: Lattice,
        pilot: Pilot,
        adviser: Adviser,
        timing: Timing,
        now: float,
    ) -> None:
        self.authority, self._lattice, self._pilot = authority, lattice, pilot
        self._adviser, self._timing, self._began_at = adviser, timing, now
        self._chart = lattice.water.chart
        self._senses = Senses(timing)
        self._limits = lattice.water.limits
        self._reckoning = Reckoning(self._limits)
        self.own_limits: OwnLimits | None = None
        self._is_braking = self._hears_brakes = False
        self._marked = -math.inf, 0j
        self._voyage: Voyage | None = None
        self._position: Position | None = None
        self._position_at = self._sent_at = -math.inf
        self._target: Target | None = None
        self._waypoint: Waypoint | None = None
        self._obstacle: str | None = None
        self._was_called_off = False

    @property
    def is_over(self) -> bool:
        return self.authority.standing is Standing.OVER

    @property
    def is_sound(self) -> bool:
        """Whether it ended as planned or as a signal asked."""
        if self._voyage is None:
            return self._was_called_off
        # A vehicle that holds its position is waiting for the operator to take over.
        is_released = self.authority.loss is None or self._voyage.phase is Phase.HOLD
        return self._voyage.is_sound and is_released

    @property
    def reason(self) -> str:
        """Why it ended."""
        reasons = self._voyage.reason if self._voyage else None, self.authority.loss
        return "; then ".join(filter(None, reasons))

    def hear(self, report: Report, now: float) -> None:
        self.authority.hear(report, now)
        if (
            isinstance(report, Text)
            and RECALL_TEXT.fullmatch(report.text.strip())
            and self.authority.may_be_for_vehicle(report.destination)
        ):
            self.recall(f"0x{report.source:04x} asked for it to come home", now)
        if report.source != self.authority.vehicle:
            return
        match report:
            case Position():
                self._position, self._position_at = report, now
                point = self._chart.locate(report.lat, report.lon)
                self._reckoning.hear_position(point, now)
                if self._voyage and report.altitude is not None:
                    self._voyage.hear_floor(point, report.depth + report.altitude)
            case GpsFix():
                self._senses.hear_fix(report.is_valid, report.rejection, now)
                if report.is_valid:
                    point = self._chart.locate(report.lat, report.lon)
                    self._reckoning.hear_fix(point, report.accuracy, self._senses.fixed_at == now)
            case BottomLock():
                self._reckoning.hear_lock(now)
            case OwnLimits() if not (report.is_initial and self.own_limits):
                self.own_limits = report
            case Medium():
                self._senses.hear_medium(report.medium, now)
            case Charge():
                self._senses.hear_charge(report.percent, now)
            case Brake():
                self._hears_brakes = True
                self._note_brake(report.is_on, "has braked, for the floor or an obstacle")

    def interrupt(self, reason: str, now: float) -> None:
        """Stop where it is."""
        if self._voyage and self.authority.standing is not Standing.FAILING:
            self._voyage.interrupt(reason, now)
            self._sent_at = -math.inf
        elif not self.is_over:
            self._was_called_off = True
            self.authority.lose(f"{reason}, before the plan was started")

    def recall(self, reason: str, now: float) -> None:
        """Come home now."""
        if self._voyage:
            self._voyage.recall(reason, self.place(now), now)
        else:
            self.interrupt(reason, now)

    def take_notes(self) -> list[Note]:
        """For the log book. They go out only with a command, so never after a takeover."""
        if self._voyage is None or self.authority.standing is Standing.REQUESTED:
            return []
        notes, self._voyage.notes = self._voyage.notes, []
        return notes

    def place(self, now: float) -> Waypoint | None:
        """Where the vehicle is, unless that is stale."""
        if self._position is None or now - self._position_at > self._timing.stale:
            return None
        position = self._position
        return Waypoint(self._chart.locate(position.lat, position.lon), position.depth)

    def obstacle(self, now: float) -> str | None:
        """Why the plan may not start now, if there is a reason."""
        if reason := self.authority.obstacle(now):
            return reason
        if (at := self.place(now)) is None:
            return "no position from the vehicle"
        if now - self._adviser.answered_at > self._timing.stale:
            return "the daemon does not answer"
        if reason := self._adviser.fault or self._pilot.obstacle(at):
            return reason
        seconds = self._pilot.metres_home(at) / self._limits.speed
        if seconds > self._timing.mission:
            return "the way home takes longer than the whole mission"
        return self._senses.obstacle(self._limits.least_charge, now)

    def command(self, now: float) -> Command | None:
        authority = self.authority
        authority.check(now)
        if authority.standing is Standing.WAITING:
            return self._start(now)
        is_due = now - self._sent_at >= self._timing.reference_every
        if not is_due or authority.standing not in (Standing.GRANTED, Standing.FINISHING):
            return None
        self._sent_at = now
        if authority.standing is Standing.GRANTED:
            if target := self._steer(now):
                return target
            assert self._voyage is not None and self._position is not None
            if not self._voyage.is_sound:
                # DUNE's own supervisors arm only after a plan has failed.
                authority.give_up(now)
                return Target(self._position.lat, self._position.lon, 0.0, 0.0)
            authority.finish(now)
        last = self._target or self._position
        assert last is not None
        return Finish(last.lat, last.lon)

    def _start(self, now: float) -> Start | None:
        obstacle = self.obstacle(now)
        if obstacle is None and self.authority.is_fresh(now):
            log.info("starting the plan %r: the vehicle is ready and idle", self.authority.plan)
            self.authority.request(now)
            launch, known = self.place(now), (self._adviser, self._senses, self._reckoning)
            assert launch is not None
            self._voyage = Voyage(self._lattice, self._pilot, *known, self._timing, launch, now)
            return Start(self.authority.plan, self._timing.reference_timeout)
        if obstacle is None:
            return None
        if now - self._began_at > self._timing.wait:
            self.authority.lose(f"not started in {self._timing.wait:g} s: {obstacle}")
        elif obstacle != self._obstacle:
            log.info("waiting: %s", obstacle)
        self._obstacle = obstacle
        return None

    def _steer(self, now: float) -> Target | None:
        assert self._voyage is not None
        if (at := self.place(now)) is None:
            self._voyage.abandon(f"no position from the vehicle for {self._timing.stale:g} s")
            return None
        waypoint = self._voyage.target(at, now)
        if waypoint is None:
            return None
        self._watch_speed(at, now)
        if waypoint != self._waypoint:
            lat, lon = self._chart.degrees(waypoint.point)
            self._waypoint = waypoint
            self._target = Target(lat, lon, waypoint.depth, self._limits.speed)
            log.info("%s: %s", self._target, self._voyage.purpose(waypoint))
        return self._target

    def _watch_speed(self, at: Waypoint, now: float) -> None:
        """The stock back-seat port passes on no `Brake`, so one shows only as a stop."""
        since, point = self._marked
        if self._hears_brakes or now - since < _STALL_SECONDS:
            return
        self._marked = now, at.point
        share = abs(at.point - point) / (now - since) / self._limits.speed
        is_under_way = at.depth > SURFACE_METRES and not self._pilot.has_arrived(at)
        if share > 2 * _STALLED_SHARE or (is_under_way and share < _STALLED_SHARE):
            text = "has stopped under water, as when its bottom tracker brakes"
            self._note_brake(share < _STALLED_SHARE, text)

    def _note_brake(self, is_on: bool, text: str) -> None:
        if is_on and not self._is_braking and self._voyage is not None:
            self._voyage.tell(f"the vehicle {text}. {_BRAKE_ADVICE}", is_warning=True)
        self._is_braking = is_on
