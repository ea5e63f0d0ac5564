"""What a planner asks: where the field is above a threshold, and what a path would teach."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
from scipy.special import ndtr, owens_t

from auvspde.errors import Refused
from auvspde.posterior.observations import Row, Rows
from auvspde.posterior.places import PlaceLike
from auvspde.posterior.posterior import Field, Posterior
from auvspde.types import Floats

Criterion = Literal["variance_reduction", "eibv"]

# Candidates are scored in groups that share about this many covariance columns, or values in them.
_GROUP_PLACES, _GROUP_VALUES = 256, 2**22

# What samples would add to the precision, and where.
_Effect = list[tuple[Row, float]]


def excursion(posterior: Posterior, threshold: float, step: int | None = None) -> Floats:
    """Returns the map of the probability of exceeding `threshold` at `step` (default: now)."""
    field = posterior.field(step)
    return ndtr(_excess(posterior, field, threshold))


def information(posterior: Posterior) -> Floats:
    """Returns the map of `variance_reduction` for one sample in each cell and level, now."""
    site = posterior.emulator.site
    reductions, observed = posterior.first_sample_reductions()
    # A further sample only revises an observation, which the closed form does not cover.
    cells, depths = np.argwhere(site.water)[:, ::-1], [None] if site.depths is None else site.depths
    repeats = [[(*cells[cell], step, depths[level])] for step, cell, level in observed]
    for key, each in zip(observed, _reductions(posterior, repeats, posterior.now), strict=True):
        reductions[key.level, key.cell] = each.sum()
    return site.levels_to_map(reductions)


def score(
    posterior: Posterior,
    candidates: Sequence[Sequence[PlaceLike]],
    criterion: Criterion = "variance_reduction",
    target_step: int | None = None,
    threshold: float | None = None,
) -> Floats:
    """Returns a score for each candidate, a list of places that are sampled once each, jointly.

    Give `target_step`, the step whose map is judged: usually the one in which the paths end. It
    defaults to now, and a future path says little about the present map.

    Both criteria are sums over the wet cells of that map.
    `variance_reduction` is the variance that the samples would remove: higher is better.
    `eibv` is the expected Bernoulli variance `p (1 − p)` of lying above `threshold` that they
    would leave: lower is better.
    """
    if criterion not in ("variance_reduction", "eibv"):
        raise Refused("invalid", "the criterion must be variance_reduction or eibv")
    reductions = _reductions(posterior, candidates, posterior.check_step(target_step))
    if criterion == "variance_reduction":
        return np.array([reduction.sum() for reduction in reductions])
    if threshold is None:
        raise Refused("invalid", "eibv needs a threshold")
    field, water = posterior.field(target_step), posterior.emulator.site.wet
    variance = field.variance[water]
    distance = _excess(posterior, field, threshold)[water]
    shares = (np.clip(reduction / variance, 0, 1) for reduction in reductions)
    return np.array([2 * owens_t(distance, np.sqrt((1 - r) / (1 + r))).sum() for r in shares])


def _excess(posterior: Posterior, field: Field, threshold: float) -> Floats:
    """Of the mean over `threshold`, in standard deviations; zero while those mean nothing."""
    if not (posterior.knows_mean and posterior.knows_scale):
        return 0 * field.variance
    return (field.mean - threshold) / np.sqrt(field.variance)


def _reductions(
    posterior: Posterior, candidates: Sequence[Sequence[PlaceLike]], step: int
) -> Iterator[Floats]:
    """For each candidate, how much each wet cell's variance at `step` would fall."""
    site, effects = posterior.emulator.site, [posterior.effect(places) for places in candidates]
    most = min(_GROUP_PLACES, max(16, _GROUP_VALUES // site.wet_levels.size))
    # The mean is the model's own, so a level's scale only weighs what is removed there.
    shares = posterior.level_scales[site.wet_levels.nonzero()[0]]
    for columns, group in _groups(effects, most):
        among, with_map = posterior.probe_covariances(Rows.of(list(columns), site.levels), step)
        by_row = np.ascontiguousarray(with_map.T)
        for effect in group:
            own = np.array([columns[row] for row, _ in effect], dtype=int)
            # Where a sample moves an observation's depth, the old one's noise counts as negative.
            noise = np.diag(np.array([1 / precision for _, precision in effect]))
            inverse = np.linalg.inv(among[np.ix_(own, own)] + noise)
            yield shares * np.einsum("ij,ij->j", inverse @ by_row[own], by_row[own])


def _groups(effects: list[_Effect], most: int) -> Iterator[tuple[dict[Row, int], list[_Effect]]]:
    """Runs of candidates, each with a numbering of the rows in it."""
    columns: dict[Row, int] = {}
    group: list[_Effect] = []
    for effect in effects:
        if len(columns) >= most:
            yield columns, group
            columns, group = {}, []
        for row, _ in effect:
            columns.setdefault(row, len(columns))
        group.append(effect)
    yield columns, group
