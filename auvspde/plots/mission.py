"""A simulated mission's result beside its truth."""

import numpy as np
from matplotlib.figure import Figure

from auvspde.emulator.site import Site
from auvspde.plots.maps import draw_map, draw_track, literal, map_figure, value_range
from auvspde.types import Floats


def mission_figure(
    site: Site,
    *,
    truth: Floats,
    estimate: Floats,
    sd: Floats,
    forecast: Floats,
    step: int,
    forecast_step: int,
    track: Floats,
    title: str,
) -> Figure:
    """The four maps are `[ny, nx]`, and `track` is `[n, 2]` in metres."""
    figure, panels = map_figure(site, 4, columns=2)
    limits, lead = (
        value_range(truth, estimate, forecast),
        (forecast_step - step) * site.step_seconds,
    )
    draw_map(panels[0], site, truth, f"True {site.variable} at step {step}", limits=limits)
    draw_map(panels[1], site, estimate, "Estimate", limits=limits)
    draw_map(panels[2], site, sd, "Standard deviation", "sd", (0, float(np.nanmax(sd))))
    draw_map(panels[3], site, forecast, f"Forecast, {lead / 60:g} minutes ahead", limits=limits)
    for panel in panels[:3]:
        draw_track(panel, site, track)
    figure.suptitle(literal(title))
    return figure
