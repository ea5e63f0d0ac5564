"""From replicated segments to a fitted model, simple model first."""

import math
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from auvspde.errors import InputError
from auvspde.fitting.checkpoint import Checkpoint, fingerprint
from auvspde.fitting.likelihood import Likelihood
from auvspde.fitting.optimizers import Iterate, adam, quasi_newton
from auvspde.fitting.parameters import Parametrization
from auvspde.fitting.settings import FitSettings
from auvspde.fitting.start import starting_values
from auvspde.model.dynamics import Dynamics
from auvspde.model.grid import Grid
from auvspde.model.spde import AdvectionDiffusion
from auvspde.types import Floats, Progress, no_progress

# A fit has converged when less log-likelihood than this, per value, is left to gain.
TOLERANCE = {"quasi-newton": 1e-5, "adam": 1e-4}
ITERATIONS = {"quasi-newton": 150, "adam": 600}
_ROUGH = 30
VALUES_PER_PARAMETER = 10
# A large problem is first fitted to the opening steps of each segment, at a fraction of the cost.
_OPENING_STEPS, _LARGE = 3, 10_000


@dataclass(frozen=True, eq=False)
class Fit:
    """A model fitted to segments on the caller's grid, with steps as the unit of time.

    `dynamics` and `nugget` are in the data's units, `coefficients` in the grid's. `parameters` are
    in cells, steps and units of `scale`. `remaining` estimates the log-likelihood left to gain.
    """

    dynamics: Dynamics
    nugget: float
    coefficients: dict[str, Floats]
    parameters: dict[str, Floats]
    scale: float
    observations: int
    log_likelihood: float
    converged: bool
    remaining: float
    evaluations: int
    resumed: bool


@dataclass(frozen=True, eq=False)
class _Stage:
    name: str
    parametrization: Parametrization
    steps: int


def fit_segments(
    grid: Grid,
    segments: Floats,
    settings: FitSettings | None = None,
    *,
    covariates: Floats | None = None,
    current: Floats | None = None,
    checkpoint: Path | None = None,
    progress: Progress = no_progress,
) -> Fit:
    """Returns a `Fit` to zero-mean `segments`, `[count, steps, ny, nx]` with NaN where missing.

    `covariates` is `[p, ny, nx]` or `[steps, p, ny, nx]`, with standard normal coefficients, and
    `current` is `[2, ny, nx]`, in the grid's lengths per step. The fit is saved to `checkpoint` as
    it goes, and resumes from it if the data and settings are the same.
    """
    settings = settings or FitSettings()
    _check_shapes(grid, segments, covariates, current)
    length = math.sqrt(grid.cell_area)
    segments = np.where(np.isfinite(segments) & (grid.nodes >= 0), segments, np.nan)
    cells = replace(grid, dx=grid.dx / length, dy=grid.dy / length)
    stages = _stages(cells, segments, settings, None if current is None else current / length)
    scale = _scale(thinned(segments, settings.stride), stages[-1].parametrization.size)
    problem = fingerprint(settings, grid, segments, covariates, current)
    segments, covariates = segments / scale, None if covariates is None else covariates / scale

    saved = _resume(checkpoint, problem, stages)
    first, evaluations = (saved.stage, saved.evaluations) if saved else (0, 0)
    previous = stages[first].parametrization
    vector = np.array(saved.vector) if saved else starting_values(previous, segments)
    limit = settings.iterations or ITERATIONS[settings.optimizer]
    for index, stage in list(enumerate(stages))[first:]:
        vector, previous = stage.parametrization.adopt(previous, vector), stage.parametrization
        design = (
            covariates if covariates is None or covariates.ndim == 3 else covariates[: stage.steps]
        )
        values = segments[:, : stage.steps]
        lattice = thinned(values, settings.stride)
        tolerance = TOLERANCE[settings.optimizer] * int(np.isfinite(values).sum())
        tolerance *= 1 if stage is stages[-1] else _ROUGH
        done = 0
        if saved and index == first:
            done = saved.iteration
            if saved.remaining <= tolerance:
                iterate = Iterate(vector, saved.loss, saved.remaining)
                continue
        likelihood = Likelihood(previous, lattice, design)
        if settings.optimizer == "adam":
            iterates = adam(likelihood, vector, done, settings.seed)
        else:
            iterates = quasi_newton(likelihood, vector)
        for count, iterate in enumerate(iterates, 1):
            vector, evaluations = iterate.vector, evaluations + 1
            if checkpoint is not None:
                Checkpoint.after(
                    saved,
                    fingerprint=problem,
                    stage=index,
                    iteration=done + count - 1,
                    evaluations=evaluations,
                    vector=vector.tolist(),
                    loss=float(iterate.loss),
                    remaining=min(float(iterate.remaining), sys.float_info.max),
                ).save(checkpoint)
            if iterate.remaining <= tolerance or count > limit:
                break
            progress(
                stage.name,
                count,
                min(limit + 1, count + _steps_left(iterate.remaining / tolerance)),
            )
        progress(stage.name, count, count)

    observations = int(np.isfinite(lattice).sum())
    model = previous.model(vector)
    unit, coefficients = model.discretize(cells), {}
    if isinstance(model, AdvectionDiffusion):
        maps = model.maps(cells)
        for name, factor in (("velocity", length), ("diffusion", length**2)):
            coefficients[name] = np.where(grid.nodes >= 0, factor * maps[name], np.nan)
    return Fit(
        dynamics=Dynamics(
            unit.evolution, unit.initial_precision / scale**2, unit.forcing_precision / scale**2
        ),
        nugget=previous.nugget(vector) * scale**2,
        coefficients=coefficients,
        parameters=previous.unpack(vector),
        scale=scale,
        observations=observations,
        log_likelihood=float(-iterate.loss - observations * math.log(scale)),
        converged=bool(iterate.remaining <= tolerance),
        remaining=float(iterate.remaining),
        evaluations=evaluations,
        resumed=saved is not None,
    )


def parametrization_of(
    grid: Grid, settings: FitSettings, current: Floats | None = None
) -> Parametrization:
    """The whole model that `settings` ask for."""
    splines = 1 if settings.model == "stat-ad" else settings.splines
    return Parametrization(grid, settings, splines, current)


def _stages(
    grid: Grid, segments: Floats, settings: FitSettings, current: Floats | None
) -> list[_Stage]:
    if settings.advection == "currents" and (current is None or settings.model == "nstat-sep"):
        raise InputError("advection by the currents needs currents and an advection model")
    current = None if settings.model == "nstat-sep" else current
    simple = Parametrization(grid, settings, 1, current)
    full = parametrization_of(grid, settings, current if settings.advection == "currents" else None)
    steps = segments.shape[1]
    opening = np.isfinite(segments[:, :_OPENING_STEPS]).sum()
    shortened = steps > _OPENING_STEPS and grid.size * steps > _LARGE and opening > _LARGE / 2
    stages = []
    if shortened or full.size != simple.size:
        stages.append(
            _Stage("Fitting constant coefficients", simple, _OPENING_STEPS if shortened else steps)
        )
    if shortened and full.splines > 1:
        stages.append(_Stage(f"Fitting {_OPENING_STEPS} steps a segment", full, _OPENING_STEPS))
    return [*stages, _Stage(f"Fitting {settings.model}", full, steps)]


def thinned(segments: Floats, stride: int) -> Floats:
    """Every `stride`-th cell along each axis, and NaN between them."""
    rows, columns = (slice((size - 1) % stride // 2, None, stride) for size in segments.shape[2:])
    lattice = np.full_like(segments, np.nan)
    lattice[..., rows, columns] = segments[..., rows, columns]
    return lattice


def _steps_left(excess: float) -> int:
    """A guess for the progress bar: what remains to gain falls by about a third each step."""
    return math.ceil(2.5 * math.log(min(excess, 1e9)))


def _resume(path: Path | None, problem: str, stages: list[_Stage]) -> Checkpoint | None:
    saved = Checkpoint.load(path) if path is not None and path.exists() else None
    if saved is None or saved.fingerprint != problem:
        return None
    if saved.stage >= len(stages) or len(saved.vector) != stages[saved.stage].parametrization.size:
        raise InputError(f"{path} is damaged: its parameters do not fit the model")
    return saved


def _scale(segments: Floats, parameters: int) -> float:
    values = segments[np.isfinite(segments)]
    if len(values) < VALUES_PER_PARAMETER * parameters:
        raise InputError(
            f"too little data: {len(values)} values for {parameters} parameters, which need "
            f"{VALUES_PER_PARAMETER * parameters}"
        )
    scale = math.sqrt(np.mean(values**2))
    if not 0 < scale < math.inf:
        raise InputError("the field does not vary about its mean, so there is nothing to fit")
    return scale


def _check_shapes(
    grid: Grid, segments: Floats, covariates: Floats | None, current: Floats | None
) -> None:
    shape = (grid.ny, grid.nx)
    if segments.ndim != 4 or segments.shape[2:] != shape or segments.shape[1] < 2:
        raise InputError(f"the segments are {segments.shape}, not [count, 2 or more steps, ny, nx]")
    if current is not None and current.shape != (2, *shape):
        raise InputError(f"the currents are {current.shape}, not [2, ny, nx]")
    if covariates is not None and (
        covariates.shape[-2:] != shape
        or covariates.ndim < 3
        or covariates.shape[:-3] not in ((), segments.shape[1:2])
    ):
        raise InputError(f"the covariates are {covariates.shape}, not [p, ny, nx] at each step")
    for name, maps in (("currents", current), ("covariates", covariates)):
        if maps is not None and not np.isfinite(maps[..., grid.nodes >= 0]).all():
            raise InputError(f"the {name} must be finite in every water cell")
