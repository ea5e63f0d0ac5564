"""The settings that `fit_emulator` chooses for itself, where the caller leaves them unset."""

import numpy as np

from auvspde.emulator.defaults import LEAST_NUGGET_SHARE
from auvspde.fitting.fit import VALUES_PER_PARAMETER, parametrization_of, thinned
from auvspde.fitting.settings import FitSettings, where_unset
from auvspde.fitting.start import correlation_distance
from auvspde.model.grid import Grid
from auvspde.types import Floats

_LEAST_LATTICE_CELLS = 30
# A lattice has few values, so its splines need a firmer hold.
_LATTICE_PENALTY = 0.01
_OWN_RANGE_PENALTY = 0.1


def choose_model(settings: FitSettings, has_currents: bool) -> FitSettings:
    """The scaled model, unless `scale` is off or one of the paper's forcings is named."""
    names_papers = "forcing" in settings.model_fields_set and settings.forcing != "own-range"
    settings = where_unset(settings, scale=not names_papers)
    if not settings.scale:
        return settings
    follows = has_currents and settings.model != "nstat-sep"
    return where_unset(settings, forcing="own-range", advection="currents" if follows else "spline")


def choose_lattice(settings: FitSettings, grid: Grid, segments: Floats) -> FitSettings:
    """The stride at which cells stop resembling each other, as far as the data allows.

    A likelihood of all cells is mostly about neighbours. Ocean models are smoother there than these
    models can be, so such a fit stretches its ranges and predicts badly far from the track.
    """
    parametrization = parametrization_of(grid, settings)
    # Currents bring at most one more parameter.
    needed = VALUES_PER_PARAMETER * (parametrization.size + 1)
    for stride in range(correlation_distance(segments), 0, -1):
        known = np.isfinite(thinned(segments, stride))
        if known.any(axis=(0, 1)).sum() >= _LEAST_LATTICE_CELLS and known.sum() >= needed:
            break
    settings = where_unset(settings, stride=stride)
    if parametrization.ranged:
        return where_unset(settings, penalty=_OWN_RANGE_PENALTY)
    return where_unset(settings, penalty=_LATTICE_PENALTY) if settings.stride > 1 else settings


def least_nugget(settings: FitSettings, levels: int) -> float:
    """As a share of the typical variance. Ocean models have no noise, but a profile bends."""
    is_given = "min_nugget" in settings.model_fields_set
    return settings.min_nugget if is_given or levels == 1 else LEAST_NUGGET_SHARE
