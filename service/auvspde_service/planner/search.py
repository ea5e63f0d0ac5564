"""Searches among whole paths. A path heads for a few goals in turn, by the lattice's own moves.

So every path that is tried goes round land and keeps the limits. The search begins with goals drawn
at random, keeps the best paths, and varies their goals.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from auvspde.types import Floats, Ints
from auvspde_service.planner.lattice import Lattice

GOALS = 8
TRIALS, SURVIVORS = 64, 10


class Tether(NamedTuple):
    """The node `home` stays within `pace` times what is left of the mission's `metres`."""

    home: int
    metres: float
    pace: float


class Search:
    """Over paths of `metres` from the node `start`, reached on `heading`, by way of `goals`."""

    def __init__(
        self,
        lattice: Lattice,
        goals: Ints,
        start: int,
        heading: int,
        metres: float,
        tether: Tether | None = None,
    ) -> None:
        self._lattice, self._goals = lattice, goals
        self._start, self._heading, self._metres = start, heading, metres
        self._targets = np.append(goals, tether.home if tether else start)
        self._distances = lattice.routes_to(self._targets)[0]
        self._tether = tether if np.isfinite(self._distances[-1, start]) else None

    def best(
        self, merit: Callable[[Ints, Floats], Floats], odds: Floats, former: Ints, rounds: int
    ) -> tuple[Ints, Ints]:
        """The nodes of the best path that is found, and its goals.

        `merit` takes the paths' nodes and the metres to each. Goals are drawn by their `odds`,
        and `former` are the nodes that the last plan headed for.
        """
        rng, points = np.random.default_rng(self._start), self._lattice.points
        by_nearness = np.argsort(abs(points[self._goals, None] - points[self._goals]), axis=1)
        trials = rng.choice(len(self._goals), (3 * TRIALS, GOALS), p=odds / odds.sum())
        former = abs(points[former, None] - points[self._goals]).argmin(axis=1)
        for passed in range(len(former)):
            trials[passed, : len(former) - passed] = former[passed:]
        kept, merits = trials[:0], np.zeros(0)
        for _ in range(rounds):
            merits = np.append(merits, merit(*self._fly(trials)))
            # Equal merits are one path, whose goals differ only after its end.
            best = np.unique(-merits, return_index=True)[1][:SURVIVORS]
            kept, merits = np.vstack([kept, trials])[best], merits[best]
            trials = _vary(kept[rng.integers(len(kept), size=TRIALS)], by_nearness, rng)
        (nodes,), (metres,) = self._fly(kept[:1])
        return nodes[: np.searchsorted(metres, self._metres) + 1], self._goals[kept[0]]

    def _fly(self, trials: Ints) -> tuple[Ints, Floats]:
        """Each trial's nodes, from the start, and the metres to each."""
        lattice, paths = self._lattice, np.arange(len(trials))
        nodes, metres = [np.full(len(trials), self._start)], [np.zeros(len(trials))]
        headings, reached = np.full(len(trials), self._heading), np.zeros(len(trials), int)
        while metres[-1].min() < self._metres:
            # A goal beside the vehicle counts as reached, or it would be circled for ever.
            reached += (
                self._distances[trials[paths, reached % GOALS], nodes[-1]] <= lattice.lengths.max()
            )
            goals, ends = trials[paths, reached % GOALS, None], lattice.next[nodes[-1]]
            if tether := self._tether:
                way_back = self._distances[-1, nodes[-1]] + lattice.lengths.max()
                goals[way_back > tether.pace * (tether.metres - metres[-1])] = -1
            # Of equally short ways, the straight distance picks the one nearest to a line.
            costs = lattice.lengths + self._distances[goals, ends]
            costs += 0.01 * abs(lattice.points[ends] - lattice.points[self._goals[goals]])
            headings = np.where(lattice.moves[nodes[-1], headings], costs, np.inf).argmin(axis=1)
            nodes.append(ends[paths, headings])
            metres.append(metres[-1] + lattice.lengths[headings])
        return np.transpose(nodes), np.transpose(metres)


def _vary(trials: Ints, by_nearness: Ints, rng: np.random.Generator) -> Ints:
    """Move one goal of each trial, mostly not far. Some also gain a goal, or lose one."""
    rows, places = np.arange(len(trials)), np.arange(GOALS)
    which = (GOALS * rng.random(len(trials)) ** 1.5).astype(int)
    shifts = rng.choice([0, 1, -1], len(trials), p=[0.7, 0.15, 0.15])[:, None] * (
        places > which[:, None]
    )
    trials = trials[rows[:, None], (places + shifts) % GOALS]
    ranks = (len(by_nearness) ** rng.random(len(trials))).astype(int) % len(by_nearness)
    trials[rows, which] = by_nearness[trials[rows, which], ranks]
    return trials
