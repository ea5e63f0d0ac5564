"""A small client for planners. It survives lost replies and restarts of the daemon."""

import secrets
import time
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from types import TracebackType
from typing import Any, Literal, NotRequired, Self, TypedDict, cast

import msgpack
import numpy as np
import zmq

from auvspde import Place as Place
from auvspde.errors import InputError, Refused
from auvspde.formats.packing import unpack
from auvspde.posterior.places import PlaceLike
from auvspde.types import Floats
from auvspde_service.client.listener import Listener
from auvspde_service.protocol.endpoints import PUBLISH, REQUESTS
from auvspde_service.protocol.keys import Keys

__all__ = ["Client", "Keys", "NoReply", "Refused", "Subscriber"]

# The daemon gives a long query up after two minutes, and says so.
_LONG_QUERY_SECONDS = 130.0
_UNREAD_IN_ZEROMQ = 8


class NoReply(ConnectionError):
    """The daemon did not answer in time."""


class ObserveReply(TypedDict):
    seq: int
    step: int
    durable: bool
    results: list[dict[str, Any]]
    field: NotRequired["FieldReply"]


class FieldReply(TypedDict):
    seq: int
    step: int
    time: float | None
    mean: Floats
    variance: Floats
    variance_scale: float
    level_scales: NotRequired[list[float]]
    informed: NotRequired[bool]


class PredictReply(TypedDict):
    seq: int
    mean: Floats
    variance: Floats
    covariance: NotRequired[Floats]
    variance_scale: float
    level_scales: NotRequired[list[float]]
    informed: NotRequired[bool]


class WithdrawReply(TypedDict):
    seq: int
    step: int
    durable: bool
    withdrawn: int
    unknown: int


class _Connection:
    def close(self) -> None:
        raise NotImplementedError

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()


class Client(_Connection):
    """Each call waits `timeout` seconds, sends again up to `retries` times, then raises `NoReply`.

    `tick`, `information`, `excursion`, `score` and `sample` return a bare number or array. The
    other requests return their reply as a dictionary, as `request` does for any of them. A map
    is a numpy array, `[ny, nx]` or `[nz, ny, nx]` with levels, and NaN where there is no water.
    It waits longer for a long query, as long as the daemon is alive.

    An error reply raises `Refused`, with the error's code as its `reason`. Not for use from
    several threads at once. With `variable`, it speaks of that one and not the daemon's first.
    """

    def __init__(
        self,
        endpoint: str = REQUESTS,
        timeout: float = 5.0,
        retries: int = 3,
        keys: Keys | None = None,
        variable: str | None = None,
    ) -> None:
        self.variable = variable
        self.endpoint, self.timeout, self.retries = endpoint, timeout, retries
        self._keys = keys
        self._socket = self._open()

    def close(self) -> None:
        """Close the connection, as leaving a `with` block does."""
        self._socket.close()

    def observe(
        self, measurements: Iterable[Mapping[str, Any]], details: bool = False, field: bool = False
    ) -> ObserveReply:
        """Send measurements, each a place with a `value`.

        Returns a dictionary of `seq`, `step`, `durable`, one of `results` for each measurement,
        and `field` if asked. A rejection is such a result, and raises nothing. A measurement
        without an `id` is given one, so that the client's own retries are safe.
        """
        batch = [
            {**item, "id": secrets.token_hex(16)} if item.get("id") is None else dict(item)
            for item in measurements
        ]
        # Left out unless it is wanted, for a daemon from before it was added.
        reply = self.request("observe", measurements=batch, details=details, field=field or None)
        return cast(ObserveReply, reply)

    def tick(self, time: float | None = None, step: int | None = None, force: bool = False) -> int:
        """Move the mission clock. Returns the present step, as a bare number."""
        return int(self.request("tick", time=time, step=step, force=force)["step"])

    def withdraw(
        self,
        ids: Iterable[str] | None = None,
        *,
        first_time: float | None = None,
        last_time: float | None = None,
        rebuild: bool = False,
        source: str | None = None,
    ) -> WithdrawReply:
        """Take measurements back, by id or by a span of time. Old ones need a `rebuild`.

        Returns a dictionary that counts those `withdrawn`, and the ids that are `unknown`.
        """
        span = {"first_time": first_time, "last_time": last_time}
        listed = None if ids is None else [ids] if isinstance(ids, str) else list(ids)
        reply = self.request("withdraw", ids=listed, rebuild=rebuild, source=source, **span)
        return cast(WithdrawReply, reply)

    def digest(
        self, since: int = 0, bytes: int = 340, mission: int | None = None
    ) -> dict[str, Any]:
        """Returns a dictionary whose `data`, for `merge`, packs its measurements after `since`.

        Give its `seq` and `mission` back next time. In another mission, `since` counts as 0.
        """
        cursor = {"since": since} | ({} if mission is None else {"mission": mission})
        return self.request("digest", bytes=bytes, **cursor)

    def merge(self, data: bytes) -> ObserveReply:
        """Take in another daemon's digest. Returns a dictionary like that of `observe`."""
        return cast(ObserveReply, self._long_query("merge", data=data))

    def status(self) -> dict[str, Any]:
        """Returns a dictionary of the clock, window, counts and `health`: see docs/protocol.md."""
        return self.request("status")

    def site(self) -> dict[str, Any]:
        """Returns a dictionary of the cell centres `x` and `y`, and the boolean map `water`.

        It also has `anomaly_variance`, `has_mean` and `depth_band`, and `lat`, `lon` and `depths`
        where there are any.
        """
        reply = self.request("site")
        return reply | {"water": reply["water"] > 0}

    def information(self) -> Floats:
        """Returns a bare map of how much variance one sample in each cell would remove now."""
        return self._long_query("information")["variance_reduction"]

    def field(self, step: int | None = None) -> FieldReply:
        """Returns a dictionary with the maps `mean` and `variance` at `step` (default: now)."""
        return cast(FieldReply, self.request("field", step=step))

    def predict(
        self, places: Iterable[PlaceLike], covariance: bool = False, noise: bool = False
    ) -> PredictReply:
        """Returns a dictionary with a `mean` and a `variance` for each place.

        It has `covariance`, `[places, places]`, if asked. With `noise`, the variance is that of
        one sample. Below a cell's deepest wet level, however far, the answer is that level's.
        """
        # Left out unless it is wanted, for daemons that do not know it.
        options = {"covariance": covariance} | ({"noise": True} if noise else {})
        send = self._long_query if covariance else self.request
        return cast(PredictReply, send("predict", places=_on_wire(places, "places"), **options))

    def excursion(self, threshold: float, step: int | None = None) -> Floats:
        """Returns a bare map of the probability of exceeding `threshold` at `step`, or now."""
        return self.request("excursion", threshold=threshold, step=step)["probability"]

    def score(
        self,
        candidates: Iterable[Iterable[PlaceLike]],
        criterion: Literal["variance_reduction", "eibv"] = "variance_reduction",
        target_step: int | None = None,
        threshold: float | None = None,
    ) -> Floats:
        """Returns a bare array of what each candidate, a list of places, would teach.

        Give `target_step`, the step whose map is judged: usually the one in which the paths end.
        It defaults to now, and a future path says little about the present map.

        `variance_reduction` is the variance that the samples would remove: the highest is best.
        `eibv` is the doubt left about which cells exceed `threshold`: the lowest is best.
        One bad place fails them all, and `candidates.1.0` in the message is `candidates[1][0]`.
        """
        return self._long_query(
            "score",
            candidates=[
                _on_wire(places, f"candidates.{index}") for index, places in enumerate(candidates)
            ],
            criterion=criterion,
            target_step=target_step,
            threshold=threshold,
        )["scores"]

    def sample(self, count: int, step: int | None = None, seed: int | None = None) -> Floats:
        """Returns a bare array of `count` maps, drawn from the field at `step` (default: now)."""
        return self._long_query("sample", count=count, step=step, seed=seed)["samples"]

    def request(self, op: str, **fields: Any) -> dict[str, Any]:
        """Send any request, without the fields that are None. Returns the whole reply."""
        return self._exchange(op, fields, patience=0.0)

    def _long_query(self, op: str, **fields: Any) -> dict[str, Any]:
        return self._exchange(op, fields, patience=_LONG_QUERY_SECONDS)

    def _exchange(self, op: str, fields: dict[str, Any], patience: float) -> dict[str, Any]:
        request_id = secrets.token_hex(16)
        if op not in ("tick", "digest", "merge"):
            fields = {"variable": self.variable} | fields
        given = {name: value for name, value in fields.items() if value is not None}
        payload = msgpack.packb({"op": op, "request_id": request_id, **given}, default=_plain)
        for _ in range(self.retries + 1):
            sent_at = time.monotonic()
            # ZeroMQ gives up for good on a peer that refused it, and a send would wait for ever.
            if not self._send(payload):
                self._reconnect()
                self._send(payload)
            reply = self._receive(request_id)
            while reply is None and self._may_be_working(time.monotonic() - sent_at, patience):
                reply = self._receive(request_id)
            if reply is not None:
                if not reply["ok"]:
                    raise Refused(reply["error"]["code"], reply["error"]["message"])
                return reply
            # A new socket, so that no stale request is delivered when the daemon returns.
            self._reconnect()
        raise NoReply(
            f"no reply from {self.endpoint}: is the daemon running, is this its request socket, "
            "and is the key listed?"
        )

    def _open(self) -> zmq.Socket:
        return _connect(zmq.DEALER, self.endpoint, self._keys, self._prepare)

    def _prepare(self, socket: zmq.Socket) -> None:
        """For a subclass: each socket comes here before it connects."""

    def _reconnect(self) -> None:
        fresh = self._open()
        self._socket.close()
        self._socket = fresh

    def _send(self, payload: bytes) -> bool:
        try:
            self._socket.send(payload, zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def _receive(self, request_id: str) -> dict[str, Any] | None:
        deadline = time.monotonic() + self.timeout
        readable = [(self._socket, zmq.POLLIN)]
        while zmq.zmq_poll(readable, round(1000 * max(deadline - time.monotonic(), 0))):
            reply = unpack(self._socket.recv())
            # A request too large to be read is refused without its id.
            if reply.pop("request_id", request_id) == request_id:
                return reply
        return None

    def _may_be_working(self, waited: float, patience: float) -> bool:
        """Whether the daemon that was asked still runs: asking again would only add to its load."""
        if waited >= patience:
            return False
        try:
            with Client(self.endpoint, self.timeout, 0, self._keys) as probe:
                return bool(probe.status()["health"]["uptime_seconds"] > waited)
        except NoReply:
            return False


class Subscriber(_Connection):
    """Listens to the publications named in `topics`, from a thread of its own.

    It holds the newest 24 that have not been read or, with `newest_only`, the newest of each
    topic. When the daemon has said nothing for `silence` seconds, it connects afresh: raise
    that on a link so slow that one forecast takes longer.
    """

    def __init__(
        self,
        endpoint: str = PUBLISH,
        topics: Sequence[str] = ("posterior", "forecast", "status"),
        keys: Keys | None = None,
        *,
        newest_only: bool = False,
        silence: float = 5.0,
    ) -> None:
        if not silence > 1:
            raise InputError("silence must be more than the second between two status messages")
        topics = [topics] if isinstance(topics, str) else topics
        connect = partial(_connect, zmq.SUB, endpoint, keys)
        self._listener = Listener(connect, topics, newest_only, silence)
        weakref.finalize(self, self._listener.stop)

    def close(self) -> None:
        """Stop listening, as leaving a `with` block does."""
        self._listener.close()

    def receive(self, timeout: float = 5.0) -> tuple[str, dict[str, Any]]:
        """Returns the next topic and its content. Raises `NoReply` after `timeout` seconds."""
        publication = self._listener.take(timeout)
        if publication is None:
            raise NoReply(f"nothing was published for {timeout:g} s")
        return publication.topic.decode(), unpack(publication.payload)


def _connect(
    kind: int, endpoint: str, keys: Keys | None, prepare: Callable[[zmq.Socket], None] | None = None
) -> zmq.Socket:
    socket: zmq.Socket = zmq.Context.instance().socket(kind)
    socket.linger, socket.ipv6, socket.rcvhwm = 0, "[" in endpoint, _UNREAD_IN_ZEROMQ
    try:
        if keys is not None:
            keys.apply(socket)
        if prepare is not None:
            prepare(socket)
        socket.connect(endpoint)
    except BaseException as error:
        socket.close()
        if isinstance(error, zmq.ZMQError):
            raise InputError(f"{endpoint!r} is not tcp://HOST:PORT or ipc://PATH") from None
        raise
    return socket


def _on_wire(places: Iterable[PlaceLike], path: str) -> list[Mapping[str, Any]]:
    return [
        place if isinstance(place, Mapping) else _named(place, f"{path}.{index}")
        for index, place in enumerate(places)
    ]


def _named(place: Sequence[Any] | np.ndarray, path: str) -> dict[str, Any]:
    try:
        ix, iy, step = place[:3] if len(place) == 4 else place
        depth = place[3] if len(place) == 4 else None
        # In an array with depths, the indices are floats too.
        if all(index == int(index) for index in (ix, iy, step)):
            named = {"cell": [int(ix), int(iy)], "step": int(step)}
            return named if depth is None else named | {"depth": depth}
    except (TypeError, ValueError, OverflowError):
        pass
    forms = "whole numbers (ix, iy, step), those and a depth, or a mapping"
    raise Refused("invalid", f"{path}: a place is {forms}")


def _plain(value: Any) -> Any:
    """Requests hold lists and numbers, where replies hold arrays."""
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "__array__"):
        return np.asanyarray(value).tolist()
    raise TypeError(f"cannot encode {type(value).__name__}")
