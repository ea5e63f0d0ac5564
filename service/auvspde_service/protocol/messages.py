"""The wire protocol's requests and their limits. docs/protocol.md is the reference."""

from typing import Annotated, Any, Literal, Self

import msgpack
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from auvspde.errors import Refused, describe_invalid
from auvspde_service.protocol.digest import MAX_COUNT

PROTOCOL = 1

MAX_MESSAGE_BYTES = 2 * 2**20
MAX_LIST_LENGTH = 10_000
MAX_MAP_KEYS = 64
MAX_NESTING = 8
MAX_ID_CHARACTERS = 256
MAX_COVARIANCE_PLACES = 1000
MAX_PATH_PLACES = 500
MAX_SCORED_PLACES = 10_000
MAX_SAMPLED_VALUES = 5_000_000

# About 3,000 years either way, which also keeps out times in milliseconds.
_Time = Annotated[float, Field(ge=-1e11, le=1e11)]


def _printable(name: str) -> str:
    if not name.isprintable():
        raise ValueError("a name must be printable text")
    return name


Name = Annotated[str, Field(min_length=1, max_length=64), AfterValidator(_printable)]


class Message(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False, frozen=True)


class OfVariable(Message):
    variable: str | None = None


class Stamp(Message):
    step: int | None = None
    time: _Time | None = None

    @model_validator(mode="after")
    def _one_stamp(self) -> Self:
        if (self.step is None) == (self.time is None):
            raise ValueError("give one of step and time")
        return self


class Location(Stamp):
    """A place as it is on the wire."""

    cell: Annotated[list[int], Field(min_length=2, max_length=2)] | None = None
    x: float | None = None
    y: float | None = None
    lat: float | None = None
    lon: float | None = None
    depth: float | None = None

    @model_validator(mode="after")
    def _one_position(self) -> Self:
        if self.position.keys() not in ({"cell"}, {"x", "y"}, {"lat", "lon"}):
            raise ValueError("give one of cell, x and y, or lat and lon")
        return self

    @property
    def position(self) -> dict[str, Any]:
        """The arguments of `Site.locate`."""
        names = ("cell", "x", "y", "lat", "lon")
        return {name: value for name in names if (value := getattr(self, name)) is not None}


class Measurement(Location):
    value: float
    id: Annotated[str, Field(min_length=1, max_length=MAX_ID_CHARACTERS)] | None = None
    variable: str | None = None
    source: Name | None = None
    count: Annotated[int, Field(ge=1, le=MAX_COUNT)] | None = None
    start: _Time | None = None
    """When its source's mission began."""


class Digest(Message):
    since: Annotated[int, Field(ge=0)] = 0
    bytes: Annotated[int, Field(ge=1)] = 340
    mission: int | str | None = None


class Merge(Message):
    data: bytes
    details: bool = False


class Observe(OfVariable):
    # Checked one by one, so that a bad measurement is rejected alone.
    measurements: list[Any]
    details: bool = False
    field: bool = False


class Tick(Stamp):
    force: bool = False
    details: bool = False


class Withdraw(OfVariable):
    ids: list[Annotated[str, Field(max_length=MAX_ID_CHARACTERS)]] | None = None
    first_time: _Time | None = None
    last_time: _Time | None = None
    rebuild: bool = False
    source: Name | None = None

    @model_validator(mode="after")
    def _ids_or_span(self) -> Self:
        first, last = self.first_time, self.last_time
        if (self.ids is None) == (first is None and last is None):
            raise ValueError("give either ids, or first_time and last_time")
        if first is not None and last is not None and first > last:
            raise ValueError("the span of time ends before it begins")
        return self


class Status(OfVariable):
    pass


class SiteQuery(OfVariable):
    pass


class Tracks(OfVariable):
    pass


class Information(OfVariable):
    pass


class FieldQuery(OfVariable):
    step: int | None = None


class Predict(OfVariable):
    places: list[Location]
    covariance: bool = False
    noise: bool = False

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if self.covariance and len(self.places) > MAX_COVARIANCE_PLACES:
            raise Refused("too_large", f"a covariance takes {MAX_COVARIANCE_PLACES} places at most")
        return self


class Excursion(OfVariable):
    threshold: float
    step: int | None = None


class Score(OfVariable):
    criterion: Literal["variance_reduction", "eibv"] = "variance_reduction"
    candidates: list[list[Location]]
    target_step: int | None = None
    threshold: float | None = None

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        lengths = [len(candidate) for candidate in self.candidates]
        if sum(lengths) > MAX_SCORED_PLACES or max(lengths, default=0) > MAX_PATH_PLACES:
            limits = f"{MAX_PATH_PLACES} places a candidate and {MAX_SCORED_PLACES} in all"
            raise Refused("too_large", f"a score takes at most {limits}")
        return self


class SampleQuery(OfVariable):
    count: Annotated[int, Field(ge=1)] = 1
    step: int | None = None
    seed: Annotated[int, Field(ge=0)] | None = None


_OPERATIONS: dict[str, type[Message]] = {
    "observe": Observe,
    "tick": Tick,
    "withdraw": Withdraw,
    "status": Status,
    "field": FieldQuery,
    "predict": Predict,
    "excursion": Excursion,
    "score": Score,
    "sample": SampleQuery,
    "site": SiteQuery,
    "information": Information,
    "tracks": Tracks,
    "digest": Digest,
    "merge": Merge,
}


def decode(payload: bytes) -> dict[str, Any]:
    """The map in a request frame. Raises `Refused`."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise Refused("too_large", f"a request may have {MAX_MESSAGE_BYTES} bytes at most")
    try:
        content = msgpack.unpackb(payload, max_array_len=MAX_LIST_LENGTH, max_map_len=MAX_MAP_KEYS)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        if "exceeds max_" in str(error) and len(payload) > MAX_MAP_KEYS:
            limits = f"{MAX_LIST_LENGTH} items in a list and {MAX_MAP_KEYS} keys in a map"
            raise Refused("too_large", f"a request may have at most {limits}") from None
        raise Refused("malformed", "the request is not one msgpack map with text keys") from None
    if not isinstance(content, dict):
        raise Refused("malformed", "the request is not a msgpack map")
    level: list[Any] = [content]
    for _ in range(MAX_NESTING):
        level = [
            child
            for parent in level
            for child in (parent.values() if type(parent) is dict else parent)
            if type(child) in (dict, list)
        ]
    if level:
        raise Refused("too_large", f"a request may nest {MAX_NESTING} levels at most")
    return content


def parse(content: dict[str, Any]) -> Message:
    """The request in a decoded map. Raises `Refused`."""
    operation = content.get("op")
    if not isinstance(operation, str) or operation not in _OPERATIONS:
        raise Refused("unknown_op", f"op must be one of {', '.join(_OPERATIONS)}")
    kind = _OPERATIONS[operation]
    # Nil is how many languages leave a field out.
    left_out = {"op", "request_id", *(n for n in kind.model_fields if content.get(n) is None)}
    try:
        return kind.model_validate({n: value for n, value in content.items() if n not in left_out})
    except ValidationError as error:
        cause = error.errors()[0].get("ctx", {}).get("error")
        reason = cause.reason if isinstance(cause, Refused) else "invalid"
        raise Refused(reason, describe_invalid(error)) from None


def parse_measurement(content: Any) -> Measurement:
    """One item of `observe`. Raises `Refused`."""
    try:
        return Measurement.model_validate(content)
    except ValidationError as error:
        kind = error.errors()[0]["type"]
        reason = "wrong_type" if kind.endswith("_type") else "invalid"
        raise Refused(
            "not_finite" if kind == "finite_number" else reason, describe_invalid(error)
        ) from None


def failure(refusal: Refused) -> dict[str, Any]:
    return {"ok": False, "error": {"code": refusal.reason, "message": str(refusal)}}
