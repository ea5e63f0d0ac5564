"""The paper's likelihood of replicated segments, and its gradient.

With S the posterior second moment of u, the loss changes by `½ tr(S ∂Q) − (R / 2) ∂log|Q|` for R
replicates. S is needed only where Q has entries, and `log|Q|` needs only K × K factors.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from auvspde.fitting.curvature import average_information
from auvspde.fitting.derivatives import Derivatives
from auvspde.fitting.moments import Moments, Patterns
from auvspde.fitting.parameters import Parametrization
from auvspde.linalg.cholmod import Cholesky
from auvspde.linalg.selected_inverse import SelectedInverse
from auvspde.model.dynamics import Dynamics
from auvspde.types import Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class _Group:
    """Segments with the same missing cells, which share a factorization. Rows are `observed`."""

    observed: Ints
    values: Floats
    design: Floats


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`loss` is minus the log-likelihood. `dynamics` and `residuals` serve `curvature`."""

    loss: float
    gradient: Floats
    dynamics: Dynamics
    derivatives: Derivatives
    nugget: float
    residuals: Floats


class _Factor:
    """A Cholesky factor that keeps its analysis, and its plan of inversion, for one pattern."""

    def __init__(self, pattern: Sparse, name: str) -> None:
        self._pattern = sp.csr_matrix(abs(pattern))
        dominant = self._pattern + sp.diags(np.ravel(self._pattern.sum(axis=1)))
        self.cholesky = Cholesky(dominant, name)
        self._inverse: SelectedInverse | None = None

    def factorize(self, matrix: Sparse) -> float:
        """Returns the log-determinant."""
        self.cholesky.refactorize(matrix)
        return self.cholesky.log_determinant()

    def inverse(self) -> Sparse:
        self._inverse = self._inverse or SelectedInverse(self.cholesky, self._pattern)
        return self._inverse.compute()


class Likelihood:
    """Of `segments`, `[count, steps, ny, nx]` with NaN where missing.

    `covariates` is `[p, ny, nx]` or `[steps, p, ny, nx]`. Each segment has its own standard normal
    coefficients for them.
    """

    def __init__(
        self, parametrization: Parametrization, segments: Floats, covariates: Floats | None = None
    ) -> None:
        self.parametrization = parametrization
        self._steps = segments.shape[1]
        self._groups = _group(parametrization, segments, covariates)
        self.observations = sum(group.values.size for group in self._groups)
        self._patterns = patterns = Patterns.of(parametrization)
        self._initial = _Factor(patterns.first, "the initial precision")
        self._step = _Factor(patterns.later, "the precision of a step")
        self._posterior = _Factor(
            patterns.dynamics.precision(self._steps), "the posterior precision"
        )

    def evaluate(self, vector: Floats, probes: int = 0, seed: int = 0) -> Evaluation:
        """The gradient is exact, or with `probes` uses that many for Hutchinson's estimate."""
        parametrization, rng = self.parametrization, np.random.default_rng(seed)
        dynamics = parametrization.model(vector).discretize(parametrization.grid)
        nugget, precision = parametrization.nugget(vector), dynamics.precision(self._steps)
        evolution, forcing = dynamics.evolution, dynamics.forcing_precision
        replicates = sum(group.values.shape[1] for group in self._groups)
        transitions = replicates * (self._steps - 1)

        twice_loss = self.observations * math.log(2 * math.pi * nugget)
        twice_loss -= replicates * self._initial.factorize(dynamics.initial_precision)
        twice_loss -= transitions * self._step.factorize(evolution.T @ forcing @ evolution)
        moments, misfit = Moments(self._patterns), 0.0
        for group in self._groups:
            count, observed = group.values.shape[1], group.observed
            seen = np.bincount(observed, minlength=precision.shape[0])
            twice_loss += count * self._posterior.factorize(precision + sp.diags(seen / nugget))
            share, columns, means = self._condition(group, nugget, precision)
            twice_loss += share
            misfit += np.sum((columns - means[observed]) ** 2)
            if probes:
                signs = rng.choice([-1.0, 1.0], (len(means), probes))
                draws = math.sqrt(count / probes) * self._posterior.cholesky.correlate(signs)
                means = np.hstack([means, draws])
                misfit += np.sum(draws[observed] ** 2)
            else:
                covariance = self._posterior.inverse()
                moments.add_covariance(covariance, count)
                misfit += count * covariance.diagonal()[observed].sum()
            moments.add_fields(means)

        first = moments.first - replicates * self._initial.inverse()
        moved = evolution @ (moments.later - transitions * self._step.inverse()) - moments.cross
        derivatives = Derivatives(parametrization, vector)
        # Only the entries on a matrix's own pattern are complete, and only those are used.
        by_forcing = moved @ evolution.T - evolution @ moments.cross.T + moments.earlier
        gradient = (
            derivatives.initial.pull(first / 2)
            + derivatives.forcing.pull(by_forcing.multiply(self._patterns.earlier != 0) / 2)
            + derivatives.evolution.pull(forcing @ moved)
            + derivatives.nugget * (self.observations - misfit / nugget) / (2 * nugget)
        )
        return Evaluation(
            twice_loss / 2, gradient, dynamics, derivatives, nugget, columns[:, :count]
        )

    def curvature(self, latest: Evaluation) -> Floats:
        """Roughly the Hessian of the loss. It reuses the factor of the `latest` evaluation."""
        return self.observations * average_information(
            latest.dynamics,
            latest.derivatives,
            latest.nugget,
            self._posterior.cholesky,
            self._groups[-1].observed,
            latest.residuals,
            self._steps,
        )

    def _condition(
        self, group: _Group, nugget: float, precision: Sparse
    ) -> tuple[float, Floats, Floats]:
        """The data's share of twice the loss, data columns, and the posterior mean of u for each.

        Covariates change the inverse covariance by a low-rank term (Woodbury). In the gradient, its
        columns act as further replicates.
        """
        count, observed = group.values.shape[1], group.observed
        columns = np.hstack([group.values, group.design])
        right = np.zeros((precision.shape[0], columns.shape[1]))
        right[observed] = columns / nugget
        means = self._posterior.cholesky.solve(right)
        # Unlike yᵀ(y − μ), this form is only second-order in the error of the solve.
        errors = columns - means[observed]
        gram = errors.T @ errors / nugget + means.T @ (precision @ means)
        root = np.linalg.cholesky(gram[count:, count:] + np.identity(group.design.shape[1]))
        inverse_root = scipy.linalg.inv(root) if root.size else root
        explained = inverse_root @ gram[count:, :count]
        share = gram[:count, :count].trace() - np.sum(explained**2)
        share += 2 * count * np.log(root.diagonal()).sum()
        mixing = np.identity(len(gram))
        mixing[count:] = inverse_root.T @ np.hstack(
            [-explained, math.sqrt(count) * np.identity(len(root))]
        )
        return float(share), columns @ mixing, means @ mixing


def _group(
    parametrization: Parametrization, segments: Floats, covariates: Floats | None
) -> list[_Group]:
    """The group with the most values comes last, so that its factor is the one left standing."""
    grid, steps = parametrization.grid, segments.shape[1]
    unknowns = grid.size * np.arange(steps)[:, None, None] + grid.nodes
    if covariates is None:
        covariates = np.zeros((0, grid.ny, grid.nx))
    design = np.moveaxis(np.broadcast_to(covariates, (steps, *covariates.shape[-3:])), 1, -1)
    masks = np.isfinite(segments) & (grid.nodes >= 0)
    members: dict[bytes, list[int]] = {}
    for index, mask in enumerate(masks):
        members.setdefault(mask.tobytes(), []).append(index)
    groups = []
    for indices in members.values():
        mask = masks[indices[0]]
        groups.append(_Group(unknowns[mask], segments[indices][:, mask].T, design[mask]))
    return sorted(groups, key=lambda group: group.values.size)
