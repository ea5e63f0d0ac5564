"""What `inspect` and `prepare` say of an emulator."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from auvspde import Emulator
from auvspde_service.commands.terminal import print_facts, print_result

# Two days of the usual ten-minute steps.
_LATE_STEP = 288


def print_emulator(emulator: Emulator, as_json: bool, picture: Path | None = None) -> None:
    facts, drawn = emulator_facts(emulator), {"picture": str(picture)} if picture else {}
    if as_json:
        print_result(facts | drawn, as_json)
    else:
        print_facts(_summary(facts) | drawn)


def emulator_facts(emulator: Emulator) -> dict[str, Any]:
    site, tail = emulator.site, emulator.tail
    located, late = site.georeference, min(_LATE_STEP, emulator.last_step)
    facts: dict[str, Any] = {
        "checksum": emulator.checksum,
        "variable": site.variable,
        "units": site.units,
        "cells": [len(site.x), len(site.y)],
        "cell_metres": list(site.spacing),
        "water_cells": len(emulator.water_nodes),
        "unknowns_per_step": emulator.dynamics.size,
        "step_seconds": site.step_seconds,
        "window": site.window,
        "x_range": _span(site.x),
        "y_range": _span(site.y),
        "lat_range": located and _span(located.lat),
        "lon_range": located and _span(located.lon),
        "depths": None if site.depths is None else site.depths.tolist(),
        "depth_band": site.depth_band,
        "valid_range": site.valid_range,
        "has_mean": emulator.has_mean,
        "has_scale": emulator.has_scale,
        "mean_range": _span(site.mean) if emulator.has_mean else None,
        "mean_times": None if site.mean_times is None else _span(site.mean_times),
        "prior_sd_range": _span(np.sqrt(emulator.prior_variance(0))),
        "median_anomaly_sd": {str(step): _median_sd(emulator, step) for step in (0, late)},
        "nugget": emulator.nugget,
        "bias": emulator.bias
        and {
            "profile_sd": np.sqrt(emulator.bias.profile_covariance.diagonal()).tolist(),
            "slope_sd": emulator.bias.slope_sd,
        },
        "covariates": 0 if site.covariates is None else site.covariates.shape[-3],
        "persistence_per_step": tail.radius if tail else emulator.dynamics.stationary_correlation,
        "tail": tail and {"lag": tail.lag, "rank": tail.rank},
        "last_step": emulator.last_step,
        "provenance": dict(emulator.provenance),
    }
    # These would be taken for the variable's own units.
    if not emulator.has_scale:
        facts |= dict.fromkeys(["median_anomaly_sd", "nugget"])
    if not (emulator.has_mean and emulator.has_scale):
        facts |= dict.fromkeys(["prior_sd_range", "bias"])
    return facts


def _summary(facts: dict[str, Any]) -> dict[str, str]:
    """At most a dozen lines for a person."""
    units, provenance = facts["units"], facts["provenance"]
    source = _part(provenance, "source")
    (nx, ny), (dx, dy) = facts["cells"], facts["cell_metres"]
    mean = "none"
    if facts["has_mean"]:
        mean = f"{_range(facts['mean_range'])} {units}{_forecast(facts['mean_times'])}"
    lines = {
        "variable": facts["variable"] + (f", in {units}" if units else ""),
        "grid": f"{nx} × {ny} cells of {dx:.4g} × {dy:.4g} m, {facts['water_cells']} of them water",
        "area": _area(facts),
        "depth": _depth(facts),
        "time": _time(facts),
        "mean": mean,
        "prior sd": _prior_sd(facts, source) if facts["has_scale"] else "none",
        "learned at sea": _learned(facts),
        "fitted to": _source(source),
        "fit": _fit(_part(provenance, "settings"), _part(provenance, "fit")),
        "checksum": facts["checksum"],
    }
    return {name: text for name, text in lines.items() if text}


def _prior_sd(facts: dict[str, Any], source: dict[str, Any]) -> str:
    deviations = [f"{sd:.3g} at step {step}" for step, sd in facts["median_anomaly_sd"].items()]
    if isinstance(source.get("median_sd"), float):
        drifts = " and it drifts" if source.get("drifts") else ""
        deviations.append(f"the data's is {source['median_sd']:.3g}{drifts}")
    units = f" in {facts['units']}" if facts["units"] else ""
    return f"median{units}: {', '.join(deviations)}; nugget {facts['nugget']:.3g}"


def _area(facts: dict[str, Any]) -> str:
    if facts["lat_range"] is None:
        return f"x {_range(facts['x_range'], 8)} m, y {_range(facts['y_range'], 8)} m"
    return f"latitude {_range(facts['lat_range'], 7)}, longitude {_range(facts['lon_range'], 7)}"


def _depth(facts: dict[str, Any]) -> str:
    depths, band = facts["depths"], facts["depth_band"]
    levels = f"levels at {', '.join(f'{at:g}' for at in depths)} m" if depths else "one layer"
    return f"{levels}; samples from {f'{_range(band)} m' if band else 'any depth'}"


def _time(facts: dict[str, Any]) -> str:
    persistence, tail = facts["persistence_per_step"], facts["tail"]
    text = f"steps of {facts['step_seconds']:g} s, window {facts['window']}"
    text += f"; persistence {persistence:.4g} a step" + (f", lag {tail['lag']}" if tail else "")
    return text + (f"; unstable: it ends at step {facts['last_step']}" if persistence > 1 else "")


def _forecast(times: list[float] | None) -> str:
    if times is None:
        return ""
    first, last = (datetime.fromtimestamp(at, UTC).strftime("%Y-%m-%d %H:%M") for at in times)
    return f"; a forecast for {first} to {last} UTC"


def _learned(facts: dict[str, Any]) -> str:
    terms, bias = [f"{facts['covariates']} covariates"] * bool(facts["covariates"]), facts["bias"]
    if bias:
        offset = f"an offset a level (sd up to {max(bias['profile_sd']):.3g} {facts['units']})"
        terms.append(f"the mean's bias, as {offset} and a slope (sd {bias['slope_sd']:g})")
    if not facts["has_mean"]:
        terms.append("the mean")
    elif not facts["has_scale"]:
        terms.append("the mean's bias")
    if not facts["has_scale"]:
        terms.append("how much the water varies")
    return "; ".join(terms)


def _source(source: dict[str, Any]) -> str:
    files, dates = source.get("files"), source.get("dates")
    if not (files and isinstance(files, list) and isinstance(dates, list)):
        return ""
    more = f" and {len(files) - 1} more" if len(files) > 1 else ""
    return f"{files[0]}{more}, {' to '.join(map(str, dates))}"


def _fit(settings: dict[str, Any], outcome: dict[str, Any]) -> str:
    if not (settings and outcome):
        return ""
    form = "scaled to the data" if settings.get("scale") else "not scaled"
    named = ", ".join(f"{name} {settings.get(name)}" for name in ("stride", "penalty"))
    return f"{settings.get('model')}, {form}, {named}; converged {outcome.get('converged')}"


def _part(provenance: dict[str, Any], name: str) -> dict[str, Any]:
    """A library's caller may have put anything in the provenance."""
    return provenance[name] if isinstance(provenance.get(name), dict) else {}


def _median_sd(emulator: Emulator, step: int) -> float:
    """Over the wet cells, without the terms that are learned at sea."""
    site = emulator.site
    learned = emulator.design.covariance(step, 0)[site.wet_levels]
    return float(np.median(np.maximum(emulator.prior_variance(step)[site.wet] - learned, 0)) ** 0.5)


def _range(ends: list[float], digits: int = 4) -> str:
    return f"{ends[0]:.{digits}g} to {ends[1]:.{digits}g}"


def _span(values: np.ndarray) -> list[float]:
    return [float(np.nanmin(values)), float(np.nanmax(values))]
