"""The link to DUNE's TCP server: connect, find the CTD, and pass its samples on."""

import logging
import socket
import threading
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from auvspde import InputError
from auvspde.formats.logs import LogOptions, Reading
from auvspde.formats.logs.imc import Decoder, Unpacker
from auvspde.formats.logs.reading import Skipped
from auvspde.formats.logs.sensors import NoSensor
from auvspde_service.bridge.outbox import Outbox

# Samples are held this long at first, so that a second CTD is noticed before one is trusted.
SURVEY_SECONDS = 3.0
FLUSH_SECONDS = 1.5
SILENCE_SECONDS = 10.0
RECONNECT_SECONDS = 1.0
_MAX_HELD = 20_000

log = logging.getLogger(__name__)


class ImcBridge:
    def __init__(self, address: tuple[str, int], options: LogOptions, outbox: Outbox) -> None:
        self._address, self._outbox = address, outbox
        self.skipped = Skipped()
        self._decoder = Decoder("the vehicle", options, self.skipped)
        self._held: deque[Any] = deque(maxlen=_MAX_HELD)
        self._survey_began: tuple[float, float] | None = None
        self._last_complaint = ""

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                with socket.create_connection(self._address, timeout=3) as link:
                    self._say("connected to the vehicle")
                    self._listen(link, stop)
            except OSError as error:
                self._say(f"no link to the vehicle: {error.strerror or error}")
            stop.wait(RECONNECT_SECONDS)
            self._flush()

    def _listen(self, link: socket.socket, stop: threading.Event) -> None:
        unpacker, heard_at = Unpacker(self.skipped), time.monotonic()
        link.sendall(_entity_query())
        link.settimeout(0.2)
        while not stop.is_set():
            if not self._outbox.is_alive:
                raise InputError("the bridge can no longer send: see the lines above")
            try:
                data = link.recv(2**16)
            except TimeoutError:
                if time.monotonic() - heard_at > SILENCE_SECONDS:
                    raise
                if time.monotonic() - heard_at > FLUSH_SECONDS:
                    self._flush()
                continue
            heard_at = time.monotonic()
            for message in unpacker.feed(data):
                self._handle(message)
            if not data:
                raise ConnectionError("it closed the connection")
            # A tick must not start the mission's clock ahead of samples that are still held.
            is_holding = self._decoder.source is None and self._survey_began is not None
            if unpacker.time is not None and not is_holding:
                self._outbox.set_clock(unpacker.time)

    def _flush(self) -> None:
        """No later position is coming for now, so settle the samples that wait for one."""
        self._try_to_choose(None)
        self._send(self._decoder.join.finish())

    def _send(self, readings: Iterator[Reading]) -> None:
        for reading in readings:
            self._outbox.put(reading)

    def _handle(self, message: Any) -> None:
        self._decoder.survey(message)
        if self._decoder.source is not None:
            self._send(self._decoder.read(message))
            return
        self._held.append(message)
        if self._survey_began is None and message.msg_name == self._decoder.message:
            self._survey_began = message.timestamp, time.monotonic()
        self._try_to_choose(message.timestamp)

    def _try_to_choose(self, vehicle_time: float | None) -> None:
        if self._decoder.source is not None or self._survey_began is None:
            return
        stamp, began = self._survey_began
        if max(time.monotonic() - began, (vehicle_time or stamp) - stamp) < SURVEY_SECONDS:
            return
        self._survey_began = None
        try:
            self._say(f"reading {self._decoder.message} from {self._decoder.choose()}")
        except NoSensor as absent:
            self._say(f"waiting: {absent}")
            if vehicle_time is not None:
                self._outbox.set_clock(vehicle_time)
            return
        while self._held:
            self._send(self._decoder.read(self._held.popleft()))

    def _say(self, text: str) -> None:
        if text != self._last_complaint:
            log.info("%s", text)
        self._last_complaint = text


def _entity_query() -> bytes:
    """Asks DUNE for its entities' labels. It is all that the bridge ever sends."""
    import imcpy

    query = imcpy.EntityList()
    query.op = imcpy.EntityList.OperationEnum.QUERY
    query.set_timestamp_now()
    return bytes(imcpy.Packet.serialize(query))
