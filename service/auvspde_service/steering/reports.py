"""What the vehicle says and what it is told, free of IMC's encoding."""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Report:
    source: int
    """The IMC id of the system that sent it."""


@dataclass(frozen=True)
class Name(Report):
    name: str


@dataclass(frozen=True)
class Position(Report):
    """Degrees and metres. `altitude` is above the sea floor, and None if it is not measured."""

    lat: float
    lon: float
    depth: float
    altitude: float | None = None


@dataclass(frozen=True)
class GpsFix(Report):
    """From the satellite receiver. It is valid if navigation takes it in."""

    is_valid: bool
    lat: float = 0.0
    lon: float = 0.0
    rejection: str | None = None


@dataclass(frozen=True)
class BottomLock(Report):
    """The Doppler log measures the speed over the ground."""


@dataclass(frozen=True)
class Medium(Report):
    """GROUND, AIR, WATER, UNDERWATER or UNKNOWN."""

    medium: str


@dataclass(frozen=True)
class Charge(Report):
    percent: float


@dataclass(frozen=True)
class Brake(Report):
    is_on: bool


@dataclass(frozen=True)
class Text(Report):
    destination: int
    text: str


@dataclass(frozen=True)
class Mode(Report):
    """`VehicleState`. `mode` is SERVICE, MANEUVER, ERROR, BOOT, CALIBRATION or EXTERNAL."""

    mode: str
    errors: int = 0
    detail: str = ""


@dataclass(frozen=True)
class PlanState(Report):
    """`state` is BLOCKED, READY, INITIALIZING or EXECUTING. `outcome` is the last plan's."""

    state: str
    plan: str = ""
    outcome: str = "NONE"


@dataclass(frozen=True)
class PlanMessage(Report):
    """Anybody's `PlanControl`: a REQUEST to START or STOP, say, or its SUCCESS or FAILURE."""

    destination: int
    kind: str
    operation: str
    plan: str
    detail: str = ""


@dataclass(frozen=True)
class Following(Report):
    """`FollowRefState`: whose references the vehicle follows."""

    leader: int
    has_timed_out: bool = False


@dataclass(frozen=True)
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
