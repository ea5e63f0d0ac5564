"""Held-out scores, segment by segment."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from auvspde.plots.maps import literal
from auvspde.types import Floats


def scores_figure(scores: Mapping[str, Floats], units: str) -> Figure:
    """Returns a figure of held-out scores.

    Each value is `[segments, paths, 3]`: RMSE, CRPS and coverage. Bands span the paths' sd.
    """
    figure = Figure((13, 4), dpi=100, layout="constrained")
    labels = f"RMSE ({units})", f"CRPS ({units})", "share inside the 95% interval"
    panels = figure.subplots(1, 3)
    for index, (panel, label) in enumerate(zip(panels, labels, strict=True)):
        for values in scores.values():
            mean, sd = values[..., index].mean(axis=1), values[..., index].std(axis=1)
            segments = np.arange(len(mean)) + 1
            (line,) = panel.plot(segments, mean, marker=".")
            panel.fill_between(segments, mean - sd, mean + sd, color=line.get_color(), alpha=0.2)
        panel.set(xlabel="segment", ylabel=literal(label))
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(panels[0].lines, map(literal, scores), loc="outside upper center", ncols=4)
    panels[2].axhline(0.95, color="black", linestyle=":")
    return figure
