"""What can be wrong with a mission, its folder and its clients, and the words for each."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import chain
from typing import Any

from auvspde import Refused
from auvspde.emulator.site import MAX_WINDOW_STEPS
from auvspde_service.daemon.contacts import Contacts, duration
from auvspde_service.daemon.warnings import Notice, Warnings
from auvspde_service.mission.mission import Mission, Outcome
from auvspde_service.mission.sensor import Source
from auvspde_service.mission.variable import Variable
from auvspde_service.storage.store import Store

# More than the clock rejects while it confirms a leap.
UNUSED_SAMPLES = 10
QUIET_SECONDS = 120.0
MEMORY_WARNING_SHARE = 0.7
# Two clocks may differ by this, or by a step, unremarked.
CLOCKS_AGREE_SECONDS = 600.0

_Found = Iterator[tuple[str, Notice]]


@dataclass
class _Stream:
    """One source's measurements of one variable, as this process has heard them."""

    heard_at: float = 0.0
    accepted_at: float | None = None
    unused: int = 0
    """How many in a row were not accepted."""
    last_fate: str = ""
    rejected: int = 0
    """The source's count, which a repeat of a rejected sample does not raise."""


class Health:
    def __init__(self) -> None:
        self.warnings, self._started = Warnings(), time.monotonic()
        # By source and variable; None is this vehicle, and the first variable.
        self._streams: defaultdict[tuple[str | None, str | None], _Stream] = defaultdict(_Stream)
        self.contacts = Contacts()
        self._duplicates = self._denied = self._faults = 0

    def counts(self, variable: Variable) -> dict[str, Any]:
        now, own = time.monotonic(), self._streams.get((None, variable.name), _Stream())
        return {
            "uptime_seconds": now - self._started,
            "measurement_age_seconds": own.accepted_at and now - own.accepted_at,
            "duplicates": self._duplicates,
            "denied_connections": self._denied,
            "faults": self._faults,
        }

    def note_measurement(self, outcome: Outcome, variable: Variable, sender: object) -> None:
        source = sender if isinstance(sender, str) and sender in variable.sources else None
        stream, label = self._streams[source, variable.name], _label(source, variable.name)
        stream.heard_at = time.monotonic()
        if source is not None:
            rejected = variable.sources[source].rejected
            if outcome.accepted or (outcome.refusal and rejected > stream.rejected):
                self.contacts.note_news(source)
            stream.rejected = rejected
        if outcome.accepted:
            stream.accepted_at, stream.unused = stream.heard_at, 0
            if spikes := len(outcome.accepted.spikes):
                self.warnings.remark("spike", f"{label}a spike of {spikes} sample(s) was withdrawn")
        elif outcome.refusal:
            stream.unused += 1
            stream.last_fate = f"rejected as {describe(outcome.refusal)}"
            text = f"{label}a measurement was {stream.last_fate}"
            self.warnings.remark(outcome.refusal.reason, text)
        else:
            self._duplicates += 1
            # Digests are repeated as a matter of course.
            if source is None:
                stream.unused, stream.last_fate = stream.unused + 1, "a duplicate"

    def note_denied(self, kind: str, why: str) -> None:
        self._denied += 1
        self.warnings.incident("denial", f"denied {kind}", f"a client was denied: {why}")

    def note_fault(self, work: str, fault: Exception) -> None:
        self._faults += 1
        text = f"{work} failed ({fault if isinstance(fault, Refused) else type(fault).__name__})"
        self.warnings.incident("fault", text, text, fault)

    @contextmanager
    def surviving(self, work: str) -> Iterator[None]:
        """A fault in `work` must not stop measurements from being journalled."""
        try:
            yield
        except Exception as fault:
            self.note_fault(work, fault)

    def review(self, store: Store) -> list[str]:
        """What is wrong at present, in sentences."""
        while store.faults:
            self.note_fault(*store.faults.popleft())
        found = dict(
            chain(_of_folder(store), self._of_contacts(store.mission), _of_left_out(store.mission))
        )
        if store.mission.timekeeper.has_second_clock:
            found["ticks"] = Notice("ticks disagree with the mission's clock, and are refused")
        for variable in store.mission.variables:
            label = _label(None, variable.name)
            notices = (
                *self._of_streams(variable),
                *_of_sensors(variable),
                *_of_maps(variable, store),
            )
            for name, notice in notices:
                found[label + name] = notice._replace(text=label + notice.text)
        self.warnings.follow(found)
        return self.warnings.sentences()

    def _of_streams(self, variable: Variable) -> _Found:
        streams = {key[0]: each for key, each in self._streams.items() if key[1] == variable.name}
        for source, stream in streams.items():
            if stream.unused >= UNUSED_SAMPLES:
                text = f"none of the last {stream.unused} measurements was accepted; "
                text = f"{_label(source, None)}{text}the last was {stream.last_fate}"
                yield f"unused {source}", Notice(text, "measurements are accepted again")
        # On shore, only other sources are to be expected, each at its own pace.
        is_shore = variable.mapped is not None and len(variable.sources) > 1
        heard_at = streams[None].heard_at if None in streams else self._started
        if (seconds := time.monotonic() - heard_at) > QUIET_SECONDS and not is_shore:
            text = f"no measurement has come for {seconds:.0f} s"
            yield "quiet", Notice(text, "measurements arrive again")

    def _of_contacts(self, mission: Mission) -> _Found:
        for name in mission.samples.sources:
            if name is not None and self.contacts.is_silent(name):
                text = _label(name, None) + self.contacts.silence(name)
                yield f"silent {name}", Notice(text, f"source {name} is heard again")
        least = max(CLOCKS_AGREE_SECONDS, mission.first.site.step_seconds)
        for name, other, seconds in self.contacts.disagreements(least):
            text = f"the clocks disagree: its clock is {duration(seconds)} behind that of {other}, "
            text += "unless its digests are that late"
            yield f"clock {name}", Notice(_label(name, None) + text, "the clocks agree again")


def _of_left_out(mission: Mission) -> _Found:
    """What other sources have sent, and the maps do not reflect."""
    for source, count in mission.shore.unused.items() if mission.shore else ():
        text = (
            f"{count:,} samples are left out of the maps: they lie a month or more "
            "before the newest mission, or outside this daemon's steps or memory"
        )
        yield f"left out {source}", Notice(_label(source, None) + text)
    for sender in mission.senders.values():
        if sender.stranded:
            text = _label(sender.heading.source, None) + (
                f"{sender.stranded:,} samples that it has withdrawn had left the window, and "
                "are still in the maps: a longer --behind would have helped"
            )
            yield f"stranded {sender.number}", Notice(text)


def _of_sensors(variable: Variable) -> _Found:
    for name, source in variable.sources.items():
        for kind, text in source.sensor.faults().items():
            ended = "the sensor's value changes again" if kind == "stuck" else ""
            yield f"{kind} {name}", Notice(_label(name, None) + text, ended)
        if source.unusable:
            text = f"{source.unusable:,} of its samples were too old to use: {_remedy(source)}"
            yield f"unusable {name}", Notice(_label(name, None) + text)


def _remedy(source: Source) -> str:
    start = source.wanted_start
    # Another start moves the edges of the steps, which may cost one more.
    behind = source.wanted_behind + (start is not None)
    if behind > MAX_WINDOW_STEPS or (start or 0) < 0:
        return "no window is that long, so check its clock, or merge them on shore"
    flags = f"--behind {behind}"
    if start is not None:
        flags += f" --start {datetime.fromtimestamp(int(start), UTC):%Y-%m-%dT%H:%M:%S}"
    return f"{flags} would have kept them"


def _of_maps(variable: Variable, store: Store) -> _Found:
    posterior, upkeep = variable.posterior, variable.posterior.upkeep
    if variable.needs_rebuild:
        yield "rebuild", Notice("withdrawn measurements are in the maps until a rebuild ends")
    if store.maps_wait:
        if store.mission.lacks_samples:
            yield "waiting", Notice("maps wait for a rebuild", "maps are served again")
        return
    if variable.dropped:
        text = (
            f"after a fault, the maps lack the first {variable.dropped} measurements. They are in "
            "the journal, and the next start tries them again"
        )
        yield "dropped", Notice(text)
    if hours := variable.seconds_outside_mean / 3600:
        text = f"the mission has outrun its forecast by {hours:.1f} h: the last mean is held"
        if hours < 0:
            text = f"the mission is {-hours:.1f} h before its forecast: the first mean is held"
        yield "mean", Notice(text, "the mean's times cover the present again")
    if not posterior.knows_mean:
        text = "the daemon knows nothing yet: it has no mean and no sample"
        yield "mean unknown", Notice(text, "the first sample has come")
    elif not posterior.knows_scale:
        text = "the daemon does not know how much the water varies, so variances have no units yet"
        yield "scale unknown", Notice(text, "variances now have the variable's units")
    if not upkeep.is_exact:
        text = (
            "the state outgrew its memory, so faint traces of old measurements were forgotten: "
            "maps are no longer exact, and variances may be too large. The journal is whole"
        )
        yield "inexact", Notice(text)
    elif (share := upkeep.memory_share) > MEMORY_WARNING_SHARE:
        text = (
            f"the state has {share:.0%} of the memory that it may have, and past that maps "
            "will not be exact: give the daemon more memory, or use fewer levels or cells"
        )
        yield "memory", Notice(text, "the state is well within its memory again")


def _of_folder(store: Store) -> _Found:
    if store.damaged_bytes or store.missing_frames:
        text = (
            f"the journal is damaged: {store.damaged_bytes} bytes are unreadable and at least "
            f"{store.missing_frames} records are missing, so acknowledged measurements may be "
            "lost; the rest is kept"
        )
        yield "damaged", Notice(text)
    if blocks := store.unreadable_blocks:
        text = f"the disk could not read {blocks} blocks of the journal (input/output error)"
        yield "unreadable", Notice(f"{text}: it may be failing")
    if (in_force := store.mission.settings) != (wanted := store.setup.settings):
        held = (f"{name} stays {old}" for name, old in in_force if old != getattr(wanted, name))
        text = (
            f"the new settings are not in force ({', '.join(held)}), as only the checkpoint has "
            "all the measurements: move it out of the folder to rebuild from what is left"
        )
        yield "settings", Notice(text)
    if kept := store.checkpoints.kept:
        yield "kept", Notice(f"an unusable checkpoint is kept as {', '.join(kept)}")
    if error := store.storage_error:
        yield "durable", Notice(f"not durable: {error}", "durable again")
    if error := store.checkpoints.error:
        yield "checkpoint", Notice(f"no checkpoint was written: {error}")


def _label(source: str | None, variable: str | None) -> str:
    return (f"{variable}: " if variable else "") + (f"source {source}: " if source else "")


def describe(refusal: Refused) -> str:
    """The message may quote a client's text, which must not break the log's lines."""
    message = str(refusal)
    return f"{refusal.reason} ({message if message.isprintable() else repr(message)})"
