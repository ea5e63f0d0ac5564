"""The steps behind the present: kriging on the window's observations, done when asked."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from auvspde.linalg.low_rank import diagonal, spans
from auvspde.posterior.belief import Belief
from auvspde.posterior.engine import Evidence, Spot, by_step
from auvspde.types import Floats

_COLUMNS = 32


class Smoother:
    """`anchor` is the belief at the window's first step, given only earlier measurements.

    Under it, the spots observed since have the covariance `_gram`, S. With their noise R and
    selector H, the posterior is `Σ − Σ Hᵀ (S + R)⁻¹ H Σ`, and a sweep gives each product with Σ.
    """

    def __init__(self, anchor: Belief) -> None:
        self.anchor = anchor
        self._prior = anchor.prior
        self._evidence: dict[Spot, Evidence] = {}
        self._gram = np.zeros((0, 0))
        # Maps from the anchor's step to the one before now, and the precisions they account for.
        self._variances: list[Floats] = []
        self._accounted = np.zeros(0)
        self._means: list[Floats] | None = None
        self._root: np.ndarray | None = None

    def add(self, spot: Spot, evidence: Evidence) -> None:
        precision, information = self._evidence.get(spot, (0.0, 0.0))
        self._evidence[spot] = Evidence(
            precision + evidence.precision, information + evidence.information
        )
        self._means = None
        if evidence.precision:
            self._root = None

    def append_step(self, variance: Floats) -> None:
        """The present becomes the past; `variance` is its map given every measurement."""
        self._update_variances()
        self._variances.append(variance)
        self._means = None

    def retire_step(self) -> None:
        """Fold the first step's observations into the anchor, and move it on."""
        self._update_variances()
        spots = list(self._evidence)
        if (first := by_step(spots).get(self.anchor.step)) is not None:
            old, cells = first
            noise, anomalies = self._noise_and_anomalies()
            self.anchor.condition(cells, anomalies[old], noise[old])
            kept = np.setdiff1d(np.arange(len(spots)), old)
            root = np.linalg.cholesky(self._gram[np.ix_(old, old)] + np.diag(noise[old]))
            cross = solve_triangular(root, self._gram[np.ix_(old, kept)], lower=True)
            self._gram = self._gram[np.ix_(kept, kept)] - cross.T @ cross
            self._evidence = {spots[row]: self._evidence[spots[row]] for row in kept}
            self._accounted = self._accounted[kept]
        self.anchor = self.anchor.later(1)
        del self._variances[0]
        self._means = self._root = None

    def mean(self, step: int) -> Floats:
        if self._means is None:
            steps = range(self.anchor.step, self.anchor.step + len(self._variances) + 1)
            states = [self.anchor.mean]
            for _ in steps[1:]:
                states.append(self._prior.propagate(states[-1]))
            corrected = self._correct(dict(zip(steps, states, strict=True)), 0.0, steps[-1])
            self._means = [self._prior.read(at, corrected[at])[:, 0] for at in steps]
        return self._means[step - self.anchor.step]

    def variance(self, step: int) -> Floats:
        self._update_variances()
        return self._variances[step - self.anchor.step]

    def sweep(self, spots: Sequence[Spot], last: int) -> Iterator[tuple[int, Floats]]:
        """Yield each step up to `last`, and its states' posterior covariance with `spots`."""
        weights = np.eye(len(spots))
        if self._evidence:
            explained = self._solve(self._covariance_with_observed(spots))
            weights = np.vstack([weights, -explained])
        return self.anchor.sweep([*spots, *self._evidence], weights, last)

    def draw(self, step: int, count: int, rng: np.random.Generator) -> Floats:
        """States at `step`: runs from the anchor, each moved to agree with the observations."""
        runs = {self.anchor.step: self.anchor.draw(count, rng)}
        for at in range(self.anchor.step, max(step, self.anchor.step + len(self._variances))):
            runs[at + 1] = self._prior.simulate_step(runs[at], rng)
        errors = rng.standard_normal((len(self._evidence), count))
        return self._correct(runs, errors, step)[step]

    def snapshot(self) -> dict[str, Any]:
        return {
            "anchor": self.anchor.snapshot(),
            "observed": [[*spot, *evidence] for spot, evidence in self._evidence.items()],
            "gram": self._gram,
            "variances": list(self._variances),
            "accounted": self._accounted,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.anchor = Belief(self._prior, **snapshot["anchor"])
        self._evidence = {Spot(*row[:2]): Evidence(*row[2:]) for row in snapshot["observed"]}
        self._gram, self._accounted = snapshot["gram"], snapshot["accounted"]
        self._variances = list(snapshot["variances"])

    def _correct(
        self, states: dict[int, Floats], errors: Floats | float, last: int
    ) -> dict[int, Floats]:
        """Krige what the observations, less `errors` in noise deviations, say `states` missed."""
        if not self._evidence:
            return states
        spots = list(self._evidence)
        noise, anomalies = self._noise_and_anomalies()
        misses = np.zeros((len(spots), states[last].shape[1]))
        for step, (rows, cells) in by_step(spots).items():
            misses[rows] = anomalies[rows, None] - self._prior.read(step, states[step], cells)
        weights = self._solve(misses - np.sqrt(noise)[:, None] * errors)
        return {at: states[at] + shift for at, shift in self.anchor.sweep(spots, weights, last)}

    def _update_variances(self) -> None:
        """Lower the maps by the precision gained since they were last right."""
        self._extend_gram()
        precisions = np.array([evidence.precision for evidence in self._evidence.values()])
        known = len(self._accounted)
        gained = precisions - np.pad(self._accounted, (0, len(precisions) - known))
        (changed,) = np.nonzero(gained > 0)
        if len(changed) and self._variances:
            # Weights on the observed spots that give the changed ones' former posterior columns.
            weights = np.zeros((len(precisions), len(changed)))
            weights[changed, np.arange(len(changed))] = 1
            former = self._gram[:known, :known] + np.diag(1 / self._accounted)
            weights[:known] -= np.linalg.solve(former, self._gram[:known, changed])
            root = np.linalg.cholesky(self._gram[changed] @ weights + np.diag(1 / gained[changed]))
            weights = solve_triangular(root, weights.T, lower=True).T
            first = self.anchor.step
            last = first + len(self._variances) - 1
            for span in spans(len(changed), _COLUMNS):
                for step, lost in self.anchor.sweep(list(self._evidence), weights[:, span], last):
                    drop = diagonal(self._prior.read(step, lost))
                    self._variances[step - first] = self._variances[step - first] - drop
        self._accounted = precisions

    def _extend_gram(self) -> None:
        known = len(self._gram)
        fresh = list(self._evidence)[known:]
        if fresh:
            runs = spans(len(fresh), _COLUMNS)
            columns = np.hstack([self._covariance_with_observed(fresh[span]) for span in runs])
            self._gram = np.block([[self._gram, columns[:known]], [columns.T]])

    def _covariance_with_observed(self, spots: Sequence[Spot]) -> Floats:
        """`[observed, spots]`, under the anchor."""
        observed = by_step(list(self._evidence))
        block = np.empty((len(self._evidence), len(spots)))
        for step, states in self.anchor.sweep(spots, np.eye(len(spots)), max(observed)):
            if step in observed:
                rows, cells = observed[step]
                block[rows] = self._prior.read(step, states, cells)
        return block

    def _solve(self, right: Floats) -> Floats:
        """`(S + R)⁻¹ right`."""
        if self._root is None:
            self._extend_gram()
            self._root = np.linalg.cholesky(self._gram + np.diag(self._noise_and_anomalies()[0]))
        return cho_solve((self._root, True), right)

    def _noise_and_anomalies(self) -> tuple[Floats, Floats]:
        precision, information = np.array(list(self._evidence.values())).T
        return 1 / precision, information / precision
