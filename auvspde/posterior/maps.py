"""The maps of a `Conditional`, made when asked for, and then only corrected for what changed.

Paused work may be overtaken by a new observation. What it keeps is then right for the observations
that it began with, and the next call corrects that.
"""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from auvspde.posterior.conditional import Combinations, Conditional, Innovations
from auvspde.types import Floats
from auvspde.work import Work

_FEW_WHEN_NOT_CARRIED = 32


class _StepMaps(NamedTuple):
    mean: Floats
    variance: Floats
    innovations: Innovations
    revision: int


class Maps:
    def __init__(self, conditional: Conditional) -> None:
        self._conditional = conditional
        self._kept: dict[int, _StepMaps] = {}

    def __contains__(self, step: int) -> bool:
        return step in self._kept

    def of(self, steps: range) -> Work[list[tuple[Floats, Floats]]]:
        """The mean and variance at one step, or at several that follow every observation."""
        yield from self._begin(steps)
        stale = [step for step in steps if self._kept[step].revision != self._conditional.revision]
        # Other work may correct some while this pauses, so they are grouped anew each time.
        while stale:
            _, alike = next(groupby(stale, lambda step: id(self._kept[step].innovations)))
            yield from self._correct(run := list(alike))
            del stale[: len(run)]
        return [(self._kept[step].mean, self._kept[step].variance) for step in steps]

    def _begin(self, steps: range) -> Work[None]:
        """Keep the belief's own variance, for `_correct` to start from."""
        factor, prior = self._conditional.belief.factor, self._conditional.prior
        for step in (step for step in steps if step not in self._kept):
            carried = yield from prior.work_on_carry(factor.basis, step - factor.step)
            factor = factor._replace(step=step, basis=carried)
            yield
            horizontal = yield from prior.work_on_variance(step)
            variance = prior.emulator.level_covariances(step, horizontal)
            for level, explained in enumerate(factor.variances() if factor.rank else ()):
                variance[level] -= explained
                yield
            unobserved = self._conditional.unobserved
            self._kept.setdefault(step, _StepMaps(np.empty(0), variance, unobserved, -1))

    def _correct(self, steps: list[int]) -> Work[None]:
        """Their kept maps all have the same innovations."""
        conditional, prior = self._conditional, self._conditional.prior
        old, new = self._kept[steps[0]].innovations, conditional.innovations
        revision, is_present = conditional.revision, steps == [conditional.belief.step]
        variances = [self._kept[step].variance.copy() for step in steps]
        # A few columns share the mean's pass over U. More are cheaper on shared patterns.
        few, signs = [conditional.combinations(new, conditional.mean_weights())], list[int]()
        patterns = conditional.belief.factor.patterns + few[0].cell_steps
        most = max(patterns // prior.levels, _FEW_WHEN_NOT_CARRIED * is_present)
        most = prior.how_many(prior.levels * prior.nodes * (1 if is_present else 2), most)
        for change, sign in conditional.changes(old, new):
            if len(signs) + change.width < most and change.cell_steps == few[0].cell_steps:
                few, signs = [*few, change], signs + [sign] * change.width
                continue
            factor = conditional.factor(change, steps[0])
            for step, variance in zip(steps, variances, strict=True):
                factor = factor.at_step(step)
                for level, explained in enumerate(factor.variances()):
                    variance[level] -= sign * explained
                    yield
        all_maps = self._with_mean(Combinations.side_by_side(few), steps)
        for step, variance, maps in zip(steps, variances, all_maps, strict=True):
            for column, sign in enumerate(signs, 1):
                variance -= sign * maps[..., column] ** 2
            if self._kept[step].revision < revision:
                self._kept[step] = _StepMaps(maps[..., 0].copy(), variance, new, revision)
            yield

    def _with_mean(self, combinations: Combinations, steps: list[int]) -> Iterator[Floats]:
        """Each step's maps of `Σ Hᵀ W`, with the belief's mean added to the first column."""
        mean = self._conditional.belief.mean.at_step(steps[0])
        if steps == [self._conditional.belief.step]:
            maps = self._conditional.maps(combinations)
            maps[..., :1] += mean.maps()
            yield maps
            return
        states = self._conditional.states(combinations, steps[0])
        states.fields[..., :1] += mean.fields
        states.coefficients[:, :1] += mean.coefficients
        for step in steps:
            states = states.at_step(step)
            yield states.maps()
