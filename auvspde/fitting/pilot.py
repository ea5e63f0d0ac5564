"""Whether the data can be taken at its word.

The likelihood is mostly about neighbouring cells. Ocean models are smoother there than these
models can be, so a fit stretches its ranges and predicts badly far from the track. Fitting only a
coarse lattice of cells turns it to the larger scales, but wastes data that needs no such help.
"""

import math
from contextlib import suppress

import numpy as np

from auvspde.emulator import Site
from auvspde.errors import InputError
from auvspde.fitting.fit import Fit, fit_segments
from auvspde.fitting.settings import FitSettings
from auvspde.linalg.cholmod import Cholesky
from auvspde.model.grid import Grid
from auvspde.simulation.paths import random_path
from auvspde.types import Floats, Progress

# A lattice has few values, so its splines need a firmer hold.
_LATTICE_PENALTY = 0.01
_LATTICE_CELLS = 90
_STEPS, _PATHS = 3, 16
_QUICK = {"iterations": 10, "optimizer": "quasi-newton", "advection": "spline"}
# The lattice must win by more than chance would give it.
_MARGIN = 1.02


def choose_caution(
    site: Site, grid: Grid, anomalies: Floats, settings: FitSettings, progress: Progress
) -> FitSettings:
    """`settings`, with a stride and a penalty where it leaves them unset, if those predict better.

    Two quick fits see each segment's first steps, and are compared on its last.
    """
    firmer = {} if "penalty" in settings.model_fields_set else {"penalty": _LATTICE_PENALTY}
    if "stride" in settings.model_fields_set:
        return settings.model_copy(update=firmer) if settings.stride > 1 else settings

    def error(candidate: FitSettings) -> float:
        fit = fit_segments(grid, anomalies[:, :_STEPS], candidate.model_copy(update=_QUICK))
        return _squared_error(site, grid, fit, anomalies[:, -_STEPS:])

    chosen, coarsest = settings, max(2, round(math.sqrt(site.water.sum() / _LATTICE_CELLS)))
    progress("Choosing the stride", 0, 1)
    for stride in range(coarsest, 1, -1):
        cautious = settings.model_copy(update={"stride": stride, **firmer})
        # Too few values call for a finer lattice. The whole fit names any real fault.
        with suppress(InputError):
            chosen = cautious if _MARGIN * error(cautious) < error(settings) else settings
            break
    progress("Choosing the stride", 1, 1)
    return chosen


def _squared_error(site: Site, grid: Grid, fit: Fit, anomalies: Floats) -> float:
    """Of maps kriged from random paths that each cross about a third of the grid."""
    steps, rng = anomalies.shape[1], np.random.default_rng(0)
    factor, duration = Cholesky(fit.dynamics.precision(steps)), steps * site.step_seconds
    speed = (np.ptp(site.x) + np.ptp(site.y)) / 6 / duration
    unknowns = grid.size * np.arange(steps)[:, None, None] + grid.nodes
    total = 0.0
    for _ in range(_PATHS):
        seconds, cells = random_path(site, duration, rng, speed).samples(site.step_seconds)
        visited = (seconds // site.step_seconds).astype(int), cells[:, 1], cells[:, 0]
        measured, first = np.unique(unknowns[visited], return_index=True)
        sources = np.zeros((steps * grid.size, len(measured)))
        sources[measured, np.arange(len(measured))] = 1
        cross, values = factor.solve(sources), np.nan_to_num(anomalies[:, *visited][:, first])
        weights = np.linalg.solve(cross[measured] + fit.nugget * np.eye(len(measured)), values.T)
        total += float(np.nansum(((cross @ weights).T[:, unknowns] - anomalies) ** 2))
    return total
