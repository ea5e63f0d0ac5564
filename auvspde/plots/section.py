"""Depth against time along a vehicle's track."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from auvspde.emulator.site import Site
from auvspde.plots.fading import hatch, opacity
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
    relative_errors: Mapping[int, Floats] | None = None,
    has_mean: bool = True,
) -> None:
    """The samples as dots, over what `maps`, by step, hold in the cell where the vehicle was.

    With `relative_errors`, also by step, the estimate fades where the samples say little.
    """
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
    reach = top, bottom
    if site.depths is None and site.depth_band is not None:
        reach = tuple(np.clip(reach, *site.depth_band))
    bounds = np.linspace(*reach, _ROWS + 1)
    depths = (bounds[1:] + bounds[:-1]) / 2
    floor_below = np.append((levels[1:] + levels[:-1]) / 2, bottom)
    section, errors = np.full((2, _ROWS, _COLUMNS), np.nan)
    floors = np.full(_COLUMNS, bottom)
    for column in np.flatnonzero(is_near):
        ix, iy = dive.cells[order[nearest[column]]]
        if (step := int(middles[column] // site.step_seconds)) not in maps:
            continue
        profile = maps[step].reshape(-1, *site.shape)[:, iy, ix]
        wet = np.isfinite(profile)
        section[:, column] = np.interp(depths, levels[wet], profile[wet])
        floors[column] = floor_below[wet.sum() - 1]
        if relative_errors is not None:
            error = relative_errors[step].reshape(-1, *site.shape)[:, iy, ix]
            errors[:, column] = np.interp(depths, levels[wet], error[wet])
    shares = np.where(np.isnan(section), 0, opacity(errors, has_mean))

    # A wild sample must not take up the whole colour scale.
    estimates = np.append(section[shares > 0], dive.values[0])
    ends = [np.nanquantile(values, [0.002, 0.998]) for values in (dive.values, estimates)]
    low, high = value_range(*ends)
    style: dict[str, Any] = {
        "cmap": colours(site).with_extremes(bad="none"),
        "vmin": low,
        "vmax": high,
    }
    left, right = time_axis(panel, edges[[0, -1]], start)
    image = panel.imshow(
        section,
        alpha=shares,
        extent=(left, right, bounds[-1], bounds[0]),
        aspect="auto",
        interpolation="nearest",
        interpolation_stage="rgba",
        **style,
    )
    if relative_errors is not None:
        hatch(panel)
    if (floors < bottom).any():
        times = time_axis(panel, middles, start)
        panel.fill_between(times, floors, bottom, step="mid", color=LAND, lw=0)
    shown = slice(None, None, -(-len(seconds) // _MAX_DOTS))
    dots = time_axis(panel, dive.seconds[shown], start), dive.depths[shown]
    size = float(np.clip(20_000 / len(dots[0]), 12, 30))
    gaps = np.flatnonzero(np.diff(seconds) > 2 * longest) + 1
    if len(dots[0]) < _CROWDED_DOTS:
        path = time_axis(panel, seconds, start), dive.depths[order]
        broken = (np.insert(axis, gaps, np.nan) for axis in path)
        panel.plot(*broken, color="black", linewidth=0.3, alpha=0.3, zorder=1)
    # The rims go underneath, so that where dots crowd they hide no colour.
    rims = np.full(len(dots[0]), (size**0.5 + 0.5) ** 2)
    panel.scatter(*dots, rims, "0.3", linewidths=0, clip_on=False)
    panel.scatter(*dots, size, dive.values[shown], linewidths=0, clip_on=False, **style)
    panel.set(ylabel="depth (m)", ylim=(bottom, top), xlim=(left, right))
    panel.yaxis.set_major_formatter("{x:,g}")
    add_bar(panel, image, site.units, width=0.015)
