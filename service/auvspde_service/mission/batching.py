"""Gives a posterior its samples many at a time, which is several times cheaper."""

from auvspde import Posterior
from auvspde.posterior.places import Sample

_LONGEST_RUN = 100


class Batching:
    """A posterior, and a run of samples that it is yet to have.

    The only way to the posterior is `completed`, so nothing can ask it, move its window or replace
    it behind the run's back. The window and the start are on offer because no run changes them.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._run = posterior, list[Sample]()

    @property
    def now(self) -> int:
        return self._posterior.now

    @property
    def first_step(self) -> int:
        return self._posterior.steps.start

    @property
    def start(self) -> float | None:
        return self._posterior.start

    def hold(self, sample: Sample, count: int) -> bool:
        """Add it to the run, unless `observe` might refuse it or move the window."""
        _, _, step, _, _ = sample
        has_room = len(self._run) < min(_LONGEST_RUN, self._posterior.upkeep.spare_observations)
        if is_held := has_room and self.first_step <= step <= self.now:
            self._run += [sample] * count
        return is_held

    def completed(self) -> Posterior:
        if self._run:
            run, self._run = self._run, []
            self._posterior.observe_run(run)
        return self._posterior
