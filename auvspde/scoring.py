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


def interval_scores(errors: Floats, variance: Floats) -> dict[str, float | None]:
    """Of those whose variance is not NaN. Intervals can hold by being wide: `sd_ratio` shows that.

    It is the root of the mean stated variance over that of the mean squared error.
    """
    errors, variance = errors[~np.isnan(variance)], variance[~np.isnan(variance)]
    if not len(errors):
        return dict.fromkeys(["crps", "coverage95", "sd_ratio"])
    ratio = math.sqrt(variance.mean()) / rmse(errors) if errors.any() else None
    return {
        "crps": crps(errors, variance),
        "coverage95": coverage(errors, variance),
        "sd_ratio": ratio,
    }
