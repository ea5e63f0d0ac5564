"""The sea floor, wherever the vehicle has measured it during this mission."""

import math

import numpy as np

from auvspde_service.planner.chart import Point

# A sounding counts for all within this, besides what the positions may be wrong by.
NEAR_METRES = 30.0
# The floor is passed on in such steps, as each new target cancels the bottom tracker's climb.
_STEP_METRES, _ROUNDING_METRES = 0.5, 0.05
_PATCH_METRES = 10.0


class Soundings:
    """For each small patch, the shallowest floor, and how wrong its position may have been."""

    def __init__(self, clearance: float) -> None:
        self._clearance = clearance
        self._patches: dict[Point, tuple[float, float]] = {}

    def add(self, point: Point, floor: float, error: float) -> None:
        patch = complex(np.round(point / _PATCH_METRES)) * _PATCH_METRES
        self._patches[patch] = min((floor, error), self._patches.get(patch, (math.inf, 0.0)))

    def deepest(self, start: Point, end: Point, error: float) -> float:
        """What keeps the clearance over every sounding near a leg, or `inf`."""
        places, leg = np.array(list(self._patches), complex) - start, end - start
        floors, errors = np.reshape(list(self._patches.values()), (-1, 2)).T
        along = ((places * leg.conjugate()).real / (abs(leg) ** 2 or 1)).clip(0, 1)
        is_near = abs(places - along * leg) <= NEAR_METRES + errors + error
        room = floors[is_near].min(initial=math.inf) - self._clearance + _ROUNDING_METRES
        return float(_STEP_METRES * np.floor(room / _STEP_METRES))
