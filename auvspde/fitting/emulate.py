"""From a stretch of ocean-model output to a ready emulator."""

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from auvspde.emulator import Emulator, Site
from auvspde.emulator.prepare import renew, with_prior
from auvspde.emulator.tail import Tail, find_tail
from auvspde.errors import InputError
from auvspde.fitting import defaults
from auvspde.fitting.checkpoint import once, settings_as_begun
from auvspde.fitting.fit import fit_segments
from auvspde.fitting.scaling import Spread, known_mean, scaled, split_nugget
from auvspde.fitting.segments import cut_pieces, cut_segments, levels_as_replicates
from auvspde.fitting.settings import FitSettings
from auvspde.formats.ocean import OceanField
from auvspde.model.dynamics import Dynamics
from auvspde.model.grid import Grid
from auvspde.types import Floats, Progress, no_progress
from auvspde.units import ZERO_CELSIUS, usual_spelling
from auvspde.variables import usual_range, variable_kind

# Factorizing takes about 20 kB for each unknown at this size, and more beyond it.
MAX_UNKNOWNS = 400_000
# A scaled model is fitted to so many steps at a time. More cost far more, and predict no better.
_PIECE_STEPS = 3
# Half the usual: a scaled model already varies most where the mean has its plume, and a wider
# slope lets one quiet corner move the whole of it.
_SCALED_SLOPE_SD = 0.35
# Smaller anomalies than this share of the mean are rounding.
_ROUNDING = 1e-12


def fit_emulator(
    field: OceanField,
    settings: FitSettings | None = None,
    *,
    depth_band: tuple[float, float] | None = None,
    checkpoint: Path | None = None,
    progress: Progress = no_progress,
) -> Emulator:
    """Returns a fitted, prepared emulator. Its `provenance["fit"]` says whether it converged."""
    given = settings or FitSettings()
    site, anomalies = _site_and_anomalies(field, given, depth_band)
    grid = Grid(len(site.x), len(site.y), *site.spacing, given.buffer, water=site.water)
    current = None if field.velocity is None else field.velocity * field.step_seconds
    settings = settings_as_begun(checkpoint, given, site, grid, anomalies, current)
    settings = settings or defaults.choose_model(given, current is not None)
    _check_size(grid, settings)

    # A cell that never changes, as at a river's mouth, says nothing of how anomalies move.
    varies = (abs(anomalies) > _ROUNDING * abs(site.mean)).max(axis=(0, 1))
    spread = Spread.of(np.concatenate(anomalies * varies))
    variances, covariates = spread.vertical.diagonal(), site.covariates
    if settings.scale:
        standardized = np.where(varies, anomalies / spread.own, np.nan)
        segments = cut_pieces(levels_as_replicates(standardized, variances), _PIECE_STEPS)
        deviation = spread.expected(segments, len(field.values))
        covariates = None if covariates is None else covariates / deviation
    else:
        segments = levels_as_replicates(anomalies / np.sqrt(variances)[:, None, None], variances)
    settings = defaults.choose_lattice(settings, grid, segments)
    fit = fit_segments(
        grid,
        segments,
        settings,
        covariates=covariates,
        current=current,
        checkpoint=checkpoint,
        progress=progress,
    )
    dynamics, nugget = fit.dynamics, fit.nugget
    if settings.scale:
        least = defaults.least_nugget(settings, site.levels)
        nugget, signal = split_nugget(fit.nugget, deviation[site.water], least)
        dynamics = scaled(dynamics, grid, signal**0.5 * deviation, progress, checkpoint)

    outcome = "converged", "log_likelihood", "remaining", "evaluations", "observations", "resumed"
    provenance: dict[str, Any] = {
        "source": {
            "files": field.files,
            "variable": field.variable,
            "dates": [field.dates[0], field.dates[-1]],
            "selection": asdict(field.selection),
            "median_sd": float(np.nanmedian(spread.own)),
            "drift": spread.drift,
            "drifts": spread.drifts,
        },
        "settings": settings.model_dump(),
        "fit": {"segments": len(anomalies), **{name: getattr(fit, name) for name in outcome}},
        "parameters": {"scale": fit.scale, **{k: at.tolist() for k, at in fit.parameters.items()}},
    }
    per_second = {name: maps / field.step_seconds for name, maps in fit.coefficients.items()}
    vertical = None if site.depths is None else spread.vertical
    find = partial(_find_tail_once, checkpoint)
    emulator = with_prior(site, dynamics, grid.nodes, nugget, vertical, None, progress, find)
    emulator = replace(emulator, coefficients=per_second, provenance=provenance)
    emulator = renew(
        emulator, bias=vertical is not None if settings.bias is None else settings.bias
    )
    if settings.scale and emulator.bias is not None:
        return replace(emulator, bias=replace(emulator.bias, slope_sd=_SCALED_SLOPE_SD))
    return emulator


def sensor_values(field: OceanField) -> tuple[str, str, Floats]:
    """The variable's name, units and values as a vehicle's sensor would give them."""
    kind = variable_kind(field.standard_name) or variable_kind(field.variable)
    units = usual_spelling(field.units)
    if kind == "salinity" and units in ("", "psu"):
        return kind, "psu", field.values
    if kind == "temperature":
        return kind, "°C", field.values - ZERO_CELSIUS * (units == "K")
    return kind or field.variable, field.units, field.values


def _site_and_anomalies(
    field: OceanField, settings: FitSettings, depth_band: tuple[float, float] | None
) -> tuple[Site, Floats]:
    """The anomalies are `[segments, window, levels, ny, nx]`."""
    variable, units, values = sensor_values(field)
    segments, mean = cut_segments(values, settings.window, settings.gap), known_mean(values, 0)
    top = mean if field.depths is None else mean[0]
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
        usual_range(variable, units, mean),
        _covariates(settings, top, float(np.nanstd(values - mean))),
        depths=field.depths,
    )
    anomalies = segments - (
        mean if settings.mean == "overall" else known_mean(segments, 1)[:, None]
    )
    return site, anomalies.reshape(*segments.shape[:2], site.levels, *site.shape)


def _find_tail_once(
    checkpoint: Path | None, dynamics: Dynamics, amplitude: float, progress: Progress
) -> Tail:
    def run() -> dict[str, Any]:
        return asdict(find_tail(dynamics, amplitude, progress))

    return Tail(**once(checkpoint, "tail", dynamics, run))


def _check_size(grid: Grid, settings: FitSettings) -> None:
    steps = min(settings.window, _PIECE_STEPS) if settings.scale else settings.window
    if grid.size * steps > MAX_UNKNOWNS:
        raise InputError(
            f"{grid.size} cells over {steps} steps are more than {MAX_UNKNOWNS:,} unknowns: "
            f"choose a --region{'' if settings.scale else ' or a shorter --window'}"
        )


def _covariates(settings: FitSettings, mean: Floats, deviation: float) -> Floats | None:
    """Scaled so that a standard normal coefficient moves the field by about its own deviation."""
    pattern = mean - np.nanmean(mean)
    maps = {"offset": np.ones_like(mean), "mean": pattern / (np.nanstd(pattern) or 1.0)}
    return (
        deviation * np.array([maps[name] for name in settings.covariates])
        if settings.covariates
        else None
    )
