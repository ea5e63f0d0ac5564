"""The settings that a mission is kept with."""

from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from auvspde.errors import InputError, describe_invalid


def unix_seconds(value: Any) -> Any:
    """A time may be Unix seconds or ISO 8601, which is UTC unless it names a zone."""
    if isinstance(value, str):
        try:
            return float(value)
        except ValueError:
            value = datetime.fromisoformat(value)
    if isinstance(value, datetime):
        return (value if value.tzinfo else value.replace(tzinfo=UTC)).timestamp()
    return value


_Steps = Annotated[int, Field(ge=0)]


class MissionSettings(BaseModel):
    """What decides the posterior, given the emulator and the measurements."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    engine: Literal["sweep", "cholesky"] = "sweep"
    sensor_sd: Annotated[float, Field(ge=0)] = 0.0
    calibrate: bool = True
    despike: bool = True
    behind: _Steps | None = None
    ahead: _Steps | None = None
    steps: _Steps | None = None
    start: Annotated[float, Field(ge=-1e11, le=1e11), BeforeValidator(unix_seconds)] | None = None
    depth_band: tuple[float, float] | None = None

    def changed(self, changes: dict[str, Any]) -> "MissionSettings":
        try:
            return MissionSettings(**self.model_dump() | changes)
        except ValidationError as error:
            raise InputError(f"setting {describe_invalid(error)}") from None
