"""How long steering waits for each thing, in seconds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Timing:
    mission: float
    surface_every: float = 600.0
    """From one position fix to the climb for the next."""
    wait: float = 600.0
    """For the vehicle to be ready."""
    patience: float = 60.0
    """For the daemon, the measurements or the planner to come back."""
    hold: float = 0.0
    """At the surface, at the end of a sound mission."""
    deepen_every: float = 30.0
    """Within one leg. Each new target cancels any climb of the bottom tracker's."""
    steady: float = 2.0
    """The vehicle must have been ready this long: after an abort it is ready again at once."""
    lull: float = 1.5
    """A longer gap in the plan engine's reports begins `steady` anew: old ones may be arriving."""
    fresh: float = 0.25
    """The start follows a report of the plan engine within this long."""
    reference_every: float = 1.0
    reference_timeout: float = 10.0
    """DUNE fails the plan after this long without a reference."""
    stale: float = 5.0
    """What the vehicle said longer ago than this is not relied on, nor is an answer awaited."""
    fix_length: float = 5.0
    """Valid fixes must go on this long, for the vehicle's navigation to take them in."""
    fix_timeout: float = 120.0
    first_fix: float = 8.0
    """From surfacing to a fix, until one has been slower."""
    turn: float = 15.0
    """To turn away from an edge."""
    leg_allowance: float = 60.0
    """A leg may take this long, plus three times what it should."""
    signal_climb: float = 8.0
    """On a signal the vehicle climbs at most this long, since SIGKILL may follow after 10 s."""
