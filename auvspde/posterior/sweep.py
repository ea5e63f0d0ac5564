"""The `sweep` engine: a window that slides for ever, at bounded cost.

This file decides which belief answers, and when the filter moves on. The algebra is in `kalman`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from auvspde.errors import Refused
from auvspde.posterior import memory
from auvspde.posterior.averages import Predicted, rows_around
from auvspde.posterior.belief import Belief
from auvspde.posterior.compress import compress
from auvspde.posterior.conditional import Conditional
from auvspde.posterior.engine import Engine, Joint
from auvspde.posterior.information import SquaredCovariances
from auvspde.posterior.kalman import predict, smooth, update
from auvspde.posterior.maps import Maps
from auvspde.posterior.memory import Recent, Size
from auvspde.posterior.observations import Key, Observation, Row, Rows, put
from auvspde.posterior.prior import Prior
from auvspde.posterior.sampler import Sampler
from auvspde.types import Floats
from auvspde.work import Task, Work, finish

# Steps between anchors. Each has a core of its own, so large ones are spaced by the usual window,
# and only two are alive at once.
_ANCHOR_STEPS, _LARGE_ANCHOR_STEPS, _LARGE_BYTES = 3, 9, 2**24
# The filter may go this far past a large anchor whose compression is deferred.
_GRACE_STEPS = 3
# Compressing takes memory by the square of the columns, so it cannot wait for many more than this.
_MOST_NEW_COLUMNS = 2048


@dataclass(eq=False)
class _Kept:
    """A belief that the filter can go back to, and the work on it that an anchor still needs."""

    belief: Belief
    compression: Task[tuple[Belief, bool]] | None = None


class _Estimate:
    """A belief given observations. What is worked out from it is kept here, and goes with it."""

    def __init__(self, conditional: Conditional) -> None:
        self.conditional, self.maps = conditional, Maps(conditional)
        self.following = Recent[tuple[_Kept, int, int], _Estimate](1)
        self.carried = Recent[tuple[_Kept, int], Task[Floats]](1)
        """A belief's patterns at a later step. A sample only adds patterns, so these stay."""

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.conditional)


class SweepEngine(Engine):
    """It computes only what is asked for.

    A filter answers for now and later. Every few steps its belief is kept as an *anchor*, and is
    compressed. A past step is smoothed from an anchor, and a late sample sends the filter back to
    one.
    """

    def __init__(self, prior: Prior, behind: int, ahead: int, memory_bytes: float) -> None:
        self._prior, self._behind, self._ahead = prior, behind, ahead
        self.is_exact, self.defers_compression = True, False
        self._state_bytes = memory.STATE_SHARE * memory_bytes
        self._observations: dict[int, dict[Key, Observation]] = {}
        self._anchors = [_Kept(Belief.initial(prior))]
        self._smoothers = WeakKeyDictionary[_Kept, _Estimate]()
        self._squares = SquaredCovariances()
        self._restart(self._anchors[0])

    @property
    def steps(self) -> range:
        return range(max(self.now - self._behind, 0), self.now + self._ahead + 1)

    def assimilate(self, key: Key, observation: Observation | None) -> None:
        put(self._observations.setdefault(key.step, {}), key, observation)
        if key.step == self._present.belief.step:
            self._present.assimilate(key, observation)
        elif key.step < self._present.belief.step:
            self._restart(self._kept_before(key.step))
        for smoother in self._smoothers.values():
            smoother.conditional.assimilate(key, observation)

    def maps(self, steps: range) -> Work[list[tuple[Floats, Floats]]]:
        estimate = yield from self._answering(steps.start)
        return (yield from estimate.maps.of(steps if estimate is self._filter else steps[:1]))

    def marginals(self, rows: Rows) -> tuple[Floats, Floats]:
        first = int(rows.steps.min(initial=self.now))
        return finish(self._answering(first)).conditional.marginals(rows)

    def joint(self, rows: Rows, step: int | None = None) -> Joint:
        first = int(rows.steps.min(initial=self.now if step is None else step))
        return finish(self._answering(first)).conditional.joint(rows, step)

    def filter_at(self, step: int) -> Work[None]:
        """Do the bulk of `step_ahead` at `step`. Going back to an earlier step is costly."""
        if self._present.belief.step > step:
            self._restart(self._kept_before(step))
        return self._filter_to(step)

    def step_ahead(self, keys: Sequence[Key]) -> list[Predicted]:
        """For observations of one step, from earlier steps alone."""
        finish(self.filter_at(keys[0].step))
        groups = [rows_around(key, self._prior.levels) for key in keys]
        return [Predicted(*joint[:2]) for joint in self._present.step_ahead(groups)]

    def squared_covariances(self, weights: Floats) -> Work[Floats]:
        """The map of each cell's squared covariances with all wet cells now, weighted by level."""
        yield from self._filter_to(self.now)
        self._drop_large_smoother()
        return (yield from self._squares.of(self._present, weights))

    def coefficients(self) -> tuple[Floats, Floats]:
        # β never changes, so `status` need not wait for a step change that a tick began.
        finish(self._filter_to(max(self._observations, default=0)))
        return self._present.coefficients()

    def draw(self, step: int, count: int, rng: np.random.Generator) -> Floats:
        return finish(self._answering(step)).sampler.draw(step, count, rng)

    def snapshot(self) -> dict[str, Any]:
        # A restart needs the oldest anchor, and the newest spares it the steps between.
        anchors = self._anchors[:1] + self._anchors[1:][-1:]
        earlier = [
            [*key, list(seen.row.weights), seen.noise, seen.anomaly]
            for step, observations in self._observations.items()
            for key, seen in observations.items()
            if step < self.steps.start
        ]
        beliefs = [anchor.belief.snapshot() for anchor in anchors]
        facts = {"is_exact": self.is_exact, "is_compressed": not self.is_compression_due}
        return {"beliefs": beliefs, "earlier": earlier, **facts}

    def restore(
        self, snapshot: dict[str, Any], now: int, observations: Mapping[Key, Observation]
    ) -> None:
        self.now, self.is_exact, self._observations = now, snapshot["is_exact"], {}
        self._anchors = [_Kept(Belief.restored(self._prior, each)) for each in snapshot["beliefs"]]
        earlier = {
            Key(step, cell, level): Observation(Row(step, cell, tuple(weights)), *numbers)
            for step, cell, level, weights, *numbers in snapshot["earlier"]
        }
        for key, observation in {**earlier, **observations}.items():
            self._observations.setdefault(key.step, {})[key] = observation
        self._restart(self._anchors[-1])
        if not snapshot["is_compressed"]:
            self._plan_compression(self._anchors[-1])

    # Work that a daemon does between requests. None of it changes a result.

    @property
    def is_compression_due(self) -> bool:
        return self._anchors[-1].compression is not None

    def compression(self) -> Work[None]:
        """Compress the newest anchor, and redo any steps that the filter has taken since."""
        anchor = self._anchors[-1]
        if anchor.compression is None:
            return
        belief, is_exact = yield from anchor.compression
        if anchor is self._anchors[-1]:
            is_stale = self._present.belief.step > belief.step or self._compresses_at_once
            self._anchors[-1] = _Kept(belief)
            self.is_exact &= is_exact
            if is_stale:
                self._restart(self._anchors[-1])

    @property
    def _compresses_at_once(self) -> bool:
        """Where nobody waits, as a large anchor makes every answer in its step slow."""
        return not self.defers_compression and _is_large(self._anchors[-1])

    def prepare_sample(self, cells: list[int]) -> Work[None]:
        yield from self._filter_to(self.now)
        yield from self._prior.expect(self.now, cells)

    def prepare_next_step(self, cells: list[int]) -> Work[None]:
        yield from self._prior.expect(min(self.now + 1, self._prior.emulator.last_step), cells)
        yield from self._filter_to(self.now)
        step, present, revision = self.now + 1, self._filter, self._present.revision
        if step <= self._prior.emulator.last_step:
            for _ in self._work_on_following(step):
                yield
                if self._filter is not present or self._present.revision != revision:
                    return

    def _work_on_following(self, step: int) -> Work[None]:
        kept = self._kept_before(self._present.belief.step)
        steps = step - kept.belief.step
        carry = partial(self._prior.work_on_carry, kept.belief.factor.basis, steps)
        yield from self._filter.carried.of((kept, step), partial(Task, carry))
        following = self._following(step)
        # Whoever asked for this step's maps will ask for the next's.
        if self.now in self._filter.maps:
            yield from following.maps.of(range(step, step + 1))

    # Memory. The rule is `reserve + PEAK_FOOTPRINTS · (an anchor's footprint) ≤ state_bytes`.

    @property
    def memory_share(self) -> float:
        sizes = self._anchors[0].belief.factor.size, self._size_before(self.now + 1)
        largest = min(max(map(self._footprint, sizes)), self.anchor_bytes)
        needed = self._reserve + memory.PEAK_FOOTPRINTS * largest
        return round(needed / self._state_bytes, 6)

    def check_room(self, key: Key) -> None:
        """Refuse an observation that would make its step's update too large for the memory."""
        observed = self._observations.get(key.step, {})
        if key in observed:
            return
        size, limit = self._kept_before(key.step).belief.factor.size, self.anchor_bytes
        growth = self._footprint(size.plus([*observed, key])) - self._footprint(size)
        before = min(self._footprint(self._size_before(key.step)), memory.DUE_FOOTPRINTS * limit)
        if before + growth > memory.MOST_FOOTPRINTS * limit:
            message = f"the memory allows no more observations in step {key.step}"
            raise Refused("memory_full", message)

    @property
    def _reserve(self) -> float:
        count = sum(map(len, self._observations.values()))
        return memory.reserve(self._prior.emulator, self._ahead, count)

    @property
    def anchor_bytes(self) -> float:
        """Where the reserve leaves next to nothing, `memory_share` passes 1 instead."""
        room = max(self._state_bytes - self._reserve, self._state_bytes / 4)
        return room / memory.PEAK_FOOTPRINTS

    def _footprint(self, size: Size) -> int:
        return size.footprint(self._prior.emulator)

    def _size_before(self, step: int) -> Size:
        """Of U once the filter has taken in the steps before `step`, if it compresses nothing."""
        belief = self._kept_before(step).belief
        since = (keys for seen, keys in self._observations.items() if belief.step <= seen < step)
        return belief.factor.size.plus([key for keys in since for key in keys])

    def _is_small(self, smoother: Conditional) -> bool:
        """Whether the reserve has room for it, with the maps of every past step."""
        maps = 16 * self._behind * self._prior.emulator.site.wet_levels.size
        return smoother.peak_bytes + maps <= self._prior.working_bytes

    def _drop_large_smoother(self) -> None:
        if not all(self._is_small(each.conditional) for each in self._smoothers.values()):
            self._smoothers.clear()

    def _check_can_lend(self, smoother: Conditional, step: int) -> None:
        """A large smoother borrows the memory that the filter needs only for its long work."""
        factors = [kept.belief.factor for kept in (*self._anchors, *self._recent)]
        held = {id(part): part.nbytes for each in factors for part in (each.basis, *each.blocks)}
        if sum(held.values()) + smoother.peak_bytes > memory.PEAK_FOOTPRINTS * self.anchor_bytes:
            raise Refused("memory_full", f"the memory is too small to go back to step {step}")

    # The filter and its anchors

    @property
    def _present(self) -> Conditional:
        return self._filter.conditional

    def _answering(self, step: int) -> Work[_Estimate]:
        """What answers for `step` and for all later ones."""
        yield from self._filter_to(self.now if step >= self.now else self.steps.start)
        if step > self.now:
            self._drop_large_smoother()
        if step >= self.now:
            return self._filter
        if step < self.steps.start:
            raise Refused("outside_window", f"step {step} has just left the window")
        kept = self._kept_before(step)
        smoother = self._smoothers.get(kept) or _Estimate(smooth(kept.belief, self._observations))
        self._smoothers.clear()
        if not self._is_small(smoother.conditional):
            if self.is_compression_due:
                yield from self.compression()
                return (yield from self._answering(step))
            self._check_can_lend(smoother.conditional, step)
            self._filter.following.clear()
            self._filter.carried.clear()
            if step not in smoother.maps:
                smoother.maps = Maps(smoother.conditional)
        self._smoothers[kept] = smoother
        return smoother

    def _kept_before(self, step: int) -> _Kept:
        """The latest at `step` or earlier. An anchor goes first, as it may be compressed."""
        earlier = (kept for kept in (*self._anchors, *self._recent) if kept.belief.step <= step)
        return max(earlier, key=lambda kept: kept.belief.step, default=self._anchors[0])

    def _restart(self, kept: _Kept) -> None:
        """Send the filter back, and let go of all later beliefs."""
        step = kept.belief.step
        self._anchors = [anchor for anchor in self._anchors if anchor.belief.step <= step]
        self._recent = [kept]
        self._filter = _Estimate(Conditional(kept.belief, self._observations.get(step, {})))

    def _filter_to(self, step: int) -> Work[None]:
        while (present := self._present.belief.step) < step:
            stop = min(s for s in (*self._observations, self.steps.start, step) if s > present)
            is_deferred = self.defers_compression and _is_large(self._anchors[-1])
            is_overdue = stop - self._anchors[-1].belief.step > _GRACE_STEPS * is_deferred
            if self.is_compression_due and (is_overdue or self._is_anchor_due(stop)):
                yield from self.compression()
            else:
                self._move_to(stop)
                yield
                if self._compresses_at_once:
                    yield from self.compression()

    def _move_to(self, step: int) -> None:
        is_anchor = self._is_anchor_due(step)
        following = self._following(step)
        for key, observation in self._observations.get(step, {}).items():
            following.conditional.assimilate(key, observation)
        # A sample that is one step late is common, so that belief is kept too.
        self._recent = [self._kept_before(step), _Kept(following.conditional.belief)]
        self._filter = following
        if is_anchor:
            self._add_anchor(self._recent[-1])
        while len(self._anchors) > 1 and self._anchors[1].belief.step <= self.steps.start:
            del self._anchors[0]
        first = self._anchors[0].belief.step
        self._observations = {s: seen for s, seen in self._observations.items() if s >= first}
        self._recent = [kept for kept in self._recent if kept.belief.step >= first]

    def _following(self, step: int) -> _Estimate:
        """The filter at a later step, before that step's observations."""
        present, kept = self._present, self._kept_before(self._present.belief.step)
        self._drop_large_smoother()
        prepared = self._filter.carried.get((kept, step))

        def make() -> _Estimate:
            is_same = kept.belief is present.belief  # or else it has been compressed since
            given = present if is_same else Conditional(kept.belief, present.observations)
            carried = None if prepared is None else finish(iter(prepared))
            return _Estimate(Conditional(predict(update(given), step, carried), {}))

        return self._filter.following.of((kept, present.revision, step), make)

    def _is_anchor_due(self, step: int) -> bool:
        anchor, size = self._anchors[-1].belief, self._size_before(step)
        steps = _LARGE_ANCHOR_STEPS if _is_large(self._anchors[-1]) else _ANCHOR_STEPS
        is_wide = size.rank - anchor.factor.rank > _MOST_NEW_COLUMNS
        is_full = self._footprint(size) > memory.DUE_FOOTPRINTS * self.anchor_bytes
        return step - anchor.step >= steps or is_wide or is_full

    def _add_anchor(self, anchor: _Kept) -> None:
        """The earlier ones are thinned to two in a window, or to one where memory counts."""
        anchors = self._anchors
        is_dear = _is_large(anchors[-1]) or self.memory_share > 0.75
        spacing = self._behind if is_dear else self._behind / 2
        if len(anchors) > 1 and anchors[-1].belief.step - anchors[-2].belief.step < spacing:
            anchors.pop()
        anchors.append(anchor)
        self._plan_compression(anchor)

    def _plan_compression(self, anchor: _Kept) -> None:
        anchor.compression = Task(partial(compress, anchor.belief, self.anchor_bytes))


def _is_large(anchor: _Kept) -> bool:
    return sum(block.nbytes for block in anchor.belief.factor.blocks) > _LARGE_BYTES
