"""Says in the log and in `status` when good data stops coming."""

import logging
import time
from collections import Counter, defaultdict
from collections.abc import Container, Iterator
from contextlib import contextmanager
from typing import Any

from auvspde import Refused
from auvspde.posterior import ahead
from auvspde_service.mission import sources
from auvspde_service.mission.clock import Clock
from auvspde_service.mission.joint import JointMission
from auvspde_service.mission.mission import Mission, Outcome
from auvspde_service.throttle import REPEAT_SECONDS, Throttle

# More than the clock rejects while it confirms a leap.
UNUSED_SAMPLES = 10
QUIET_SECONDS = 120.0
MEMORY_WARNING_SHARE = 0.7

_ENDED = {
    "stuck": "the sensor's value changes again",
    "unused": "measurements are accepted again",
    "quiet": "measurements arrive again",
    "mean unknown": "the first sample has come",
    "scale unknown": "variances now have the variable's units",
    "memory": "the state is well within its memory again",
    "mean": "the mean's times cover the present again",
}

log = logging.getLogger(__name__)


class Watch:
    """Events are logged as they happen; conditions, when they begin and when they end."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        # By source and variable; None is this vehicle, and the first variable.
        self._heard_at: dict[tuple[str | None, str | None], float] = {}
        self._unused: dict[tuple[str | None, str | None], tuple[int, str]] = {}
        self._accepted_at: dict[tuple[str | None, str | None], float] = {}
        self._duplicates = self._denied = self._faults = 0
        self._incidents: dict[str, tuple[float, str]] = {}
        self._conditions: dict[str, str] = {}
        self._lasting: dict[str, str] = {}
        self._found: dict[str | None, dict[str, str]] = {}
        self._endings = dict(_ENDED)
        self._throttles: defaultdict[str, Throttle] = defaultdict(Throttle)
        self._unlogged: Counter[str] = Counter()

    def health(self, variable: str | None) -> dict[str, Any]:
        now, accepted_at = time.monotonic(), self._accepted_at.get((None, variable))
        return {
            "uptime_seconds": now - self._started,
            "measurement_age_seconds": accepted_at and now - accepted_at,
            "duplicates": self._duplicates,
            "denied_connections": self._denied,
            "faults": self._faults,
        }

    def seconds_since(self, source: str) -> float | None:
        """Since this process last heard from it."""
        times = [at for (name, _), at in self._heard_at.items() if name == source]
        return time.monotonic() - max(times) if times else None

    def note_measurement(
        self,
        outcome: Outcome,
        mission: JointMission,
        variable: str | None = None,
        source: object = None,
    ) -> None:
        is_known = isinstance(source, str) and any(source in at.sources for at in mission.variables)
        stream = str(source) if is_known else None, variable
        self._heard_at[stream], (unused, _) = time.monotonic(), self._unused.get(stream, (0, ""))
        if outcome.status == "accepted":
            self._unused.pop(stream, None)
            self._accepted_at[stream] = time.monotonic()
            if outcome.withdrawn:
                text = f"a spike of {len(outcome.withdrawn)} sample(s) was withdrawn"
                self._log("spike", _label(*stream) + text)
        elif outcome.refusal is None:
            self._duplicates += 1
            # Digests are repeated as a matter of course.
            self._unused |= {} if is_known else {stream: (unused + 1, "a duplicate")}
        else:
            why = _describe(outcome.refusal)
            self._unused[stream] = unused + 1, f"rejected as {why}"
            self._log(
                outcome.refusal.reason, f"{_label(*stream)}a measurement was rejected as {why}"
            )
        self.review(mission, changed=[variable])

    def note_refused_digest(self, refusal: Refused) -> None:
        text = f"a digest was refused as {_describe(refusal)}"
        self._incidents["digest"] = time.monotonic(), text
        self._log(refusal.reason, text)

    def set_condition(self, name: str, text: str | None, ended: str = "") -> None:
        """A warning that lasts until it is set to None. The log then says `ended`."""
        self._lasting = {other: at for other, at in self._lasting.items() if other != name}
        self._lasting |= {} if text is None else {name: text}
        self._endings |= {name: ended} if ended else {}

    def note_withdrawal(self, count: int) -> None:
        log.info("%d measurements were withdrawn on request", count)

    def note_refused_tick(self, refusal: Refused) -> None:
        self._log(f"tick {refusal.reason}", f"a tick was refused as {_describe(refusal)}")

    def note_reset(self, before: Clock, mission: JointMission) -> None:
        log.warning(
            "the clock was reset (reset %d): step 0 began at time %.3f, not %.3f; "
            "the step was %d and is %d",
            mission.clock_resets,
            mission.clock.origin,
            before.origin,
            before.now,
            mission.clock.now,
        )

    def note_denied(self, kind: str, why: str) -> None:
        self._denied += 1
        self._incidents["denial"] = time.monotonic(), (text := f"a client was denied: {why}")
        self._log(f"denied {kind}", text)

    def note_fault(self, work: str, fault: Exception) -> None:
        self._faults += 1
        text = f"{work} failed ({fault if isinstance(fault, Refused) else type(fault).__name__})"
        self._incidents["fault"] = time.monotonic(), text
        self._log(text, text, fault)

    @contextmanager
    def surviving(self, work: str) -> Iterator[None]:
        """A fault in `work` must not stop measurements from being journalled."""
        try:
            yield
        except Exception as fault:
            self.note_fault(work, fault)

    def review(
        self, mission: JointMission, changed: Container[str | None] | None = None
    ) -> list[str]:
        """What is wrong at present, in sentences. Only the `changed` variables are judged anew."""
        now, conditions = time.monotonic(), dict(self._lasting)
        if mission.first.timekeeper.has_second_clock:
            conditions["ticks"] = "ticks disagree with the mission's clock, and are refused"
        for stream, (count, why) in self._unused.items():
            if count >= UNUSED_SAMPLES:
                text = f"none of the last {count} measurements was accepted; the last was {why}"
                conditions[f"{_label(*stream)}unused"] = _label(*stream) + text
        for each in mission.variables:
            if changed is None or each.name in changed:
                self._found[each.name] = _conditions(each)
            found, label = dict(self._found.get(each.name, {})), _label(None, each.name)
            # On shore, only other sources are to be expected.
            heard = [at for (_, variable), at in self._heard_at.items() if variable == each.name]
            heard_at = self._heard_at.get((None, each.name), max(heard, default=self._started))
            if now - heard_at > QUIET_SECONDS:
                found["quiet"] = f"no measurement has come for {now - heard_at:.0f} s"
            conditions |= {label + name: label + text for name, text in found.items()}
        for name in conditions.keys() - self._conditions.keys():
            log.warning(conditions[name])
        for name in self._conditions.keys() - conditions.keys():
            log.info(self._endings.get(name, f"this has ended: {self._conditions[name]}"))
        self._conditions = conditions
        # A denial or fault stays a warning until it could be logged again.
        recent = (text for at, text in self._incidents.values() if now - at < REPEAT_SECONDS)
        return [*conditions.values(), *recent]

    def _log(self, kind: str, text: str, fault: Exception | None = None) -> None:
        if not self._throttles[kind].admits():
            self._unlogged[kind] += 1
            return
        others = self._unlogged.pop(kind, 0)
        text = f"{text} (and {others} more since the last such line)" if others else text
        log.warning(text, exc_info=fault)


def _conditions(mission: Mission) -> dict[str, str]:
    """Those of one variable."""
    conditions = dict(sources.faults(mission.sources))
    if mission.needs_rebuild:
        conditions["rebuild"] = "withdrawn measurements are in the maps until a rebuild ends"
    if hours := mission.seconds_outside_mean / 3600:
        conditions["mean"] = (
            f"the mission has outrun its forecast by {hours:.1f} h: the last mean is held"
            if hours > 0
            else f"the mission is {-hours:.1f} h before its forecast: the first mean is held"
        )
    if not mission.posterior.knows_mean:
        conditions["mean unknown"] = "the daemon knows nothing yet: it has no mean and no sample"
    elif not mission.posterior.knows_scale:
        conditions["scale unknown"] = (
            "the daemon does not know how much the water varies, so variances have no units yet"
        )
    share, is_exact = ahead.memory_use(mission.posterior)
    if not is_exact:
        conditions["inexact"] = (
            "the state outgrew its memory, so faint traces of old measurements were forgotten: "
            "maps are no longer exact, and variances may be too large. The journal is whole"
        )
    elif share > MEMORY_WARNING_SHARE:
        conditions["memory"] = (
            f"the state has {share:.0%} of the memory that it may have, and past that maps "
            "will not be exact: give the daemon more memory, or use fewer levels or cells"
        )
    return conditions


def _label(source: str | None, variable: str | None) -> str:
    return (f"{variable}: " if variable else "") + (f"source {source}: " if source else "")


def _describe(refusal: Refused) -> str:
    """The message may quote a client's text, which must not break the log's lines."""
    message = str(refusal)
    return f"{refusal.reason} ({message if message.isprintable() else repr(message)})"
