"""The Kalman filter and smoother, on a covariance `Σ = prior − U Uᵀ` that is never formed.

One step of the filter is `predict(update(Conditional(belief, observations)), step + 1)`. U gains
a column with each observation, so every few steps it is given to `compress`.
"""

from collections.abc import Mapping

import numpy as np

from auvspde.linalg.low_rank import spans
from auvspde.posterior.belief import Belief
from auvspde.posterior.conditional import Conditional
from auvspde.posterior.observations import Key, Observation
from auvspde.types import Floats

_COLUMNS_AT_ONCE = 256


def predict(belief: Belief, step: int, carried: Floats | None = None) -> Belief:
    """`m ← G m` and `U ← G U`, up to `step`. The forcing is the prior's own, so U needs none.

    `carried` is the first patterns of U at `step`, if they are known.
    """
    return Belief(belief.mean.at_step(step), belief.factor.at_step(step, carried))


def update(conditional: Conditional) -> Belief:
    """`m ← m + Σ Hᵀ S⁻¹ (y − H m)` and `U ← [U, Σ Hᵀ L⁻ᵀ]`, for observations at the belief's step.

    They can no longer be revised: taking a column out of U again would cost digits.
    """
    belief, innovations = conditional.belief, conditional.innovations
    if not innovations.observed:
        return belief
    blocks, coefficients = list(belief.factor.blocks), [belief.factor.coefficients]
    for run in spans(len(innovations.observed), _COLUMNS_AT_ONCE):
        gain = conditional.factor(innovations.whitened(run), belief.step)
        blocks += gain.blocks
        coefficients.append(gain.coefficients)
    factor = gain._replace(blocks=tuple(blocks), coefficients=np.hstack(coefficients))
    pull = conditional.combinations(innovations, conditional.mean_weights())
    return Belief(belief.mean.plus(conditional.states(pull, belief.step)), factor)


def smooth(belief: Belief, observations: Mapping[int, Mapping[Key, Observation]]) -> Conditional:
    """What answers for any step from an earlier `belief` on, given `observations` by step.

    It is the update's equations again, with an H that reaches over all the steps since.
    """
    steps = [step for step in observations if step >= belief.step]
    since = {key: seen for step in steps for key, seen in observations[step].items()}
    return Conditional(belief, since)
