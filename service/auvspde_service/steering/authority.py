"""Whether we may command the vehicle. The right is taken once, and when lost is never regained."""

import math
from enum import Enum, auto

from auvspde_service.steering.reports import (
    Abort,
    Command,
    Following,
    Mode,
    Name,
    PlanMessage,
    PlanState,
    Report,
    Start,
)
from auvspde_service.steering.timing import Timing

# IMC's "no particular system", and DUNE's "broadcast".
_EVERYONE = (0xFFFF, 0xFFF0)
_RUNNING = ("INITIALIZING", "EXECUTING")


class Standing(Enum):
    """In the only order in which they can come."""

    WAITING = auto()
    REQUESTED = auto()
    GRANTED = auto()
    FINISHING = auto()
    FAILING = auto()
    OVER = auto()


class Authority:
    """Follows the vehicle's plan engine. Once it is OVER, `loss` says why, unless we ended it.

    `system` names the vehicle, by name or number, where more than one is heard.
    """

    def __init__(self, own_id: int, plan: str, timing: Timing, system: str | None = None) -> None:
        self._own_id, self.plan, self._timing, self._system = own_id, plan, timing, system
        self.standing = Standing.WAITING
        self.loss: str | None = None
        self.vehicle: int | None = None
        self._names: dict[int, str] = {}
        self._heard: set[int] = set()
        self._mode: Mode | None = None
        self._state: PlanState | None = None
        self._mode_at = self._state_at = self._asked_at = -math.inf
        self._ready_since: float | None = None
        self._other_plan: str | None = None

    def hear(self, report: Report, now: float) -> None:
        if isinstance(report, Name):
            self._names[report.source] = report.name
        elif isinstance(report, Abort):
            if self.may_be_for_vehicle(report.destination):
                self.lose(f"the vehicle was sent an abort by 0x{report.source:04x}")
        elif isinstance(report, PlanMessage):
            self._hear_plan_message(report, now)
        elif isinstance(report, Mode | PlanState | Following) and self._is_vehicle(report.source):
            if isinstance(report, Mode):
                self._hear_mode(report, now)
            elif isinstance(report, PlanState):
                self._hear_plan_state(report, now)
            else:
                self._hear_following(report)
            if self._unready(now):
                self._ready_since = None
            elif self._ready_since is None:
                self._ready_since = now

    def obstacle(self, now: float) -> str | None:
        """Why a plan may not be started now, if there is a reason."""
        if reason := self._unready(now):
            return reason
        if self._ready_since is None or now - self._ready_since < self._timing.steady:
            return f"the vehicle must report that it is ready for {self._timing.steady:g} s on end"
        return None

    def is_fresh(self, now: float) -> bool:
        """Whether the plan engine has only just reported. A stalled link may hide a new plan."""
        return now - self._state_at <= self._timing.fresh

    def request(self, now: float) -> None:
        assert self.standing is Standing.WAITING
        self.standing, self._asked_at = Standing.REQUESTED, now

    def finish(self, now: float) -> None:
        assert self.standing is Standing.GRANTED
        self.standing, self._asked_at = Standing.FINISHING, now

    def give_up(self, now: float) -> None:
        """Send nothing more, so that the plan fails. A stop request could end somebody else's."""
        assert self.standing is Standing.GRANTED
        self.standing, self._asked_at = Standing.FAILING, now

    def permits(self, command: Command, now: float) -> bool:
        """The last word before a command is sent."""
        if isinstance(command, Start) and (obstacle := self.obstacle(now)):
            self.lose(f"the start was called off: {obstacle}")
        return self.standing is not Standing.OVER

    def lose(self, reason: str) -> None:
        if self.standing is not Standing.OVER:
            is_meant = self.standing is Standing.FAILING
            self.standing, self.loss = Standing.OVER, None if is_meant else reason

    def check(self, now: float) -> None:
        """Silence may hide an abort, so it counts as one."""
        if self.standing is Standing.WAITING:
            return
        stale = self._timing.stale
        if self.standing is Standing.FAILING:
            if now - self._asked_at > self._timing.reference_timeout + stale:
                self.standing, self.loss = Standing.OVER, "the vehicle did not fail the plan"
        elif self.standing is not Standing.GRANTED and now - self._asked_at > stale:
            what = "start" if self.standing is Standing.REQUESTED else "end"
            self.lose(f"the vehicle did not confirm the plan's {what} in {stale:g} s")
        elif now - min(self._mode_at, self._state_at) > stale:
            self.lose(f"the vehicle has not reported its state for {stale:g} s")

    def may_be_for_vehicle(self, destination: int) -> bool:
        return self.vehicle is None or destination in (self.vehicle, *_EVERYONE)

    def _is_vehicle(self, source: int) -> bool:
        self._heard.add(source)
        if self._system is not None:
            names = self._names.get(source, "").lower(), str(source), f"{source:#06x}", hex(source)
            if self.vehicle is None and self._system.lower() in names:
                self.vehicle = source
        elif self.vehicle is None:
            self.vehicle = source
        elif source != self.vehicle and self.standing is Standing.WAITING:
            self.lose(
                f"two vehicles are heard, 0x{self.vehicle:04x} and 0x{source:04x}: "
                "choose one with --system"
            )
        return source == self.vehicle

    def _unready(self, now: float) -> str | None:
        mode, state = self._mode, self._state
        if self.vehicle is None and self._heard:
            heard = ", ".join(self._names.get(at, f"0x{at:04x}") for at in sorted(self._heard))
            return f"no vehicle called {self._system!r} is heard, only {heard}"
        if not (mode and state) or now - min(self._mode_at, self._state_at) > self._timing.stale:
            return f"no VehicleState and PlanControlState from {self._system or 'the vehicle'}"
        if state.state in _RUNNING:
            return f"the plan {state.plan!r} is running"
        if mode.mode != "SERVICE" or mode.errors:
            return f"the vehicle is not ready: {_describe(mode)}"
        return None if state.state == "READY" else f"the plan engine is {state.state}"

    def _hear_mode(self, mode: Mode, now: float) -> None:
        self._mode, self._mode_at = mode, now
        is_sound = mode.mode in ("SERVICE", "MANEUVER") and not mode.errors
        if self.standing is Standing.WAITING or is_sound:
            return
        if mode.mode == "EXTERNAL":
            self.lose("the vehicle was taken over by external control")
        else:
            self.lose(f"vehicle error: {_describe(mode)}")

    def _hear_plan_state(self, state: PlanState, now: float) -> None:
        if now - self._state_at > self._timing.lull:
            self._ready_since = None
        self._state, self._state_at = state, now
        is_ours = state.state == "EXECUTING" and state.plan == self.plan
        is_completed = state.state == "READY" and state.outcome != "FAILURE"
        if self.standing is Standing.WAITING:
            # Whoever cut a plan short wants the vehicle still, not steered by the next in line.
            if state.state in _RUNNING:
                self._other_plan = state.plan
            elif self._other_plan is not None and state.outcome == "FAILURE":
                self.lose(f"the plan {self._other_plan!r} was stopped, or failed, while we waited")
        elif state.state == "EXECUTING" and not is_ours:
            self.lose(f"the plan {state.plan!r} took over")
        elif self.standing is Standing.REQUESTED:
            if is_ours:
                self.standing = Standing.GRANTED
        elif state.state == "INITIALIZING":
            self.lose("another plan took over")
        elif self.standing is Standing.FINISHING and is_completed:
            self.standing = Standing.OVER
        elif not is_ours:
            self.lose(f"the plan was stopped: the plan engine is {state.state}")

    def _hear_plan_message(self, message: PlanMessage, now: float) -> None:
        if message.kind == "FAILURE":
            if message.destination == self._own_id and message.plan == self.plan:
                self.lose(f"the vehicle failed the plan: {message.detail}")
            return
        is_echo = message.source == self._own_id and message.plan == self.plan
        if message.kind != "REQUEST" or is_echo or not self.may_be_for_vehicle(message.destination):
            return
        if message.operation == "STOP":
            self.lose(f"the vehicle was told to stop by 0x{message.source:04x}")
        elif message.operation == "START" and self.standing is Standing.WAITING:
            self._ready_since = None
        elif message.operation == "START":
            self.lose(f"the plan {message.plan!r} took over, started by 0x{message.source:04x}")

    def _hear_following(self, following: Following) -> None:
        if self.standing is not Standing.GRANTED:
            return
        if following.leader != self._own_id:
            self.lose(f"0x{following.leader:04x} took over the references")
        elif following.has_timed_out:
            self.lose("the vehicle failed the plan: its references timed out")


def _describe(mode: Mode) -> str:
    return f"it is in {mode.mode} mode" + (f" ({mode.detail})" if mode.detail else "")
