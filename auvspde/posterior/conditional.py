"""A belief given later observations, which can still be revised.

With `S = H Σ Hᵀ + R = L Lᵀ`, the mean is `m + Σ Hᵀ S⁻¹ (y − H m)` and the covariance
`Σ − Σ Hᵀ S⁻¹ H Σ`. Only L is kept. Each answer is a product `Σ Hᵀ W` for some weights W.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial, reduce
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from auvspde.linalg.kriging import Kriging
from auvspde.linalg.low_rank import diagonal, spans
from auvspde.posterior.belief import Belief, Factor, Projection, States, combine
from auvspde.posterior.engine import Joint
from auvspde.posterior.memory import Recent
from auvspde.posterior.observations import Key, Observation, Row, Rows, put
from auvspde.posterior.prior import Prior, PriorColumns
from auvspde.types import Floats, Ints

# These bound the working memory.
_ROWS_AT_ONCE, _KEPT_WATER_COLUMNS = 256, 4
# Up to this many cell-steps, it is cheaper to start from them than from the observed ones.
_FEW = 8


class Innovations(NamedTuple):
    """The observations' rows and noises at some moment, what was predicted for them, and L.

    `cell_steps` gives the number that each one's has in `_CellSteps`.
    """

    observed: dict[Key, tuple[Row, float]]
    predicted: Projection
    cell_steps: Ints
    kriging: Kriging

    def whitened(self, run: slice) -> "Combinations":
        """These columns of `Hᵀ L⁻ᵀ`. L is triangular, so later observations have no part."""
        so_far, cell_steps = slice(run.stop), self.cell_steps[: run.stop]
        weights = self.kriging.whitening(np.arange(run.start, run.stop))[so_far]
        count = int(cell_steps.max()) + 1
        return Combinations.of(self.predicted.take(so_far), cell_steps, count, weights)


class Combinations(NamedTuple):
    """Linear combinations `Hᵀ W` of some rows, in the three forms that Σ needs.

    `weights` is `[levels, cell-steps, width]`, `loadings` `Uᵀ Hᵀ W`, and `design` `Xᵀ Hᵀ W`.
    """

    weights: Floats
    loadings: Floats
    design: Floats

    @classmethod
    def of(cls, rows: Projection, cell_steps: Ints, count: int, weights: Floats) -> "Combinations":
        """The rows lie in these of `count` cell-steps."""
        by_level = rows.rows.weights
        summed = np.zeros((by_level.shape[1], count, weights.shape[1]))
        row, level = by_level.nonzero()
        np.add.at(summed, (level, cell_steps[row]), by_level[row, level, None] * weights[row])
        return cls(summed, rows.loadings.T @ weights, rows.design.T @ weights)

    @classmethod
    def side_by_side(cls, parts: Iterable["Combinations"]) -> "Combinations":
        return cls._make(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))

    @property
    def cell_steps(self) -> int:
        return int(self.weights.shape[1])

    @property
    def width(self) -> int:
        return int(self.weights.shape[2])


class _CellSteps:
    """Those observed so far, and the prior's covariances with them. They are only added to."""

    def __init__(self, prior: Prior) -> None:
        self._prior, self._columns = prior, prior.columns_of(Rows.of([], prior.levels))
        self._at_step = Recent[int, list[Floats]](2)
        self.numbers: dict[tuple[int, int], int] = {}
        self.last_step = 0

    def add(self, distinct: Rows) -> tuple[Ints, PriorColumns]:
        """Their numbers and their columns."""
        keys = distinct.cell_steps()
        if unseen := [index for index, key in enumerate(keys) if key not in self.numbers]:
            columns = self._prior.columns_of(distinct.take(np.array(unseen)))
            self._columns = self._columns.followed_by(columns)
            self.last_step = int(self._columns.steps.max())
        numbers = np.array([self.numbers.setdefault(key, len(self.numbers)) for key in keys])
        return numbers, self._columns.take(numbers)

    def with_step(self, step: int) -> Floats:
        """`[K, cell-steps]`: their covariance with u at `step`."""
        if (self._columns.steps == step).all():
            return self._columns.columns
        parts = self._at_step.of(step, list)
        if (done := sum(part.shape[1] for part in parts)) < len(self.numbers):
            rest = self._prior.with_step(self._columns.take(slice(done, None)), step)
            parts[:] = [np.hstack([*parts, rest])]
        return parts[0]

    def between(self, distinct: Rows, columns: PriorColumns | None) -> Floats:
        """`[cell-steps, distinct]`: their covariance with others, whose `columns` may be known."""
        step, nodes = int(distinct.steps[0]), self._prior.emulator.water_nodes
        if (distinct.steps == step).all() and (step >= self.last_step or distinct.size > _FEW):
            return self.with_step(step)[nodes[distinct.cells]].T
        return self._prior.between(self._columns, columns or self._prior.columns_of(distinct))


class Conditional:
    """No observation is earlier than `belief`. `revision` counts the changes to them."""

    def __init__(self, belief: Belief, observations: Mapping[Key, Observation]) -> None:
        self.belief, self.observations, self.revision = belief, dict(observations), 0
        self.prior, self.emulator = belief.prior, belief.prior.emulator
        nowhere = belief.project(Rows.of([], self.prior.levels))
        self.unobserved = Innovations({}, nowhere, nowhere.rows.cells, Kriging(np.zeros((0, 0))))
        self._innovations, self._revised = self.unobserved, set(observations)
        self._cell_steps = _CellSteps(self.prior)
        self._water_columns = Recent[tuple[int, int], Projection](_KEPT_WATER_COLUMNS)

    @property
    def peak_bytes(self) -> int:
        """Of L and `H U`, each twice while it grows, and of the patterns that its maps are of."""
        count, size = len(self.observations), self.belief.factor.size
        cell_steps = len({key[:2] for key in self.observations})
        patterns = self.prior.nodes * (3 * size.patterns + 5 * cell_steps)
        return 8 * (2 * count * (count + size.rank) + patterns)

    def assimilate(self, key: Key, observation: Observation | None) -> None:
        """Add, replace or remove an observation. The work is put off until something is asked."""
        put(self.observations, key, observation)
        self._revised.add(key)
        self.revision += 1

    @property
    def innovations(self) -> Innovations:
        """The same object for as long as only the observations' values change."""
        observed, predicted, cell_steps, kriging = self._innovations
        remaining = sorted(self._revised & self.observations.keys())
        latest = {key: self.observations[key][:2] for key in remaining}
        fresh = {key: now for key, now in latest.items() if observed.get(key) != now}
        # A revised observation goes to the end, where revising it again is cheap.
        if gone := (fresh.keys() | (self._revised - latest.keys())) & observed.keys():
            kept = np.flatnonzero([key not in gone for key in observed])
            observed = {key: old for key, old in observed.items() if key not in gone}
            parts = predicted.take(kept), cell_steps[kept], kriging.kept(kept)
            self._innovations = Innovations(observed, *parts)
        if fresh:
            self._innovations = self._extended(self._innovations, fresh)
        self._revised.clear()
        return self._innovations

    def combinations(self, innovations: Innovations, weights: Floats) -> Combinations:
        """`Hᵀ weights` for the observations."""
        count = len(self._cell_steps.numbers)
        return Combinations.of(innovations.predicted, innovations.cell_steps, count, weights)

    def mean_weights(self) -> Floats:
        """`S⁻¹ (y − H m)`, as one column."""
        observed, predicted, _, kriging = self.innovations
        anomalies = np.array([self.observations[key].anomaly for key in observed])
        return kriging.solve((anomalies - predicted.mean)[:, None])

    def changes(self, old: Innovations, new: Innovations) -> Iterator[tuple[Combinations, int]]:
        """Weights and signs s, where the covariance falls by `s C Cᵀ` for each `C = Σ Hᵀ W`."""
        if old is new:
            return
        pairs = new.observed.items()
        common = dict(takewhile(lambda pair: old.observed.get(pair[0]) == pair[1], pairs))
        gained = np.arange(len(common), len(new.observed))
        patterns = self.belief.factor.patterns + 3 * len(self._cell_steps.numbers)
        most = self.prior.how_many(self.prior.levels * patterns, _ROWS_AT_ONCE)
        for run in spans(len(gained), most):
            yield self.combinations(new, new.kriging.whitening(gained[run])), 1
        if len(common) < len(old.observed):
            lost = np.flatnonzero([key not in common for key in old.observed])
            yield self.combinations(old, old.kriging.share(lost)), -1

    def states(self, combinations: Combinations, step: int) -> States:
        """`Σ Hᵀ W` at `step`, for a W of few columns."""
        own, coefficients = self._own(combinations)
        explained = self.belief.factor.times(-combinations.loadings)._replace(
            coefficients=coefficients
        )
        # What was all observed by then can be carried on as one.
        first = min(step, max(self._cell_steps.last_step, self.belief.step))
        fields = combine(self._cell_steps.with_step(first)[:, : own.shape[1]], own)
        explained = explained.at_step(first)
        return explained._replace(fields=explained.fields + fields).at_step(step)

    def maps(self, combinations: Combinations) -> Floats:
        """`states(combinations, belief.step).maps()`, with no work on the buffer or the land."""
        (own, coefficients), step = self._own(combinations), self.belief.step
        levels, cell_steps, count = own.shape
        maps = self.emulator.design.apply(step, coefficients)
        observed = self._cell_steps.with_step(step)[self.emulator.water_nodes, :cell_steps]
        explained = self.belief.factor.amplitudes(-combinations.loadings)
        for amplitudes, patterns in ((explained, self._basis_in_water), (own, observed)):
            # With the cells innermost, this is half as fast again.
            unfolded = amplitudes.transpose(2, 0, 1).reshape(count * levels, patterns.shape[1])
            maps += (unfolded @ patterns.T).reshape(count, levels, -1).transpose(1, 2, 0)
        return maps

    def factor(
        self, combinations: Combinations, step: int, columns: Floats | None = None
    ) -> Factor:
        """`Σ Hᵀ W` at `step`. Its patterns are the belief's, then the cell-steps' `columns`."""
        (own, coefficients), known = self._own(combinations), self.belief.factor
        columns = (
            self._cell_steps.with_step(step)[:, : own.shape[1]] if columns is None else columns
        )
        block = known.amplitudes(-combinations.loadings, spare=own.shape[1])
        block[:, known.patterns :] = own
        basis = np.hstack([known.at_step(step).basis, columns])
        return Factor(self.prior, step, basis, (block,), coefficients)

    def marginals(self, rows: Rows) -> tuple[Floats, Floats]:
        """Each row's mean and variance."""
        mean, variance = np.empty((2, rows.size))
        for step, in_step in rows.by_step():
            for run in spans(len(in_step), _ROWS_AT_ONCE):
                asked = self._project(rows.take(in_step[run]))
                mean[in_step[run]], explained = self._given(asked, None)
                _, cells, weights = asked.rows
                vertical = ((weights @ self.emulator.vertical) * weights).sum(axis=1)
                prior = vertical * self.prior.variance(step)[cells] + diagonal(asked.design)
                variance[in_step[run]] = prior - diagonal(asked.loadings) - diagonal(explained.T)
        return mean, variance

    def joint(self, rows: Rows, step: int | None = None) -> Joint:
        """The rows' mean and covariance and, with a `step`, their covariance with its maps."""
        asked, (distinct, which), own = self._project(rows), rows.distinct(), None
        if distinct.size == 1 and step is None:
            horizontal = self.prior.variance(int(rows.steps[0]))[rows.cells[0]]
        else:
            own = self.prior.columns_of(distinct)
            horizontal = self.prior.between(own, own)[np.ix_(which, which)]
        mean, explained = self._given(asked, own)
        covariance = self._covariance(horizontal, asked, asked) - explained.T @ explained
        if step is None or own is None:
            return Joint(mean, covariance)
        innovations, count = self.innovations, len(self._cell_steps.numbers)
        combinations = Combinations.of(
            innovations.predicted.followed_by(asked),
            np.concatenate([innovations.cell_steps, count + which]),
            count + distinct.size,
            np.vstack([-innovations.kriging.unwhiten(explained), np.eye(rows.size)]),
        )
        columns = np.hstack([self._cell_steps.with_step(step), self.prior.with_step(own, step)])
        return Joint(mean, covariance, self.factor(combinations, step, columns).maps())

    def step_ahead(self, groups: Sequence[Rows]) -> list[Joint]:
        """`joint` from the belief alone, for each group of rows in one cell at its step."""
        asked, found, first = self._project(reduce(Rows.followed_by, groups)), [], 0
        horizontal = self.prior.variance(self.belief.step)
        for rows in groups:
            own = asked.take(slice(first, first := first + rows.size))
            found.append(Joint(own.mean, self._covariance(horizontal[rows.cells[0]], own, own)))
        return found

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
        distinct, which = added.rows.distinct()
        numbers, columns = self._cell_steps.add(distinct)
        horizontal = self._cell_steps.between(distinct, columns)
        predicted = old.predicted.followed_by(added)
        cell_steps = np.append(old.cell_steps, numbers[which])
        kriging, noise = old.kriging, np.array([noise for _, noise in fresh.values()])
        for run in spans(len(fresh), self.prior.how_many(3 * len(cell_steps), _ROWS_AT_ONCE)):
            so_far = slice(len(old.cell_steps) + run.stop)
            between = horizontal[np.ix_(cell_steps[so_far], which[run])]
            covariance = self._covariance(between, predicted.take(so_far), added.take(run))
            covariance[run.start - run.stop :] += np.diag(noise[run])
            kriging = kriging.extended(covariance)
        return Innovations(old.observed | fresh, predicted, cell_steps, kriging)

    def _given(self, asked: Projection, own: PriorColumns | None) -> tuple[Floats, Floats]:
        """The rows' mean, and `L⁻¹ H Σ` with them, whose squares are the variance explained."""
        _, predicted, cell_steps, kriging = self.innovations
        distinct, which = asked.rows.distinct()
        horizontal = self._cell_steps.between(distinct, own)[cell_steps][:, which]
        cross = self._covariance(horizontal, predicted, asked)
        return asked.mean + cross.T @ self.mean_weights()[:, 0], kriging.whiten(cross)

    def _covariance(self, horizontal: Floats, left: Projection, right: Projection) -> Floats:
        """The belief's, from the prior covariance of u between the rows' cell-steps."""
        vertical = left.rows.weights @ (self.emulator.vertical @ right.rows.weights.T)
        explained = left.loadings @ right.loadings.T
        return vertical * horizontal + left.design @ right.design.T - explained

    def _own(self, combinations: Combinations) -> tuple[Floats, Floats]:
        """Of `Σ Hᵀ W`, the amplitudes of the cell-steps' prior columns, and β."""
        own = np.tensordot(self.emulator.vertical, combinations.weights, 1)
        return own, combinations.design - self.belief.factor.coefficients @ combinations.loadings

    def _project(self, rows: Rows) -> Projection:
        """A dive asks about one water column again and again, so a few are kept, at all levels."""
        keys = set(rows.cell_steps())
        if len(keys) != 1:
            return self.belief.project(rows)
        (step, cell), levels = keys.pop(), self.prior.levels
        each_level = Rows(np.full(levels, step), np.full(levels, cell), np.eye(levels))
        column = self._water_columns.of((step, cell), partial(self.belief.project, each_level))
        return Projection(rows, *(rows.weights @ array for array in column[1:]))
