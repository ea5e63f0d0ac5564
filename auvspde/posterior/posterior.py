"""The posterior of a mission: samples in, exact maps out."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import Any, Literal

import numpy as np

from auvspde.emulator.emulator import Emulator
from auvspde.emulator.site import MAX_WINDOW_STEPS
from auvspde.errors import InputError, Refused
from auvspde.linalg.low_rank import spans
from auvspde.posterior import upgrade
from auvspde.posterior.averages import Average, Averages, CellStep, Predicted, rows_around
from auvspde.posterior.calibration import Calibration
from auvspde.posterior.cholesky import CholeskyEngine
from auvspde.posterior.engine import Engine
from auvspde.posterior.memory import WORKING_SHARE
from auvspde.posterior.observations import Key, Observation, Row, Rows, precision_changes
from auvspde.posterior.places import PlaceLike, Sample, gather, locate, resolve
from auvspde.posterior.prior import Prior
from auvspde.posterior.smoother import SMOOTHING_BYTES, smooth_mission
from auvspde.posterior.sweep import SweepEngine
from auvspde.posterior.upkeep import Upkeep
from auvspde.types import Floats
from auvspde.work import Work, finish

EngineName = Literal["sweep", "cholesky"]

_DRAWS_AT_ONCE, _PREDICTIONS_AT_ONCE = 64, 128


@dataclass(frozen=True, eq=False)
class Field:
    """Maps without the nugget: `[ny, nx]`, or `[nz, ny, nx]` with levels.

    They are NaN on land and under the sea floor. `variance` includes `variance_scale`, and with
    levels also that level's entry in `level_scales`.
    """

    step: int
    mean: Floats
    variance: Floats
    variance_scale: float
    level_scales: Floats | None = None


@dataclass(frozen=True, eq=False)
class Prediction:
    """One entry for each place, on the same terms as `Field`."""

    mean: Floats
    variance: Floats
    covariance: Floats | None


@dataclass(frozen=True, eq=False)
class LearnedBias:
    """What the samples say of the mean's error, with standard deviations that are scaled.

    `profile` is added to each level. `slope` multiplies the mean less its level's average, so −1
    would mean that the water has none of the mean's horizontal pattern.
    """

    profile: Floats
    profile_sd: Floats
    slope: float
    slope_sd: float


class Posterior:
    """What an emulator and the samples so far say about the field.

    The samples of one cell-step that are nearest to one level l are one observation: their
    average, with variance `nugget · V[l, l] + sensor_sd² / n`. `sweep` keeps `behind` steps before
    now and forecasts `ahead` (default: the emulator's window less one). `cholesky` covers steps 0
    to `steps − 1`. `calibrate` learns `variance_scale`. `start`, which may be changed later, is
    the Unix time of step 0; places given by time need it, and so does a mean with `mean_times`.
    `sweep` keeps its state and its work on maps within `memory_bytes`, by forgetting a little if
    it must; draws and covariances with maps come on top. `upkeep` is for the daemon, and may
    change.
    """

    def __init__(
        self,
        emulator: Emulator,
        *,
        engine: EngineName = "sweep",
        sensor_sd: float = 0.0,
        calibrate: bool = True,
        behind: int | None = None,
        ahead: int | None = None,
        steps: int | None = None,
        start: float | None = None,
        memory_bytes: float = math.inf,
    ) -> None:
        if not 0 <= sensor_sd < 1e15:
            raise InputError("sensor_sd must be 0 or more")
        if sensor_sd and not emulator.has_scale:
            raise InputError("sensor_sd must be 0 on this emulator, which learns its own scale")
        if not memory_bytes > 0:
            raise InputError("memory_bytes must be more than 0")
        self.emulator, self.sensor_sd, self._start = emulator, sensor_sd, start
        window = emulator.site.window
        self.behind = window - 1 if behind is None else behind
        self.ahead = window - 1 if ahead is None else ahead
        steps = window if steps is None else steps
        counts = self.behind, self.ahead, steps
        if not all(0 <= count <= MAX_WINDOW_STEPS for count in counts) or steps < 1:
            message = f"behind and ahead must be 0 to {MAX_WINDOW_STEPS}, and steps at least 1"
            raise InputError(message)
        self._prior = prior = Prior(
            emulator, self.behind + self.ahead + 2, WORKING_SHARE * memory_bytes
        )
        if engine == "sweep":
            self._filter = SweepEngine(prior, self.behind, self.ahead, memory_bytes)
            self._engine: Engine = self._filter
        elif engine == "cholesky":
            self._filter = SweepEngine(prior, steps, 0, math.inf)
            self._engine = CholeskyEngine(prior, steps, self._filter)
            self.behind, self.ahead = max(self.behind, steps - 1), max(self.ahead, steps - 1)
        else:
            raise InputError(f"the engine must be sweep or cholesky, not {engine!r}")
        self._fixed_window = engine == "cholesky"
        self._averages = Averages(prior, sensor_sd, calibrate)
        self.upkeep = Upkeep(emulator.site, self._engine, self._filter, self._averages)
        # Where there is no mean, the first value stands in, so that an offset changes nothing else.
        self._offset = 0.0 if emulator.has_mean else math.nan

    @property
    def start(self) -> float | None:
        """The Unix time of step 0, or None if it is not known."""
        return self._start

    @start.setter
    def start(self, start: float | None) -> None:
        """If the mean follows the clock, the window's anomalies are taken anew from it."""
        has_moved, self._start = start != self._start, start
        if has_moved and self.emulator.site.mean_times is not None:
            self._renew_means()

    @property
    def now(self) -> int:
        """The latest step measured or advanced to."""
        return self._engine.now

    @property
    def steps(self) -> range:
        """The steps that can be asked about."""
        return self._engine.steps

    @property
    def variance_scale(self) -> float:
        """The learned factor on the model's variances, which every result includes."""
        return self._calibration().scale

    @property
    def level_scales(self) -> Floats:
        """A variance at a level is the model's times `variance_scale` times that level's entry."""
        return self._calibration().shares.copy()

    @property
    def knows_mean(self) -> bool:
        """False until the first sample, on an emulator with no mean. Means are then NaN."""
        return not math.isnan(self._offset)

    @property
    def knows_scale(self) -> bool:
        """False while variances have no units: until the scale is learned, if there was none."""
        if self.emulator.has_scale or not self._averages.calibrates:
            return self.emulator.has_scale
        # Late samples only add to what is known, so there is no need to wait for them.
        was_known = self.upkeep.is_behind and self._averages.last_calibration.is_known
        return was_known or self._calibration().is_known

    def observe(
        self,
        value: float,
        *,
        step: int,
        cell: Sequence[int] | None = None,
        x: float | None = None,
        y: float | None = None,
        lat: float | None = None,
        lon: float | None = None,
        depth: float | None = None,
        predict: bool = True,
    ) -> CellStep:
        """Take in one sample, advancing to a later `step`. Returns the `CellStep` that it joined.

        Samples of past steps are only noted, and are caught up with in one pass when a result is
        needed. Without `predict`, which changes no map or scale, the prediction may be NaN.
        Raises `Refused`, and changes nothing, if the sample cannot be used.
        """
        site, step = self.emulator.site, int(step)
        cell = site.locate(cell=cell, x=x, y=y, lat=lat, lon=lon)
        site.check_sample(value, depth)
        row = locate(site, cell, step, depth)
        key = row.key
        if step < self.steps.start:
            reason = "too_late" if step >= 0 else "before_start"
            raise Refused(reason, f"step {step} is before the window, {self._span}")
        self.upkeep.check_window(key)
        self.advance(step)

        average = self._averages.by_key.get(key) or self._new_average(key, predict)
        if not self.knows_mean:
            self._offset = float(value)
        average = average.plus(float(value), np.array(row.weights), self._column_means(key))
        self._put(key, average)
        return average.seen

    def observe_run(self, samples: Iterable[Sample]) -> None:
        """Take in samples that were judged before, each as `(ix, iy, step, depth, value)`.

        It gives the maps and scales that `observe` would, at a fraction of the cost, but returns no
        predictions. Raises `Refused` at the first whose step is outside the window.
        """
        site, averages = self.emulator.site, self._averages.by_key
        for step, in_step in groupby(samples, itemgetter(2)):
            self.advance(step)
            run = list(in_step)
            self.check_step(step)
            if not self.knows_mean:
                self._offset = float(run[0][4])
            gathered = gather(site, run)
            unseen = self._unseen_averages([key for key in gathered if key not in averages])
            for key, (value, weights, count) in gathered.items():
                average = averages.get(key) or unseen[key]
                self._put(key, average.plus(value, weights, self._column_means(key), count))

    def hindsight(
        self, samples: Iterable[Sample], steps: Sequence[int], most_bytes: float = SMOOTHING_BYTES
    ) -> Iterator[tuple[Field, int | None]]:
        """Yields the maps of increasing past `steps`, given again all the `samples` so far.

        With each comes None if it has them all. Where that would take more than `most_bytes`, it
        is the number of later steps that it has, besides all that the samples say of the bias.
        """
        observations: dict[int, dict[Key, Observation]] = {}
        for key, (value, weights, count) in gather(self.emulator.site, samples).items():
            blank = Average.blank(key, len(weights))
            average = blank.plus(value, weights, self._column_means(key), count)
            observations.setdefault(key.step, {})[key] = self._averages.observation(key, average)
        coefficients = self._engine.coefficients()
        limits = most_bytes, self._filter.anchor_bytes
        for each in smooth_mission(self._prior, observations, steps, coefficients, *limits):
            yield self._as_field(each.step, each.anomaly, each.variance), each.lag

    def withdraw(self, samples: Iterable[Sample]) -> None:
        """Take back samples that were observed, each as `(ix, iy, step, depth, value)`.

        Raises `Refused`, and changes nothing, if one has left the window or was never there.
        """
        site, revised, values = self.emulator.site, dict[Key, Average | None](), set[float]()
        for ix, iy, step, depth, value in samples:
            row = locate(site, site.locate(cell=(ix, iy)), self.check_step(step), depth)
            key, weights = row.key, np.array(row.weights)
            if (average := revised.get(key, self._averages.by_key.get(key))) is None:
                raise Refused("invalid", f"no sample is left in cell [{ix}, {iy}] at step {step}")
            means, is_last = self._column_means(key), average.seen.count == 1
            revised[key] = None if is_last else average.plus(value, weights, means, sign=-1)
            values.add(value)
        for key, average in revised.items():
            self._put(key, average)
        if not self.emulator.has_mean and self._offset in values and not self.steps.start:
            # The first value stood in for the mean, and may have been wild.
            first = next(iter(self._averages.by_key.values()), None)
            self._offset = math.nan if first is None else first.seen.average
            self._renew_means()

    def advance(self, step: int) -> None:
        """Make `step` the present, if it is later than now."""
        if step <= self.now:
            return
        if self._fixed_window and step not in self.steps:
            raise Refused("past_window", f"step {step} is past cholesky's window, {self._span}")
        if step > self.emulator.last_step:
            message = f"this emulator cannot go past step {self.emulator.last_step}"
            raise Refused("past_window", message)
        if (key := self._averages.first_outdated()) and key.step < step - self.behind:
            finish(self.upkeep.catch_up())
        self._engine.advance(step)
        self._averages.retire(self.steps.start)

    def field(self, step: int | None = None) -> Field:
        """Returns the maps at `step` (default: now)."""
        step = self.check_step(step)
        finish(self.upkeep.catch_up())
        return self._as_field(step, *self._maps(step))

    def predict(
        self, places: Sequence[PlaceLike], covariance: bool = False, noise: bool = False
    ) -> Prediction:
        """Returns a `Prediction` of the field at `places`; with `noise`, of one sample at each.

        Depths between levels are interpolated. Below a cell's deepest wet level, however far, the
        answer is that level's, and likewise above the top one.
        """
        rows, among = self._rows(places), None
        if covariance and rows.size:
            mean, among, _ = self._engine.joint(rows)
            variance = among.diagonal().copy()
        else:
            mean, variance = self._engine.marginals(rows)
            among = np.empty((0, 0)) if covariance else None
        if noise:
            variance += self.emulator.level_nuggets[rows.weights.argmax(axis=1)] + self.sensor_sd**2
        for step, in_step in rows.by_step():
            by_level = self._prior_mean(step)[:, rows.cells[in_step]]
            mean[in_step] += (rows.weights[in_step].T * by_level).sum(axis=0)
        factors = self._sd_factors(rows)
        if among is not None:
            np.fill_diagonal(among, variance)
            among = np.outer(factors, factors) * (among + among.T) / 2
        return Prediction(mean, factors**2 * variance, among)

    def covariances(
        self, places: Sequence[PlaceLike], step: int | None = None
    ) -> tuple[Floats, Floats]:
        """Returns the covariance among `places`, and `[wet cells, places]` with the map at `step`.

        Without a `step`, the second has no rows.
        """
        rows, wet = self._rows(places), self.emulator.site.wet_levels
        among, with_map = self.probe_covariances(rows, step)
        factors = self._sd_factors(rows) / math.sqrt(self.variance_scale)
        if step is not None:
            with_map *= np.sqrt(self.level_scales)[wet.nonzero()[0], None]
        return np.outer(factors, factors) * among, with_map * factors

    def sample(self, count: int, step: int | None = None, seed: int | None = None) -> Floats:
        """Returns `count` maps drawn from the field at `step` (default: now)."""
        step, rng = self.check_step(step), np.random.default_rng(seed)
        if count < 1:
            raise Refused("invalid", "count must be at least 1")
        runs = spans(count, max(8, _DRAWS_AT_ONCE // self.emulator.site.levels))
        draws = np.dstack([self._engine.draw(step, run.stop - run.start, rng) for run in runs])
        site, (anomaly, _) = self.emulator.site, self._maps(step)
        factors = np.sqrt(self.variance_scale * self.level_scales)[:, None]
        spread = factors * (draws.transpose(2, 0, 1) - anomaly)
        return site.levels_to_map(self._prior_mean(step) + anomaly + spread)

    def bias(self) -> LearnedBias | None:
        """Returns what has been learned of the mean's error, if the emulator has bias terms."""
        if self.emulator.bias is None:
            return None
        reader, (mean, covariance) = self.emulator.design.bias_reader(), self._engine.coefficients()
        mean = reader @ mean
        sd = np.sqrt(self.variance_scale * (reader @ covariance @ reader.T).diagonal().clip(0))
        profile = mean[:-1] + self._offset, sd[:-1] * np.sqrt(self.level_scales)
        return LearnedBias(*profile, float(mean[-1]), float(sd[-1]))

    def precision_gain(self, place: PlaceLike, samples: int = 1) -> float:
        """Returns what more samples would add to the precision of the observation at `place`."""
        level = self._row(place).key.level
        gain = sum(precision for _, precision in self.effect([place] * samples))
        return gain / float(self.level_scales[level])

    def check_step(self, step: int | None) -> int:
        """Returns `step`, or now; refused if it is outside the window."""
        step = self.now if step is None else int(step)
        if step not in self.steps:
            raise Refused("outside_window", f"step {step} is outside the window, {self._span}")
        return step

    def snapshot(self) -> dict[str, Any]:
        """Returns the state, as numbers and arrays, for `restore` under equal settings."""
        parts = {"offset": self._offset, "engine": self._engine.snapshot()}
        return {"version": upgrade.VERSION, "now": self.now, **parts, **self._averages.snapshot()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Take up a `snapshot` that this release or any earlier one made."""
        snapshot = upgrade.upgraded(snapshot, self.emulator)
        averages, self._offset = self._averages, snapshot["offset"]
        averages.restore(snapshot)
        observations = {
            key: averages.observation(key, each) for key, each in averages.by_key.items()
        }
        self._engine.restore(snapshot["engine"], snapshot["now"], observations)

    def noise(self, seen: CellStep) -> float:
        """Returns the model's variance of an observation about the field."""
        return self._averages.noise(seen.level, seen.count)

    # The next three are what `planning` is built on.

    def effect(self, places: Sequence[PlaceLike]) -> list[tuple[Row, float]]:
        """Returns what one more sample at each of `places` would add to the precision."""
        averages, revised = self._averages, dict[Key, Average]()
        means = np.zeros(self.emulator.site.levels)
        for place in places:
            row = self._row(place)
            key, weights = row.key, np.array(row.weights)
            known = revised.get(key) or averages.by_key.get(key)
            revised[key] = (known or Average.blank(key, len(weights))).plus(0.0, weights, means)
        changes = []
        for key, average in revised.items():
            known = averages.by_key.get(key)
            old = known and averages.observation(key, known)
            changes += precision_changes(old, averages.observation(key, average))
        return [(row, precision / self.variance_scale) for row, precision in changes]

    def probe_covariances(self, probes: Rows, step: int | None = None) -> tuple[Floats, Floats]:
        """Returns what `covariances` does, with `variance_scale` but without `level_scales`."""
        step, wet = None if step is None else self.check_step(step), self.emulator.site.wet_levels
        if not probes.size:
            return np.empty((0, 0)), np.empty((0 if step is None else int(wet.sum()), 0))
        _, among, maps = self._engine.joint(probes, step)
        with_map = np.empty((0, probes.size)) if maps is None else maps[wet]
        with_map *= self.variance_scale
        return self.variance_scale * (among + among.T) / 2, with_map

    def first_sample_reductions(self) -> tuple[Floats, list[Key]]:
        """Returns the information map of the wet cells, and the observations where it fails."""
        noise = self.emulator.level_nuggets[:, None] + self.sensor_sd**2
        squares = finish(self._filter.squared_covariances(self.level_scales))
        _, variance = self._maps(self.now)
        observed = [key for key in self._averages.by_key if key.step == self.now]
        return self.variance_scale * squares / (variance + noise), observed

    def _as_field(self, step: int, anomaly: Floats, variance: Floats) -> Field:
        site, scale, shares = self.emulator.site, self.variance_scale, self.level_scales
        mean = site.levels_to_map(self._prior_mean(step) + anomaly)
        variance = site.levels_to_map(scale * shares[:, None] * variance)
        return Field(step, mean, variance, scale, None if site.depths is None else shares)

    def _calibration(self) -> Calibration:
        finish(self.upkeep.catch_up())
        return self._averages.calibration()

    @property
    def _span(self) -> str:
        return f"steps {self.steps.start} to {self.steps[-1]}"

    def _row(self, place: PlaceLike) -> Row:
        site = self.emulator.site
        (ix, iy, step), depth = resolve(place, site, self.start)
        return locate(site, (ix, iy), self.check_step(step), depth)

    def _rows(self, places: Sequence[PlaceLike]) -> Rows:
        return Rows.of([self._row(place) for place in places], self.emulator.site.levels)

    def _put(self, key: Key, average: Average | None) -> None:
        self._engine.assimilate(key, average and self._averages.observation(key, average))
        self._averages.put(key, average)
        if key.step < self.now:
            self._averages.outdate(key.step)

    def _renew_means(self) -> None:
        for key, average in list(self._averages.by_key.items()):
            prior_mean = float(average.weights @ self._column_means(key))
            if prior_mean != average.seen.prior_mean:
                self._put(key, average.about(prior_mean))

    def _column_means(self, key: Key) -> Floats:
        return self.emulator.site.level_means(key.step, self.start)[:, key.cell] + self._offset

    def _prior_mean(self, step: int) -> Floats:
        return self.emulator.site.level_means(step, self.start) + self._offset

    def _sd_factors(self, rows: Rows) -> Floats:
        """On each row's standard deviation, interpolated between the levels."""
        return rows.weights @ np.sqrt(self.variance_scale * self.level_scales)

    def _maps(self, step: int) -> tuple[Floats, Floats]:
        return finish(self._engine.maps(range(step, step + 1)))[0]

    def _unseen_averages(self, keys: list[Key]) -> dict[Key, Average]:
        """As `_new_average`, in one step, with only the prediction that the calibration needs."""
        averages = {key: Average.blank(key, self.emulator.site.levels) for key in keys}
        if not keys or keys[0].step < self.now or self.upkeep.is_behind:
            return averages
        for run in spans(len(keys), _PREDICTIONS_AT_ONCE):
            for key, ahead in zip(keys[run], self._filter.step_ahead(keys[run]), strict=True):
                averages[key] = averages[key]._replace(latest=ahead, step_ahead=ahead)
        return averages

    def _new_average(self, key: Key, predict: bool) -> Average:
        """With no samples yet, and with those predictions that cannot be left to `catch_up`."""
        levels, outdated = self.emulator.site.levels, self._averages.first_outdated()
        is_in_line = outdated is not None and outdated.step < key.step
        can_wait = key.step < self.now or (is_in_line and not predict)
        calibration = self._averages.last_calibration if can_wait else self._calibration()
        scale = calibration.scale * float(calibration.shares[key.level])
        average, rows = Average.blank(key, levels, scale), rows_around(key, levels)
        if not can_wait:
            latest = Predicted(*self._engine.joint(rows)[:2])
            (ahead,) = self._filter.step_ahead([key]) if self._averages.calibrates else [latest]
            return average._replace(latest=latest, step_ahead=ahead)
        if predict:
            # Where the memory is too small to look back, the sample is still worth having.
            with suppress(Refused):
                return average._replace(latest=Predicted(*self._engine.joint(rows)[:2]))
        return average

    # Deprecated. Release 0.2 had these names, so they go on working.

    def work_ahead(self, neighbours: bool = True, step_may_end: bool = True) -> Work[None]:
        """Deprecated. Returns a generator that computes the present maps in pieces."""
        return self.work_on_maps([self.now])

    def work_on_maps(self, steps: Iterable[int], between_levels: bool = False) -> Work[None]:
        """Deprecated. Yields None between pieces of the work on the maps of `steps`."""
        for step in (step for step in steps if step in self.steps):
            yield from self.upkeep.maps(range(step, step + 1))

    def work_on_information(self) -> Work[None]:
        """Deprecated. Returns a generator that computes the information map in pieces."""
        return self.upkeep.information()
