"""Where a fit had got to, so that it can go on after an interruption."""

import hashlib
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from auvspde.errors import InputError, describe_invalid
from auvspde.fitting.settings import FitSettings
from auvspde.formats.container import Container
from auvspde.types import Floats

_FILE = Container("fit checkpoint", b"AUVSPFIT", 1)


class Checkpoint(BaseModel):
    """`vector` belongs to `stage`, which has had `iteration` of the `evaluations` so far."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    fingerprint: str
    stage: int = Field(ge=0)
    iteration: int = Field(ge=0)
    evaluations: int = Field(ge=0)
    vector: list[float]

    def save(self, path: Path) -> None:
        _FILE.write(path, self.model_dump())

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        try:
            return cls.model_validate(_FILE.read(path)[0])
        except ValidationError as error:
            raise InputError(f"{path} is damaged: {describe_invalid(error)}") from None


def fingerprint(settings: FitSettings, *arrays: Floats | None) -> str:
    """Identifies a problem. The limit on iterations is left out, so that it can be raised."""
    digest = hashlib.sha256(settings.model_dump_json(exclude={"iterations"}).encode())
    for array in arrays:
        values = np.zeros(0) if array is None else np.nan_to_num(array, nan=np.inf)
        digest.update(str(values.shape).encode() + values.astype("<f4").tobytes())
    return digest.hexdigest()
