"""The scales on every variance, learned from how far predictions a step ahead miss.

Each is a fading average of squared standardized misses: one over all observations, and one for
each level, which leans on the common one while it has seen little. docs/model.md has the reasons.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from auvspde.types import Floats

COMMON_MEMORY, LEVEL_MEMORY = 150.0, 50.0
# What the common scale counts for at a level, and an emulator's own scale at the start.
POOLED_OBSERVATIONS, PRIOR_OBSERVATIONS = 4.0, 6.0
# Real misses have heavy tails, under which their average alone covers too little.
INFLATION = 1.5
# They also come in runs, as at a front. So each miss of a 95% interval widens all, for a while.
AIMED_MISS_RATE, WIDENING_STEP, WIDENING_KEPT, MOST_WIDENING = 0.03, 0.5, 0.99, 4.0
_MISS_SURPRISE = 1.959964**2
# One miss counts for at most this many standard deviations, so that a spike cannot wreck a scale.
CLIP_DEVIATIONS = 3.0
# After very calm water, an emulator's own scale must be near enough to climb back.
MIN_SCALE = 0.01
# Between these, the levels' shares are held, so that the information map need only be corrected.
_SHARES_EVERY = 8


class Calibration(NamedTuple):
    """`sums` and `weights` hold each level's, and last the common one's.

    `shares` is each level's scale over the common one. `last` is the latest observation's value,
    and `learned` is how many have taught something. `widening` is a logarithm.
    """

    sums: Floats
    weights: Floats
    shares: Floats
    least: float
    last: float | None = None
    learned: int = 0
    widening: float = 0.0

    @classmethod
    def initial(cls, levels: int, has_scale: bool) -> "Calibration":
        start = np.append(np.zeros(levels), PRIOR_OBSERVATIONS * has_scale)
        return cls(start, start, np.ones(levels), MIN_SCALE * has_scale)

    @property
    def is_blank(self) -> bool:
        """Whether it has yet to take in any observation."""
        return self.last is None and not self.learned

    @property
    def is_known(self) -> bool:
        return bool(self.weights[-1])

    @property
    def average(self) -> float:
        return max(float(self.sums[-1] / self.weights[-1]), self.least) if self.is_known else 1.0

    @property
    def scale(self) -> float:
        """`variance_scale`. It is wider while the average rests on little."""
        if not self.learned:
            return self.average
        caution = INFLATION * (1 + POOLED_OBSERVATIONS / float(self.weights[-1]))
        return self.average * caution * math.exp(self.widening)

    def after(self, surprise: float, value: float, level: int, jump: float = 0.0) -> "Calibration":
        """Take in a squared miss, over the model's own variance for it.

        `jump` is the same of its change from the last miss. That can only widen the intervals.
        """
        # A stuck sensor is predicted perfectly, which says nothing of the water. Nor does the
        # first value, where nothing gave a scale to compare it with.
        if value == self.last or not (self.is_known or (surprise and self.last is not None)):
            return self._replace(last=value)
        limit = _MISS_SURPRISE * self.scale * float(self.shares[level])
        missed = self.is_known and max(surprise, jump) > limit
        widening = WIDENING_KEPT * self.widening + WIDENING_STEP * (missed - AIMED_MISS_RATE)
        widening = min(max(widening, 0.0), MOST_WIDENING)
        if self.weights[-1] >= PRIOR_OBSERVATIONS:
            surprise = min(surprise, CLIP_DEVIATIONS**2 * self.average * max(self.shares[level], 1))
        levels = len(self.shares)
        added, kept = _fading(levels, level)
        sums, weights = kept * self.sums + added * surprise, kept * self.weights + added
        state = Calibration(
            sums, weights, self.shares, self.least, value, self.learned + 1, widening
        )
        if levels == 1 or (state.learned % _SHARES_EVERY and state.learned > _SHARES_EVERY):
            return state
        pooled = sums[:-1] / state.average + POOLED_OBSERVATIONS
        return state._replace(shares=pooled / (weights[:-1] + POOLED_OBSERVATIONS))


@cache
def _fading(levels: int, level: int) -> tuple[Floats, Floats]:
    """What an observation at `level` counts for in each average, and what it leaves of each."""
    added = np.append(np.exp(-abs(np.arange(levels) - level)), 1)
    return added, 1 - added / np.append(np.full(levels, LEVEL_MEMORY), COMMON_MEMORY)
