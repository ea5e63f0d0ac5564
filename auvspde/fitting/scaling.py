"""Give a fitted model the data's variance, cell by cell and level by level, at every step.

A likelihood is mostly about differences between neighbours, and says little about the variance that
a model settles to. So the model is fitted to anomalies of variance 1, and scaled afterwards. For a
diagonal `D`, the field `D u` has the matrices `D B D⁻¹` and `D⁻¹ Q D⁻¹`, which stay sparse.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter

from auvspde.errors import InputError
from auvspde.fitting.checkpoint import once
from auvspde.fitting.start import correlation_distance, correlation_of
from auvspde.linalg.cholmod import Cholesky
from auvspde.linalg.low_rank import diagonal, spans
from auvspde.linalg.selected_inverse import SelectedInverse
from auvspde.model.coefficients import Gridded, evaluate
from auvspde.model.dynamics import Dynamics
from auvspde.model.grid import Grid
from auvspde.types import Floats, Progress, Sparse

# No cell or level is taken to be quieter than this share of the typical variance.
_QUIETEST = 1e-3
# Levels that a smooth model interpolates between are almost copies; this keeps V invertible.
_LEAST_EIGENVALUE = 0.01
_ROUNDS = 10
# As a share of the distance over which cells resemble each other.
_SMOOTHING = 0.25
_MOST_INFLATION = 1.15
# A record whose two halves differ by more than this share of its variance has not settled.
_DRIFTING, _MOST_DRIFT = 0.25, 0.6
# However noisy the data, the model keeps this share of its variance.
_LEAST_SIGNAL = 0.1

# So many draws give the long-run deviation to about 2%.
_DRAWS, _COLUMNS = 768, 192
_SETTLED, _MAX_STEPS = 1e-3, 1000


@dataclass(frozen=True, eq=False)
class Spread:
    """How much the data varies: level l has the variance `vertical[l, l] · cells²`.

    `cells` is `[ny, nx]`, and `vertical` is V, whose largest entry is 1. `own` is `[nz, ny, nx]`:
    the deviation of each cell of each level by itself. `drift` is the share of the variance that
    lies between the means of the record's two halves.
    """

    cells: Floats
    vertical: Floats
    own: Floats
    drift: float

    @classmethod
    def of(cls, anomalies: Floats) -> "Spread":
        """`anomalies` is `[times, nz, ny, nx]`, with NaN where missing."""
        variance = known_mean(anomalies**2, axis=0)
        if not (variance > 0).any():
            raise InputError("the field does not vary about its mean, so there is nothing to fit")
        variance = np.maximum(variance, _QUIETEST * np.median(variance[variance > 0]))
        # A product is fitted by turns. Lively levels have more say in the map, since errors there
        # matter more, and a quiet level's map is mostly the noise's.
        levels = np.ones(len(variance))
        for _ in range(_ROUNDS):
            say = np.where(np.isfinite(variance), np.sqrt(levels)[:, None, None], np.nan)
            cells = known_mean(variance / say, axis=0) / known_mean(say, axis=0)
            levels = known_mean((variance / cells).reshape(len(levels), -1), axis=1)
        if np.isnan(levels).any():
            raise InputError(
                "a level has no values in the segments: choose shallower --level-depths"
            )
        cells, levels = cells * levels.max(), np.sqrt(levels / levels.max())
        own = np.sqrt(variance)
        vertical = _correlation(anomalies / own) * np.outer(levels, levels)
        early, late = (known_mean(half, 0) for half in np.array_split(anomalies, 2))
        drift = np.nansum((late - early) ** 2 / 4 / cells) / np.nansum(variance / cells)
        return cls(np.sqrt(cells), vertical, own, float(drift))

    @property
    def drifts(self) -> bool:
        return self.drift > _DRIFTING

    def expected(self, standardized: Floats, times: int) -> Floats:
        """`cells` as other days will have it, given `[count, steps, ny, nx]` pieces of `times`.

        A few eddies leave their own marks on a short record, so the map is smoothed. And the
        anomalies are from the record's own mean, which understates their variance: by far, if the
        record drifts. Its mean is then as uncertain as its halves differ.
        """
        known, width = np.isfinite(self.cells), _SMOOTHING * correlation_distance(standardized)
        total = gaussian_filter(np.where(known, self.cells**2, 0), width, mode="nearest")
        share = gaussian_filter(known.astype(float), width, mode="nearest")
        variance = np.full_like(total, np.median(total[known]))
        np.divide(total, share, variance, where=share > 0)
        if self.drifts:
            drift = min(self.drift, _MOST_DRIFT)
            return np.sqrt(variance * (1 + drift) / (1 - drift))
        persistence = np.clip(correlation_of(standardized[:, :-1], standardized[:, 1:]), 0, 0.999)
        independent = times * (1 - persistence) / (1 + persistence)
        return np.sqrt(variance * min(1 + 1 / independent, _MOST_INFLATION))


def known_mean(values: Floats, axis: int) -> Floats:
    """The mean of the finite values, or NaN where there are none."""
    count = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) / np.where(count > 0, count, np.nan)


def split_nugget(share: float, deviation: Floats, least: float) -> tuple[float, float]:
    """One nugget for cells of this `deviation`, and the share of variance left to the model.

    The fitted `share` is an average over cells of variance 1, so it comes mostly from the quiet
    ones. Taken of the typical variance, it would bury the lively cells in noise that they lack.
    """
    typical = float(np.median(deviation)) ** 2
    nugget = max(share / float(np.mean(deviation**-2)), least * typical)
    return nugget, max(1 - nugget / typical, _LEAST_SIGNAL)


def scaled(
    dynamics: Dynamics,
    grid: Grid,
    deviation: Floats,
    progress: Progress,
    checkpoint: Path | None = None,
) -> Dynamics:
    """`dynamics` with the `[ny, nx]` `deviation`, both at step 0 and in the long run."""
    wanted = evaluate(
        Gridded(deviation), grid, grid.centres, "the standard deviation", positive=True
    )
    precision = dynamics.initial_precision
    initial = SelectedInverse(Cholesky(precision), precision).compute().diagonal()
    at_first = wanted / np.sqrt(initial)
    if dynamics.stationary_correlation is not None:
        evolution, later = dynamics.evolution, at_first
    else:
        found = once(
            checkpoint,
            "scaling",
            dynamics,
            lambda: {"variance": _long_run_variance(dynamics, progress)},
        )
        later = wanted / np.sqrt(found["variance"])
        evolution = (sp.diags(later) @ dynamics.evolution @ sp.diags(1 / later)).tocsr()
    return Dynamics(
        evolution, _divided(precision, at_first), _divided(dynamics.forcing_precision, later)
    )


def _divided(precision: Sparse, scales: Floats) -> Sparse:
    return (sp.diags(1 / scales) @ precision @ sp.diags(1 / scales)).tocsr()


def _long_run_variance(dynamics: Dynamics, progress: Progress) -> Floats:
    """The diagonal of `Σⱼ Gʲ W Gʲᵀ`, from draws of the forcing that are carried until they fade."""
    rng, total = np.random.default_rng(0), np.zeros(dynamics.size)
    for span in spans(_DRAWS, _COLUMNS):
        draws = dynamics.forcing.draw(span.stop - span.start, rng)
        variance = np.zeros(dynamics.size)
        for _ in range(_MAX_STEPS):
            draws = dynamics.propagator.apply(draws)
            variance += (added := diagonal(draws))
            if np.mean(added / variance) < _SETTLED:
                break
        total += variance
        progress("Scaling to the data's variance", span.stop, _DRAWS)
    return total / _DRAWS


def _correlation(standardized: Floats) -> Floats:
    """`[nz, nz]`, each pair over the cells that both levels have, made positive definite."""
    rows = np.moveaxis(standardized, 1, 0).reshape(standardized.shape[1], -1)
    known, rows = np.isfinite(rows).astype(float), np.nan_to_num(rows)
    values, vectors = np.linalg.eigh(rows @ rows.T / np.maximum(known @ known.T, 1))
    matrix = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
    return (matrix + matrix.T) / 2 / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
