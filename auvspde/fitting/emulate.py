"""From a stretch of ocean-model output to a ready emulator."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from auvspde.emulator import Emulator, Site, prepare
from auvspde.errors import InputError
from auvspde.fitting.fit import fit_segments
from auvspde.fitting.pilot import choose_caution
from auvspde.fitting.settings import FitSettings
from auvspde.formats.ocean import OceanField
from auvspde.model.grid import Grid
from auvspde.types import Floats, Progress, no_progress
from auvspde.variables import usual_range, variable_kind

# Factorizing takes about 20 kB for each unknown at this size, and more beyond it.
MAX_UNKNOWNS = 400_000
_ZERO_CELSIUS = 273.15


def fit_emulator(
    field: OceanField,
    settings: FitSettings | None = None,
    *,
    depth_band: tuple[float, float] | None = None,
    checkpoint: Path | None = None,
    progress: Progress = no_progress,
) -> Emulator:
    """Fit and prepare. The result's `provenance["fit"]` says whether the fit converged."""
    settings = settings or FitSettings()
    variable, units, values = sensor_values(field)
    segments, mean = cut_segments(values, settings.window, settings.gap), _mean(values, axis=0)
    covariates = _covariates(settings, mean, float(np.nanstd(values - mean)))
    site = Site(
        field.x,
        field.y,
        mean,
        field.step_seconds,
        settings.window,
        variable,
        units,
        field.georeference,
        depth_band,
        usual_range(variable),
        covariates,
    )
    grid = Grid(len(site.x), len(site.y), *site.spacing, settings.buffer, water=site.water)
    if grid.size * settings.window > MAX_UNKNOWNS:
        raise InputError(
            f"{grid.size} cells over {settings.window} steps are more than {MAX_UNKNOWNS:,} "
            "unknowns: choose a --region or a shorter --window"
        )
    level = mean if settings.mean == "overall" else _mean(segments, axis=1)[:, None]
    settings = choose_caution(site, grid, segments - level, settings, progress)
    fit = fit_segments(
        grid,
        segments - level,
        settings,
        covariates=covariates,
        current=None if field.velocity is None else field.velocity * field.step_seconds,
        checkpoint=checkpoint,
        progress=progress,
    )
    outcome = "converged", "log_likelihood", "remaining", "evaluations", "observations", "resumed"
    provenance: dict[str, Any] = {
        "source": {
            "files": field.files,
            "variable": field.variable,
            "dates": [field.dates[0], field.dates[-1]],
            "selection": asdict(field.selection),
        },
        "settings": settings.model_dump(),
        "fit": {"segments": len(segments), **{name: getattr(fit, name) for name in outcome}},
        "parameters": {"scale": fit.scale, **{k: at.tolist() for k, at in fit.parameters.items()}},
    }
    per_second = {name: maps / field.step_seconds for name, maps in fit.coefficients.items()}
    return prepare(
        site,
        fit.dynamics,
        grid.nodes,
        fit.nugget,
        coefficients=per_second,
        provenance=provenance,
        progress=progress,
    )


def sensor_values(field: OceanField) -> tuple[str, str, Floats]:
    """The variable's name, units and values as a vehicle's sensor would give them."""
    kind = variable_kind(field.standard_name) or variable_kind(field.variable)
    if kind == "salinity" and field.units.lower() in ("", "1", "0.001", "1e-3", "1e-03", "psu"):
        return kind, "psu", field.values
    if kind == "temperature":
        is_kelvin = field.units.lower() in ("k", "kelvin", "degk")
        return kind, "°C", field.values - _ZERO_CELSIUS * is_kelvin
    return kind or field.variable, field.units, field.values


def cut_segments(values: Floats, window: int, gap: int = 0) -> Floats:
    """`[count, window, ny, nx]`: runs of steps with `gap` between them, empty ones left out."""
    starts = range(0, len(values) - window + 1, window + gap)
    segments = [
        values[at : at + window] for at in starts if np.isfinite(values[at : at + window]).any()
    ]
    if not segments:
        raise InputError(f"too little data: {len(values)} times, where a window needs {window}")
    return np.array(segments)


def _mean(values: Floats, axis: int) -> Floats:
    count = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) / np.where(count > 0, count, np.nan)


def _covariates(settings: FitSettings, mean: Floats, deviation: float) -> Floats | None:
    """Scaled so that a standard normal coefficient moves the field by about its own deviation."""
    pattern = mean - np.nanmean(mean)
    maps = {"offset": np.ones_like(mean), "mean": pattern / (np.nanstd(pattern) or 1.0)}
    return (
        deviation * np.array([maps[name] for name in settings.covariates])
        if settings.covariates
        else None
    )
