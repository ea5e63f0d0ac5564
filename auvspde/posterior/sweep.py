"""The `sweep` engine: a window that slides for ever, at bounded cost.

This file decides which belief answers, and when the filter moves on. The algebra is in `kalman`.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from auvspde.errors import Refused
from auvspde.posterior.belief import Belief
from auvspde.posterior.compress import compress, footprint
from auvspde.posterior.conditional import Conditional
from auvspde.posterior.engine import Engine, Joint
from auvspde.posterior.information import SquaredCovariances
from auvspde.posterior.kalman import predict, smooth, update
from auvspde.posterior.maps import Maps
from auvspde.posterior.observations import Key, Observation, Row, Rows, put
from auvspde.posterior.prior import Prior
from auvspde.posterior.sampler import Sampler
from auvspde.types import Floats
from auvspde.work import Task, Work, finish

# Steps between anchors. Each has a core of its own, so large ones are spaced by the usual window,
# and only two are alive at once.
_ANCHOR_STEPS, _LARGE_ANCHOR_STEPS, _LARGE_BYTES = 3, 9, 2**24
# Compressing takes memory by the square of the columns, so it cannot wait for many more than this.
_MOST_NEW_COLUMNS = 2048
# The filter may go this far past a large anchor whose compression is deferred.
_GRACE_STEPS = 3
# At its peak the engine holds up to this many times one anchor's `footprint`.
_PEAK_FOOTPRINTS = 4.5


class SweepEngine(Engine):
    """It computes only what is asked for.

    A filter answers for now and later. Every few steps its belief is kept as an *anchor*, and is
    compressed. A past step is smoothed from an anchor, and a late sample sends the filter back to
    one.
    """

    def __init__(self, prior: Prior, behind: int, ahead: int, memory_bytes: float) -> None:
        self._prior, self._behind, self._ahead = prior, behind, ahead
        self.memory_bytes = memory_bytes
        self._grace_steps = 0
        self._observations: dict[int, dict[Key, Observation]] = {}
        self._anchors = [Belief.initial(prior)]
        self._compression: tuple[Belief, Task[Belief]] | None = None
        self._squares = SquaredCovariances(prior)
        self._sampler: Sampler | None = None
        self._smoother: Maps | None = None
        self._next: Maps | None = None
        self._previous: list[Belief] = []
        self._maps_asked_at = -2
        self._restart(self._anchors[0])

    @property
    def _now(self) -> int:
        return self.now

    @property
    def steps(self) -> range:
        return range(max(self.now - self._behind, 0), self.now + self._ahead + 1)

    def assimilate(self, key: Key, observation: Observation | None) -> None:
        self._next = None
        put(self._observations.setdefault(key.step, {}), key, observation)
        if key.step == self._present.belief.step:
            self._present.assimilate(key, observation)
        elif key.step < self._present.belief.step:
            self._restart(self._belief_before(key.step))
        if self._smoother is not None and key.step >= self._smoother.conditional.belief.step:
            self._smoother.conditional.assimilate(key, observation)
        else:
            self._smoother = None

    def maps(self, steps: range) -> Work[list[tuple[Floats, Floats]]]:
        if self.now in steps:
            self._maps_asked_at = self.now
        maps = yield from self._answering(steps.start)
        return (yield from maps.at(steps if maps is self._filter else steps[:1]))

    def marginals(self, rows: Rows) -> tuple[Floats, Floats]:
        first = int(rows.steps.min(initial=self.now))
        return finish(self._answering(first)).conditional.marginals(rows)

    def joint(self, rows: Rows, step: int | None = None) -> Joint:
        first = int(rows.steps.min(initial=self.now if step is None else step))
        return finish(self._answering(first)).conditional.joint(rows, step)

    def filter_at(self, step: int) -> Work[None]:
        if self._present.belief.step > step:
            self._restart(self._belief_before(step))
        return self._filter_to(step)

    def step_ahead(self, rows: Rows) -> Joint | None:
        finish(self.filter_at(int(rows.steps[0])))
        return self._present.step_ahead(rows)

    def squared_covariances(self, weights: Floats) -> Work[Floats]:
        yield from self._filter_to(self.now)
        return (yield from self._squares.of(self._present, weights))

    def coefficients(self) -> tuple[Floats, Floats]:
        # β never changes, so `status` need not wait for a step change that a tick began.
        finish(self._filter_to(max(self._observations, default=0)))
        return self._present.coefficients()

    def draw(self, step: int, count: int, rng: np.random.Generator) -> Floats:
        conditional = finish(self._answering(step)).conditional
        if self._sampler is None or self._sampler.conditional is not conditional:
            self._sampler = Sampler(conditional)
        return self._sampler.draw(step, count, rng)

    def snapshot(self) -> dict[str, Any]:
        # A restart needs the oldest anchor, and the newest spares it the steps between.
        beliefs = self._anchors[:1] + self._anchors[1:][-1:]
        earlier = [
            [*key, list(seen.row.weights), seen.noise, seen.anomaly]
            for step, observations in self._observations.items()
            for key, seen in observations.items()
            if step < self.steps.start
        ]
        stored = [belief.snapshot() for belief in beliefs]
        facts = {"is_exact": self.is_exact, "is_compressed": self._compression is None}
        return {"beliefs": stored, "earlier": earlier, **facts}

    def restore(
        self, snapshot: dict[str, Any], now: int, observations: Mapping[Key, Observation]
    ) -> None:
        self.now, self.is_exact = now, snapshot["is_exact"]
        self._observations, self._smoother, self._compression = {}, None, None
        self._anchors = [Belief.restored(self._prior, stored) for stored in snapshot["beliefs"]]
        earlier = {
            Key(step, cell, level): Observation(Row(step, cell, tuple(weights)), *numbers)
            for step, cell, level, weights, *numbers in snapshot["earlier"]
        }
        for key, observation in {**earlier, **observations}.items():
            self._observations.setdefault(key.step, {})[key] = observation
        self._restart(self._anchors[-1])
        if not snapshot["is_compressed"]:
            self._plan_compression(self._anchors[-1])

    # Memory

    @property
    def memory_share(self) -> float:
        """The newest compressed anchor's footprint, as a share of the most that it may be."""
        pending = self._compression and self._compression[0]
        factors = [anchor.factor for anchor in self._anchors if anchor is not pending][-1:]
        used = sum(float(footprint(each, each.patterns, each.rank)) for each in factors)
        return used / self._anchor_bytes

    def check_room(self, key: Key) -> None:
        """Refuse an observation that would make its step's update too large for the memory."""
        observed, factor = self._observations.get(key.step, {}), self._present.belief.factor
        if key in observed or self.memory_bytes == math.inf:
            return
        count, cells = len(observed) + 1, len({other.cell for other in observed}) + 1
        columns = self._prior.levels * (factor.patterns + cells) + factor.rank + 2 * count
        if 8 * (count * columns + self._prior.nodes * cells) > self._anchor_bytes:
            raise Refused(
                "memory_full", f"the memory allows no more observations in step {key.step}"
            )

    @property
    def _anchor_bytes(self) -> float:
        return self.memory_bytes / _PEAK_FOOTPRINTS

    # Work that a daemon does between requests. None of it changes a result.

    @property
    def is_compression_due(self) -> bool:
        return self._compression is not None

    def defer_compression(self) -> None:
        self._grace_steps = _GRACE_STEPS

    def step_change(self) -> Work[None]:
        return self._filter_to(self.now)

    def compression(self) -> Work[None]:
        """Compress the newest anchor, and redo any steps that the filter has taken since."""
        if (pending := self._compression) is None:
            return
        compressed = yield from pending[1]
        if self._compression is pending:
            self._compression, self._next, self._smoother = None, None, None
            self._anchors[-1] = compressed
            if self._present.belief.step > compressed.step:
                self._restart(compressed)

    def prepare_sample(self, cells: list[int]) -> Work[None]:
        """Prepare for a sample in one of `cells` at the present step."""
        yield from self._filter_to(self.now)
        yield from self._prepare(self._filter, cells)

    def prepare_next_step(self, cells: list[int]) -> Work[None]:
        """Likewise for a first sample in the next step. Any other sample makes that void."""
        yield from self._filter_to(self.now)
        if self.now < self._prior.emulator.last_step:
            following = self._next = self._next or self._following(self.now + 1)
            yield
            for _ in self._prepare(following, cells):
                if self._next is not following:
                    return
                yield

    def _prepare(self, maps: Maps, cells: list[int]) -> Work[None]:
        step = maps.conditional.belief.step
        maps.conditional.expect(cells)
        yield
        self._prior.variance(step)
        # What was asked for lately will be asked for again.
        if self._maps_asked_at >= self.now - 1:
            yield from maps.at(range(step, step + 1))

    # The filter and its anchors

    @property
    def _present(self) -> Conditional:
        return self._filter.conditional

    def _answering(self, step: int) -> Work[Maps]:
        """What answers for `step` and for all later ones."""
        yield from self._filter_to(self.now if step >= self.now else self.steps.start)
        if step >= self.now:
            return self._filter
        if step < self.steps.start:
            raise Refused("outside_window", f"step {step} has just left the window")
        belief = self._belief_before(step)
        if self._smoother is None or self._smoother.conditional.belief is not belief:
            self._smoother = None
            conditional = smooth(belief, self._observations)
            count = len(conditional.observations)
            if 8 * count * (count + belief.factor.rank) > self._anchor_bytes:
                raise Refused("memory_full", f"the memory is too small to go back to step {step}")
            self._smoother = Maps(conditional)
        return self._smoother

    def _belief_before(self, step: int) -> Belief:
        """The latest that is kept, of those at `step` or earlier."""
        kept = [*self._anchors, *self._previous, self._present.belief]
        return max((belief for belief in kept if belief.step <= step), key=lambda at: at.step)

    def _restart(self, belief: Belief) -> None:
        """Send the filter back to `belief`, and forget all that came of later ones."""
        self._anchors = [anchor for anchor in self._anchors if anchor.step <= belief.step]
        if self._compression is not None and self._compression[0].step > belief.step:
            self._compression = None
        self._previous = []
        self._begin(Maps(Conditional(belief, self._observations.get(belief.step, {}))))

    def _begin(self, following: Maps) -> None:
        self._filter, self._sampler = following, None
        self._next = None
        self._squares.forget()

    def _filter_to(self, step: int) -> Work[None]:
        while (at := self._present.belief.step) < step:
            stop = min(
                later for later in (*self._observations, self.steps.start, step) if later > at
            )
            grace = self._grace_steps if _is_large(anchor := self._anchors[-1]) else 0
            if self._compression and (stop - anchor.step > grace or self._is_anchor_due(stop)):
                yield from self.compression()
                continue
            is_ready = self._next is not None and self._next.conditional.belief.step == stop
            following = self._next if self._next and is_ready else self._following(stop)
            is_anchor = self._is_anchor_due(stop)
            # A sample that is one step late is common, so that belief is kept too.
            self._previous = [self._belief_before(at)]
            self._begin(following)
            if is_anchor:
                self._keep(following.conditional.belief)
            self._drop_old_anchors()
            yield

    def _following(self, step: int) -> Maps:
        """The filter at a later step, with nothing more observed meanwhile."""
        present = self._present
        if (belief := self._belief_before(present.belief.step)) is not present.belief:
            present = Conditional(belief, present.observations)  # it has been compressed since
        belief = predict(update(present), step)
        return Maps(Conditional(belief, self._observations.get(step, {})))

    def _is_anchor_due(self, step: int) -> bool:
        anchor, present = self._anchors[-1], self._present.belief.factor
        since = (len(seen) for at, seen in self._observations.items() if anchor.step <= at < step)
        columns, patterns = sum(since), present.patterns
        growth = footprint(present, patterns, anchor.factor.rank + columns) - footprint(
            present, anchor.factor.patterns, anchor.factor.rank
        )
        steps = _LARGE_ANCHOR_STEPS if _is_large(anchor) else _ANCHOR_STEPS
        is_grown = columns > _MOST_NEW_COLUMNS or bool(growth > self._anchor_bytes)
        return step - anchor.step >= steps or is_grown

    def _keep(self, belief: Belief) -> None:
        """Add an anchor. The earlier ones are thinned to two in a window, or to one if large."""
        anchors = self._anchors
        spacing = self._behind if _is_large(anchors[-1]) else self._behind / 2
        if len(anchors) > 1 and anchors[-1].step - anchors[-2].step < spacing:
            anchors.pop()
        anchors.append(belief)
        self._plan_compression(belief)

    def _plan_compression(self, anchor: Belief) -> None:
        self._compression = anchor, Task(partial(self._compressed, anchor))

    def _compressed(self, anchor: Belief) -> Work[Belief]:
        factor, is_exact = yield from compress(anchor.factor, self._anchor_bytes)
        self.is_exact &= is_exact
        return Belief(anchor.mean, factor)

    def _drop_old_anchors(self) -> None:
        while len(self._anchors) > 1 and self._anchors[1].step <= self.steps.start:
            del self._anchors[0]
        first = self._anchors[0].step
        self._observations = {at: seen for at, seen in self._observations.items() if at >= first}
        self._previous = [belief for belief in self._previous if belief.step >= first]
        if self._smoother is not None and self._smoother.conditional.belief.step < first:
            self._smoother = None


def _is_large(belief: Belief) -> bool:
    return sum(block.nbytes for block in belief.factor.blocks) > _LARGE_BYTES
