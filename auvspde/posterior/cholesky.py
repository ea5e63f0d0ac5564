"""The `cholesky` engine: the factor of a fixed window's posterior precision, updated in place."""

import math
import os
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from auvspde.errors import InputError
from auvspde.linalg.cholmod import Cholesky
from auvspde.linalg.low_rank import spans, unit_columns
from auvspde.posterior.engine import Engine, Joint
from auvspde.posterior.observations import Key, Observation, Row, Rows, precision_changes, put
from auvspde.posterior.prior import Prior
from auvspde.posterior.sweep import SweepEngine
from auvspde.types import Floats, Sparse
from auvspde.work import Work

MAX_UNKNOWNS = 400_000
MAX_LEVELLED_BYTES = 4 * 2**30
_COLUMNS = 64


class CholeskyEngine(Engine):
    """Its unknowns are every step's nodes at every level, and then β.

    The factor cannot leave a step out, nor give all cells' covariances. So it keeps a filter fed.
    """

    def __init__(self, prior: Prior, steps: int, sweep: SweepEngine) -> None:
        _check_size(prior, steps)
        emulator = prior.emulator
        self._shape = steps, prior.levels, len(emulator.water_nodes)
        # Row `(step, level, cell)` reads that anomaly from the unknowns.
        step, level, cell = np.indices(self._shape).reshape(3, -1)
        unknowns = (step * prior.nodes + emulator.water_nodes[cell]) * prior.levels + level
        picks = sp.identity(steps * prior.nodes * prior.levels, format="csr")[unknowns]
        designs = [emulator.design.level(*pair) for pair in np.ndindex(self._shape[:2])]
        self._reader = sp.hstack([picks, sp.csr_matrix(np.vstack(designs))], format="csr")
        self._reader.eliminate_zeros()
        vertical = np.linalg.inv(emulator.vertical)
        fields = sp.kron(prior.dynamics.precision(steps), (vertical + vertical.T) / 2)
        self._factor = Cholesky(sp.block_diag([fields, sp.identity(emulator.design.size)]))
        # The first update converts the factor, slowly: better now than on the first measurement.
        self._factor.update(0.0 * self._reader[0].T)
        self._mean = np.zeros(self._shape)
        # Each level's variance, and its covariance with the next.
        self._bands = [
            np.array([emulator.level_covariances(t, prior.variance(t), k) for t in self.steps])
            for k in (0, 1)
        ]
        self._prior = prior
        self._observations: dict[Key, Observation] = {}
        self._last: tuple[Row, Floats] | None = None
        self._coefficients: tuple[Floats, Floats] | None = None
        self._filter = sweep

    @property
    def steps(self) -> range:
        return range(self._shape[0])

    def advance(self, step: int) -> None:
        self.now = self._filter.now = step

    def assimilate(self, key: Key, observation: Observation | None) -> None:
        old, information = self._observations.get(key), defaultdict[Row, float](float)
        gains = dict(precision_changes(old, observation))
        for each, sign in ((observation, 1), (old, -1)):
            if each is not None:
                information[each.row] += sign * each.anomaly / each.noise
        for row, amount in information.items():
            self._update(row, gains.get(row, 0.0), amount)
        put(self._observations, key, observation)
        self._coefficients = None
        if old and (observation is None or abs(old.anomaly) > 1e3 * abs(observation.anomaly)):
            # Subtracting a wild value would leave its rounding behind.
            self._mean = self._read(self._factor.solve(self._information()[:, None]))[..., 0]
        self._filter.assimilate(key, observation)

    def maps(self, steps: range) -> Work[list[tuple[Floats, Floats]]]:
        yield
        return [(self._mean[step], self._bands[0][step]) for step in steps]

    def marginals(self, rows: Rows) -> tuple[Floats, Floats]:
        place, weights = (rows.steps, slice(None), rows.cells), rows.weights
        variance = (weights**2 * self._bands[0][place]).sum(axis=1)
        variance += 2 * (weights[:, :-1] * weights[:, 1:] * self._bands[1][place]).sum(axis=1)
        return (weights * self._mean[place]).sum(axis=1), variance

    def joint(self, rows: Rows, step: int | None = None) -> Joint:
        mean, variance = self.marginals(rows)
        if rows.size == 1 and step is None:
            return Joint(mean, variance[:, None])
        columns, among = self._transposed(rows), np.empty((rows.size,) * 2)
        maps = None if step is None else np.empty((*self._shape[1:], rows.size))
        for run in spans(rows.size, _COLUMNS):
            solved = self._factor.solve(columns[:, run].toarray())
            among[:, run] = columns.T @ solved
            if maps is not None:
                maps[..., run] = self._read(solved)[step]
        return Joint(mean, among, maps)

    def coefficients(self) -> tuple[Floats, Floats]:
        if self._coefficients is None:
            size, count = self._reader.shape[1], self._prior.emulator.design.size
            solved = self._factor.solve(unit_columns(size, np.arange(size - count, size)))
            self._coefficients = solved.T @ self._information(), solved[size - count :]
        return self._coefficients

    def draw(self, step: int, count: int, rng: np.random.Generator) -> Floats:
        noise = rng.standard_normal((self._reader.shape[1], count))
        return self._mean[step][..., None] + self._read(self._factor.correlate(noise))[step]

    def snapshot(self) -> dict[str, Any]:
        return {"mean": self._mean, "variance": self._bands[0], "adjacent": self._bands[1]}

    def restore(
        self, snapshot: dict[str, Any], now: int, observations: Mapping[Key, Observation]
    ) -> None:
        self._mean, self._bands = snapshot["mean"], [snapshot["variance"], snapshot["adjacent"]]
        if self._mean.shape != self._shape:
            raise ValueError("the snapshot is of another window")
        self.advance(now)
        self._observations = dict(observations)
        for key, observation in observations.items():
            self._filter.assimilate(key, observation)
        if observations:
            scales = sp.diags([seen.noise**-0.5 for seen in observations.values()])
            self._factor.update(self._observed() @ scales)

    def _information(self) -> Floats:
        """`Hᵀ R⁻¹ y`."""
        weights = [seen.anomaly / seen.noise for seen in self._observations.values()]
        return self._observed() @ np.array(weights)

    def _observed(self) -> Sparse:
        rows = [seen.row for seen in self._observations.values()]
        return self._transposed(Rows.of(rows, self._shape[1]))

    def _update(self, row: Row, precision: float, information: float) -> None:
        """Add to `1 / noise` and to `anomaly / noise` at `row`."""
        rows = Rows.of([row], self._prior.levels)
        if self._last is None or self._last[0] != row:
            solved = self._factor.solve(self._transposed(rows).toarray())
            self._last = row, self._read(solved)[..., 0]
        column, place = self._last[1], (row.step, slice(None), row.cell)
        damping = 1 + precision * (column[place] @ row.weights)
        miss = information - precision * (self._mean[place] @ row.weights)
        self._mean = self._mean + miss / damping * column
        if precision:
            drops = column**2, column[:, :-1] * column[:, 1:]
            self._bands = [self._bands[k] - precision / damping * drops[k] for k in (0, 1)]
            self._last = row, column / damping
            root = math.sqrt(abs(precision)) * self._transposed(rows)
            self._factor.update(root, subtract=precision < 0)

    def _transposed(self, rows: Rows) -> Sparse:
        """`Hᵀ`, as `[unknowns, rows]`."""
        row, level = rows.weights.nonzero()
        picked = np.ravel_multi_index((rows.steps[row], level, rows.cells[row]), self._shape)
        entries = rows.weights[row, level], (np.arange(len(row)), row)
        return (self._reader[picked].T @ sp.csr_matrix(entries, (len(row), rows.size))).tocsc()

    def _read(self, unknowns: Floats) -> Floats:
        return (self._reader @ unknowns).reshape(*self._shape, -1)


def _check_size(prior: Prior, steps: int) -> None:
    nodes, levels = prior.nodes, prior.levels
    what = f"{steps} steps of {nodes} cells" + (f" at {levels} levels" if levels > 1 else "")
    if steps * nodes * levels > MAX_UNKNOWNS:
        raise InputError(
            f"{what} are more than the cholesky engine's {MAX_UNKNOWNS:,} unknowns: "
            "use the sweep engine"
        )
    # The fill of nested dissection, or of a band if that is less; each entry is held twice.
    entries = min(4 * steps * math.log2(nodes + 1), 1.5 * nodes) * steps * nodes * levels**2
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if levels > 1 and 20 * entries > (limit := min(MAX_LEVELLED_BYTES, memory // 2)):
        raise InputError(
            f"for {what}, the cholesky engine's factor needs about {20 * entries / 1e9:.1f} GB "
            f"of memory, and may have {limit / 1e9:.1f}: use the sweep engine"
        )
