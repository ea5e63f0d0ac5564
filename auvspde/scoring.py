"""How good Gaussian predictions were."""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from auvspde.types import Floats


def rmse(errors: Floats) -> float:
    return math.sqrt(np.mean(np.square(errors)))


def crps(errors: Floats, variance: Floats) -> float:
    """The mean continuous ranked probability score, in the field's units."""
    sd = np.sqrt(variance)
    z = errors / sd
    density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    return float(np.mean(sd * (z * (2 * ndtr(z) - 1) + 2 * density - 1 / math.sqrt(math.pi))))


def coverage(errors: Floats, variance: Floats, level: float = 0.95) -> float:
    """The share of errors inside the central interval of probability `level`."""
    return float(np.mean(abs(errors) <= ndtri(0.5 + level / 2) * np.sqrt(variance)))
