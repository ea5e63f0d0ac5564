"""How well an emulator predicts held-out output: fly paths through it, and score the maps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from auvspde.emulator import Emulator, Site
from auvspde.errors import InputError
from auvspde.formats.ocean import OceanField
from auvspde.linalg.kriging import Kriging
from auvspde.linalg.low_rank import diagonal, spans
from auvspde.posterior.observations import Rows
from auvspde.posterior.prior import Prior
from auvspde.scoring import coverage, crps, rmse
from auvspde.simulation.paths import Track
from auvspde.types import Bools, Floats, Ints, Progress, no_progress

SCORES = ("rmse", "crps", "coverage95")

# Arrays of 8 bytes a value: 240 MB for each sweep, and at most 2.4 GB for a long mission.
_SWEPT_VALUES, _MAX_COVARIANCES, _MAX_VISITS = 3 * 10**7, 3 * 10**8, 8000


@dataclass(frozen=True, eq=False)
class HeldOutScores:
    """`[segments, paths, 3]` of `SCORES`, over the cell-steps that each path does not measure.

    `prior` is the same with nothing measured. The variance scale is not learned here.
    """

    posterior: Floats
    prior: Floats


def evaluate(
    emulator: Emulator,
    segments: Floats,
    tracks: Sequence[Track],
    progress: Progress = no_progress,
    *,
    after: int = 0,
    starts: Sequence[float] | None = None,
) -> HeldOutScores:
    """Returns the emulator's scores on held-out `segments`.

    Each segment is a mission of its own, which is scored from step `after` to its end.

    `segments` is `[count, steps, ny, nx]`, with the levels before `ny` if there are any; the tracks
    must then have depths. A mean that follows real time needs `starts`, each segment's Unix time.
    Segments with equal gaps share a path's algebra.
    """
    site, prior, steps = emulator.site, Prior(emulator), range(after, segments.shape[1])
    if segments.shape[2:] != site.map_shape:
        shapes = f"{segments.shape[2:]} cells, and the emulator {site.map_shape}"
        raise InputError(f"the data has {shapes}")
    if site.mean_times is not None and starts is None:
        raise InputError("the emulator's mean is a forecast, so the data's times must be given")
    if not 0 <= after < steps.stop <= emulator.last_step + 1:
        raise InputError(f"steps {after} to {steps.stop - 1} cannot be scored")
    times = [None] * len(segments) if starts is None else starts
    anomalies = np.array([_anomalies(site, *pair) for pair in zip(segments, times, strict=True)])
    known, nuggets = np.isfinite(anomalies), emulator.level_nuggets
    variance = nuggets[:, None] + np.array(
        [emulator.level_covariances(step, prior.variance(step)) for step in steps]
    )
    before, later = np.empty((2, len(segments), len(tracks), len(SCORES)))
    for number, track in enumerate(tracks):
        visits = visits_of(site, track, steps.stop)
        among, cross = _covariances(prior, visits, steps)
        among += np.diag(nuggets[visits[1]])
        for seen in np.unique(known[:, *visits], axis=0):
            (members,) = np.nonzero((known[:, *visits] == seen).all(axis=1))
            kriging, measured = Kriging.of(among[np.ix_(seen, seen)]), visits[:, seen]
            surprises = kriging.whiten(anomalies[:, *measured][members].T).T
            errors, left = anomalies[members, after:], variance.copy()
            for step, level in np.ndindex(cross.shape[:2]):
                explained = kriging.whiten(cross[step, level].T[seen])
                errors[:, step, level] -= surprises @ explained
                left[step, level] -= diagonal(explained.T)
            for member, error in zip(members, errors, strict=True):
                unseen = known[member].copy()
                unseen[*measured] = False
                before[member, number] = _scores(
                    anomalies[member, after:], variance, unseen[after:]
                )
                later[member, number] = _scores(error, left, unseen[after:])
        progress("Evaluating", number + 1, len(tracks))
    return HeldOutScores(later, before)


def check_same_site(name: str, site: Site, first: Site, field: OceanField) -> None:
    """Refuse an emulator that is not where `field` is, or has other water than the `first`."""
    here, there = site.georeference, field.georeference
    levels = [() if at.depths is None else tuple(at.depths) for at in (site, field)]
    if levels[0] != levels[1]:
        ours, theirs = (", ".join(f"{at:g} m" for at in each) or "one layer" for each in levels)
        raise InputError(f"{name} has other levels ({ours}) than the data as read ({theirs})")
    is_same = site.shape == field.values.shape[-2:] and np.array_equal(site.wet, first.wet)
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


def visits_of(site: Site, track: Track, steps: int) -> Ints:
    """`[3, count]`: the steps, levels and water cells that the track comes nearest to."""
    seconds, cells = track.samples(site.step_seconds, levels=site.depths)
    ix, iy = cells.T
    levels = np.zeros(len(seconds), int)
    if site.depths is not None:
        distances = abs(site.depths[:, None] - track.depth_at(seconds))
        levels = np.where(site.wet[:, iy, ix], distances, math.inf).argmin(axis=0)
    at_steps = (seconds // site.step_seconds).astype(int)
    visits = np.array([at_steps, levels, site.water_index[iy, ix]])
    return np.unique(visits[:, visits[0] < steps], axis=1)


def _covariances(prior: Prior, visits: Ints, steps: range) -> tuple[Floats, Floats]:
    """Among `visits`, and `[steps, levels, water cells, visits]` with the maps."""
    site, (at_steps, levels, cells) = prior.emulator.site, visits
    shape = (len(steps), *site.wet_levels.shape, len(cells))
    if steps.start and (len(cells) > _MAX_VISITS or math.prod(shape) > _MAX_COVARIANCES):
        raise InputError(
            f"a mission that measures {len(cells):,} values is too much to score on this grid: "
            "choose a shorter --after"
        )
    rows = Rows(at_steps, cells, np.eye(site.levels)[levels])
    among, cross = np.zeros((len(cells), len(cells))), np.empty(shape)
    for run in spans(len(cells), max(1, _SWEPT_VALUES // (steps.stop * site.wet_levels.size))):
        # Visits are in order of time, and the covariance with earlier ones follows by symmetry.
        first, rest = min(int(at_steps[run.start]), steps.start), slice(run.start, None)
        maps = prior.with_maps(rows.take(run), range(first, steps.stop))
        among[rest, run] = maps[at_steps[rest] - first, levels[rest], cells[rest]]
        cross[..., run] = maps[steps.start - first :]
    return np.tril(among) + np.tril(among, -1).T, cross


def _anomalies(site: Site, maps: Floats, start: float | None) -> Floats:
    """`[steps, levels, water cells]`, NaN under the sea floor."""
    values = maps.reshape(len(maps), site.levels, *site.shape)[..., site.water]
    means = np.array([site.level_means(step, start) for step in range(len(maps))])
    return np.where(site.wet_levels, values - means, np.nan)


def _scores(errors: Floats, variance: Floats, where: Bools) -> tuple[float, float, float]:
    errors, variance = errors[where], variance[where]
    return rmse(errors), crps(errors, variance), coverage(errors, variance)
