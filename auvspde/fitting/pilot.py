"""Whether the data can be taken at its word.

The likelihood is mostly about neighbouring cells. Ocean models are smoother there than these
models can be, and a fit that chases that predicts badly far from the track. A floor under the
nugget turns it to the larger scales, but would blunt a fit to data that needs no such help.
"""

from typing import Any

import numpy as np

from auvspde.emulator import Site
from auvspde.errors import InputError
from auvspde.fitting.fit import Fit, fit_segments
from auvspde.fitting.settings import FitSettings
from auvspde.linalg.cholmod import Cholesky
from auvspde.model.grid import Grid
from auvspde.simulation.paths import random_path
from auvspde.types import Floats, Progress

CAUTIOUS = {"min_nugget": 0.1, "penalty": 0.1}
_STEPS, _ITERATIONS, _PATHS = 3, 12, 16


def choose_caution(
    site: Site, grid: Grid, anomalies: Floats, settings: FitSettings, progress: Progress
) -> FitSettings:
    """`settings`, with `CAUTIOUS` for what it leaves unset if that predicts better.

    Two quick fits with constant coefficients see each segment's first steps, and are compared on
    its last.
    """
    unset = {name: at for name, at in CAUTIOUS.items() if name not in settings.model_fields_set}
    if "min_nugget" not in unset:
        return settings
    quick: dict[str, Any] = {"splines": 1, "iterations": _ITERATIONS, "advection": "spline"}
    candidates, errors = (settings, settings.model_copy(update=unset)), []
    for index, candidate in enumerate(candidates):
        progress("Choosing the nugget's floor", index, len(candidates))
        try:
            fit = fit_segments(grid, anomalies[:, :_STEPS], candidate.model_copy(update=quick))
        except InputError:
            # The opening steps are too few to judge by; the whole fit names any real fault.
            return settings
        errors.append(_squared_error(site, grid, fit, anomalies[:, -_STEPS:]))
    progress("Choosing the nugget's floor", 1, 1)
    return candidates[int(np.argmin(errors))]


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
