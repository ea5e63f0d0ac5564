"""The waypoints that a planner chooses from, and the moves between them that keep the limits."""

import math

import numpy as np
from scipy.sparse import csgraph, csr_matrix

from auvspde.types import Bools, Floats, Ints
from auvspde_service.planner.chart import Point
from auvspde_service.planner.limits import NoRoom, SafeWater

HEADINGS = np.array([(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)])
ANY_HEADING = len(HEADINGS)
_REFUGES = 40


class Lattice:
    """Its nodes are every `stride`-th cell centre: far enough apart to turn 90° between two legs.

    `next[node, heading]` is where a move leads, or -1, and `lengths[heading]` is its metres.
    `moves[node, arrival, heading]` says whether to consider it after arriving on a heading.
    A vehicle that is no deeper than `deepest[node]` can fly any path on, within its pitch.
    """

    def __init__(self, water: SafeWater) -> None:
        self.water, chart, limits = water, water.chart, water.limits
        shortest = 2 * max(limits.turn_radius, limits.slack)
        self.stride = max(1, math.ceil(shortest / min(chart.spacing) - 1e-6))
        self._vectors = self.stride * (HEADINGS * chart.spacing) @ np.array([1, 1j])
        self.lengths: Floats = abs(self._vectors)

        cells, following, depths = self._legs()
        is_used = (following >= 0).any(axis=1)
        if not is_used.any():
            raise NoRoom(
                f"the limits leave no room: no leg of {self.lengths.min():.0f} m at a depth of "
                f"{water.top:g} m keeps {limits.margin + limits.slack:g} m from every edge and "
                f"{limits.clearance:g} m from the floor"
            )
        self.cells: Ints = cells[is_used]
        self.next: Ints = np.append(np.cumsum(is_used) - 1, -1)[following[is_used]]
        self.points = chart.point(*self.cells.T)
        self.deepest = self._within_pitch(np.where(following >= 0, depths, np.inf)[is_used].min(1))
        self.moves = self._within_turns()
        nodes, headings = np.nonzero(self.next >= 0)
        self._graph = csr_matrix(
            (self.lengths[headings], (nodes, self.next[nodes, headings])), (len(self.cells),) * 2
        )

    def nearest(self, point: Point, count: int = 1) -> Ints:
        return np.argsort(abs(self.points - point), kind="stable")[:count]

    def refuge(self, point: Point) -> Point | None:
        """The node that leads away from the edges fastest, by a leg that comes no nearer to any."""
        room, nodes = self.water.room(point), self.points[self.nearest(point, _REFUGES)]
        nodes = nodes[self.water.deepest(point, nodes, max(room - 0.01, 0)) >= 0]
        gains = np.array([self.water.room(node) - room for node in nodes])
        # A longer leg is the better, unless it is much less direct.
        merits = gains / (abs(nodes - point) + self.lengths.min())
        return complex(nodes[merits.argmax()]) if (gains > 1).any() else None

    def heading(self, start: Point, end: Point) -> int:
        """The heading nearest to that of a leg."""
        if start == end:
            return ANY_HEADING
        return int(((end - start).conjugate() * self._vectors / self.lengths).real.argmax())

    def routes_to(self, goal: int | Ints) -> tuple[Floats, Ints]:
        """From each node, the metres to a goal by the shortest way, and the next node on it."""
        return csgraph.dijkstra(self._graph, indices=goal, return_predecessors=True)

    def best_ahead(self, values: Floats, metres: float) -> Floats:
        """For each node, the best of all nodes' values, which fade to 1/e over `metres` of way."""
        fading = np.where(self.next >= 0, np.exp(-self.lengths / metres), 0)
        while ((reached := (values[self.next] * fading).max(axis=1)) > values).any():
            values = np.maximum(values, reached)
        return values

    def _legs(self) -> tuple[Ints, Ints, Floats]:
        """Each node's cell and, for each heading, the node that it leads to and at what depth."""
        water, limits = self.water, self.water.limits
        ys, xs = (
            np.arange((n - 1) % self.stride // 2, n, self.stride) for n in water.chart.floor.shape
        )
        cells = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
        points = water.chart.point(*cells.T)
        numbers = np.pad(np.arange(len(cells)).reshape(len(ys), len(xs)), 1, constant_values=-1)
        following = np.full((len(cells), len(HEADINGS)), -1)
        depths = np.full(following.shape, -np.inf)
        for heading, (dx, dy) in enumerate(HEADINGS[:4]):
            ends = numbers[1 + dy : len(ys) + 1 + dy, 1 + dx : len(xs) + 1 + dx].ravel()
            starts, ends = np.flatnonzero(ends >= 0), ends[ends >= 0]
            deepest = water.deepest(points[starts], points[ends], limits.margin + limits.slack)
            is_open = deepest >= water.top
            for way, one, other in ((heading, starts, ends), (heading + 4, ends, starts)):
                following[one[is_open], way] = other[is_open]
                depths[one, way] = deepest
        return cells, following, depths

    def _within_pitch(self, depths: Floats) -> Floats:
        """Raised wherever shallower water is nearer than the vehicle needs to climb."""
        climbs = np.where(self.next >= 0, self.water.limits.slope * self.lengths, np.inf)
        depths = np.minimum(depths, self.water.bottom)
        while ((raised := (depths[self.next] + climbs).min(axis=1)) < depths).any():
            depths = np.minimum(depths, raised)
        return depths

    def _within_turns(self) -> Bools:
        """Turns of up to 90°, into no dead end. Only a vehicle that starts in one turns back."""
        is_gentle = (self._vectors[:, None].conj() * self._vectors).real > -1e-6
        is_gentle = np.vstack([is_gentle, np.ones(len(HEADINGS), bool)])
        exists = leads_on = self.next >= 0
        while True:
            can_leave = leads_on @ is_gentle.T
            kept = exists & can_leave[self.next, np.arange(len(HEADINGS))]
            if (kept == leads_on).all():
                break
            leads_on = kept
        moves = leads_on[:, None] & is_gentle
        for fallback in (leads_on[:, None], exists[:, None] & is_gentle, exists[:, None]):
            moves = np.where(moves.any(axis=2, keepdims=True), moves, fallback)
        return moves
