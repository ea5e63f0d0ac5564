"""What a planner asks: where the field is above a threshold, and what a path would teach."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr, owens_t

from auvspde.errors import Refused
from auvspde.posterior.posterior import Place, Posterior
from auvspde.types import Floats

Criterion = Literal["variance_reduction", "eibv"]

# Candidates are scored in groups that share about this many covariance columns.
_GROUP_PLACES = 256


def excursion(posterior: Posterior, threshold: float, step: int | None = None) -> Floats:
    """`[ny, nx]` probability that the field at `step` (default: now) is above `threshold`."""
    field = posterior.field(step)
    return ndtr((field.mean - threshold) / np.sqrt(field.variance))


def score(
    posterior: Posterior,
    candidates: Sequence[Sequence[tuple[int, int, int]]],
    criterion: Criterion = "variance_reduction",
    target_step: int | None = None,
    threshold: float | None = None,
) -> Floats:
    """Score each candidate, a list of `(ix, iy, step)` with one sample at each, jointly.

    Both criteria are sums over the water cells at `target_step` (default: now).
    `variance_reduction` is the variance that the samples would remove: higher is better.
    `eibv` is the expected Bernoulli variance `p (1 − p)` of lying above `threshold` that they
    would leave: lower is better.
    """
    if criterion not in ("variance_reduction", "eibv"):
        raise Refused("invalid", "the criterion must be variance_reduction or eibv")
    field, water = posterior.field(target_step), posterior.emulator.site.water
    reductions = _variance_reductions(posterior, candidates, field.step)
    if criterion == "variance_reduction":
        return np.array([reduction.sum() for reduction in reductions])
    if threshold is None:
        raise Refused("invalid", "eibv needs a threshold")
    variance = field.variance[water]
    distance = (threshold - field.mean[water]) / np.sqrt(variance)
    shares = (np.clip(reduction / variance, 0, 1) for reduction in reductions)
    return np.array([2 * owens_t(distance, np.sqrt((1 - r) / (1 + r))).sum() for r in shares])


def _variance_reductions(
    posterior: Posterior, candidates: Sequence[Sequence[tuple[int, int, int]]], step: int
) -> Iterator[Floats]:
    """For each candidate, how much each water cell's variance at `step` would fall."""
    all_gains = [_precision_gains(posterior, candidate) for candidate in candidates]
    for columns, group in _groups(all_gains):
        among, with_map = posterior.covariances(list(columns), step)
        for gains in group:
            rows = np.array([columns[place] for place in gains], dtype=int)
            noise = np.diag([1 / gain for gain in gains.values()])
            root = np.linalg.cholesky(
                among[np.ix_(rows, rows)] + noise.reshape(len(rows), len(rows))
            )
            whitened = solve_triangular(root, with_map[:, rows].T, lower=True, check_finite=False)
            yield (whitened**2).sum(axis=0)


def _precision_gains(
    posterior: Posterior, candidate: Sequence[tuple[int, int, int]]
) -> dict[Place, float]:
    visits = Counter(Place(*place) for place in candidate)
    gains = {place: posterior.precision_gain(place, count) for place, count in visits.items()}
    return {place: gain for place, gain in gains.items() if gain > 0}


def _groups(
    all_gains: list[dict[Place, float]],
) -> Iterator[tuple[dict[Place, int], list[dict[Place, float]]]]:
    """Runs of candidates, each with a numbering of the places in it."""
    columns: dict[Place, int] = {}
    group: list[dict[Place, float]] = []
    for gains in all_gains:
        if len(columns) >= _GROUP_PLACES:
            yield columns, group
            columns, group = {}, []
        for place in gains:
            columns.setdefault(place, len(columns))
        group.append(gains)
    yield columns, group
