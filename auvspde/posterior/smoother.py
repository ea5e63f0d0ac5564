"""Each past step's maps from a whole mission's observations, by dense algebra among those.

With a belief `Σ = prior − U Uᵀ`, let `E = [H U, H X]` and `J = diag(−I, I)`. A level's map then has
the covariance `B Zᵀ + F J Eᵀ` with the observations: B holds the prior's covariances with the
observed cell-steps, Z their weights at that level, and F the maps of U and X. Only B and F's
patterns change from step to step, so the rest is worked out once for each level.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpotri

from auvspde.linalg.low_rank import dots, spans
from auvspde.posterior.belief import Belief
from auvspde.posterior.compress import compress
from auvspde.posterior.conditional import Conditional
from auvspde.posterior.kalman import predict, update
from auvspde.posterior.observations import Key, Observation, Rows
from auvspde.posterior.prior import Prior
from auvspde.types import Floats
from auvspde.work import finish

SMOOTHING_BYTES = 300e6
_STEPS_UNCOMPRESSED, _COLUMNS_UNCOMPRESSED = 3, 512
_ROWS_AT_ONCE, _COLUMNS_AT_ONCE = 256, 64

ByStep = Mapping[int, Mapping[Key, Observation]]


class Smoothed(NamedTuple):
    """`[levels, water cells]` each. `lag` is how many later steps it has, or None for all."""

    step: int
    anomaly: Floats
    variance: Floats
    lag: int | None


def smooth_mission(
    prior: Prior,
    observations: ByStep,
    steps: Sequence[int],
    coefficients: tuple[Floats, Floats],
    most_bytes: float,
    belief_bytes: float,
) -> Iterator[Smoothed]:
    """For increasing `steps`. `coefficients` is the mean and covariance of β from all observations.

    A mission that does not fit goes in stretches. Each has all that came before it from the
    filter, whose belief is kept to `belief_bytes`, as much of what follows as fits, and that β.
    """
    belief, observed, done = Belief.initial(prior), sorted(observations), 0
    while done < len(steps):
        first = steps[done]
        belief = _filtered(belief, observations, first, belief_bytes)
        later = [step for step in observed if step >= first]
        fitting = later[: _how_many_fit(belief, observations, later, most_bytes)]
        last, beyond = max([first, *fitting]), min(later[len(fitting) :], default=None)
        # The second half of a stretch is there only for the sake of the first.
        until = last if beyond is None else (first + last - 1) // 2
        wanted = [step for step in steps[done:] if step <= max(until, first)]
        seen = [each for step in fitting for each in observations[step].values()]
        maps = _Stretch(belief, seen, wanted).maps(None if beyond is None else coefficients)
        for step, anomaly, variance in zip(wanted, *maps, strict=True):
            yield Smoothed(step, anomaly, variance, beyond and beyond - 1 - step)
        done += len(wanted)


def _filtered(belief: Belief, observations: ByStep, step: int, most_bytes: float) -> Belief:
    """At `step`, from all the observations before it."""
    passed = sorted(each for each in observations if belief.step <= each < step)
    for count, earlier in enumerate(passed, 1):
        belief = update(Conditional(predict(belief, earlier), observations[earlier]))
        is_wide = len(observations[earlier]) > _COLUMNS_UNCOMPRESSED
        if is_wide or count % _STEPS_UNCOMPRESSED == 0 or count == len(passed):
            belief, _ = finish(compress(belief, most_bytes))
    return predict(belief, step)


def _how_many_fit(belief: Belief, observations: ByStep, later: list[int], most_bytes: float) -> int:
    """Of these observed steps. The belief's own is taken in any case."""
    cells, (patterns, rank) = len(belief.prior.emulator.water_nodes), belief.factor.size
    count = cell_steps = 0
    for index, step in enumerate(later):
        count += len(observations[step])
        cell_steps += len({key.cell for key in observations[step]})
        maps = (step - belief.step + 1) * (cells + _COLUMNS_AT_ONCE) * (cell_steps + patterns)
        among = count * (count + 2 * rank + cell_steps) + (cell_steps + patterns) ** 2 + rank**2
        if 8 * (maps + among) > most_bytes and step > belief.step:
            return index
    return len(later)


class _Stretch:
    """A belief, and observations from its step on."""

    def __init__(self, belief: Belief, seen: Sequence[Observation], steps: Sequence[int]) -> None:
        self._belief, self._steps, prior = belief, steps, belief.prior
        self._rows = Rows.of([each.row for each in seen], prior.levels)
        distinct, self._which = self._rows.distinct()
        self._cell_steps, design = distinct.size, prior.emulator.design.size
        width = distinct.size + belief.factor.patterns + design
        self._patterns = np.empty((len(steps), len(prior.emulator.water_nodes), width))
        """At each step `[B, U's basis, X]`, of which X is filled in for each level."""
        horizontal = self._fill_patterns(distinct)

        predicted = belief.project(self._rows)
        outer = np.hstack([predicted.loadings, predicted.design])
        self._signs = np.append(-np.ones(belief.factor.rank), np.ones(design))
        covariance, weights = np.empty((len(seen),) * 2), self._rows.weights
        for run in spans(len(seen), _ROWS_AT_ONCE):
            covariance[run] = (weights[run] @ prior.emulator.vertical) @ weights.T
            covariance[run] *= horizontal[np.ix_(self._which[run], self._which)]
            covariance[run] += (outer[run] * self._signs) @ outer.T
        covariance[np.diag_indices(len(seen))] += [each.noise for each in seen]
        misses = np.array([each.anomaly for each in seen]) - predicted.mean

        root = cho_factor(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        self._pull = cho_solve(root, misses, check_finite=False)
        self._gains = cho_solve(root, outer, check_finite=False) * self._signs
        self._outer_pull = self._signs * (outer.T @ self._pull)
        self._outer = self._signs[:, None] * (outer.T @ self._gains) - np.diag(self._signs)
        self._precision = _inverse(root[0])

    def maps(self, coefficients: tuple[Floats, Floats] | None) -> tuple[Floats, Floats]:
        """The anomaly and variance, `[steps, levels, water cells]`, with β put right if given."""
        prior, emulator = self._belief.prior, self._belief.prior.emulator
        carried, anomalies = self._belief.mean, []
        for step in self._steps:
            carried = carried.at_step(step)
            anomalies.append(carried.maps()[..., 0])
        anomaly = np.array(anomalies)
        horizontal = np.array([prior.variance(step) for step in self._steps])
        variance = emulator.vertical.diagonal()[:, None] * horizontal[:, None]
        beta = slice(self._patterns.shape[2] - emulator.design.size, None)
        for level in range(prior.levels):
            shift, explained = self._amplitudes(level)
            if coefficients is not None and emulator.design.size:
                # As if β had been measured, just well enough to end at these coefficients.
                mean = shift[beta] + self._belief.mean.coefficients[:, 0]
                gain = np.linalg.solve(explained[beta, beta], explained[beta]).T
                shift = shift + gain @ (coefficients[0] - mean)
                explained = explained - gain @ (explained[beta, beta] + coefficients[1]) @ gain.T
            explained[np.diag_indices(len(explained))] /= 2
            for index, patterns in enumerate(self._patterns if len(explained) else ()):
                patterns[:, beta] = emulator.design.level(self._steps[index], level)
                anomaly[index, level] += patterns @ shift
                half = dtrmm(2.0, explained.T, patterns.T, lower=True).T
                variance[index, level] -= dots(half, patterns)
        return anomaly, variance

    def _fill_patterns(self, distinct: Rows) -> Floats:
        """Returns the prior's covariance among the cell-steps."""
        factor, prior = self._belief.factor, self._belief.prior
        nodes, among = prior.emulator.water_nodes, np.empty((distinct.size,) * 2)
        swept = range(factor.step, max(self._steps[-1], distinct.steps.max(initial=0)) + 1)
        index_of = {step: index for index, step in enumerate(self._steps)}
        for run in spans(distinct.size, _COLUMNS_AT_ONCE):
            columns = prior.with_steps(distinct.take(run), swept)
            for step, states in zip(swept, columns, strict=True):
                is_here = distinct.steps == step
                among[is_here, run] = states[nodes[distinct.cells[is_here]]]
                if step in index_of:
                    self._patterns[index_of[step], :, run] = states[nodes]
        for patterns, step in zip(self._patterns, self._steps, strict=True):
            factor = factor.at_step(step)
            patterns[:, distinct.size : distinct.size + factor.patterns] = factor.basis[nodes]
        return among

    def _amplitudes(self, level: int) -> tuple[Floats, Floats]:
        """Of the patterns: what the mean gains, and the matrix of what the covariance loses."""
        factor, count = self._belief.factor, self._rows.size
        weights = self._rows.weights @ factor.prior.emulator.vertical[level]
        own = sp.csr_array((weights, (self._which, np.arange(count))), (self._cell_steps, count))
        design = len(factor.coefficients)
        outer = np.block(
            [
                [factor.core(level), np.zeros((factor.patterns, design))],
                [factor.coefficients, np.eye(design)],
            ]
        )
        cross = (own @ self._gains) @ outer.T
        explained = np.block(
            [[own @ (own @ self._precision).T, cross], [cross.T, outer @ self._outer @ outer.T]]
        )
        return np.append(own @ self._pull, outer @ self._outer_pull), explained


def _inverse(root: Floats) -> Floats:
    """Of `root rootᵀ`, in the place of its lower triangular `root`."""
    if not root.size:
        return root
    inverse = dpotri(root, lower=True, overwrite_c=True)[0].T
    for row in range(1, len(inverse)):
        inverse[row, :row] = inverse[:row, row]
    return inverse
