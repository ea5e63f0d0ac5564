"""The daemon's settings. Flags override `AUVSPDE_*` variables, which override a TOML file."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from auvspde.errors import InputError, describe_invalid
from auvspde.formats.text import read_toml
from auvspde_service.endpoints import PUBLISH, REQUESTS

_PATHS = ("emulator", "state", "server_key", "client_keys")


def _unix_seconds(value: Any) -> Any:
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
    behind: _Steps | None = None
    ahead: _Steps | None = None
    steps: _Steps | None = None
    start: Annotated[float, Field(ge=-1e11, le=1e11), BeforeValidator(_unix_seconds)] | None = None
    depth_band: tuple[float, float] | None = None

    def changed(self, changes: dict[str, Any]) -> "MissionSettings":
        try:
            return MissionSettings(**self.model_dump() | changes)
        except ValidationError as error:
            raise InputError(f"setting {describe_invalid(error)}") from None


class Settings(MissionSettings, BaseSettings):
    model_config = SettingsConfigDict(env_prefix="AUVSPDE_", extra="forbid", allow_inf_nan=False)

    emulator: Path
    state: Path | None = None
    requests: str = REQUESTS
    publish: str = PUBLISH
    publish_hz: Annotated[float, Field(ge=0.01, le=100)] = 2.0
    server_key: Path | None = None
    client_keys: Path | None = None
    insecure: bool = False

    @property
    def mission(self) -> MissionSettings:
        return MissionSettings(**self.model_dump(include=set(MissionSettings.model_fields)))


def load_settings(config: Path | None, flags: dict[str, Any]) -> Settings:
    """Merge the three sources. A flag that is None was not given."""
    stored = {} if config is None else read_toml(config)
    if unknown := stored.keys() - Settings.model_fields.keys():
        raise InputError(f"{config}: there is no setting {min(unknown)!r}")
    for name in _PATHS:
        if stored.get(name) == "":
            raise InputError(f"{config}: {name} is empty")
        if config is not None and isinstance(stored.get(name), str):
            stored[name] = config.parent / Path(stored[name]).expanduser()
    given = {name: value for name, value in flags.items() if value is not None}
    try:
        return Settings(**{**stored, **EnvSettingsSource(Settings)(), **given})
    except ValidationError as error:
        raise InputError(f"setting {describe_invalid(error)}") from None
    except SettingsError as error:
        raise InputError(f"an AUVSPDE_ variable is wrong: {error}") from None
