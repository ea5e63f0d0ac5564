"""The emulator file. docs/formats.md describes its layout."""

import json
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import scipy.sparse as sp
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from auvspde.emulator.design import Bias
from auvspde.emulator.emulator import Emulator
from auvspde.emulator.georeference import Georeference
from auvspde.emulator.site import Site
from auvspde.emulator.tail import Tail
from auvspde.errors import InputError, describe_invalid
from auvspde.formats.container import Container
from auvspde.model.dynamics import Dynamics
from auvspde.model.grid import MAX_CELLS
from auvspde.types import Sparse

EMULATOR_FILE = Container("emulator", b"AUVSPDEe", version=3)


def save_emulator(emulator: Emulator, path: str | PathLike[str]) -> None:
    """Write `emulator` to one file, atomically."""
    site = _as_map(emulator.site)
    if emulator.site.georeference is not None:
        site["georeference"] = _as_map(emulator.site.georeference)
    content = {
        "site": site,
        "dynamics": {name: _sparse_map(at) for name, at in _as_map(emulator.dynamics).items()},
        "nodes": emulator.nodes,
        "nugget": emulator.nugget,
        "variances": emulator.variances,
        "tail": emulator.tail and _as_map(emulator.tail),
        "coefficients": dict(emulator.coefficients),
        "provenance": json.dumps(dict(emulator.provenance)),
        "vertical_covariance": emulator.vertical_covariance,
        "bias": emulator.bias and _as_map(emulator.bias),
        "squares": emulator.squares,
        "has_mean": emulator.has_mean,
        "has_scale": emulator.has_scale,
    }
    EMULATOR_FILE.write(Path(path), content)


def load_emulator(path: str | PathLike[str]) -> Emulator:
    """Returns the emulator in a file. Raises `InputError` if it cannot be trusted."""
    content, checksum = EMULATOR_FILE.read(Path(path))
    try:
        return _Stored.model_validate(content).build(checksum)
    except ValidationError as error:
        raise InputError(f"{path} is damaged: {describe_invalid(error)}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None


def _as_map(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def _sparse_map(matrix: Sparse) -> dict[str, Any]:
    return {"values": matrix.data, "columns": matrix.indices, "row_starts": matrix.indptr}


def _integers(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind != "i":
        raise ValueError("must hold integers")
    return array


_Floats = Annotated[np.ndarray, AfterValidator(lambda array: np.asarray(array, float))]
_Ints = Annotated[np.ndarray, AfterValidator(_integers)]


class _Part(BaseModel):
    model_config = ConfigDict(arbitrary_types_allowed=True, defer_build=True)


class _Matrix(_Part):
    values: _Floats
    columns: _Ints
    row_starts: _Ints

    def build(self) -> Sparse:
        size = self.row_starts.size - 1
        if not 0 < size <= MAX_CELLS or (np.diff(self.row_starts.ravel()) < 0).any():
            raise ValueError("a matrix has a wrong size or row order")
        matrix = sp.csr_matrix(
            (self.values, self.columns, self.row_starts), (size, size), copy=True
        )
        matrix.check_format(full_check=True)
        return matrix


class _Dynamics(_Part):
    evolution: _Matrix
    initial_precision: _Matrix
    forcing_precision: _Matrix


class _Georeference(_Part):
    lat: _Floats
    lon: _Floats


class _Site(_Part):
    x: _Floats
    y: _Floats
    mean: _Floats
    step_seconds: float
    window: int
    variable: str
    units: str
    georeference: _Georeference | None
    depth_band: tuple[float, float] | None
    valid_range: tuple[float, float] | None
    covariates: _Floats | None
    covariate_variance: float
    cyclic: bool
    depths: _Floats | None = None
    mean_times: _Floats | None = None


class _Bias(_Part):
    profile_covariance: _Floats
    slope_sd: float


class _Tail(_Part):
    lag: int
    basis: _Floats
    transition: _Floats
    forcing: _Floats
    start: _Floats
    radius: float


class _Stored(_Part):
    """Earlier versions lack some of the keys that have a default, here and in `site`."""

    site: _Site
    dynamics: _Dynamics
    nodes: _Ints
    nugget: float
    variances: _Floats
    tail: _Tail | None
    coefficients: dict[str, _Floats]
    provenance: str = Field(pattern=r"^\{")
    vertical_covariance: _Floats | None = None
    bias: _Bias | None = None
    squares: _Floats | None = None
    has_mean: bool = True
    has_scale: bool = True

    def build(self, checksum: str) -> Emulator:
        site = dict(self.site)
        if self.site.georeference is not None:
            site["georeference"] = Georeference(**dict(self.site.georeference))
        return Emulator(
            site=Site(**site),
            dynamics=Dynamics(**{name: matrix.build() for name, matrix in self.dynamics}),
            nodes=self.nodes,
            nugget=self.nugget,
            variances=self.variances,
            tail=None if self.tail is None else Tail(**dict(self.tail)),
            coefficients=self.coefficients,
            provenance=json.loads(self.provenance),
            checksum=checksum,
            vertical_covariance=self.vertical_covariance,
            bias=None if self.bias is None else Bias(**dict(self.bias)),
            squares=self.squares,
            has_mean=self.has_mean,
            has_scale=self.has_scale,
        )
