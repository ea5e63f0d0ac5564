"""The paper's test of an emulator: fly each path through each held-out segment."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from auvspde.emulator import Emulator, Site
from auvspde.errors import InputError
from auvspde.formats.ocean import OceanField
from auvspde.linalg.low_rank import diagonal
from auvspde.posterior.belief import Belief
from auvspde.posterior.engine import Spot
from auvspde.posterior.prior import Prior
from auvspde.scoring import coverage, crps, rmse
from auvspde.simulation.paths import Track
from auvspde.types import Bools, Floats, Progress, no_progress

SCORES = ("rmse", "crps", "coverage95")


@dataclass(frozen=True, eq=False)
class HeldOutScores:
    """`[segments, paths, 3]` of `SCORES`, over the cell-steps that each path does not measure.

    `prior` is the same with nothing measured. The variance scale is not learned here.
    """

    posterior: Floats
    prior: Floats


def evaluate(
    emulator: Emulator, segments: Floats, tracks: Sequence[Track], progress: Progress = no_progress
) -> HeldOutScores:
    """`segments` is `[count, steps, ny, nx]`. Those with equal gaps share a path's algebra."""
    site, prior, steps = emulator.site, Prior(emulator), range(segments.shape[1])
    if segments.shape[2:] != site.shape:
        raise InputError(f"the data has {segments.shape[2:]} cells, and the emulator {site.shape}")
    means = np.array([site.mean_at(step) for step in steps])
    anomalies = (segments[..., site.water] - means).reshape(len(segments), -1)
    variance = np.concatenate([prior.variance(step) for step in steps]) + emulator.nugget
    known, cells = np.isfinite(anomalies), means.shape[1]
    before, after = np.empty((2, len(segments), len(tracks), len(SCORES)))
    for number, track in enumerate(tracks):
        seconds, visited = track.samples(site.step_seconds)
        at_steps = (seconds // site.step_seconds).astype(int)
        indices = np.unique(at_steps * cells + site.water_index[visited[:, 1], visited[:, 0]])
        spots = [Spot(*divmod(int(index), cells)) for index in indices]
        swept = Belief.initial(prior).sweep(spots, np.eye(len(spots)), steps[-1])
        cross = np.vstack([prior.read(step, states) for step, states in swept])
        for seen in np.unique(known[:, indices], axis=0):
            (members,) = np.nonzero((known[:, indices] == seen).all(axis=1))
            measured = indices[seen]
            among = cross[np.ix_(measured, seen)] + emulator.nugget * np.eye(len(measured))
            inverse_root = solve_triangular(
                np.linalg.cholesky(among), np.eye(len(among)), lower=True
            )
            explained = cross[:, seen] @ inverse_root.T
            fitted = anomalies[np.ix_(members, measured)] @ inverse_root.T @ explained.T
            left = variance - diagonal(explained)
            for member, mean in zip(members, fitted, strict=True):
                unseen = known[member].copy()
                unseen[measured] = False
                before[member, number] = _scores(anomalies[member], variance, unseen)
                after[member, number] = _scores(anomalies[member] - mean, left, unseen)
        progress("Evaluating", number + 1, len(tracks))
    return HeldOutScores(after, before)


def check_same_site(name: str, site: Site, first: Site, field: OceanField) -> None:
    """Refuse an emulator that is not where `field` is, or has other water than the `first`."""
    here, there = site.georeference, field.georeference
    is_same = site.shape == field.values.shape[1:] and np.array_equal(site.water, first.water)
    if is_same and here is not None and there is not None:
        ny, nx = site.shape
        corners = [here.locate(there.lat[at, at], there.lon[at, at]) for at in (0, -1)]
        is_same = np.allclose(corners, [(0, 0), (nx - 1, ny - 1)], atol=0.5)
    if not is_same or not np.allclose(
        site.spacing, [np.diff(field.x)[0], np.diff(field.y)[0]], 0.02
    ):
        raise InputError(f"{name} is not on the same grid as the data and the other emulators")
    if abs(site.step_seconds / field.step_seconds - 1) > 0.02:
        steps = f"{site.step_seconds:g} s, the data {field.step_seconds:g} s"
        raise InputError(f"{name} has steps of {steps}")


def _scores(errors: Floats, variance: Floats, where: Bools) -> tuple[float, float, float]:
    errors, variance = errors[where], variance[where]
    return rmse(errors), crps(errors, variance), coverage(errors, variance)
