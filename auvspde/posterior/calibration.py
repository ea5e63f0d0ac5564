"""One factor on every variance, learned from how far predictions miss.

It is the conjugate estimate, a weighted mean of squared standardized innovations that starts at
1, with two changes: old cell-steps fade, and no single one counts for more than three deviations.
"""

import math
from typing import NamedTuple

PRIOR_CELL_STEPS = 6.0
MEMORY_CELL_STEPS = 150.0
CLIP_DEVIATIONS = 3.0

# The mean of min(z², clip²) for standard normal z: dividing by it undoes the clipping's bias.
_OUTSIDE = math.erfc(CLIP_DEVIATIONS / math.sqrt(2))
_DENSITY = math.exp(-(CLIP_DEVIATIONS**2) / 2) / math.sqrt(2 * math.pi)
_CLIPPED_MEAN = 1 + (CLIP_DEVIATIONS**2 - 1) * _OUTSIDE - 2 * CLIP_DEVIATIONS * _DENSITY
# A stuck sensor is predicted perfectly; the scale must stay near enough to climb back.
MIN_SCALE = 0.01


class Calibration(NamedTuple):
    scale: float = 1.0
    weight: float = PRIOR_CELL_STEPS

    def after(self, surprises: list[float]) -> "Calibration":
        """Take in squared innovations, each over the model's own variance for it, in order."""
        scale, weight = self
        for surprise in surprises:
            weight += 1 - weight / MEMORY_CELL_STEPS
            clipped = min(surprise, CLIP_DEVIATIONS**2 * scale) / _CLIPPED_MEAN
            scale = max(scale + (clipped - scale) / weight, MIN_SCALE)
        return Calibration(scale, weight)
