"""The maps of a `Conditional`, made when asked for, and then only corrected for what changed.

Paused work may be overtaken by a new observation. What it keeps is then right for the observations
that it began with, and the next call corrects that.
"""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from auvspde.posterior.conditional import Conditional, Innovations, Weighted
from auvspde.types import Floats
from auvspde.work import Work

_FEW_WHEN_NOT_CARRIED = 32


class _Kept(NamedTuple):
    """One step's maps as of `revision`. `before` is the belief's own mean."""

    before: Floats
    mean: Floats
    variance: Floats
    innovations: Innovations
    revision: int


class Maps:
    def __init__(self, conditional: Conditional) -> None:
        self.conditional = conditional
        self._kept: dict[int, _Kept] = {}

    def at(self, steps: range) -> Work[list[tuple[Floats, Floats]]]:
        """The mean and variance at one step, or at several that follow every observation."""
        yield from self._of_belief(steps)
        stale = [step for step in steps if self._kept[step].revision != self.conditional.revision]
        for _, run in groupby(stale, lambda step: id(self._kept[step].innovations)):
            yield from self._correct({step: self._kept[step] for step in run})
        return [(self._kept[step].mean, self._kept[step].variance) for step in steps]

    def _of_belief(self, steps: range) -> Work[None]:
        conditional = self.conditional
        (mean, factor), prior = conditional.belief, conditional.prior
        for step in steps:
            if step in self._kept:
                continue
            mean, factor = mean.at_step(step), factor.at_step(step)
            yield
            variance = prior.emulator.level_covariances(step, prior.variance(step))
            for level, explained in enumerate(factor.variances() if factor.rank else ()):
                variance[level] -= explained
                yield
            before = np.ascontiguousarray(mean.maps()[..., 0])
            self._kept.setdefault(step, _Kept(before, before, variance, conditional.unobserved, -1))

    def _correct(self, stale: dict[int, _Kept]) -> Work[None]:
        """The kept maps all have the same innovations."""
        conditional, first = self.conditional, min(stale)
        revision, new, old = conditional.revision, conditional.innovations, stale[first].innovations
        is_present = list(stale) == [conditional.belief.step]
        variances = {step: kept.variance.copy() for step, kept in stale.items()}
        few, signs = [conditional.weighted(new, conditional.mean_weights())], [0]
        for weighted, sign in conditional.changes(old, new):
            count, sources = weighted.design.shape[1], weighted.at_sources.shape[1]
            shared = (conditional.belief.factor.patterns + sources) / conditional.prior.levels
            is_few = count < max(shared, _FEW_WHEN_NOT_CARRIED * is_present)
            # A few columns share the mean's pass over U. More are cheaper on shared patterns.
            if is_few and sources == few[0].at_sources.shape[1]:
                few, signs = [*few, weighted], signs + [sign] * count
                continue
            factor = conditional.factor(weighted, first)
            for step, variance in variances.items():
                factor = factor.at_step(step)
                for level, explained in enumerate(factor.variances()):
                    variance[level] -= sign * explained
                    yield
        all_maps = self._maps_of(Weighted.side_by_side(few), list(stale))
        for (step, variance), maps in zip(variances.items(), all_maps, strict=True):
            before = stale[step].before
            for column, sign in enumerate(signs[1:], 1):
                variance -= sign * maps[..., column] ** 2
            if self._kept[step].revision < revision:
                self._kept[step] = _Kept(before, before + maps[..., 0], variance, new, revision)
            yield

    def _maps_of(self, weighted: Weighted, steps: list[int]) -> Iterator[Floats]:
        if steps == [self.conditional.belief.step]:
            yield self.conditional.maps(weighted)
            return
        states = self.conditional.states(weighted, steps[0])
        for step in steps:
            states = states.at_step(step)
            yield states.maps()
