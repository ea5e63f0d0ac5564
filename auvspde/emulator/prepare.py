"""The work done once, on shore: exact prior variances and the tail."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from auvspde.emulator.emulator import Emulator, check_parts
from auvspde.emulator.site import Site
from auvspde.emulator.tail import find_tail
from auvspde.linalg.covariance import Covariance
from auvspde.linalg.low_rank import compress, diagonal, spans
from auvspde.model.dynamics import Dynamics
from auvspde.model.grid import Grid
from auvspde.model.spde import AdvectionDiffusion, Model
from auvspde.types import Floats, Ints, Progress, no_progress

# Relative to the smallest variance that matters: the nugget, or a quiet cell's.
_TAIL_AMPLITUDE = 1e-7
_NEGLIGIBLE_VARIANCE = 1e-14
_COLUMNS = 192


def prepare(
    site: Site,
    dynamics: Dynamics,
    nodes: Ints,
    nugget: float,
    *,
    coefficients: Mapping[str, Floats] | None = None,
    provenance: Mapping[str, Any] | None = None,
    progress: Progress = no_progress,
) -> Emulator:
    """Make an emulator from a discretized model. `nodes` is usually `Grid.nodes`."""
    check_parts(site, dynamics, nodes, nugget)
    water_nodes = nodes[site.water]
    floor = _variance_floor(dynamics, water_nodes, nugget)
    negligible = _NEGLIGIBLE_VARIANCE * floor

    def carried(source: Covariance, lag: int, task: str) -> Floats:
        return _carried_variances(dynamics, source, lag, negligible, task, progress)[:, water_nodes]

    if dynamics.stationary_correlation is not None:
        tail = None
        variances = carried(dynamics.initial, 0, "Prior variances")
    else:
        tail = find_tail(dynamics, _TAIL_AMPLITUDE * floor**0.5, progress)
        variances = np.zeros((tail.lag + 1, len(water_nodes)))
        variances[:-1] = carried(dynamics.initial, tail.lag - 1, "Variance of the initial field")
        variances[1:] += carried(dynamics.forcing, tail.lag, "Variance of the forcing")[1:].cumsum(
            0
        )
    return Emulator(
        site, dynamics, nodes, nugget, variances, tail, coefficients or {}, provenance or {}
    )


def prepare_model(
    site: Site,
    grid: Grid,
    model: Model,
    nugget: float,
    *,
    provenance: Mapping[str, Any] | None = None,
    progress: Progress = no_progress,
) -> Emulator:
    """Make an emulator from a model whose coefficients are in metres and seconds."""
    dynamics = model.discretize(grid, site.step_seconds)
    maps = {}
    if isinstance(model, AdvectionDiffusion):
        maps = {name: np.where(site.water, at, np.nan) for name, at in model.maps(grid).items()}
    return prepare(
        site,
        dynamics,
        grid.nodes,
        nugget,
        coefficients=maps,
        provenance=provenance,
        progress=progress,
    )


def _variance_floor(dynamics: Dynamics, water_nodes: Ints, nugget: float) -> float:
    """The nugget, or roughly the least variance that one step's forcing gives a cell."""
    draws = dynamics.propagator.apply(dynamics.forcing.draw(64, np.random.default_rng(0)))
    return min(nugget, float(np.mean(draws[water_nodes] ** 2, axis=1).min()))


def _carried_variances(
    dynamics: Dynamics,
    source: Covariance,
    lag: int,
    negligible: float,
    task: str,
    progress: Progress,
) -> Floats:
    """`[lag + 1, K]`: the diagonal of `Gʲ S Gʲᵀ`, summed over the columns of a root of S."""
    variances = np.zeros((lag + 1, dynamics.size))
    for span in spans(dynamics.size, _COLUMNS):
        columns = source.root(np.eye(dynamics.size, span.stop - span.start, -span.start))
        variances[0] += diagonal(columns)
        for j in range(1, lag + 1):
            columns = dynamics.propagator.apply(columns)
            variances[j] += diagonal(columns)
            # Neighbouring columns soon blur into a few, which are cheaper to carry on.
            if j.bit_count() == 1 and 1 < j < lag - 1:
                columns = compress(columns, negligible)
        progress(task, span.stop, dynamics.size)
    return variances
