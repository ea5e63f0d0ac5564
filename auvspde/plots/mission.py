"""A simulated mission's result beside its truth."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from auvspde.emulator.site import Site
from auvspde.plots.maps import (
    depth_label,
    draw_map,
    draw_track,
    literal,
    map_figure,
    top_level,
    value_range,
)
from auvspde.plots.section import draw_section
from auvspde.simulation.paths import Dive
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
    dive: Dive | None = None,
    estimates: Mapping[int, Floats] | None = None,
) -> Figure:
    """Returns a figure of a mission.

    The four maps are the site's, of which the top level is drawn. `track` is `[n, 2]` in metres.

    With `dive`, and the `estimates` by step, a section along the track goes underneath.
    """
    figure, panels = map_figure(site, 4, 2, strip=dive is not None)
    truth, estimate, sd, forecast = map(top_level, (truth, estimate, sd, forecast))
    limits = value_range(truth, estimate, forecast)
    minutes = (forecast_step - step) * site.step_seconds / 60
    level = "" if site.depths is None else f" at {depth_label(site.depths[0])},"
    draw_map(
        panels[0], site, truth, f"True {site.variable}{level or ' at'} step {step}", limits=limits
    )
    draw_map(panels[1], site, estimate, "Estimate", limits=limits)
    draw_map(panels[2], site, sd, "Standard deviation", "sd", (0, float(np.nanmax(sd))))
    draw_map(panels[3], site, forecast, f"Forecast, {minutes:g} minutes ahead", limits=limits)
    for panel in panels[:3]:
        draw_track(panel, site, track)
    if dive is not None:
        draw_section(panels[4], site, estimates or {}, dive)
        panels[4].set_title("Samples, over the estimate along the track", fontsize=10)
    figure.suptitle(literal(title))
    return figure
