"""A ROS 1 or ROS 2 bag, as a sheet: each number of each topic is a column, each message a row."""

import math
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from typing import Any

from auvspde.errors import InputError, require_extra
from auvspde.formats.logs.columns import Column, SheetRow
from auvspde.units import key_of

Route = tuple[str, ...]

_MAGIC = {b"#ROSBAG": ".bag", b"SQLite format 3": ".db3", b"\x89MCAP": ".mcap"}
_MAX_NESTING = 6
# A stamp this far from the bag's clock is from another clock, such as the time since a boot.
_SAME_CLOCK_SECONDS = 60.0
_UNITS = {"sensor_msgs/msg/FluidPressure": "Pa", "sensor_msgs/msg/NavSatFix": "degrees"}
# A vehicle has many temperatures, pressures and depths. Only these are taken without being named.
_ANYWHERE = re.compile("lat(itude)?|lon(gitude)?|depth|salinity|conductivity")
_IN_WATER = re.compile("ctd|water|sea|sonde|sbe|rbr|depth|bar30|salin|conduct")
_NOT_MEASURED = re.compile(
    "setpoint|goal|cmd|command|desired|ref|target|waypoint|home|origin|sonar|echo|dvl|altim|camera"
)
# A vehicle's own name may suggest water, as in /seabot/battery.
_INSIDE = re.compile(r"batter|cpu|(?<![a-z])imu|motor|thruster|internal|hull|enclosure")


def bag_suffix(start: bytes) -> str | None:
    """What the name of a file that starts so must end in, if it is a bag."""
    return next((suffix for magic, suffix in _MAGIC.items() if start.startswith(magic)), None)


class RosbagSheet:
    """The first two columns are a message's stamp, and the time when it was recorded."""

    signature, preamble = "rosbag", ""

    def __init__(self, path: Path) -> None:
        require_extra("ros", "reading a ROS bag")
        self._path, self.name = path, str(path)
        self.columns = [
            Column("stamp", ("timestamp",), "s"),
            Column("recorded", ("recorded",), "s"),
        ]
        self._routes: dict[int, tuple[str, Route]] = {}
        self._clock_offset = 0.0
        with self._open() as bag:
            self.kind = f"ROS {2 if bag.is2 else 1} bag"
            for topic, kind in {at.topic: at.msgtype for at in bag.connections}.items():
                routes = list(_routes(bag.typestore.fielddefs, kind, ()))
                for route in routes:
                    self._routes[len(self.columns)] = topic, route
                    self.columns.append(_column(topic, kind, route, routes))
            self._clock_offset = self._find_clock_offset(bag)

    def rows(self, wanted: Collection[int]) -> Iterator[SheetRow]:
        """Only the messages of the wanted columns' topics, since a bag may hold hours of video."""
        routes: dict[str, list[tuple[int, Route]]] = {}
        for index in self._routes.keys() & set(wanted):
            topic, route = self._routes[index]
            routes.setdefault(topic, []).append((index, route))
        if not wanted:
            return
        with self._open() as bag:
            connections = [at for at in bag.connections if at.topic in routes]
            for connection, nanoseconds, data in bag.messages(connections):
                recorded, cells = nanoseconds / 1e9, [math.nan] * len(self.columns)
                cells[:2] = recorded + self._clock_offset, recorded
                if routes:
                    message = bag.deserialize(data, connection.msgtype)
                    if abs((stamp := _stamp(message)) - cells[0]) < _SAME_CLOCK_SECONDS:
                        cells[0] = stamp
                    for index, route in routes[connection.topic] if _has_fix(message) else ():
                        cells[index] = float(reduce(getattr, route, message))
                yield SheetRow(nanoseconds, cells, noun=f"{connection.topic} at nanosecond")

    def _find_clock_offset(self, bag: Any) -> float:
        """A bag that was recorded again from a playback has its true times only in the stamps."""
        topics = {topic for topic, route in self._routes.values() if route[-1] == "latitude"}
        if connections := [at for at in bag.connections if at.topic in topics]:
            for connection, nanoseconds, data in bag.messages(connections):
                stamp = _stamp(bag.deserialize(data, connection.msgtype))
                offset = stamp - nanoseconds / 1e9
                return offset if stamp > 1e9 and abs(offset) > _SAME_CLOCK_SECONDS else 0.0
        return 0.0

    @contextmanager
    def _open(self) -> Iterator[Any]:
        from rosbags.highlevel import AnyReader
        from rosbags.typesys import Stores, get_typestore

        try:
            # Bags from before ROS 2 Iron do not define their messages.
            with AnyReader([self._path], default_typestore=get_typestore(Stores.LATEST)) as bag:
                yield bag
        except Exception as error:
            # Damage surfaces as the errors of whichever storage and compression the bag uses.
            raise InputError(
                f"{self._path} is a damaged or unfinished bag, which 'rosbag reindex' or "
                f"'ros2 bag reindex' may mend: {type(error).__name__} {str(error)[:200]}"
            ) from None


def _routes(definitions: Any, kind: str, route: Route) -> Iterator[Route]:
    """The way to each single number in a message. Arrays are passed over."""
    for name, (node, detail) in definitions.get(kind, ((), ()))[1]:
        if node.name == "BASE" and re.match("float|u?int", detail[0]):
            yield (*route, name)
        elif node.name == "NAME" and name != "header" and len(route) < _MAX_NESTING:
            yield from _routes(definitions, detail, (*route, name))


def _column(topic: str, kind: str, route: Route, beside: list[Route]) -> Column:
    label = ".".join((topic, *route))
    # A std_msgs/Float64 is called `data`, so its topic says what it is.
    word = [*topic.split("/"), *route][-2 if route[-1] in ("data", "value") else -1]
    named = Column.from_header(word.removeprefix("fluid_"))
    context = " ".join([topic, *(at[-1] for at in beside)]).lower()
    is_wet = _IN_WATER.search(context) and not _INSIDE.search(label.lower())
    is_taken = not _NOT_MEASURED.search(label.lower()) and (
        _ANYWHERE.fullmatch(named.keys[0])
        or (is_wet and len(named.keys[0]) > 2 and "time" not in named.keys[0])
    )
    keys = (key_of(label), *(named.keys if is_taken else ()))
    return Column(label, keys, named.unit or _UNITS.get(kind, ""))


def _stamp(message: Any) -> float:
    stamp = getattr(getattr(message, "header", None), "stamp", None)
    return math.nan if stamp is None else stamp.sec + stamp.nanosec / 1e9


def _has_fix(message: Any) -> bool:
    """A NavSatFix without one still holds numbers."""
    return message.__msgtype__ != "sensor_msgs/msg/NavSatFix" or message.status.status >= 0
