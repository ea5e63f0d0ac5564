"""From a vehicle's messages to the outbox: find the CTD, follow it, and keep the vehicle's time."""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from auvspde import InputError
from auvspde.formats.logs import LogOptions, Reading
from auvspde.formats.logs.imc import Decoder
from auvspde.formats.logs.reading import Skipped
from auvspde.formats.logs.sensors import NoSensor, Roster, Source, message_name
from auvspde_service.bridge.notices import Condition, log
from auvspde_service.bridge.outbox import Outbox

# Samples are held this long at first, so that a second CTD is noticed before one is trusted.
SURVEY_SECONDS = 3.0
# The source is given up once only other entities have sent samples for this long.
QUIET_SECONDS = 5.0
SILENT_SECONDS = 10.0
_MAX_HELD = 20_000
# Not EntityList: DUNE echoes the bridge's own query as the vehicle's, with the bridge's stamp.
_TELL_TIME = ("EstimatedState", "Heartbeat", "Salinity", "Temperature")
_NO_LABELS = (
    "the vehicle sends no labels (add 'Transports+ = EntityList' under "
    "[Transports.TCP.Server/BackSeat] in DUNE's configuration, or give --entity a number)"
)


class _Stopwatch:
    """Time by the vehicle's stamps or by this computer's clock, whichever has run further."""

    def __init__(self, stamp: float | None) -> None:
        self._stamp, self._began = stamp, time.monotonic()

    def seconds(self, stamp: float | None) -> float:
        by_stamps = 0.0 if stamp is None or self._stamp is None else stamp - self._stamp
        return max(time.monotonic() - self._began, by_stamps)


class Feed:
    """It surveys until it can choose a source, and surveys again whenever that is in doubt."""

    def __init__(
        self, options: LogOptions, outbox: Outbox, skipped: Skipped, further: str | None = None
    ) -> None:
        self._further = further
        """The variable, if this is not the bridge's first feed. Only the first keeps the time."""
        self._options, self._outbox, self._message = options, outbox, message_name(options)
        self._decoder, self._roster = Decoder(self._message, skipped), Roster()
        self._sensor = Condition()
        self._last: tuple[Source, str | None] | None = None
        """The source that was chosen last, and its label."""
        self._times: dict[int, tuple[float, float]] = {}
        """Each system's last stamp, and when it was heard."""
        self._navigators: set[int] = set()
        self._held: deque[Any] = deque(maxlen=_MAX_HELD)
        """Without a source, every message. With one, other entities' samples since its last."""
        self._survey: _Stopwatch | None = None
        self._quiet = _Stopwatch(None)
        self._is_ctd = False
        self._rivals: set[Source] = set()
        self.is_waiting = False
        """Whether the last survey found nothing to read."""

    def take(self, message: Any) -> None:
        if self._roster.is_renumbered_by(message):
            self.start_afresh()
        self._roster.hear(message)
        kind, origin = message.msg_name, (message.src, message.src_ent)
        if kind in _TELL_TIME:
            self._times[message.src] = message.timestamp, time.monotonic()
        if kind == "EstimatedState":
            self._navigators.add(message.src)
        if (source := self._decoder.source) is None:
            self._held.append(message)
            begins_survey = kind == self._message
        else:
            self._send(self._decoder.read(message))
            if origin == source:
                self._hear_source(kind)
            is_sample = kind in self._roster.reporters and message.src == source[0]
            if begins_survey := is_sample and origin != source:
                self._held.append(message)
        if begins_survey and self._survey is None:
            self._survey = _Stopwatch(self._vehicle_time())
        self.review()

    def review(self) -> None:
        """Act on the time that has passed."""
        now = self._vehicle_time()
        if self._survey is None:
            if self._quiet.seconds(now) > SILENT_SECONDS:
                self._sensor.trouble(f"no {self._message} is coming from the vehicle's CTD")
        elif self._decoder.source is None:
            if self._survey.seconds(now) >= SURVEY_SECONDS:
                self._choose()
        elif self._survey.seconds(now) >= QUIET_SECONDS:
            self._choose_among_the_others()

    def set_clock(self) -> None:
        if self._further:
            return
        # A tick must not move the mission's clock ahead of samples that are still held.
        if self._is_holding:
            self._outbox.set_clock(None)
        elif self._times:
            self._outbox.set_clock(self._vehicle_time())

    def flush(self) -> None:
        """No later position is coming for now, so settle the samples that wait for one."""
        self._send(self._decoder.join.finish())

    def start_afresh(self) -> None:
        """Settle what is held. What follows may come from a DUNE that has numbered anew."""
        if self._is_holding:
            self._choose()
        self.flush()
        self.set_clock()
        self._decoder.source, self._survey, self._roster = None, None, self._roster.afresh()
        self._held.clear()
        self._times.clear()
        # The log names the next choice, even if it has the same label.
        self._sensor = Condition()

    @property
    def _is_holding(self) -> bool:
        return self._decoder.source is None and self._survey is not None

    def _vehicle_time(self) -> float | None:
        """DUNE passes on other systems' messages too, and their clocks may be anything."""
        if (system := self._vehicle()) is None or system not in self._times:
            return None
        stamp, heard_at = self._times[system]
        return stamp + time.monotonic() - heard_at

    def _vehicle(self) -> int | None:
        """The system whose CTD was chosen; before that, the only one that samples or navigates."""
        if self._last is not None:
            return self._last[0][0]
        sensing = {system for system, _ in self._roster.reporters[self._message]}
        for systems in (sensing, self._navigators):
            own = [at for at in systems if self._roster.is_system(at, self._options.system)]
            if len(own) == 1:
                return own[0]
        return None

    def _hear_source(self, kind: str) -> None:
        # Many entities send temperatures, so only salinity shows that this one is still the CTD.
        if kind != ("Salinity" if self._is_ctd else self._message):
            return
        assert self._decoder.source is not None
        self._quiet, self._survey, self.is_waiting = _Stopwatch(self._vehicle_time()), None, False
        self._held.clear()
        sensor = self._roster.sensor(self._decoder.source)
        self._sensor.well(f"reading {self._message} from {sensor}")
        for rival in self._roster.reporters["Salinity"] - self._rivals:
            log.warning("%s sends Salinity too, and is not read", self._roster.sensor(rival))
            self._rivals.add(rival)

    def _choose_among_the_others(self) -> None:
        heard = self._roster.reporters
        self._roster.reporters = {kind: set() for kind in heard}
        for message in self._held:
            self._roster.hear(message)
        if not self._choose():
            self._roster.reporters = heard

    def _choose(self) -> bool:
        self._survey = None
        try:
            source = self._pick()
        except NoSensor as absent:
            quiet = "the CTD has gone quiet; " if self._decoder.source else ""
            self._sensor.trouble(f"waiting: {quiet}{absent}")
            self._quiet, self.is_waiting = _Stopwatch(self._vehicle_time()), True
            self.set_clock()
            return False
        self._decoder.source, self._last = source, (source, self._roster.labels.get(source))
        self._rivals = set(self._roster.reporters["Salinity"])
        self._is_ctd = source in self._rivals
        held = list(self._held)
        self._hear_source("Salinity" if self._is_ctd else self._message)
        for message in held:
            self._send(self._decoder.read(message))
        return True

    def _pick(self) -> Source:
        options, roster = self._options, self._roster
        if self._last is not None and self._last[0][0] in self._times:
            options = replace(options, system=str(self._last[0][0]))
        label = (options.entity or "0").strip()
        is_unlabelled = not (label.isdecimal() or roster.labels)
        try:
            source = roster.choose(
                "the vehicle", replace(options, entity=None) if is_unlabelled else options
            )
        except InputError as doubt:
            if (same := self._as_before()) is not None and not isinstance(doubt, NoSensor):
                return same
            if is_unlabelled:
                raise type(doubt)(f"{doubt}; {label!r} cannot be found: {_NO_LABELS}") from None
            raise
        if self._is_ctd and source not in roster.reporters["Salinity"]:
            raise NoSensor(f"{roster.sensor(source)} sends no Salinity, as the CTD did")
        if is_unlabelled:
            log.warning("the only CTD that is heard is taken for %r: %s", label, _NO_LABELS)
        return source

    def _as_before(self) -> Source | None:
        """Of several CTDs, the one that was read until now."""
        if self._last is None:
            return None
        (source, label), labels = self._last, self._roster.labels
        for other in self._roster.reporters["Salinity"]:
            if labels.get(other) == label if label and labels else other == source:
                return other
        return None

    def _send(self, readings: Iterator[Reading]) -> None:
        for reading in readings:
            self._outbox.put(reading, self._further)
