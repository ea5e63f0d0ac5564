"""The `sweep` engine: a window that slides for ever, at bounded cost."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from auvspde.posterior.belief import Belief
from auvspde.posterior.engine import Evidence, Spot
from auvspde.posterior.filter import Filter
from auvspde.posterior.prior import Prior
from auvspde.posterior.smoother import Smoother
from auvspde.types import Floats


class SweepEngine:
    """An `Engine` whose filter answers for now and later, and whose smoother for earlier steps."""

    def __init__(self, prior: Prior, behind: int, ahead: int) -> None:
        self._prior, self._behind, self._ahead = prior, behind, ahead
        self._filter = Filter(Belief.initial(prior), ahead)
        self._smoother = Smoother(Belief.initial(prior))

    @property
    def steps(self) -> range:
        return range(self._smoother.anchor.step, self._now + self._ahead + 1)

    def advance(self, step: int) -> None:
        first = step - self._behind
        if first > self._now:
            # Nothing measured stays in the window, so the filter alone can cross the gap.
            belief = self._filter.belief.later(first - self._now)
            self._filter = Filter(belief, self._ahead)
            self._smoother = Smoother(Belief(self._prior, **belief.snapshot()))
        while self._now < step:
            self._smoother.append_step(self._filter.variance(self._now))
            self._filter = Filter(self._filter.belief.later(1), self._ahead)
            if self._smoother.anchor.step < self._now - self._behind:
                self._smoother.retire_step()

    def assimilate(self, spot: Spot, evidence: Evidence) -> None:
        if spot.step == self._now:
            at_spot = present = self._filter.column(spot.cell)
        else:
            columns = dict(self._smoother.sweep([spot], self._now))
            at_spot, present = columns[spot.step], columns[self._now]
        variance = self._prior.read(spot.step, at_spot, np.array([spot.cell])).item()
        self._filter.update(present, *evidence.gains(self.mean(spot.step)[spot.cell], variance))
        self._smoother.add(spot, evidence)

    def mean(self, step: int) -> Floats:
        return (self._smoother if step < self._now else self._filter).mean(step)

    def variance(self, step: int) -> Floats:
        return (self._smoother if step < self._now else self._filter).variance(step)

    def covariance(self, spots: Sequence[Spot], steps: Sequence[int]) -> Floats:
        if min(*steps, *(spot.step for spot in spots)) < self._now:
            swept = self._smoother.sweep(spots, max(steps))
        else:
            swept = self._filter.belief.sweep(spots, np.eye(len(spots)), max(steps))
        found = {step: self._prior.read(step, states) for step, states in swept if step in steps}
        return np.stack([found[step] for step in steps])

    def draw(self, step: int, count: int, rng: np.random.Generator) -> Floats:
        return self._prior.read(step, self._smoother.draw(step, count, rng))

    def snapshot(self) -> dict[str, Any]:
        return {"filter": self._filter.belief.snapshot(), "smoother": self._smoother.snapshot()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._filter = Filter(Belief(self._prior, **snapshot["filter"]), self._ahead)
        self._smoother.restore(snapshot["smoother"])

    @property
    def _now(self) -> int:
        return self._filter.belief.step
