"""How one vector of numbers names a model.

Lengths are in cells (the geometric mean of their sides), times in steps and the field in standard
deviations, so that the numbers are of order one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from auvspde.fitting.settings import FitSettings
from auvspde.model.coefficients import Gridded, Spline, evaluate, spline_basis
from auvspde.model.grid import Grid
from auvspde.model.spde import AdvectionDiffusion, Diffusion, LogDiffusion, Matern, Model, Separable
from auvspde.types import Bools, Floats

MATERN_FIELDS = ("log_damping", "log_diffusion", "anisotropy_1", "anisotropy_2")
VELOCITY_FIELDS = ("velocity_x", "velocity_y")
INITIAL = "initial_"
# A prior so wide that it only keeps finite what the data leave undetermined.
_VAGUE_SD = 10.0

Values = Mapping[str, Floats | float]


@dataclass(frozen=True, eq=False)
class Parametrization:
    """Each field has `splines × splines` weights. `current` is `[2, ny, nx]`, in cells a step."""

    grid: Grid
    settings: FitSettings
    splines: int
    current: Floats | None = None

    @property
    def separable(self) -> bool:
        return self.settings.model == "nstat-sep"

    @cached_property
    def fields(self) -> tuple[str, ...]:
        initial = tuple(INITIAL + name for name in MATERN_FIELDS)
        return initial if self.separable else MATERN_FIELDS + VELOCITY_FIELDS + initial

    @cached_property
    def slots(self) -> dict[str, slice]:
        """Where each field, then each single number, is in the vector."""
        sizes = dict.fromkeys(self.fields, self.splines**2)
        sizes["logit_correlation" if self.separable else "log_forcing_scale"] = 1
        if self.current is not None:
            sizes["current_gain"] = 1
        sizes["log_nugget"] = 1
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}

    @property
    def size(self) -> int:
        return self.slots["log_nugget"].stop

    @property
    def kinks(self) -> Bools:
        """Where the loss has a corner at 0: a constant velocity, whose upwind side flips there."""
        is_constant = self.splines == 1 and self.current is None
        return self.pack({name: is_constant and name in VELOCITY_FIELDS for name in self.slots}) > 0

    def pack(self, values: Values) -> Floats:
        """A number stands for a constant field. Names that this model lacks are passed over."""
        vector = np.empty(self.size)
        for name, slot in self.slots.items():
            vector[slot] = np.ravel(values[name])
        return vector

    def unpack(self, vector: Floats) -> dict[str, Floats]:
        """Tables `[in y, in x]` for fields, and arrays without axes for single numbers."""
        table = (self.splines, self.splines)
        return {
            name: vector[slot].reshape(table if name in self.fields else ())
            for name, slot in self.slots.items()
        }

    def basis(self, points: Floats) -> Floats:
        return spline_basis(self.grid, (self.splines, self.splines), points)

    def current_at(self, points: Floats, axis: int) -> Floats:
        assert self.current is not None
        return evaluate(Gridded(self.current[axis]), self.grid, points, "the currents")

    def nugget(self, vector: Floats) -> float:
        return self.settings.min_nugget + float(np.exp(self.unpack(vector)["log_nugget"]))

    def model(self, vector: Floats) -> Model:
        values = self.unpack(vector)
        initial = self._matern(values, INITIAL)
        if self.separable:
            return Separable(initial, float(expit(values["logit_correlation"])))
        evolution = self._matern(values, "")
        carried = None if self.current is None else values["current_gain"] * self.current
        return AdvectionDiffusion(
            damping=evolution.damping,
            diffusion=evolution.diffusion,
            velocity=(Spline(values["velocity_x"]), Spline(values["velocity_y"])),
            initial=initial,
            forcing_scale=float(np.exp(values["log_forcing_scale"])),
            forcing=self.settings.forcing,
            current=(0.0, 0.0) if carried is None else (Gridded(carried[0]), Gridded(carried[1])),
        )

    def penalty(self, observations: int) -> Floats:
        """The matrix P of the penalty `½ θᵀPθ`, which pulls each field's weights to their mean."""
        count = self.splines**2
        spread = (np.identity(count) - 1 / count) / count
        matrix = np.identity(self.size) / _VAGUE_SD**2
        for name in self.fields:
            slot = self.slots[name]
            matrix[slot, slot] += self.settings.penalty * observations * spread
        return matrix

    def adopt(self, simpler: "Parametrization", vector: Floats) -> Floats:
        """This model's nearest match to a fit of `simpler`, which is itself or is constant."""
        values = simpler.unpack(vector)
        if simpler.current is not None and self.current is None:
            centres = self.grid.centres
            for axis, name in enumerate(VELOCITY_FIELDS):
                carried = values["current_gain"] * simpler.current_at(centres, axis)
                values[name] = values[name].ravel() + self._nearest_weights(carried)
        return self.pack(values)

    def _nearest_weights(self, at_centres: Floats) -> Floats:
        # The ridge settles the weights of splines that lie over land.
        basis, level = self.basis(self.grid.centres), at_centres.mean()
        gram = basis.T @ basis
        gram += 0.01 * gram.diagonal().mean() * np.identity(len(gram))
        return level + np.linalg.solve(gram, basis.T @ (at_centres - level))

    def _matern(self, values: dict[str, Floats], prefix: str) -> Matern:
        damping, diffusion, one, other = (values[prefix + name] for name in MATERN_FIELDS)
        kind = LogDiffusion if self.settings.anisotropy == "log" else Diffusion
        return Matern(
            Spline(damping, log=True),
            kind(Spline(diffusion, log=True), (Spline(one), Spline(other))),
        )
