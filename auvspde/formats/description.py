"""An emulator described in TOML, in metres and seconds. docs/emulator.md lists the keys."""

from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from auvspde.emulator.area import prepare_without_model, without_mean
from auvspde.emulator.emulator import Emulator
from auvspde.emulator.georeference import Georeference
from auvspde.emulator.prepare import prepare_model
from auvspde.emulator.site import Site, check_depths
from auvspde.errors import InputError, describe_invalid
from auvspde.formats.numpy_files import read_arrays
from auvspde.formats.text import read_toml
from auvspde.model.coefficients import Coefficient, Gridded, Spline
from auvspde.model.grid import Boundary, Grid
from auvspde.model.spde import AdvectionDiffusion, Diffusion, Matern, Model, Separable
from auvspde.types import Floats
from auvspde.variables import usual_range, usual_units

# A number, a table of numbers, a file name or a spline. `_Reader` tells them apart, because
# pydantic's report on a union would name every alternative instead of the fault.
_Value = Any


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class _Grid(_Table):
    nx: int
    ny: int
    dx: float
    dy: float | None = None
    x0: float = 0.0
    y0: float = 0.0
    buffer: int = 5
    boundary: Boundary = "no-flow"
    water: _Value = 1
    floor: _Value = None


class _Georeference(_Table):
    lat: _Value
    lon: _Value
    rotation: float = 0.0


class _Matern(_Table):
    range: float | None = None
    sd: float | None = None
    damping: _Value = None
    diffusion: _Value = None
    anisotropy: tuple[_Value, _Value] = (0.0, 0.0)


class _AdvectionDiffusion(_Table):
    kind: Literal["advection-diffusion"]
    damping: _Value
    diffusion: _Value
    anisotropy: tuple[_Value, _Value] = (0.0, 0.0)
    velocity: tuple[_Value, _Value] = (0.0, 0.0)
    initial: _Matern
    forcing: _Matern | Literal["matern", "white"] = "matern"
    forcing_scale: float


class _Separable(_Table):
    kind: Literal["separable"]
    correlation: float
    space: _Matern


class _Covariates(_Table):
    fields: Annotated[list[_Value], Field(min_length=1, max_length=32)]
    variance: float = 1.0


class _Description(_Table):
    version: Literal[1, 2, 3] = 3
    variable: Annotated[str, Field(min_length=1)] = "salinity"
    units: str | None = None
    step_seconds: float
    window: int = 10
    nugget: float | None = None
    mean: _Value = None
    depths: _Value = None
    vertical_covariance: _Value = None
    bias: bool | None = None
    cyclic: bool = False
    depth_band: tuple[float, float] | None = None
    valid_range: tuple[float, float] | None = None
    grid: _Grid
    georeference: _Georeference | None = None
    model: Annotated[_AdvectionDiffusion | _Separable, Field(discriminator="kind")] | None = None
    covariates: _Covariates | None = None


def read_description(path: Path) -> dict[str, Any]:
    """The arguments of `prepare_description`. Files that it names are relative to `path`."""
    content = read_toml(path)
    try:
        return _Reader(_Description.model_validate(content), path.parent).build()
    except ValidationError as error:
        raise InputError(f"{path}: {describe_invalid(error)}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def prepare_description(
    site: Site,
    grid: Grid,
    model: Model | None,
    nugget: float | None,
    *,
    vertical_covariance: Floats | None = None,
    bias: bool | None = None,
    has_mean: bool = True,
    **options: Any,
) -> Emulator:
    """As `prepare_model`, but the mean or the model may be missing."""
    if bias is False and (model is None or not has_mean):
        raise InputError("bias cannot be turned off in a description with no mean or no model")
    if model is None or nugget is None:
        emulator = prepare_without_model(site, grid, **options)
    else:
        options |= {"vertical_covariance": vertical_covariance, "bias": has_mean and bias}
        emulator = prepare_model(site, grid, model, nugget, **options)
    return emulator if has_mean else without_mean(emulator)


class _Reader:
    def __init__(self, description: _Description, folder: Path) -> None:
        self._description, self._folder = description, folder
        self._shape = description.grid.ny, description.grid.nx
        self._mean = 0.0 if description.mean is None else description.mean

    def build(self) -> dict[str, Any]:
        described = self._description
        self._check_omissions()
        layout = described.grid.model_dump(exclude={"water", "floor"})
        if layout["dy"] is None:
            layout["dy"] = layout["dx"]
        Grid(**layout)  # refuses a wild size before anything of that size is made
        depths = self._optional(described.depths, "depths")
        if depths is not None:
            mean = self._mean_in_depth(depths)
        elif described.grid.floor is None and described.vertical_covariance is None:
            mean = self._maps(self._mean, "mean")
        else:
            raise InputError("grid.floor and vertical_covariance need depths")
        water = (self._maps(described.grid.water, "water") > 0) & np.isfinite(mean)
        grid = Grid(**layout, water=water.reshape(-1, *self._shape).max(axis=0))
        units = usual_units(described.variable) if described.version >= 3 else "psu"
        site = Site(
            x=grid.x,
            y=grid.y,
            mean=np.where(grid.nodes >= 0, mean, np.nan),
            depths=depths,
            georeference=self._georeference(grid),
            valid_range=described.valid_range
            or usual_range(
                described.variable, described.units, None if described.mean is None else mean
            ),
            units=units if described.units is None else described.units,
            covariates=self._covariates(mean),
            covariate_variance=described.covariates.variance if described.covariates else 1.0,
            **described.model_dump(
                include={"variable", "step_seconds", "window", "cyclic", "depth_band"}
            ),
        )
        vertical = self._optional(described.vertical_covariance, "vertical_covariance")
        return {
            "site": site,
            "grid": grid,
            "model": described.model and self._model(described.model),
            "nugget": described.nugget,
            "vertical_covariance": vertical,
            "bias": described.bias,
            **({"has_mean": False} if described.mean is None else {}),
        }

    def _check_omissions(self) -> None:
        described = self._description
        for name in ("mean", "model") if described.version < 3 else ():
            if getattr(described, name) is None:
                raise InputError(f"{name} is missing, which only version 3 allows")
        if described.model is None:
            for name in ("nugget", "vertical_covariance", "covariates"):
                if getattr(described, name) is not None:
                    raise InputError(f"{name} has units, so it needs a model: add one, or drop it")
        elif described.nugget is None:
            raise InputError("nugget: Field required with a model")
        fields = described.covariates.fields if described.covariates else []
        if described.mean is None and "mean" in fields:
            raise InputError('"mean" is a covariate, but there is no mean')

    def _mean_in_depth(self, depths: Floats) -> Floats:
        """From a number, a profile or maps, with NaN under the floor."""
        check_depths(depths)
        mean, shape = self._array(self._mean, "mean"), (len(depths), *self._shape)
        if mean.shape in ((), depths.shape):
            mean = np.broadcast_to(mean[..., None, None], shape)
        if mean.ndim > 4 or mean.shape[-3:] != shape:
            raise InputError(f"mean is {mean.shape}, not a profile [nz] or [nz, ny, nx] = {shape}")
        if self._description.grid.floor is None:
            return mean
        floor = self._maps(self._description.grid.floor, "floor")
        if floor.ndim != 2 or not (floor > 0).any():
            raise InputError("grid.floor must be one map, in metres down from the surface")
        return np.where((depths[:, None, None] <= floor) & (floor > 0), mean, np.nan)

    def _model(self, model: _AdvectionDiffusion | _Separable) -> Model:
        if isinstance(model, _Separable):
            return Separable(self._matern(model.space, "space"), model.correlation)
        forcing = model.forcing
        return AdvectionDiffusion(
            damping=self._coefficient(model.damping, "damping"),
            diffusion=self._diffusion(model),
            velocity=self._vector(model.velocity, "velocity"),
            initial=self._matern(model.initial, "initial"),
            forcing_scale=model.forcing_scale,
            forcing=self._matern(forcing, "forcing") if isinstance(forcing, _Matern) else forcing,
        )

    def _matern(self, field: _Matern, name: str) -> Matern:
        given = field.model_fields_set
        if given == {"range", "sd"} and field.range is not None and field.sd is not None:
            return Matern.with_range(field.range, field.sd)
        if given - {"anisotropy"} != {"damping", "diffusion"}:
            raise InputError(f"model.{name} needs either range and sd, or damping and diffusion")
        return Matern(self._coefficient(field.damping, "damping"), self._diffusion(field))

    def _diffusion(self, table: _Matern | _AdvectionDiffusion) -> Diffusion:
        isotropic = self._coefficient(table.diffusion, "diffusion")
        return Diffusion(isotropic, self._vector(table.anisotropy, "anisotropy"))

    def _georeference(self, grid: Grid) -> Georeference | None:
        table = self._description.georeference
        if table is None:
            return None
        lat, lon = self._array(table.lat, "lat"), self._array(table.lon, "lon")
        if lat.ndim == lon.ndim == 0:
            return Georeference.rotated(float(lat), float(lon), table.rotation, grid.x, grid.y)
        return Georeference(lat, lon)

    def _covariates(self, mean: Floats) -> Floats | None:
        table = self._description.covariates
        if table is None:
            return None
        if self._description.depths is not None and "mean" in table.fields:
            raise InputError('with depths, "mean" is no covariate: the bias has a slope on it')
        maps = [
            mean if field == "mean" else self._maps(field, "covariate") for field in table.fields
        ]
        if len({len(series) for series in maps if series.ndim == 3}) > 1:
            raise InputError("covariates that vary in time must have the same number of steps")
        return np.stack(np.broadcast_arrays(*maps), axis=-3)

    def _vector(self, parts: tuple[_Value, _Value], name: str) -> tuple[Coefficient, Coefficient]:
        return self._coefficient(parts[0], name), self._coefficient(parts[1], name)

    def _coefficient(self, value: _Value, name: str) -> Coefficient:
        if isinstance(value, dict):
            log = value.get("log", False)
            if value.keys() - {"log"} != {"spline"} or not isinstance(log, bool):
                raise InputError(f"{name}: a spline is {{spline = [[...], ...], log = true|false}}")
            return Spline(self._array(value["spline"], name), log)
        array = self._array(value, name)
        return float(array) if array.ndim == 0 else Gridded(array)

    def _maps(self, value: _Value, name: str) -> Floats:
        array = self._array(value, name)
        if array.ndim == 0:
            return np.full(self._shape, array)
        if array.ndim > 3 or array.shape[-2:] != self._shape:
            raise InputError(f"{name} is {array.shape}, not [ny, nx] = {self._shape}")
        return array

    def _optional(self, value: _Value, name: str) -> Floats | None:
        return None if value is None else self._array(value, name)

    def _array(self, value: _Value, name: str) -> Floats:
        if isinstance(value, str):
            file, _, key = value.rpartition(":") if ".npz:" in value else (value, "", "")
            path = self._folder / file.replace("\\", "/")
            if not path.is_file():
                raise InputError(f"{name}: {value!r} is neither a number nor a file that exists")
            arrays = read_arrays(path)
            if key not in arrays:
                raise InputError(f"{name}: name one of {sorted(arrays)} as {file}:NAME")
            return arrays[key]
        try:
            return np.array(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a number, a table of numbers or a file") from None
