"""Where a fit had got to, so that it can go on after an interruption."""

import hashlib
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from auvspde.emulator.site import Site
from auvspde.errors import InputError, describe_invalid
from auvspde.fitting.settings import FitSettings, where_unset
from auvspde.formats.container import Container
from auvspde.model.dynamics import Dynamics
from auvspde.model.grid import Grid
from auvspde.types import Floats

_FILE = Container("fit checkpoint", b"AUVSPFIT", 2)
# Version 1 kept no loss, so its stage counts as far from finished, and is taken up again.
_MISSING_IN_VERSION_1 = {"loss": 0.0, "remaining": sys.float_info.max, "from_version_1": True}


class Checkpoint(BaseModel):
    """`vector` belongs to `stage`, which has had `iteration` of the `evaluations` so far.

    `loss` and `remaining` are the optimizer's at `vector`, so that a finished stage is not run
    again. `from_version_1` marks a fit that began in such a file, for `settings_as_begun`.
    `later` holds the results of the stages after the likelihood, until the optimizer moves again.
    """

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    fingerprint: str
    stage: int = Field(ge=0)
    iteration: int = Field(ge=0)
    evaluations: int = Field(ge=0)
    vector: list[float]
    loss: float
    remaining: float = Field(ge=0)
    from_version_1: bool = False
    later: dict[str, dict[str, Any]] = {}

    @classmethod
    def after(cls, resumed: "Checkpoint | None", **state: Any) -> "Checkpoint":
        """A later `state` of the fit that went on from `resumed`, or began afresh."""
        return cls(**state, from_version_1=resumed is not None and resumed.from_version_1)

    def save(self, path: Path) -> None:
        _FILE.write(path, self.model_dump())

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        try:
            return cls.model_validate(_MISSING_IN_VERSION_1 | _FILE.read(path)[0])
        except ValidationError as error:
            raise InputError(f"{path} is damaged: {describe_invalid(error)}") from None


def once(
    path: Path | None, stage: str, dynamics: Dynamics, run: Callable[[], dict[str, Any]]
) -> dict[str, Any]:
    """What `run` makes of `dynamics`, from the checkpoint if this `stage` was finished before."""
    if path is None:
        return run()
    digest, saved = hashlib.sha256(), Checkpoint.load(path)
    for matrix in (dynamics.evolution, dynamics.initial_precision, dynamics.forcing_precision):
        digest.update(np.sort(matrix.data).tobytes())
    if (key := f"{stage} {digest.hexdigest()}") not in saved.later:
        saved = saved.model_copy(update={"later": {**saved.later, key: run()}})
        saved.save(path)
    return saved.later[key]


def fingerprint(
    settings: FitSettings,
    grid: Grid,
    segments: Floats,
    covariates: Floats | None,
    current: Floats | None,
) -> str:
    """Identifies a problem, by the same digest in every version of the file.

    The limit on iterations is left out, so that it can be raised, and so is what follows the fit.
    """
    named = settings.model_dump_json(exclude={"iterations", "scale", "bias"})
    digest = hashlib.sha256(named.encode())
    shape = np.array([grid.dx / math.sqrt(grid.cell_area), grid.buffer, grid.size])
    segments = np.where(np.isfinite(segments) & (grid.nodes >= 0), segments, np.nan)
    for array in (segments, covariates, current, shape):
        values = np.zeros(0) if array is None else np.nan_to_num(array, nan=np.inf)
        digest.update(str(values.shape).encode() + values.astype("<f4").tobytes())
    return digest.hexdigest()


def settings_as_begun(
    path: Path | None,
    given: FitSettings,
    site: Site,
    grid: Grid,
    anomalies: Floats,
    current: Floats | None,
) -> FitSettings | None:
    """The settings of a fit that the first release began, with other defaults than today's.

    The file has only their fingerprint, so each choice that the release could make is tried.
    """
    saved = Checkpoint.load(path) if path and path.exists() else None
    if saved is None or not saved.from_version_1 or site.depths is not None or given.scale:
        return None
    unscaled = given.model_copy(update={"scale": False})
    coarsest = max(2, round(math.sqrt((grid.nodes >= 0).sum() / 90)))
    for stride in range(1, coarsest + 1):
        settings = where_unset(unscaled, stride=stride)
        if settings.stride > 1:
            settings = where_unset(settings, penalty=0.01)
        problem = fingerprint(settings, grid, anomalies[:, :, 0], site.covariates, current)
        if problem == saved.fingerprint:
            return settings
    return None
