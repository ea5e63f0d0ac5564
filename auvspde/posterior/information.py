"""The information map's numerator: each cell's squared covariances, summed over the wet cells.

If a covariance Σ falls by `F S Fᵀ`, where S holds signs, and M weighs the wet cells by level,
the map `diag(Σ M Σ)` changes by `diag(F S (Fᵀ M F) S Fᵀ) − 2 diag(F S (Σ M F)ᵀ)`.
"""

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from auvspde.linalg.low_rank import dots, spans, unit_columns
from auvspde.posterior.belief import Belief
from auvspde.posterior.conditional import Combinations, Conditional, Innovations
from auvspde.posterior.kalman import update
from auvspde.posterior.memory import Recent
from auvspde.posterior.prior import Prior
from auvspde.types import Floats
from auvspde.work import Task, Work

_COLUMNS = 64


class SquaredCovariances:
    """`diag(Σ M Σ)` as `[levels, water cells]`. It keeps the last one, to correct it next time."""

    def __init__(self) -> None:
        self._latest = WeakKeyDictionary[Conditional, tuple[Innovations, Floats, Floats]]()
        self._unprepared: dict[int, Task[Floats]] = {}
        self._of_prior = Recent[int, Task[Floats]](1)

    def of(self, conditional: Conditional, weights: Floats) -> Work[Floats]:
        """For observations at the belief's step."""
        new = conditional.innovations
        old, old_weights, squares = self._latest.get(conditional, (new, np.empty(0), np.empty(0)))
        is_comparable = np.array_equal(old_weights, weights)
        if is_comparable and old is new:
            return squares
        belief = update(conditional)
        changes = list(conditional.changes(old, new)) if is_comparable else []
        signs = np.array([sign for change, sign in changes for _ in range(change.width)], float)
        if 0 < belief.prior.levels * len(signs) < belief.factor.patterns:
            # The formula above, from the covariance afterwards to the one before.
            maps = conditional.maps(Combinations.side_by_side(change for change, _ in changes))
            masked = maps * (weights[:, None] * conditional.emulator.site.wet_levels)[..., None]
            among = np.tensordot(masked, maps, ((0, 1), (0, 1)))
            squares = squares - (maps * (2 * belief.apply(masked) + (maps * signs) @ among)) @ signs
        else:
            squares = yield from self._of_belief(belief, weights)
        self._latest[conditional] = new, weights, squares
        return squares

    def _of_belief(self, belief: Belief, weights: Floats) -> Work[Floats]:
        """From `V ⊗ P`, with U and X as F. No product is as wide as all levels together."""
        prior, step, factor = belief.prior, belief.step, belief.factor
        emulator, levels = prior.emulator, range(prior.levels)
        vertical, design, wet = emulator.vertical, emulator.design, emulator.site.wet_levels
        basis, beta = factor.basis[emulator.water_nodes], slice(factor.patterns, None)
        masks, mask_of = emulator.floors
        signs = np.repeat([1.0, -1.0], [factor.rank, design.size])

        def two_factors(level: int) -> tuple[Floats, Floats]:
            rows = np.zeros((factor.patterns + design.size, len(signs)))
            rows[: factor.patterns, : factor.rank] = factor.core(level)
            rows[beta] = np.hstack([factor.coefficients, np.eye(design.size)])
            return np.hstack([basis, design.level(step, level)]), rows

        lag = prior.lag(step)
        recent = self._unprepared.setdefault(lag, Task(partial(_of_recent, prior, lag)))
        whole = self._of_prior.of(step, lambda: Task(partial(_of_one_level, prior, step, recent)))
        squares = (vertical**2 * weights) @ (yield from whole)[mask_of]
        among = np.zeros((len(signs),) * 2)
        for level in levels:
            patterns, rows = two_factors(level)
            patterns = patterns[wet[level]]
            among += rows.T @ (weights[level] * (patterns.T @ patterns) @ rows)
            yield
        designs = np.array([wet[level, :, None] * design.level(step, level) for level in levels])
        for level in levels:
            patterns, rows = two_factors(level)
            signed = rows * signs
            mixed = np.tensordot(vertical[level] * weights, designs, 1)
            through_design = yield from _apply(prior, step, mixed)
            own = patterns @ (signed @ among @ signed.T)
            squares[level] += dots(own - 2 * through_design @ (rows[beta] @ signed.T), patterns)
        for index, mask in enumerate(masks):
            through_basis = yield from _apply(prior, step, mask[:, None] * basis)
            for level in levels:
                patterns, rows = two_factors(level)
                mixed = factor.core(vertical[level] * weights * (mask_of == index))
                cross = through_basis @ (mixed @ rows[:, : factor.rank].T)
                squares[level] -= 2 * dots(cross, patterns)
                yield
        return squares


def _of_one_level(prior: Prior, step: int, recent: Task[Floats]) -> Work[Floats]:
    """`[wet masks, water cells]`: those of u, from the recent part's and the tail."""
    squares = (yield from recent).copy()
    if (tail := prior.tail_factor(step)) is not None:
        tail = tail[prior.emulator.water_nodes]
        for index, mask in enumerate(prior.emulator.floors[0]):
            for run in spans(tail.shape[1], _COLUMNS):
                masked = mask[:, None] * tail[:, run]
                swept = yield from _apply(prior, step, masked)
                # The whole of P was applied, which has the tail's own term twice.
                squares[index] += dots(2 * swept - tail @ (tail.T @ masked), tail[:, run])
    return squares


def _of_recent(prior: Prior, lag: int) -> Work[Floats]:
    """From `prepare`, or else slowly."""
    if prior.emulator.squares is not None:
        return prior.emulator.squares[lag]
    nodes, masks = prior.emulator.water_nodes, prior.emulator.floors[0]
    squares = np.empty(masks.shape)
    for run in spans(len(nodes), _COLUMNS):
        columns = prior.apply_recent(lag, unit_columns(prior.nodes, nodes[run]))
        squares[:, run] = masks @ columns[nodes] ** 2
        yield
    return squares


def _apply(prior: Prior, step: int, values: Floats) -> Work[Floats]:
    """`P(step)` within the water cells."""
    nodes, result = prior.emulator.water_nodes, np.empty(values.shape)
    for run in spans(values.shape[1], _COLUMNS):
        states = np.zeros((prior.nodes, run.stop - run.start))
        states[nodes] = values[:, run]
        result[:, run] = prior.apply(step, states)[nodes]
        yield
    return result
