"""One TCP connection to DUNE, in IMC. It is never made again: an abort may be lost in the gap."""

import math
import re
import select
import socket
import time
from typing import Any

import imcpy

from auvspde import InputError
from auvspde.formats.logs.imc import Unpacker
from auvspde.formats.logs.join import displace
from auvspde.formats.logs.reading import Skipped
from auvspde_service.steering import reports
from auvspde_service.steering.reports import Command, Finish, Note, Report, Start

KINDS = {151, 160, 253, 259, 279, 350, 413, 480, 500, 504, 508, 550, 559, 560, 802}
# An LAUV's navigation rejects a fix that is less accurate than this. It looks at the dilution only
# if no accuracy is stated.
MOST_HACC_METRES, MOST_HDOP = 20.0, 4.0
# With their bits in `OperationalLimits`, and the names of the parameters that they start from.
_LIMITS = {"max_depth": (1, "Maximum Depth"), "min_altitude": (2, "Minimum Altitude")}
_LIMITS |= {"min_speed": (8, "Minimum Speed"), "max_speed": (16, "Maximum Speed")}
_LIMITS_ENTITY = "Operational Limits"
# If only a target's depth changes, DUNE loses track of its path, misses the arrival and fails the
# plan. So each metre of depth moves the target 6 micrometres north, which makes it a new path.
NUDGE_RADIANS_PER_METRE = 1e-12
_ANY_ENTITY = 255
_FLAGS = imcpy.Reference.FlagsBits
_SOCKET_SECONDS = 3.0


class Link:
    def __init__(self, address: tuple[str, int], own_id: int) -> None:
        self._own_id, self._unpacker = own_id, Unpacker(Skipped(), KINDS)
        try:
            self._socket = socket.create_connection(address, _SOCKET_SECONDS)
        except OSError as error:
            where, why = f"{address[0]}:{address[1]}", error.strerror or error
            raise InputError(f"no link to the vehicle at {where}: {why}") from None
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.fault: str | None = None
        """Why the link is gone."""

    def close(self) -> None:
        self._socket.close()

    def receive(self, timeout: float) -> list[Report]:
        """All that has arrived, so that no command is sent with an abort still unread."""
        heard: list[Report] = []
        try:
            while not self.fault and select.select([self._socket], [], [], timeout)[0]:
                data, timeout = self._socket.recv(2**16), 0
                heard += filter(None, map(decode, self._unpacker.feed(data)))
                if not data:
                    self.fault = "the vehicle closed the link"
        except OSError as error:
            self._fail(error)
        return heard

    def send(self, command: Command | Note, vehicle: int) -> None:
        self._write(encode(command, self._own_id, vehicle))

    def ask_limits(self, vehicle: int) -> None:
        """The stock port passes on only the second answer, which has those of the last boot."""
        initial = imcpy.QueryEntityParameters()
        initial.name, initial.scope, initial.visibility = _LIMITS_ENTITY, "global", "developer"
        for query in (imcpy.GetOperationalLimits(), initial):
            self._write(_addressed(query, self._own_id, vehicle))

    def _write(self, data: bytes) -> None:
        try:
            self._socket.sendall(data)
        except OSError as error:
            self._fail(error)

    def _fail(self, error: OSError) -> None:
        self.fault = f"the link to the vehicle was lost: {error.strerror or error}"


def decode(message: Any) -> Report | None:
    source = message.src
    match message.msg_name:
        case "Announce":
            return reports.Name(source, _text(message, "sys_name"))
        case "Abort":
            return reports.Abort(source, message.dst)
        case "EstimatedState":
            state = math.degrees(message.lat), math.degrees(message.lon), message.x, message.y
            # DUNE gives a position of 0, 0 and a depth of -1 while it does not know them.
            if not (math.isfinite(sum(state) + message.depth) and any(state[:2])):
                return None
            if message.depth == -1:
                return None
            altitude = message.alt if 0 < message.alt < math.inf else None
            return reports.Position(source, *displace(*state), message.depth, altitude)
        case "GpsFix":
            return _fix(message)
        case "GroundVelocity" if message.validity & 3 == 3:
            return reports.BottomLock(source)
        case "OperationalLimits":
            in_force = (name for name, (bit, _) in _LIMITS.items() if message.mask & bit)
            return reports.OwnLimits(source, {name: getattr(message, name) for name in in_force})
        case "EntityParameters" if _text(message, "name") == _LIMITS_ENTITY:
            return reports.OwnLimits(source, _initial_limits(message), is_initial=True)
        case "VehicleMedium":
            return reports.Medium(source, message.medium.name)
        case "FuelLevel" if 0 <= message.value <= 100:
            return reports.Charge(source, message.value)
        case "Brake":
            return reports.Brake(source, message.op.name == "START")
        case "TextMessage":
            return reports.Text(source, message.dst, _text(message, "text"))
        case "VehicleState":
            detail = "; ".join(
                filter(None, (_text(message, f) for f in ("error_ents", "last_error")))
            )
            return reports.Mode(source, message.op_mode.name, message.error_count, detail)
        case "PlanControlState":
            plan = _text(message, "plan_id")
            return reports.PlanState(source, message.state.name, plan, message.last_outcome.name)
        case "PlanControl":
            texts = _text(message, "plan_id"), _text(message, "info")
            return reports.PlanMessage(
                source, message.dst, message.type.name, message.op.name, *texts
            )
        case "FollowRefState":
            return reports.Following(source, message.control_src, message.state.name == "TIMEOUT")
    return None


def encode(command: Command | Note, own_id: int, vehicle: int) -> bytes:
    if isinstance(command, Start):
        maneuver = imcpy.FollowReference()
        maneuver.control_src, maneuver.control_ent = own_id, _ANY_ENTITY
        maneuver.timeout = command.timeout
        message = imcpy.PlanControl()
        message.type, message.op = message.TypeEnum.REQUEST, message.OperationEnum.START
        message.request_id, message.plan_id, message.arg = 1, command.plan, maneuver
    elif isinstance(command, Note):
        message = imcpy.LogBookEntry()
        message.type = message.TypeEnum.WARNING if command.is_warning else message.TypeEnum.INFO
        message.htime, message.context, message.text = time.time(), "auvspde", command.text
    else:
        message = imcpy.Reference()
        message.lat, message.lon = math.radians(command.lat), math.radians(command.lon)
        if isinstance(command, Finish):
            message.flags = int(_FLAGS.MANDONE)
        else:
            message.lat += NUDGE_RADIANS_PER_METRE * command.depth
            z, speed = imcpy.DesiredZ(), imcpy.DesiredSpeed()
            z.value, z.z_units = command.depth, imcpy.ZUnits.DEPTH
            speed.value, speed.speed_units = command.speed, imcpy.SpeedUnits.METERS_PS
            message.z, message.speed = z, speed
            message.flags = int(_FLAGS.LOCATION) | int(_FLAGS.SPEED) | int(_FLAGS.Z)
    return _addressed(message, own_id, vehicle)


def _addressed(message: Any, own_id: int, vehicle: int) -> bytes:
    # DUNE ignores, in silence, what does not come from the leader or is not addressed to it.
    message.src, message.dst = own_id, vehicle
    message.set_timestamp_now()
    return bytes(imcpy.Packet.serialize(message))


def _fix(message: Any) -> reports.GpsFix:
    bits, lat, lon = message.ValidityBits, math.degrees(message.lat), math.degrees(message.lon)
    is_measured = message.type.name not in ("DEAD_RECKONING", "MANUAL_INPUT")
    if not (is_measured and message.validity & int(bits.VALID_POS) and math.isfinite(lat + lon)):
        return reports.GpsFix(message.src, False)
    if message.validity & int(bits.VALID_HACC):
        share, flaw = message.hacc / MOST_HACC_METRES, f"an HACC over {MOST_HACC_METRES:g} m"
    else:
        share, flaw = message.hdop / MOST_HDOP, f"an HDOP over {MOST_HDOP:g}"
    rejection = None if share <= 1 else f"navigation rejects fixes with {flaw}"
    return reports.GpsFix(message.src, not rejection, lat, lon, rejection, share * MOST_HACC_METRES)


def _initial_limits(message: Any) -> dict[str, float]:
    texts = {_text(each, "name"): _text(each, "value") for each in message.params}
    given = {name: texts.get(f"Initial Setting - {key}", "") for name, (_, key) in _LIMITS.items()}
    # A negative one stands for none.
    return {name: float(text) for name, text in given.items() if re.fullmatch(r"\d+\.?\d*", text)}


def _text(message: Any, field: str) -> str:
    """Bad text must not hide the state that it comes with."""
    try:
        text = str(getattr(message, field))
    except UnicodeDecodeError as error:
        text = error.object.decode("latin-1")
    return "".join(c if c.isprintable() else " " for c in text[:200])
