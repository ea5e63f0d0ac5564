"""A small client for planners. It survives lost replies and restarts of the daemon."""

import time
import uuid
from collections.abc import Iterable, Mapping, Sequence
from types import TracebackType
from typing import Any, Literal, NotRequired, Self, TypedDict, cast

import zmq

from auvspde.errors import InputError, Refused
from auvspde.formats.packing import pack, unpack
from auvspde.types import Floats
from auvspde_service.endpoints import PUBLISH, REQUESTS
from auvspde_service.keys import Keys

__all__ = ["Client", "Keys", "NoReply", "Refused", "Subscriber"]

Place = Mapping[str, Any]
"""`cell`, or `x` and `y`, or `lat` and `lon`; with `step` or `time`."""

# The daemon gives a long query up after two minutes, and says so.
_LONG_QUERY_SECONDS = 130.0


class NoReply(ConnectionError):
    """The daemon did not answer in time."""


class ObserveReply(TypedDict):
    seq: int
    step: int
    durable: bool
    results: list[dict[str, Any]]


class FieldReply(TypedDict):
    seq: int
    step: int
    time: float | None
    mean: Floats
    variance: Floats
    variance_scale: float


class PredictReply(TypedDict):
    seq: int
    mean: Floats
    variance: Floats
    covariance: NotRequired[Floats]
    variance_scale: float


class _Connection:
    _socket: zmq.Socket

    def close(self) -> None:
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    def _connect(self, kind: int, endpoint: str, keys: Keys | None) -> None:
        self._socket = zmq.Context.instance().socket(kind)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._socket.setsockopt(zmq.IPV6, "[" in endpoint)
        try:
            if keys is not None:
                keys.apply(self._socket)
            self._socket.connect(endpoint)
        except zmq.ZMQError:
            self.close()
            raise InputError(f"{endpoint!r} is not tcp://HOST:PORT or ipc://PATH") from None


class Client(_Connection):
    """Each call waits `timeout` seconds, sends again up to `retries` times, then raises `NoReply`.

    An error reply raises `Refused`, with the error's code as its `reason`. Not for use from
    several threads at once.
    """

    def __init__(
        self,
        endpoint: str = REQUESTS,
        timeout: float = 5.0,
        retries: int = 3,
        keys: Keys | None = None,
    ) -> None:
        self.endpoint, self.timeout, self.retries = endpoint, timeout, retries
        self._keys = keys
        self._connect(zmq.DEALER, endpoint, keys)

    def observe(self, measurements: Iterable[Place], details: bool = False) -> ObserveReply:
        """A measurement without an `id` is given one, so that sending it again is safe."""
        batch = [
            {**item, "id": uuid.uuid4().hex} if item.get("id") is None else dict(item)
            for item in measurements
        ]
        return cast(ObserveReply, self.request("observe", measurements=batch, details=details))

    def tick(self, time: float | None = None, step: int | None = None, force: bool = False) -> int:
        """Move the mission clock, and return the present step."""
        return int(self.request("tick", time=time, step=step, force=force)["step"])

    def status(self) -> dict[str, Any]:
        return self.request("status")

    def field(self, step: int | None = None) -> FieldReply:
        return cast(FieldReply, self.request("field", step=step))

    def predict(self, places: Sequence[Place], covariance: bool = False) -> PredictReply:
        send = self._long_query if covariance else self.request
        return cast(PredictReply, send("predict", places=list(places), covariance=covariance))

    def excursion(self, threshold: float, step: int | None = None) -> Floats:
        return self.request("excursion", threshold=threshold, step=step)["probability"]

    def score(
        self,
        candidates: Sequence[Sequence[Place]],
        criterion: Literal["variance_reduction", "eibv"] = "variance_reduction",
        target_step: int | None = None,
        threshold: float | None = None,
    ) -> Floats:
        return self._long_query(
            "score",
            candidates=[list(candidate) for candidate in candidates],
            criterion=criterion,
            target_step=target_step,
            threshold=threshold,
        )["scores"]

    def sample(self, count: int, step: int | None = None, seed: int | None = None) -> Floats:
        return self._long_query("sample", count=count, step=step, seed=seed)["samples"]

    def request(self, op: str, **fields: Any) -> dict[str, Any]:
        """Send any request. Fields that are None are left out."""
        return self._exchange(op, fields, patience=0.0)

    def _long_query(self, op: str, **fields: Any) -> dict[str, Any]:
        return self._exchange(op, fields, patience=_LONG_QUERY_SECONDS)

    def _exchange(self, op: str, fields: dict[str, Any], patience: float) -> dict[str, Any]:
        request_id = uuid.uuid4().hex
        given = {name: value for name, value in fields.items() if value is not None}
        payload = pack({"op": op, "request_id": request_id, **given})
        for _ in range(self.retries + 1):
            sent_at = time.monotonic()
            self._socket.send(payload)
            reply = self._receive(request_id)
            while reply is None and self._may_be_working(time.monotonic() - sent_at, patience):
                reply = self._receive(request_id)
            if reply is not None:
                if not reply["ok"]:
                    raise Refused(reply["error"]["code"], reply["error"]["message"])
                return reply
            # A new socket, so that no stale request is delivered when the daemon returns.
            self.close()
            self._connect(zmq.DEALER, self.endpoint, self._keys)
        raise NoReply(f"no reply from {self.endpoint}: is the daemon running, and the key listed?")

    def _receive(self, request_id: str) -> dict[str, Any] | None:
        while self._socket.poll(round(1000 * self.timeout)):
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
    """Listens to the publications named in `topics`."""

    def __init__(
        self,
        endpoint: str = PUBLISH,
        topics: Sequence[str] = ("posterior", "forecast", "status"),
        keys: Keys | None = None,
    ) -> None:
        self._connect(zmq.SUB, endpoint, keys)
        for topic in topics:
            self._socket.subscribe(topic)

    def receive(self, timeout: float = 5.0) -> tuple[str, dict[str, Any]]:
        """The next topic and its content. Raises `NoReply` after `timeout` seconds."""
        if not self._socket.poll(round(1000 * timeout)):
            raise NoReply(f"nothing was published for {timeout:g} s")
        topic, payload = self._socket.recv_multipart()
        return topic.decode(), unpack(payload)
