"""The work done once, on shore: exact prior variances and the tail."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from auvspde.emulator import defaults
from auvspde.emulator.design import level_root
from auvspde.emulator.emulator import Emulator, check_parts, wet_masks
from auvspde.emulator.site import Site
from auvspde.emulator.tail import Tail, find_tail
from auvspde.emulator.variances import DENSE_NODES, prior_maps
from auvspde.errors import InputError
from auvspde.model.dynamics import Dynamics
from auvspde.model.grid import Grid
from auvspde.model.spde import AdvectionDiffusion, Model
from auvspde.types import Floats, Ints, Progress, no_progress

# Relative to the smallest variance that matters: the nugget, or a quiet cell's.
_TAIL_AMPLITUDE = 1e-7


def prepare(
    site: Site,
    dynamics: Dynamics,
    nodes: Ints,
    nugget: float,
    *,
    coefficients: Mapping[str, Floats] | None = None,
    provenance: Mapping[str, Any] | None = None,
    progress: Progress = no_progress,
    vertical_covariance: Floats | None = None,
    bias: bool | None = None,
    roughness: float = 1.0,
    information: bool | None = None,
) -> Emulator:
    """Returns an emulator made from a discretized model. `nodes` is usually `Grid.nodes`.

    A site with levels has bias terms unless `bias` is false. Without a `vertical_covariance` it
    gains a level at the surface, a nugget of at least a twentieth of the typical variance, and a
    V under which its most varied level has `roughness` times the model's deviation.
    `information` makes that map quick at sea; by default it is prepared on grids of modest size.
    """
    check_parts(site, dynamics, nodes, nugget)
    chooses_vertical = site.depths is not None and vertical_covariance is None
    if chooses_vertical:
        site = defaults.with_surface_level(site)
        vertical_covariance = roughness**2 * defaults.default_vertical_covariance(site)
    if vertical_covariance is not None:
        level_root(vertical_covariance, site, "the vertical covariance")
    emulator = with_prior(site, dynamics, nodes, nugget, vertical_covariance, information, progress)
    if chooses_vertical:
        # The last row of a model with a tail is only a share of the variance.
        typical = float(np.median(emulator.variances[-1 if emulator.tail is None else -2]))
        nugget = max(nugget, defaults.LEAST_NUGGET_SHARE * typical)
    described: dict[str, Any] = {"coefficients": coefficients or {}, "provenance": provenance or {}}
    emulator = replace(emulator, nugget=nugget, **described)
    return _with_bias(emulator, site.depths is not None if bias is None else bias)


def with_prior(
    site: Site,
    dynamics: Dynamics,
    nodes: Ints,
    nugget: float,
    vertical_covariance: Floats | None,
    information: bool | None,
    progress: Progress,
    find: Callable[[Dynamics, float, Progress], Tail] = find_tail,
) -> Emulator:
    """The slow part of `prepare`. A fit gives a `find` that remembers its tail."""
    water_nodes, tail = nodes[site.water], None
    floor = _variance_floor(dynamics, water_nodes, nugget)
    if dynamics.stationary_correlation is None:
        tail = find(dynamics, _TAIL_AMPLITUDE * floor**0.5, progress)
    masks = wet_masks(site)[0] if _wants(information, dynamics) else None
    variances, squares = prior_maps(dynamics, water_nodes, tail, floor, masks, progress)
    parts = site, dynamics, nodes, nugget, variances, tail
    return Emulator(*parts, vertical_covariance=vertical_covariance, squares=squares)


def renew(
    emulator: Emulator,
    *,
    bias: bool | None = None,
    information: bool | None = None,
    progress: Progress = no_progress,
) -> Emulator:
    """`emulator` with whatever `prepare` would add that it lacks. Its prior is not changed."""
    if emulator.squares is None and _wants(information, emulator.dynamics):
        parts = emulator.dynamics, emulator.water_nodes, emulator.tail
        floor = _variance_floor(*parts[:2], emulator.nugget)
        _, squares = prior_maps(*parts, floor, emulator.floors[0], progress)
        emulator = replace(emulator, squares=squares, checksum=None)
    return emulator if bias is None else _with_bias(emulator, bias)


def _wants(information: bool | None, dynamics: Dynamics) -> bool:
    return dynamics.size <= DENSE_NODES if information is None else information


def _with_bias(emulator: Emulator, wanted: bool) -> Emulator:
    """`emulator` without bias terms, or with its own if it has any and otherwise the default."""
    if wanted == (emulator.bias is not None):
        return emulator
    if not wanted and not emulator.has_mean:
        raise InputError("an emulator with no mean needs its bias terms, which learn the mean")
    if not wanted:
        return replace(emulator, bias=None, checksum=None)
    site = emulator.site
    variances = emulator.prior_variance(min(site.window - 1, emulator.last_step))
    typical = np.nanmedian(variances.reshape(site.levels, -1), axis=1).max()
    return replace(emulator, bias=defaults.default_bias(site, float(typical)), checksum=None)


def prepare_model(
    site: Site,
    grid: Grid,
    model: Model,
    nugget: float,
    *,
    provenance: Mapping[str, Any] | None = None,
    progress: Progress = no_progress,
    vertical_covariance: Floats | None = None,
    bias: bool | None = None,
    information: bool | None = None,
) -> Emulator:
    """Returns an emulator made, as `prepare` does, from a model in metres and seconds."""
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
        vertical_covariance=vertical_covariance,
        bias=bias,
        information=information,
    )


def _variance_floor(dynamics: Dynamics, water_nodes: Ints, nugget: float) -> float:
    """The nugget, or roughly the least variance that one step's forcing gives a cell."""
    draws = dynamics.propagator.apply(dynamics.forcing.draw(64, np.random.default_rng(0)))
    return min(nugget, float(np.mean(draws[water_nodes] ** 2, axis=1).min()))
