"""IMC, DUNE's protocol, from bytes to readings: the same for a Data.lsf file and a live link."""

import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from auvspde.errors import require_extra
from auvspde.formats.logs.join import Fix, Join, Sample, displace
from auvspde.formats.logs.reading import LogOptions, Reading, Skipped
from auvspde.formats.logs.sensors import Sensor, choose_sensor, message_name
from auvspde.formats.text import open_bytes

# A packet starts with 0xFE54 in its sender's byte order.
SYNC = re.compile(b"\x54\xfe|\xfe\x54")
_HEADER_BYTES, _FOOTER_BYTES = 20, 2
_WANTED = {3, 5, 151, 263, 270, 350}


class Unpacker:
    """Cuts a stream into packets, and finds its way back after damage."""

    def __init__(self, skipped: Skipped) -> None:
        require_extra("imc", "reading IMC")
        import imcpy

        self._deserialize, self._skipped = imcpy.Packet.deserialize, skipped
        self._buffer, self._offset, self._is_lost = b"", 0, False
        self.time: float | None = None
        """The stamp of the last whole packet of any kind."""

    def feed(self, data: bytes) -> Iterator[Any]:
        """The messages that matter here. Empty `data` means that the stream has ended."""
        buffer, at = self._buffer + data, 0
        while len(buffer) - at >= (_HEADER_BYTES if data else 1):
            size = 0
            if SYNC.match(buffer, at) and len(buffer) - at >= _HEADER_BYTES:
                order = "<" if buffer[at] == 0x54 else ">"
                kind, payload, time = struct.unpack_from(f"{order}HHd", buffer, at + 2)
                size = _HEADER_BYTES + payload + _FOOTER_BYTES
                if at + size > len(buffer) and data:
                    break
            try:
                if not size or at + size > len(buffer):
                    raise RuntimeError("CRC")
                message = self._deserialize(buffer[at : at + size])
            except (RuntimeError, ValueError) as error:
                # The checksum is tested first, so any other fault is a message of another version.
                if "CRC" in str(error):
                    at = self._resynchronize(buffer, at)
                    continue
                message = None
            at, self._is_lost = at + size, False
            if message is not None and math.isfinite(time):
                self.time = time
                if kind in _WANTED:
                    yield message
        self._buffer, self._offset = buffer[at:], self._offset + at

    def _resynchronize(self, buffer: bytes, at: int) -> int:
        if not self._is_lost:
            self._skipped.add("bad_packet", f"byte {self._offset + at}", "damaged or cut short")
        self._is_lost = True
        found = SYNC.search(buffer, at + 1)
        return found.start() if found else max(len(buffer) - 1, at + 1)


class Decoder:
    """`survey` messages until `choose` can pick the sensor, then `read` them."""

    def __init__(self, name: str, options: LogOptions, skipped: Skipped) -> None:
        self._name, self._options, self.message = name, options, message_name(options)
        self.join = Join(skipped, self.message == "Salinity")
        self._reporters: dict[str, set[tuple[int, int]]] = {"Salinity": set(), "Temperature": set()}
        self._systems: dict[int, str] = {}
        self._labels: dict[tuple[int, int], str] = {}
        self.source: tuple[int, int] | None = None

    def survey(self, message: Any) -> None:
        kind = message.msg_name
        if kind in self._reporters:
            self._reporters[kind].add((message.src, message.src_ent))
            return
        try:
            if kind == "Announce":
                self._systems[message.src] = message.sys_name
            elif kind == "EntityInfo":
                self._name_entity(message.src, message.id, message.label)
            elif kind == "EntityList":
                for label, number in re.findall(r"([^;=]+)=(\d{1,3})\b", message.list):
                    self._name_entity(message.src, int(number), label)
        except UnicodeDecodeError:
            return  # the entity can still be chosen by its number

    def choose(self) -> Sensor:
        candidates = {self._sensor(at): at for at in self._reporters[self.message]}
        salinometers = [self._sensor(at) for at in self._reporters["Salinity"]]
        sensor = choose_sensor(self._name, candidates, salinometers, self._options)
        self.source = candidates[sensor]
        return sensor

    def read(self, message: Any) -> Iterator[Reading]:
        assert self.source is not None
        kind, time = message.msg_name, message.timestamp
        if kind == "EstimatedState" and message.src == self.source[0]:
            state = math.degrees(message.lat), math.degrees(message.lon), message.x, message.y
            if math.isfinite(sum(state) + message.depth) and any(state[:2]):
                yield from self.join.add_fix(Fix(time, *displace(*state), message.depth))
        elif kind in self._reporters and (message.src, message.src_ent) == self.source:
            sample = Sample(time, message.value, f"time {time:.3f}")
            if kind == self.message:
                yield from self.join.add_sample(sample)
            elif kind == "Salinity":
                self.join.add_salinity(sample)

    def _name_entity(self, system: int, number: int, label: str) -> None:
        # DUNE numbers its entities anew at each start, so the choice follows the label.
        if self.source and self.source[0] == system and self._labels.get(self.source) == label:
            self.source = system, number
        self._labels[system, number] = label

    def _sensor(self, source: tuple[int, int]) -> Sensor:
        system, entity = source
        names = self._systems.get(system), str(system), f"0x{system:04x}"
        return Sensor(
            tuple(filter(None, names)), tuple(filter(None, [self._labels.get(source), str(entity)]))
        )


class LsfLog:
    """DUNE's own log: IMC packets, one after another. It is read twice, first to find the CTD."""

    def __init__(self, path: Path, options: LogOptions) -> None:
        self._path, self._options, self.skipped = path, options, Skipped()
        self._survey = Decoder(str(path), options, Skipped())
        for message in self._messages(Skipped()):
            self._survey.survey(message)
        self._sensor = self._survey.choose()

    def describe(self) -> dict[str, str]:
        value = f"{self._survey.message}, from {self._sensor}"
        return {"format": "DUNE LSF", "position": "EstimatedState", "value": value}

    def __iter__(self) -> Iterator[Reading]:
        self.skipped = Skipped()
        decoder = Decoder(str(self._path), self._options, self.skipped)
        decoder.source = self._survey.source
        for message in self._messages(self.skipped):
            yield from decoder.read(message)
        yield from decoder.join.finish()

    def _messages(self, skipped: Skipped) -> Iterator[Any]:
        unpacker = Unpacker(skipped)
        with open_bytes(self._path) as file:
            while data := file.read(2**18):
                yield from unpacker.feed(data)
        yield from unpacker.feed(b"")
