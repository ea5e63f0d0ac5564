"""What the vehicle says and what it is told, free of IMC's encoding."""

from dataclasses import dataclass
from typing import NamedTuple, dataclass_transform


@dataclass_transform(frozen_default=True)
class _Frozen:
    def __init_subclass__(cls) -> None:
        dataclass(frozen=True)(cls)


class Report(_Frozen):
    source: int
    """The IMC id of the system that sent it."""


class Name(Report):
    name: str


class Position(Report):
    """Degrees and metres. `altitude` is above the sea floor, and None if it is not measured."""

    lat: float
    lon: float
    depth: float
    altitude: float | None = None


class GpsFix(Report):
    """From the satellite receiver. It is valid if navigation takes it in."""

    is_valid: bool
    lat: float = 0.0
    lon: float = 0.0
    rejection: str | None = None
    accuracy: float = 0.0


class BottomLock(Report):
    """The Doppler log measures the speed over the ground."""


class OwnLimits(Report):
    """The vehicle's operational limits: those in force, or those that it booted with."""

    limits: dict[str, float]
    is_initial: bool = False


class Medium(Report):
    """GROUND, AIR, WATER, UNDERWATER or UNKNOWN."""

    medium: str


class Charge(Report):
    percent: float


class Brake(Report):
    is_on: bool


class Text(Report):
    destination: int
    text: str


class Mode(Report):
    """`VehicleState`. `mode` is SERVICE, MANEUVER, ERROR, BOOT, CALIBRATION or EXTERNAL."""

    mode: str
    errors: int = 0
    detail: str = ""


class PlanState(Report):
    """`state` is BLOCKED, READY, INITIALIZING or EXECUTING. `outcome` is the last plan's."""

    state: str
    plan: str = ""
    outcome: str = "NONE"


class PlanMessage(Report):
    """Anybody's `PlanControl`: a REQUEST to START or STOP, say, or its SUCCESS or FAILURE."""

    destination: int
    kind: str
    operation: str
    plan: str
    detail: str = ""


class Following(Report):
    """`FollowRefState`: whose references the vehicle follows."""

    leader: int
    has_timed_out: bool = False


class Abort(Report):
    destination: int


class Start(NamedTuple):
    """Start a FollowReference plan that fails after `timeout` seconds without a target."""

    plan: str
    timeout: float


class Target(NamedTuple):
    """At a speed of 0, the propeller stops."""

    lat: float
    lon: float
    depth: float
    speed: float

    def __str__(self) -> str:
        return f"target {self.lat:.6f}, {self.lon:.6f} at {self.depth:.1f} m"


class Finish(NamedTuple):
    """End the plan. Unlike a STOP request, this cannot end a plan of somebody else's."""

    lat: float
    lon: float


class Note(NamedTuple):
    """For DUNE's log book, which the operator's console shows."""

    text: str
    is_warning: bool = False


Command = Start | Target | Finish
