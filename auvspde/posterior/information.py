"""The information map's numerator: each cell's squared covariances, summed over the wet cells.

If a covariance Σ falls by `F S Fᵀ`, where S holds signs, and M weighs the wet cells by level,
the map `diag(Σ M Σ)` changes by `diag(F S (Fᵀ M F) S Fᵀ) − 2 diag(F S (Σ M F)ᵀ)`.
"""

from functools import lru_cache, partial

import numpy as np

from auvspde.linalg.low_rank import dots, spans, unit_columns
from auvspde.posterior.belief import Belief
from auvspde.posterior.conditional import Conditional, Innovations, Weighted
from auvspde.posterior.kalman import update
from auvspde.posterior.prior import Prior
from auvspde.types import Floats
from auvspde.work import Task, Work

_COLUMNS = 64


class SquaredCovariances:
    """`diag(Σ M Σ)` as `[levels, water cells]`. It keeps the last one, to correct it next time."""

    def __init__(self, prior: Prior) -> None:
        self._prior, (self._masks, self._mask_of) = prior, prior.emulator.floors
        self._latest: tuple[Conditional, Innovations, Floats, Floats] | None = None
        self._unprepared = lru_cache(None)(lambda lag: Task(partial(self._of_recent, lag)))
        self._of_prior = lru_cache(1)(lambda step: Task(partial(self._of_one_level, step)))

    def of(self, conditional: Conditional, weights: Floats) -> Work[Floats]:
        """For observations at the belief's step."""
        new = conditional.innovations
        owner, old, old_weights, squares = self._latest or (None, new, weights, np.empty(0))
        owner = owner if np.array_equal(old_weights, weights) else None
        if owner is conditional and old is new:
            return squares
        belief = update(conditional)
        changes = list(conditional.changes(old, new)) if owner is conditional else []
        signs = np.array([sign for at, sign in changes for _ in range(at.design.shape[1])], float)
        if 0 < belief.prior.levels * len(signs) < belief.factor.patterns:
            # The formula above, from the covariance afterwards to the one before.
            maps = conditional.maps(Weighted.side_by_side(at for at, _ in changes))
            masked = maps * (weights[:, None] * conditional.emulator.site.wet_levels)[..., None]
            among = np.tensordot(masked, maps, ((0, 1), (0, 1)))
            squares = squares - (maps * (2 * belief.apply(masked) + (maps * signs) @ among)) @ signs
        else:
            squares = yield from self._of_belief(belief, weights)
        self._latest = conditional, new, weights, squares
        return squares

    def forget(self) -> None:
        """Let go of the last conditional, and so of its belief."""
        self._latest = None

    def _of_belief(self, belief: Belief, weights: Floats) -> Work[Floats]:
        """From `V ⊗ P`, with U and X as F. No product is as wide as all levels together."""
        prior, step, factor = belief.prior, belief.step, belief.factor
        emulator, levels = prior.emulator, range(prior.levels)
        vertical, design, wet = emulator.vertical, emulator.design, emulator.site.wet_levels
        basis, beta = factor.basis[emulator.water_nodes], slice(factor.patterns, None)
        signs = np.repeat([1.0, -1.0], [factor.rank, design.size])

        def two_factors(level: int) -> tuple[Floats, Floats]:
            rows = np.zeros((factor.patterns + design.size, len(signs)))
            rows[: factor.patterns, : factor.rank] = factor.core(level)
            rows[beta] = np.hstack([factor.coefficients, np.eye(design.size)])
            return np.hstack([basis, design.level(step, level)]), rows

        squares = (vertical**2 * weights) @ (yield from self._of_prior(step))[self._mask_of]
        among = np.zeros((len(signs),) * 2)
        for level in levels:
            patterns, rows = two_factors(level)
            patterns = patterns[wet[level]]
            among += rows.T @ (weights[level] * (patterns.T @ patterns) @ rows)
            yield
        designs = np.array([wet[at, :, None] * design.level(step, at) for at in levels])
        for level in levels:
            patterns, rows = two_factors(level)
            signed = rows * signs
            through_design = yield from self._apply(
                step, np.tensordot(vertical[level] * weights, designs, 1)
            )
            own = patterns @ (signed @ among @ signed.T)
            squares[level] += dots(own - 2 * through_design @ (rows[beta] @ signed.T), patterns)
        for index, mask in enumerate(self._masks):
            through_basis = yield from self._apply(step, mask[:, None] * basis)
            for level in levels:
                patterns, rows = two_factors(level)
                mixed = factor.core(vertical[level] * weights * (self._mask_of == index))
                cross = through_basis @ (mixed @ rows[:, : factor.rank].T)
                squares[level] -= 2 * dots(cross, patterns)
                yield
        return squares

    def _of_one_level(self, step: int) -> Work[Floats]:
        """`[wet masks, water cells]`: those of u, from `prepare`'s and the tail."""
        prior, lag = self._prior, self._prior.lag(step)
        prepared, nodes = prior.emulator.squares, prior.emulator.water_nodes
        squares = ((yield from self._unprepared(lag)) if prepared is None else prepared[lag]).copy()
        if (tail := prior.tail_factor(step)) is not None:
            for index, mask in enumerate(self._masks):
                masked = mask[:, None] * tail[nodes]
                swept = yield from self._apply(step, masked)
                # The whole of P was applied, which has the tail's own term twice.
                squares[index] += dots(2 * swept - tail[nodes] @ (masked.T @ masked), tail[nodes])
        return squares

    def _of_recent(self, lag: int) -> Work[Floats]:
        """What `prepare` left out, slowly."""
        nodes, squares = self._prior.emulator.water_nodes, np.empty(self._masks.shape)
        for run in spans(len(nodes), _COLUMNS):
            columns = self._prior.apply_recent(lag, unit_columns(self._prior.nodes, nodes[run]))
            squares[:, run] = self._masks @ columns[nodes] ** 2
            yield
        return squares

    def _apply(self, step: int, values: Floats) -> Work[Floats]:
        """`P(step)` within the water cells."""
        nodes, result = self._prior.emulator.water_nodes, np.empty(values.shape)
        for run in spans(values.shape[1], _COLUMNS):
            states = np.zeros((self._prior.nodes, run.stop - run.start))
            states[nodes] = values[:, run]
            result[:, run] = self._prior.apply(step, states)[nodes]
            yield
        yield
        return result
