"""A vehicle that answers as DUNE's LAUV simulator does. Its IMC is written without imcpy."""

import cmath
import math
import select
import socket
import struct
import threading
import time
from typing import NamedTuple

import pyproj

from tests.imc import VEHICLE, packet

OPERATOR = 0x4001
BLOCKED, READY, INITIALIZING, EXECUTING = range(4)
SERVICE, CALIBRATION, ERROR, MANEUVER, EXTERNAL, BOOT = range(6)
NO_OUTCOME, SUCCESS, FAILURE = range(3)
REQUEST, START, STOP = 0, 0, 1
MANEUVER_DONE = 128
GROUND, AIR, WATER = range(3)
TRACKER_METRES, BRAKE_METRES = 2.5, 1.2


class Reference(NamedTuple):
    """As it was received, with where the vehicle was then. Places are (lat, lon, depth)."""

    time: float
    flags: int
    target: tuple
    speed: float
    position: tuple


def _text(text):
    return struct.pack("<H", len(text.encode())) + text.encode()


def _message(kind, payload, source=VEHICLE, destination=0xFFFF):
    data = packet(kind, time.time(), 7, f"{len(payload)}s", payload, system=source)
    if destination == 0xFFFF:
        return data
    data, crc = data[:17] + struct.pack("<H", destination) + data[19:-2], 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return data + struct.pack("<H", crc)


class ScriptedVehicle:
    """`step` moves it and returns what it says. It moves `haste` times faster than it is told.

    `point` is where it truly is. Under water with no bottom lock, navigation misses the current, by
    `error`, until a fix. `floor` is a depth, or a function of the point. `track` has the truth.
    """

    def __init__(self, lat, lon, haste=1.0):
        self._origin, self._haste = (lat, lon), haste
        self._projection = pyproj.Proj(proj="ortho", lat_0=lat, lon_0=lon, ellps="WGS84")
        self.point, self.depth, self._course = 0j, 0.0, 1 + 0j
        self.current, self.floor, self.salinity = 0j, None, None
        self.mode, self.state, self.plan, self.outcome = SERVICE, READY, "", NO_OUTCOME
        self.has_gps = self.has_navigation = self.obeys_starts = self.can_climb = True
        self.received, self.starts, self.references = [], [], []
        self.now, self._said, self._unread = 0.0, [], b""
        self._leader, self._goal, self._error = None, None, ""
        self._timeout = self._heard_at = 0.0
        self._will_miss_arrival = False
        self.error, self.has_lock, self.medium, self.hacc = 0j, True, WATER, 2.0
        self.battery, self.drain, self.has_tracker, self.tells_brakes = 90.0, 0.0, False, False
        self.track, self.log_book, self.brakes = [], [], 0
        self._tracks_since, self._is_braking = None, False
        self.hdop, self.fix_delay, self.speed_error, self.depth_limit = 1.0, 0.0, 0.0, None
        self._dived_at = -math.inf

    @property
    def position(self):
        """As its navigation has it."""
        return self._place(self.point + self.error)

    @property
    def altitude(self):
        floor = self.floor(self.point) if callable(self.floor) else self.floor
        return math.inf if floor is None else floor - self.depth

    def text(self, text):
        self._said.append(_message(160, _text("console") + _text(text), OPERATOR, VEHICLE))

    def _place(self, point):
        lon, lat = self._projection(point.real, point.imag, inverse=True)
        return lat, lon, self.depth

    def abort(self, destination=VEHICLE):
        self._said.append(_message(550, b"", OPERATOR, destination))
        if destination == VEHICLE:
            self.fail("got abort request")

    def fail(self, error):
        """It is ready again at once, and would accept the next start."""
        self.mode, self._error = ERROR, error
        self._end_plan(FAILURE, BLOCKED)
        self.mode, self.state = SERVICE, READY
        self._report()

    def stop(self, is_relayed=True):
        if is_relayed:
            self._said.append(self._plan_control(REQUEST, STOP, self.plan, OPERATOR, VEHICLE))
        self.mode = SERVICE
        self._end_plan(FAILURE)

    def start_other_plan(self, is_relayed=True):
        if is_relayed:
            self._said.append(self._plan_control(REQUEST, START, "survey", OPERATOR, VEHICLE))
        self._begin_plan("survey", None)

    def complete_plan(self):
        self.mode = SERVICE
        self._end_plan(SUCCESS)

    def hear(self, data):
        self._unread += data
        while len(self._unread) >= 20:
            _, kind, size, _, source, _, destination, _ = struct.unpack_from(
                "<HHHdHBHB", self._unread
            )
            if len(self._unread) < size + 22:
                break
            whole, self._unread = self._unread[: size + 22], self._unread[size + 22 :]
            self.received.append((self.now, kind))
            if kind == 559 and destination == VEHICLE:
                self._said.append(whole)
                self._hear_start(source, whole[20:-2])
            elif kind == 479:
                self._hear_reference(source, whole[20:-2])
            elif kind == 505 and self.depth_limit:
                limits = struct.pack("<B6f2d3f", 1, self.depth_limit, *[0] * 10)
                self._said.append(_message(504, limits))
            elif kind == 103:
                self.log_book.append((whole[20], whole[33 + whole[29] : -2].decode()))

    def step(self, seconds):
        self.now += seconds
        if self._leader and self._timeout and self.now - self._heard_at > self._timeout:
            self._said.append(self._following(state=6))
            self.stop(is_relayed=False)
        self._move(seconds * self._haste)
        if self._goal and self._will_miss_arrival and abs(self._offset()) <= 7.5:
            self.fail("expected new path control reference")
        self._report()
        if self.has_navigation:
            altitude, believed = (
                -1 if self.floor is None else self.altitude,
                self.point + self.error,
            )
            fields = 0, believed.imag, believed.real, *[0] * 13, self.depth, altitude
            origin = map(math.radians, self._origin)
            self._said.append(_message(350, struct.pack("<dd18f", *origin, *fields)))
        if self.salinity:
            self._said.append(_message(270, struct.pack("<f", self.salinity + self.depth)))
        self._dived_at = self.now if self.depth >= 0.3 else self._dived_at
        validity = 511 if self.has_gps and self.now - self._dived_at > self.fix_delay else 0
        lat, lon = map(math.radians, self._place(self.point)[:2])
        fix = validity, 0, 0, 0, 0, 0, lat, lon, 0, 8, 0, 0, self.hdop, 1, self.hacc, 1
        self._said.append(_message(253, struct.pack("<HBHBBfddfB6f", *fix)))
        if validity and self.hacc <= 20:
            self.error = 0j
        if self.has_lock:
            self._said.append(_message(259, struct.pack("<B3d", 7, 0, 0, 0)))
        if self.medium is not None:
            self._said.append(_message(508, bytes([self.medium])))
        self.battery -= self.drain * seconds
        self._said.append(_message(279, struct.pack("<ff", self.battery, 100) + _text("")))
        self.track.append((self.now, self.point, self.depth, self.altitude))
        said, self._said = b"".join(self._said), []
        return said

    def _move(self, seconds):
        self.point += self.current * seconds
        self.error -= self.current * seconds * (not self.has_lock)
        _, depth, speed = self._goal or (None, 0.0, 1.0)
        if self.has_tracker and self._goal:
            depth, speed = self._tracked(depth, speed)
        # With the propeller stopped it floats up.
        climb = (speed or 0.5) * seconds * math.sin(math.radians(15))
        self.depth += max(-climb * self.can_climb, min(climb, depth * bool(speed) - self.depth))
        offset = self._offset()
        if abs(offset) > 7.5:
            # It turns on a circle of 5 m.
            turn = cmath.phase(offset / self._course)
            self._course *= cmath.rect(1, math.copysign(min(abs(turn), speed * seconds / 5), turn))
            way = self._course * min(speed * seconds, abs(offset) - 7.4)
            self.point += way
            self.error += way * self.speed_error * (not self.has_lock)

    def _offset(self):
        return self._goal[0] - self.point - self.error if self._goal else 0j

    def _tracked(self, depth, speed):
        """The tracker needs a moment to take over, and each new target makes it start again."""
        if self._tracks_since is None and self.altitude < TRACKER_METRES:
            self._tracks_since = self.now
        must_brake = self.altitude < (TRACKER_METRES if self._is_braking else BRAKE_METRES)
        if must_brake != self._is_braking:
            self._is_braking, self.brakes = must_brake, self.brakes + must_brake
            self._said += [_message(413, bytes([must_brake]))] * self.tells_brakes
        if self._tracks_since is not None and self.now - self._tracks_since >= 2:
            depth = min(depth, self.depth + self.altitude - TRACKER_METRES)
        return depth, 0.0 if must_brake else speed

    def _hear_start(self, source, payload):
        kind, operation, _, size = struct.unpack_from("<BBHH", payload)
        plan = payload[6 : 6 + size].decode()
        flags, maneuver, leader, entity, timeout = struct.unpack_from("<HHHBf", payload, 6 + size)
        assert (kind, operation, flags, maneuver, entity) == (REQUEST, START, 0, 478, 255)
        self.starts.append(
            {"time": self.now, "leader": leader, "source": source, "timeout": timeout}
        )
        if self.obeys_starts:
            self._timeout, self._heard_at = timeout, self.now
            self._begin_plan(plan, leader)
            self._said += [self._plan_control(SUCCESS, START, plan, VEHICLE, source)] * 2

    def _hear_reference(self, source, payload):
        flags, speed, depth = payload[0], 0.0, 0.0
        if flags != MANEUVER_DONE:
            first, speed, speed_units, second, depth, z_units = struct.unpack_from(
                "<HdBHfB", payload, 1
            )
            assert (flags, first, speed_units, second, z_units) == (7, 402, 0, 401, 1)
        lat, lon = map(math.degrees, struct.unpack("<dd", payload[-20:-4]))
        self.references.append(Reference(self.now, flags, (lat, lon, depth), speed, self.position))
        if source != self._leader:
            return
        if flags == MANEUVER_DONE:
            self.complete_plan()
        else:
            goal, was = (complex(*self._projection(lon, lat)), depth, speed), self._goal
            if goal != was:
                # DUNE loses track of its path when, far from the target, only the depth changes.
                is_far, self._tracks_since = abs(goal[0] - self.point - self.error) >= 15, None
                self._will_miss_arrival = is_far and was is not None and was[::2] == goal[::2]
            self._goal = goal
            self._heard_at = self.now
            self._said.append(self._following(state=2))

    def _begin_plan(self, plan, leader):
        self.state = INITIALIZING
        self._report()
        self.mode, self.state, self.plan = MANEUVER, EXECUTING, plan
        self._leader, self._goal = leader, None
        self._report()

    def _end_plan(self, outcome, state=READY):
        self.state, self.outcome, self._leader, self._goal = state, outcome, None, None
        self._report()

    def _report(self):
        mode = (
            struct.pack("<BB", self.mode, 0) + _text("") + bytes(17) + _text(self._error) + bytes(8)
        )
        state = bytes([self.state]) + _text(self.plan) + bytes(8) + _text("") + bytes(6)
        self._said += [_message(500, mode), _message(560, state + bytes([self.outcome]))]

    def _following(self, state):
        return _message(480, struct.pack("<HBHBB", self._leader, 255, 0xFFFF, state, 1))

    def _plan_control(self, kind, operation, plan, source, destination):
        payload = (
            struct.pack("<BBH", kind, operation, 1) + _text(plan) + b"\0\0\xff\xff" + _text("")
        )
        return _message(559, payload, source, destination)


class VehicleServer:
    """Serves a vehicle over TCP on loopback. Hold `lock` to act on the vehicle."""

    def __init__(self, vehicle, period=0.04):
        self.vehicle, self._period, self.lock = vehicle, period, threading.Lock()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = self._listener.getsockname()
        self.connections, self.is_mute, self._links = 0, False, []
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def hang_up(self):
        for link in self._links:
            link.shutdown(socket.SHUT_RDWR)

    def close(self):
        self._closing.set()
        self._thread.join()
        for link in (self._listener, *self._links):
            link.close()

    def _serve(self):
        then = time.monotonic()
        while not self._closing.wait(self._period):
            with self.lock:
                if select.select([self._listener], [], [], 0)[0]:
                    self._links.append(self._listener.accept()[0])
                    self.connections += 1
                now = time.monotonic()
                said, then = self.vehicle.step(now - then), now
                for link in self._links[:]:
                    try:
                        if select.select([link], [], [], 0)[0]:
                            self.vehicle.hear(link.recv(2**16))
                        link.sendall(b"" if self.is_mute else said)
                    except OSError:
                        self._links.remove(link)
                        link.close()
