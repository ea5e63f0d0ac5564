"""A belief given later observations, which can still be revised.

With `S = H Σ Hᵀ + R = L Lᵀ`, the mean is `m + Σ Hᵀ S⁻¹ (y − H m)` and the covariance
`Σ − Σ Hᵀ S⁻¹ H Σ`. Only L is kept. Each answer is a product `Σ Hᵀ W` for some weights W.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from auvspde.linalg.kriging import Kriging
from auvspde.linalg.low_rank import diagonal, spans
from auvspde.posterior.belief import Belief, Factor, Projection, States, combine
from auvspde.posterior.engine import Joint
from auvspde.posterior.observations import Key, Observation, Row, Rows, put
from auvspde.posterior.prior import Sources
from auvspde.types import Floats, Ints

# These bound the working memory.
_ROWS_AT_ONCE, _KEPT_WATER_COLUMNS = 256, 4
# Up to this many cell-steps, it is cheaper to start from them than from the observed ones.
_FEW = 8


class Innovations(NamedTuple):
    """The observations' rows and noises at some moment, what was predicted for them, and L.

    `sources` says which of `Conditional`'s observed cell-steps each one lies in.
    """

    observed: dict[Key, tuple[Row, float]]
    predicted: Projection
    sources: Ints
    kriging: Kriging


class Weighted(NamedTuple):
    """Of `Hᵀ W`, all that Σ needs: `[levels, sources, count]`, `Uᵀ Hᵀ W` and `Xᵀ Hᵀ W`."""

    at_sources: Floats
    loadings: Floats
    design: Floats

    @classmethod
    def of(cls, predicted: Projection, sources: Ints, count: int, weights: Floats) -> "Weighted":
        """The rows lie in these of `count` sources."""
        by_level = predicted.rows.weights
        at_sources = np.zeros((by_level.shape[1], count, weights.shape[1]))
        row, level = by_level.nonzero()
        np.add.at(at_sources, (level, sources[row]), by_level[row, level, None] * weights[row])
        return cls(at_sources, predicted.loadings.T @ weights, predicted.design.T @ weights)

    @classmethod
    def side_by_side(cls, parts: Iterable["Weighted"]) -> "Weighted":
        return cls._make(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))


class Conditional:
    """No observation is earlier than `belief`. `revision` counts the changes to them."""

    def __init__(self, belief: Belief, observations: Mapping[Key, Observation]) -> None:
        self.belief, self.observations, self.revision = belief, dict(observations), 0
        self.prior, self.emulator = belief.prior, belief.prior.emulator
        nowhere = belief.project(Rows.of([], self.prior.levels))
        none = nowhere.rows.cells
        self.unobserved = Innovations({}, nowhere, none, Kriging(np.zeros((0, 0))))
        self._innovations, self._revised = self.unobserved, set(observations)
        self._sources = Sources(none, none, np.zeros((self.prior.nodes, 0)))
        self._source_numbers: dict[tuple[int, int], int] = {}
        self._sources_at: dict[int, Floats] = {}
        self._expected: dict[tuple[int, int], Floats] = {}
        self._water_columns: dict[tuple[int, int], Projection] = {}

    def assimilate(self, key: Key, observation: Observation | None) -> None:
        """Add, replace or remove an observation. The work is put off until something is asked."""
        put(self.observations, key, observation)
        self._revised.add(key)
        self.revision += 1

    def expect(self, cells: Iterable[int]) -> None:
        """Find the prior's columns for cells that may soon be observed at the belief's step."""
        step = self.belief.step
        fresh = [cell for cell in cells if (step, cell) not in self._expected]
        columns = self.prior.columns(step, fresh).T
        self._expected |= {(step, cell): at for cell, at in zip(fresh, columns, strict=True)}

    @property
    def innovations(self) -> Innovations:
        """The same object for as long as only the observations' values change."""
        observed, predicted, sources, kriging = self._innovations
        latest = {
            key: self.observations[key][:2] for key in self._revised & self.observations.keys()
        }
        fresh = {key: now for key, now in sorted(latest.items()) if observed.get(key) != now}
        # A revised observation goes to the end, where revising it again is cheap.
        if gone := (fresh.keys() | (self._revised - latest.keys())) & observed.keys():
            kept = np.flatnonzero([key not in gone for key in observed])
            observed = {key: old for key, old in observed.items() if key not in gone}
            parts = predicted.take(kept), sources[kept], kriging.kept(kept)
            self._innovations = Innovations(observed, *parts)
        if fresh:
            self._innovations = self._extended(self._innovations, fresh)
        self._revised.clear()
        return self._innovations

    def weighted(self, innovations: Innovations, weights: Floats) -> Weighted:
        """`Hᵀ weights` for the observations."""
        count = len(self._source_numbers)
        return Weighted.of(innovations.predicted, innovations.sources, count, weights)

    def mean_weights(self) -> Floats:
        """`S⁻¹ (y − H m)`, as one column."""
        observed, predicted, _, kriging = self.innovations
        anomalies = np.array([self.observations[key].anomaly for key in observed])
        return kriging.solve((anomalies - predicted.mean)[:, None])

    def changes(self, old: Innovations, new: Innovations) -> Iterator[tuple[Weighted, int]]:
        """Weights and signs s, where the covariance falls by `s C Cᵀ` for each `C = Σ Hᵀ W`."""
        if old is new:
            return
        unchanged = takewhile(
            lambda item: old.observed.get(item[0]) == item[1], new.observed.items()
        )
        common = dict(unchanged)
        gained = np.arange(len(common), len(new.observed))
        for run in spans(len(gained), _ROWS_AT_ONCE):
            yield self.weighted(new, new.kriging.whitening(gained[run])), 1
        if len(common) < len(old.observed):
            lost = np.flatnonzero([key not in common for key in old.observed])
            yield self.weighted(old, old.kriging.share(lost)), -1

    def states(self, weighted: Weighted, step: int) -> States:
        """`Σ Hᵀ W` at `step`, for a W of few columns."""
        own, coefficients = self._own(weighted)
        explained = self.belief.factor.times(-weighted.loadings)._replace(coefficients=coefficients)
        # What was all observed by then can be carried on as one.
        first = min(step, self._sources.steps.max(initial=self.belief.step))
        fields = combine(self._with_sources(first)[:, : own.shape[1]], own)
        explained = explained.at_step(first)
        return explained._replace(fields=explained.fields + fields).at_step(step)

    def maps(self, weighted: Weighted) -> Floats:
        """`states(weighted, belief.step).maps()`, without the work on the buffer and the land."""
        (own, coefficients), step = self._own(weighted), self.belief.step
        levels, sources, count = own.shape
        maps = self.emulator.design.apply(step, coefficients)
        for amplitudes, patterns in (
            (self.belief.factor.amplitudes(-weighted.loadings), self._basis_in_water),
            (own, self._with_sources(step)[self.emulator.water_nodes, :sources]),
        ):
            # With the cells innermost, this is half as fast again.
            by_column = (
                amplitudes.transpose(2, 0, 1).reshape(count * levels, patterns.shape[1])
                @ patterns.T
            )
            maps += by_column.reshape(count, levels, -1).transpose(1, 2, 0)
        return maps

    def factor(self, weighted: Weighted, step: int, columns: Floats | None = None) -> Factor:
        """`Σ Hᵀ W` at `step`. Its patterns are the belief's, and then the sources' `columns`."""
        (own, coefficients), known = self._own(weighted), self.belief.factor
        columns = self._with_sources(step)[:, : own.shape[1]] if columns is None else columns
        block = known.amplitudes(-weighted.loadings, spare=own.shape[1])
        block[:, known.patterns :] = own
        basis = np.hstack([known.at_step(step).basis, columns])
        return Factor(self.prior, step, basis, (block,), coefficients)

    def marginals(self, rows: Rows) -> tuple[Floats, Floats]:
        """Each row's mean and variance."""
        mean, variance = np.empty((2, rows.size))
        for step, in_step in rows.by_step():
            for at in (in_step[run] for run in spans(len(in_step), _ROWS_AT_ONCE)):
                asked = self._project(rows.take(at))
                mean[at], explained = self._given(asked, None)
                _, cells, weights = asked.rows
                vertical = ((weights @ self.emulator.vertical) * weights).sum(axis=1)
                variance[at] = vertical * self.prior.variance(step)[cells] + diagonal(asked.design)
                variance[at] -= diagonal(asked.loadings) + diagonal(explained.T)
        return mean, variance

    def joint(self, rows: Rows, step: int | None = None) -> Joint:
        """The rows' mean and covariance and, with a `step`, their covariance with its maps."""
        asked, (distinct, which), own = self._project(rows), rows.distinct(), None
        if distinct.size == 1 and step is None:
            horizontal = self.prior.variance(int(rows.steps[0]))[rows.cells[0]]
        else:
            own = self._sources_of(distinct)
            horizontal = self.prior.between(own, own)[np.ix_(which, which)]
        mean, explained = self._given(asked, own)
        covariance = self._covariance(horizontal, asked, asked) - explained.T @ explained
        if step is None or own is None:
            return Joint(mean, covariance)
        innovations, count = self.innovations, len(self._source_numbers)
        weighted = Weighted.of(
            innovations.predicted.followed_by(asked),
            np.concatenate([innovations.sources, count + which]),
            count + distinct.size,
            np.vstack([-innovations.kriging.unwhiten(explained), np.eye(rows.size)]),
        )
        columns = np.hstack([self._with_sources(step), self.prior.with_step(own, step)])
        return Joint(mean, covariance, self.factor(weighted, step, columns).maps())

    def step_ahead(self, rows: Rows) -> Joint | None:
        """`joint` from the belief alone, for rows in one cell-step, unless it knows nothing."""
        if not self.belief.factor.rank:
            return None
        asked, horizontal = self._project(rows), self.prior.variance(int(rows.steps[0]))
        return Joint(asked.mean, self._covariance(horizontal[rows.cells[0]], asked, asked))

    def coefficients(self) -> tuple[Floats, Floats]:
        """The mean and covariance of β."""
        (_, predicted, _, kriging), known = self.innovations, self.belief.factor.coefficients
        cross = predicted.design - predicted.loadings @ known.T
        explained = np.hstack([known, kriging.whiten(cross).T])
        mean = self.belief.mean.coefficients + cross.T @ self.mean_weights()
        return mean[:, 0], np.eye(len(known)) - explained @ explained.T

    @cached_property
    def _basis_in_water(self) -> Floats:
        return self.belief.factor.basis.take(self.emulator.water_nodes, axis=0)

    def _extended(self, old: Innovations, fresh: dict[Key, tuple[Row, float]]) -> Innovations:
        """With more observations, which add rows to L."""
        added = self._project(Rows.of([row for row, _ in fresh.values()], self.prior.levels))
        (distinct, which), numbers = added.rows.distinct(), self._source_numbers
        if unseen := [at for at, key in enumerate(distinct.cell_steps()) if key not in numbers]:
            new = distinct.take(np.array(unseen))
            self._sources = self._sources.followed_by(self._sources_of(new))
            numbers |= {key: len(numbers) + at for at, key in enumerate(new.cell_steps())}
        own = np.array([numbers[key] for key in distinct.cell_steps()])
        horizontal = self._with_observed(distinct, self._sources.take(own))
        predicted, sources = old.predicted.followed_by(added), np.append(old.sources, own[which])
        kriging, noise = old.kriging, np.array([noise for _, noise in fresh.values()])
        for run in spans(len(fresh), _ROWS_AT_ONCE):
            so_far = slice(len(old.sources) + run.stop)
            between = horizontal[np.ix_(sources[so_far], which[run])]
            covariance = self._covariance(between, predicted.take(so_far), added.take(run))
            covariance[run.start - run.stop :] += np.diag(noise[run])
            kriging = kriging.extended(covariance)
        return Innovations(old.observed | fresh, predicted, sources, kriging)

    def _given(self, asked: Projection, own: Sources | None) -> tuple[Floats, Floats]:
        """The rows' mean, and `L⁻¹ H Σ` with them, whose squares are the variance explained."""
        (_, predicted, sources, kriging), (distinct, which) = (
            self.innovations,
            asked.rows.distinct(),
        )
        horizontal = self._with_observed(distinct, own)[sources][:, which]
        cross = self._covariance(horizontal, predicted, asked)
        return asked.mean + cross.T @ self.mean_weights()[:, 0], kriging.whiten(cross)

    def _covariance(self, horizontal: Floats, left: Projection, right: Projection) -> Floats:
        """The belief's, from the prior covariance of u between the rows' cell-steps."""
        vertical = left.rows.weights @ (self.emulator.vertical @ right.rows.weights.T)
        explained = left.loadings @ right.loadings.T
        return vertical * horizontal + left.design @ right.design.T - explained

    def _own(self, weighted: Weighted) -> tuple[Floats, Floats]:
        """Of `Σ Hᵀ W`, the amplitudes of the sources' columns, and β."""
        own = np.tensordot(self.emulator.vertical, weighted.at_sources, 1)
        return own, weighted.design - self.belief.factor.coefficients @ weighted.loadings

    def _project(self, rows: Rows) -> Projection:
        """A dive asks about one water column again and again, so a few are kept, at all levels."""
        keys = set(rows.cell_steps())
        if len(keys) != 1:
            return self.belief.project(rows)
        (step, cell), levels = keys.pop(), self.prior.levels
        column = self._water_columns.pop((step, cell), None) or self.belief.project(
            Rows(np.full(levels, step), np.full(levels, cell), np.eye(levels))
        )
        self._water_columns[step, cell] = column
        if len(self._water_columns) > _KEPT_WATER_COLUMNS:
            del self._water_columns[next(iter(self._water_columns))]
        return Projection(rows, *(rows.weights @ array for array in column[1:]))

    def _sources_of(self, distinct: Rows) -> Sources:
        columns, keys = np.empty((self.prior.nodes, distinct.size)), distinct.cell_steps()
        for step, in_step in distinct.by_step():
            missing = [at for at in in_step.tolist() if keys[at] not in self._expected]
            columns[:, missing] = self.prior.columns(step, [keys[at][1] for at in missing])
        for at, key in enumerate(keys):
            if key in self._expected:
                columns[:, at] = self._expected[key]
        return Sources(distinct.steps, distinct.cells, columns)

    def _with_sources(self, step: int) -> Floats:
        """`[K, sources]`: the prior covariance of u at `step` with the observed cell-steps."""
        if (self._sources.steps == step).all():
            return self._sources.columns
        known = self._sources_at.get(step, self._sources.columns[:, :0])
        if known.shape[1] < len(self._source_numbers):
            rest = self._sources.take(slice(known.shape[1], None))
            known = np.hstack([known, self.prior.with_step(rest, step)])
            self._sources_at = dict([*self._sources_at.items()][-1:]) | {step: known}
        return known

    def _with_observed(self, distinct: Rows, own: Sources | None) -> Floats:
        """`[sources, distinct]`: the prior covariance of u between those cell-steps."""
        step, latest = int(distinct.steps[0]), self._sources.steps.max(initial=0)
        if (distinct.steps == step).all() and (step >= latest or distinct.size > _FEW):
            return self._with_sources(step)[self.emulator.water_nodes[distinct.cells]].T
        return self.prior.between(self._sources, own or self._sources_of(distinct))
