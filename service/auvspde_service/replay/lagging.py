"""Predicts each sample from exactly those before some earlier one, quickly.

A posterior could be asked after every sample. Here it is asked only once for each batch, for the
joint distribution of the few cell-steps and levels that the batch touches. The rest is scalar
Kalman updates on that.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from auvspde import Posterior
from auvspde.types import Floats, Ints
from auvspde_service.mission.samples import SampleRows, as_observed

# A run is consecutive samples of one observation. A batch predicts, and learns, so many at most.
_BATCH_RUNS = 40
_KEY = ["ix", "iy", "step", "level"]


class _Joint:
    """A Gaussian over some places, in the model's own units of variance."""

    def __init__(self, mean: Floats, covariance: Floats) -> None:
        self.mean, self.covariance = mean, covariance

    def observe(self, row: Floats, value: float, noise: float) -> None:
        """A negative `noise` takes the same observation out again."""
        spread = self.covariance @ row
        gain = spread / (row @ spread + noise)
        self.mean += gain * (value - row @ self.mean)
        self.covariance -= gain[:, None] * spread

    def predict(self, asked: Floats) -> tuple[Floats, Floats]:
        return asked @ self.mean, ((asked @ self.covariance) * asked).sum(axis=1)

    def predict_given(
        self, asked: Floats, rows: Floats, values: Floats, noises: Floats
    ) -> tuple[Floats, Floats]:
        """Each asked row, as if the observation beside it had been made as well."""
        (mean, variance), spread = self.predict(asked), rows @ self.covariance
        cross = (spread * asked).sum(axis=1)
        gain = cross / ((spread * rows).sum(axis=1) + noises)
        return mean + gain * (values - rows @ self.mean), variance - gain * cross


class LaggingMap:
    """`samples` are in order of time, and each is predicted from the first `known` of them.

    `run` fills in `mean`, `variance` and `prior`. A variance includes the noise, and is scaled as
    of the last whole run of samples or, if the mission `is_large`, the last batch: a revised
    observation has all later ones calibrated anew. It is NaN while there is no scale.
    """

    def __init__(
        self, posterior: Posterior, samples: SampleRows, known: Ints, is_large: bool
    ) -> None:
        self._is_large = is_large
        self._posterior, self._samples, self._known = posterior, samples, known
        site, emulator = posterior.emulator.site, posterior.emulator
        places = samples[["ix", "iy", "depth"]].tolist()
        self._weights = np.array([site.depth_weights(*place) for place in places])
        self._nuggets = emulator.level_nuggets[samples["level"]]
        keys = samples[_KEY]
        self._run_starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        self._sums: dict[Any, Floats] = {}
        """Of each observation so far: its count, and the sums of its values and weights."""
        self.mean, self.variance, self.prior = np.empty((3, len(samples)))
        cells = site.water_index[samples["iy"], samples["ix"]]
        for step in np.unique(samples["step"]).tolist():
            here, means = samples["step"] == step, site.level_means(step, posterior.start)
            self.prior[here] = (self._weights[here] * means.T[cells[here]]).sum(axis=1)
        self.prior += 0 if emulator.has_mean else samples["value"][0]

    def run(self) -> Iterator[int]:
        """Yields how many are done."""
        steps, known, first, taken = self._samples["step"], self._known, 0, 0
        while first < len(steps):
            self._learn(slice(taken, known[first]))
            self._posterior.advance(int(steps[first]) - self._posterior.ahead)
            stop = min(
                self._after_batch(first),
                np.searchsorted(steps, steps[first], "right"),
                np.searchsorted(known, self._after_batch(known[first]), "right"),
            )
            self._predict(slice(first, stop))
            first, taken = int(stop), known[stop - 1]
            yield first

    def _after_batch(self, first: int) -> int:
        later = self._run_starts[np.searchsorted(self._run_starts, first, "right") :]
        return int(later[_BATCH_RUNS - 1]) if len(later) >= _BATCH_RUNS else len(self._samples)

    def _runs(self, first: int, stop: int) -> Iterator[slice]:
        inner = self._run_starts[(first < self._run_starts) & (self._run_starts < stop)].tolist()
        if first < stop:
            yield from map(slice, [first, *inner], [*inner, stop])

    def _learn(self, span: slice) -> None:
        for run in self._runs(span.start, span.stop):
            self._add_up(run)
        self._observe(span)

    def _observe(self, span: slice) -> None:
        self._posterior.observe_run(as_observed(self._samples[span]))

    def _add_up(self, run: slice) -> Floats:
        """Returns the sums of the run's observation: before it, and after each of its samples."""
        samples = self._samples[run]
        terms = np.column_stack([np.ones(len(samples)), samples["value"], self._weights[run]])
        key = samples[_KEY][0].item()
        before = self._sums.get(key, np.zeros(terms.shape[1]))
        sums = np.vstack([before, samples["count"][:, None] * terms]).cumsum(axis=0)
        self._sums[key] = sums[-1].copy()
        return sums

    def _predict(self, batch: slice) -> None:
        known, sensor_variance = self._known[batch], self._posterior.sensor_sd**2
        learned = slice(known[0], known[-1])
        joint, places = self._joint(np.r_[learned, batch])
        asked = _spread(
            self._weights[batch], places[learned.stop - learned.start :], len(joint.mean)
        )
        mean, variance = joint.predict(asked)
        factors = np.tile(self._sd_factors(), (len(known), 1))
        for run in self._runs(learned.start, learned.stop):
            sums = self._add_up(run)
            counts = sums[:, 0].clip(1)
            values, noises = (
                sums[:, 1] / counts,
                self._nuggets[run.start] + sensor_variance / counts,
            )
            own = np.tile(places[run.start - learned.start], (len(sums), 1))
            rows = _spread(sums[:, 2:] / counts[:, None], own, len(joint.mean))
            if sums[0, 0]:
                joint.observe(rows[0], values[0], -noises[0])
            waiting = slice(*np.searchsorted(known, [run.start, run.stop], "right"))
            seen = known[waiting] - run.start
            given = rows[seen], values[seen], noises[seen]
            mean[waiting], variance[waiting] = joint.predict_given(asked[waiting], *given)
            joint.observe(rows[-1], values[-1], noises[-1])
            if not self._is_large:
                self._observe(run)
                factors[np.searchsorted(known, run.stop) :] = self._sd_factors()
        if self._is_large:
            self._observe(learned)
        variance += self._nuggets[batch] + sensor_variance
        self.mean[batch] = mean
        self.variance[batch] = variance * (self._weights[batch] * factors).sum(axis=1) ** 2

    def _sd_factors(self) -> Floats:
        posterior = self._posterior
        scale = posterior.variance_scale if posterior.knows_scale else np.nan
        return np.sqrt(scale * posterior.level_scales)

    def _joint(self, chosen: Ints) -> tuple[_Joint, Ints]:
        """Over the places that these samples' observations read, and each sample's by level."""
        posterior, site, samples = (
            self._posterior,
            self._posterior.emulator.site,
            self._samples[chosen],
        )
        is_read = self._weights[chosen] > 0
        for index, key in enumerate(samples[_KEY].tolist()):
            if key in self._sums:
                is_read[index] |= self._sums[key][2:] > 0
        columns = np.column_stack([samples["ix"], samples["iy"], samples["step"]])
        columns, column = np.unique(columns, axis=0, return_inverse=True)
        is_place = np.zeros((len(columns), site.levels), bool)
        np.logical_or.at(is_place, column.ravel(), is_read)
        which, levels = is_place.nonzero()
        places: list[Any] = [tuple(each) for each in columns[which].tolist()]
        if site.depths is not None:
            places = [
                (*each, depth) for each, depth in zip(places, site.depths[levels], strict=True)
            ]
        predicted = posterior.predict(places, covariance=True)
        mean, covariance = predicted.mean, np.asarray(predicted.covariance)
        if not posterior.knows_mean:
            mean = np.full(len(mean), self.prior[0])
        factors = np.sqrt(posterior.variance_scale * posterior.level_scales)[levels]
        numbers = np.where(is_place, is_place.cumsum().reshape(is_place.shape) - 1, -1)
        return _Joint(mean, covariance / np.outer(factors, factors)), numbers[column.ravel()]


def _spread(weights: Floats, places: Ints, size: int) -> Floats:
    """Weights by level as rows over a joint's places. A level with no place has no weight."""
    rows = np.zeros((len(weights), size + 1))
    np.put_along_axis(rows, places, weights, axis=1)
    return rows[:, :size]
