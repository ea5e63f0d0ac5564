"""The daemon's settings. Flags override `AUVSPDE_*` variables, which override a TOML file."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field, ValidationError
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from auvspde.errors import InputError, describe_invalid
from auvspde.formats.text import read_toml
from auvspde_service.mission.settings import MissionSettings
from auvspde_service.protocol.digest import MAX_NAME_BYTES
from auvspde_service.protocol.endpoints import PUBLISH, REQUESTS
from auvspde_service.protocol.messages import Name

_PATHS = ("emulator", "state", "server_key", "client_keys")


def _fits_a_digest(name: str) -> str:
    if len(name.encode()) > MAX_NAME_BYTES:
        raise ValueError(f"it may have {MAX_NAME_BYTES} bytes at most")
    return name


class Settings(MissionSettings, BaseSettings):
    model_config = SettingsConfigDict(env_prefix="AUVSPDE_", extra="forbid", allow_inf_nan=False)

    emulator: Path
    more_emulators: list[Path] = Field(default_factory=list)
    name: Annotated[Name, AfterValidator(_fits_a_digest)] | None = None
    state: Path | None = None
    requests: str = REQUESTS
    publish: str = PUBLISH
    publish_hz: Annotated[float, Field(ge=0.01, le=100)] = 2.0
    memory_mb: Annotated[float, Field(gt=0)] | None = None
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
    if config is not None and isinstance(more := stored.get("more_emulators"), list):
        stored["more_emulators"] = [config.parent / Path(str(at)).expanduser() for at in more]
    given = {name: value for name, value in flags.items() if value is not None}
    try:
        return Settings(**{**stored, **EnvSettingsSource(Settings)(), **given})
    except ValidationError as error:
        raise InputError(f"setting {describe_invalid(error)}") from None
    except SettingsError as error:
        raise InputError(f"an AUVSPDE_ variable is wrong: {error}") from None
