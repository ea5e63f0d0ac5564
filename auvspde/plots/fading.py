"""How pictures fade what the samples say little about, as DIVAnd masks by relative error.

The relative error is the estimate's variance over that of the anomaly before any sample.
"""

import numpy as np
from matplotlib.axes import Axes

from auvspde.types import Floats

CLEAR_BELOW, FADED_ABOVE = 0.3, 0.6
# An emulator's own mean is information, so it is never blanked.
_FAINTEST_MEAN = 0.4


def opacity(relative_error: Floats, has_mean: bool) -> Floats:
    """1 where the error is NaN, so that land keeps its colour."""
    ends = 1.0, _FAINTEST_MEAN if has_mean else 0.0
    return np.interp(np.nan_to_num(relative_error), (CLEAR_BELOW, FADED_ABOVE), ends)


def fading_rule(has_mean: bool) -> str:
    end = "faintest, and mostly the emulator's own mean," if has_mean else "blank"
    return (
        "Hatching shows through where the samples say little: the colour fades once "
        f"{CLEAR_BELOW:.0%} of the water's variance at that depth is left unexplained, and is "
        f"{end} from {FADED_ABOVE:.0%}."
    )


def hatch(panel: Axes) -> None:
    """Over plain white, a faded colour would pass for a paler one."""
    panel.patch.set(hatch="///", edgecolor="0.75")
