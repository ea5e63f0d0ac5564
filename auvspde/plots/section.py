"""Depth against time along a vehicle's track."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from auvspde.emulator.site import Site
from auvspde.plots.maps import LAND, add_bar, colours, value_range
from auvspde.simulation.paths import Dive
from auvspde.types import Floats

_COLUMNS, _ROWS = 900, 120
# More dots than this would hide the estimate behind them.
_MAX_DOTS = 4000
# So many draw the track by themselves, and a line between them would only darken the picture.
_CROWDED_DOTS = 1000


def time_axis(panel: Axes, seconds: Floats, start: float | None) -> Floats:
    """Label the x axis, and return where `seconds` after `start` lie on it."""
    # A vehicle that has had no GPS fix counts from 1970.
    if start is None or not 1e8 < start + seconds.min() <= start + seconds.max() < 1e11:
        panel.set_xlabel("minutes since the start")
        return seconds / 60
    locator = dates.AutoDateLocator(
        minticks=3, maxticks=max(7, int(16 * panel.get_position().width))
    )
    panel.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    panel.set_xlabel("time (UTC)")
    return (start + seconds) / 86_400


def draw_section(
    panel: Axes,
    site: Site,
    maps: Mapping[int, Floats],
    dive: Dive,
    start: float | None = None,
) -> None:
    """The samples as dots, over what `maps`, by step, hold in the cell where the vehicle was."""
    order = np.argsort(dive.seconds, kind="stable")
    seconds = dive.seconds[order]
    edges = np.linspace(seconds[0], max(seconds[-1], seconds[0] + 1), _COLUMNS + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    nearest = np.searchsorted((seconds[1:] + seconds[:-1]) / 2, middles)
    usual = np.quantile(np.diff(seconds), 0.9) if len(seconds) > 1 else 0
    longest = max(2 * usual, edges[1] - edges[0], 30)
    is_near = abs(seconds[nearest] - middles) <= longest

    levels = np.zeros(1) if site.depths is None else site.depths
    top = min(np.nanmin(dive.depths), 0)
    bottom = 1.04 * max(np.nanmax(dive.depths), levels[-1], 0.5)
    bounds = np.linspace(top, bottom, _ROWS + 1)
    if site.depths is None and site.depth_band is not None:
        bounds = np.clip(bounds, *site.depth_band)
    depths = (bounds[1:] + bounds[:-1]) / 2
    floor_below = np.append((levels[1:] + levels[:-1]) / 2, bottom)
    section, floors = np.full((_ROWS, _COLUMNS), np.nan), np.full(_COLUMNS, bottom)
    for column in np.flatnonzero(is_near):
        (ix, iy), step = dive.cells[order[nearest[column]]], middles[column] // site.step_seconds
        if (values := maps.get(int(step))) is not None:
            profile = values.reshape(-1, *site.shape)[:, iy, ix]
            wet = np.isfinite(profile)
            section[:, column] = np.interp(depths, levels[wet], profile[wet])
            floors[column] = floor_below[wet.sum() - 1]

    # A wild sample must not take up the whole colour scale.
    ends = [
        np.nanquantile(at, [0.002, 0.998]) for at in (dive.values, [*section.flat, dive.values[0]])
    ]
    low, high = value_range(*ends)
    style: dict[str, Any] = {
        "cmap": colours(site).with_extremes(bad="none"),
        "vmin": low,
        "vmax": high,
    }
    mesh = panel.pcolormesh(time_axis(panel, edges, start), bounds, section, **style)
    panel.fill_between(
        time_axis(panel, middles, start), floors, bottom, step="mid", color=LAND, lw=0
    )
    shown = slice(None, None, -(-len(seconds) // _MAX_DOTS))
    dots = time_axis(panel, dive.seconds[shown], start), dive.depths[shown]
    size = float(np.clip(20_000 / len(dots[0]), 12, 30))
    gaps = np.flatnonzero(np.diff(seconds) > 2 * longest) + 1
    path = (
        np.insert(at, gaps, np.nan) for at in (time_axis(panel, seconds, start), dive.depths[order])
    )
    if len(dots[0]) < _CROWDED_DOTS:
        panel.plot(*path, color="black", linewidth=0.3, alpha=0.3, zorder=1)
    # The rims go underneath, so that where dots crowd they hide no colour.
    rims = np.full(len(dots[0]), (size**0.5 + 0.5) ** 2)
    panel.scatter(*dots, rims, "0.3", linewidths=0, clip_on=False)
    panel.scatter(*dots, size, dive.values[shown], linewidths=0, clip_on=False, **style)
    panel.set(ylabel="depth (m)", ylim=(bottom, top), xlim=time_axis(panel, edges[[0, -1]], start))
    add_bar(panel, mesh, site.units, width=0.015)
