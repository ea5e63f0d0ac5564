"""What an emulator believes before any measurement."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure

from auvspde.emulator import Emulator, Site
from auvspde.plots.maps import (
    add_bar,
    colours,
    depth_label,
    draw_map,
    length_unit,
    literal,
    map_figure,
    top_level,
)
from auvspde.posterior import Posterior
from auvspde.types import Bools, Floats

_SYMBOLS_ACROSS = 12


def emulator_figure(emulator: Emulator) -> Figure:
    """Returns a figure with maps of the emulator's prior, and of its transport if it has any."""
    site, coefficients = emulator.site, emulator.coefficients
    has_transport = {"velocity", "diffusion"} <= coefficients.keys()
    count, columns = (8, 4) if has_transport else (6, 3)
    has_transect = site.levels > 1 and emulator.has_mean
    figure, panels = map_figure(site, count, columns, strip=has_transect)
    last, mean = max(site.window - 1, 1), site.to_map(site.mean_at(0))
    depth: Any = () if site.depths is None else (float(site.depths[0]),)
    if depth:
        figure.suptitle(f"The maps show the top level, at {depth_label(depth[0])}")
    if emulator.has_mean:
        draw_map(panels[0], site, top_level(mean), f"Mean {site.variable}")
    else:
        water = np.where(site.water, 0.0, np.nan)
        draw_map(panels[0], site, water, "The water; it has no mean yet", "signed", (-1, 1), "")
        for bar in panels[0].child_axes:
            bar.set_visible(False)
        # The unknown mean is the same everywhere, and would drown the variances and correlations.
        emulator = replace(emulator, bias=None, has_mean=True, checksum=None)
    units = f"({site.units})²" if emulator.has_scale else "relative: no scale yet"
    variances = [top_level(emulator.prior_variance(step)) for step in (0, last)]
    limits = 0, max(float(np.nanmax(variance)) for variance in variances)
    for panel, step, variance in zip(panels[1:], (0, last), variances, strict=False):
        draw_map(panel, site, variance, f"Variance at step {step}", "sd", limits, units)

    cells = np.argwhere(site.water)
    iy, ix = cells[np.hypot(*(cells - cells.mean(axis=0)).T).argmin()]
    first, scale = site.window // 2, length_unit(site)[1]
    posterior = Posterior(emulator, ahead=min(first + 3, 200))
    for panel, lag in zip(panels[3:], (0, 1, 3), strict=False):
        own, with_map = posterior.covariances([(ix, iy, first, *depth)], first + lag)
        correlation = top_level(
            site.to_map(with_map[:, 0]) / np.sqrt(own * emulator.prior_variance(first + lag))
        )
        title = f"Correlation with × at step {first}, {lag} later"
        draw_map(panel, site, correlation, title, "signed", (-1, 1), "")
        panel.plot(site.x[ix] / scale, site.y[iy] / scale, "x", color="black")
    if has_transport:
        _draw_current(panels[6], site, coefficients["velocity"])
        _draw_diffusion(panels[7], site, coefficients["diffusion"])
    if has_transect:
        _draw_transect(panels[count], site, mean[:, iy], f"Mean {site.variable} along the row of ×")
    return figure


def _draw_transect(panel: Axes, site: Site, values: Floats, title: str) -> None:
    assert site.depths is not None
    unit, scale = length_unit(site)
    mesh = panel.pcolormesh(site.x / scale, site.depths, values, cmap=colours(site))
    panel.set(xlabel=f"x ({unit})", ylabel="depth (m)", ylim=site.depths[[-1, 0]])
    panel.set_title(literal(title), fontsize=10)
    add_bar(panel, mesh, site.units, width=0.015)


def _lattice(site: Site) -> tuple[Bools, Floats, float]:
    """Evenly spread water cells, their `[n, 2]` positions as drawn, and the room that each has."""
    room = np.sqrt(np.ptp(site.x) * np.ptp(site.y)) / _SYMBOLS_ACROSS
    across, up = (max(round(room / size), 1) for size in site.spacing)
    chosen = np.zeros(site.shape, bool)
    chosen[up // 2 :: up, across // 2 :: across] = True
    rows, columns = np.nonzero(chosen & site.water)
    scale = length_unit(site)[1]
    return (
        chosen & site.water,
        np.column_stack([site.x[columns], site.y[rows]]) / scale,
        room / scale,
    )


def _draw_current(panel: Axes, site: Site, velocity: Floats) -> None:
    speed = np.hypot(*velocity)
    fastest = float(np.nanmax(speed)) or 1.0
    draw_map(panel, site, speed, "Advection", "speed", (0, 1.3 * fastest), "m/s")
    cells, positions, room = _lattice(site)
    u, v = velocity[:, cells]
    panel.quiver(*positions.T, u, v, angles="xy", scale_units="xy", scale=fastest / room / 1.3)


def _draw_diffusion(panel: Axes, site: Site, diffusion: Floats) -> None:
    strength = np.sqrt(diffusion[0] * diffusion[1] - diffusion[2] ** 2)
    limits = 0, 2.5 * float(np.nanmax(strength))
    draw_map(panel, site, strength, "Diffusion", "speed", limits, "m²/s")
    cells, positions, room = _lattice(site)
    xx, yy, xy = diffusion[:, cells]
    spread = np.hypot((xx - yy) / 2, xy)
    long, short = np.sqrt((xx + yy) / 2 + spread), np.sqrt(np.maximum((xx + yy) / 2 - spread, 0))
    size = 0.9 * room / long.max(initial=1e-300)
    ellipses = EllipseCollection(
        size * long,
        size * short,
        np.degrees(np.arctan2(2 * xy, xx - yy) / 2),
        units="xy",
        offsets=positions,
        offset_transform=panel.transData,
        facecolors="none",
        edgecolors="black",
        linewidths=0.8,
    )
    panel.add_collection(ellipses)
