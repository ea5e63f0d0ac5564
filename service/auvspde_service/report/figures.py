"""The report's pictures, but for the maps."""

import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from auvspde.formats.export import KEPT, SPIKE, WITHDRAWN, within_range
from auvspde.plots.maps import (
    add_bar,
    colours,
    draw_map,
    length_unit,
    literal,
    unwrapped,
)
from auvspde.plots.section import draw_section, time_axis
from auvspde.scoring import coverage
from auvspde.simulation.paths import Dive
from auvspde_service.mission.samples import cells_of
from auvspde_service.replay.horizon import Predictions
from auvspde_service.report.history import History
from auvspde_service.report.knowledge import Estimate

# More would take long to draw, and only cover one another.
_MAX_POINTS = 3000
# In inches: a figure's width, and the room around each panel for its labels.
_WIDTH, _LEFT, _RIGHT, _BELOW, _ABOVE = 12.0, 0.9, 0.15, 0.55, 0.4
_BAR_ROOM = 1.0


def track_figure(history: History) -> Figure:
    """Every position, accepted or not: all of them on the left, and the grid's on the right."""
    site, track = history.emulator.site, history.track[np.isfinite(history.track[:, 0])]
    u, v, depths, lat, lon = track[:: 1 + len(track) // _MAX_POINTS].T
    (dx, dy), (unit, scale) = site.spacing, length_unit(site)
    x, y = (site.x[0] + u * dx) / scale, (site.y[0] + v * dy) / scale
    figure, (whole, grid) = _panels(1, 1, height=4.6, has_bar=True)
    sea, has_depth = np.where(site.water, 0.07, np.nan), np.isfinite(depths).any()
    style: dict[str, Any] = {
        "s": 5 if len(x) > 2000 else 18,
        "linewidths": 0,
        "zorder": 3,
        "c": "black",
    }
    style |= {"c": depths, "cmap": colours(site, "depth")} if has_depth else {}

    draw_map(grid, site, sea, "On the grid", "sea", (0, 1), bar=False)
    dots = grid.scatter(x, y, **style)
    grid.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    if has_depth:
        add_bar(grid, dots, "depth (m)").ax.invert_yaxis()

    cells, aspect = (site.x / scale, site.y / scale), 1.0
    whole.set(xlabel=grid.get_xlabel(), ylabel=grid.get_ylabel())
    if (located := site.georeference) is not None and np.isfinite(lat).all():
        x, y, cells = unwrapped(lon, site), lat, (unwrapped(located.lon, site), located.lat)
        aspect = 1 / np.cos(np.radians(located.lat.mean()))
        whole.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
    with warnings.catch_warnings():
        # It doubts the cell edges of any rotated grid, which do not matter at this scale.
        warnings.filterwarnings("ignore", "The input coordinates to pcolormesh")
        whole.pcolormesh(*cells, sea, cmap=colours(site, "sea"), vmin=0, vmax=1)
    whole.scatter(x, y, **style)
    whole.use_sticky_edges = False
    whole.set_aspect(aspect, "datalim")
    whole.set_title("The whole track, and the grid", fontsize=10)
    return figure


def section_figure(history: History, steps: list[Estimate]) -> Figure:
    """Along this vehicle's track or, on shore, that of the first to be heard."""
    samples = history.samples[history.samples["source"] == history.samples["source"].min()]
    dive = Dive(samples["seconds"], cells_of(samples), samples["depth"], samples["value"])
    figure, (panel,) = _panels(1, has_bar=True)
    emulator, by_step = (
        history.emulator,
        {each.step: each for each in steps if each.step is not None},
    )
    maps = {step: each.shown for step, each in by_step.items()}
    errors = {step: each.relative_error for step, each in by_step.items()}
    draw_section(panel, emulator.site, maps, dive, history.start, errors, emulator.has_mean)
    return figure


def withdrawn_figure(history: History) -> Figure:
    site, samples = history.emulator.site, history.all_samples
    minutes, values = samples["seconds"] / 60, samples["value"]
    figure, (panel,) = _panels(1)
    for flag, label, style in (
        (KEPT, "kept", {"color": "grey", "marker": ".", "markersize": 2}),
        (WITHDRAWN, "withdrawn on request", {"color": "tab:orange", "marker": "+"}),
        (SPIKE, "spikes", {"color": "tab:red", "marker": "x"}),
    ):
        if (chosen := samples["flag"] == flag).any():
            panel.plot(minutes[chosen], values[chosen], linestyle="", label=label, **style)
    panel.set(xlabel="minutes", ylabel=literal(f"{site.variable} ({site.units})"))
    _add_legend(figure)
    return figure


def bias_figure(history: History) -> Figure:
    site, bias = history.emulator.site, history.bias
    assert bias is not None and site.depths is not None
    modelled = np.nanmean(site.to_map(site.mean_at(history.now, history.start)), axis=(1, 2))
    reach, units = 1.96 * bias.profile_sd, literal(site.units)
    figure, (profiles, offsets) = _panels(1, 1)
    profiles.plot(modelled, site.depths, ".:", color="grey", label="the emulator's mean")
    profiles.plot(modelled + bias.profile, site.depths, ".-", label="with the learned offset")
    profiles.set(xlabel=f"average over the level ({units})")
    band = bias.profile - reach, bias.profile + reach
    offsets.fill_betweenx(site.depths, *band, alpha=0.2, label="95% interval")
    offsets.plot(bias.profile, site.depths, ".-")
    offsets.axvline(0, color="black", linewidth=0.8)
    offsets.set(xlabel=f"learned offset ({units})")
    for panel in (profiles, offsets):
        panel.set(ylabel="depth (m)")
        panel.invert_yaxis()
    _add_legend(figure)
    return figure


def levels_figure(history: History) -> Figure:
    """The scale by level and, where the emulator has no mean, the mean that was learned."""
    emulator, last, bias = history.emulator, history.fields[-1], history.bias
    site, units = emulator.site, literal(emulator.site.units)
    assert site.depths is not None and last.level_scales is not None
    figure, panels = _panels(*[1] * (1 if emulator.has_mean or bias is None else 2))
    panels[-1].plot(np.sqrt(last.level_scales), site.depths, ".-")
    panels[-1].axvline(1, color="black", linewidth=0.8)
    panels[-1].set(xlabel="the level's factor on the standard deviation", xlim=(0, None))
    if bias is not None and not emulator.has_mean:
        low, mean, high = (
            within_range(site, bias.profile + sds * bias.profile_sd) for sds in (-1.96, 0, 1.96)
        )
        panels[0].fill_betweenx(site.depths, low, high, alpha=0.2)
        panels[0].plot(mean, site.depths, ".-")
        panels[0].set(xlabel=f"learned mean, with its 95% interval ({units})")
    for panel in panels:
        panel.set(ylabel="depth (m)")
        panel.invert_yaxis()
    return figure


def prediction_figure(history: History, predictions: Predictions) -> Figure:
    site, units = history.emulator.site, literal(history.emulator.site.units)
    shown = slice(None, None, 1 + len(predictions.values) // _MAX_POINTS)
    measured, mean = predictions.values[shown], predictions.mean[shown]
    reach = 1.96 * np.sqrt(predictions.variance[shown])
    low, predicted, high = (within_range(site, mean + side * reach) for side in (-1, 0, 1))
    figure, (series, scatter) = _panels(3, 1.1)
    times = time_axis(series, predictions.seconds[shown], history.start)
    # One broken line is drawn much faster than a line for each interval.
    ends = np.column_stack([low, high, np.full(len(low), np.nan)]).ravel()
    series.plot(np.repeat(times, 3), ends, color="#c5dcec", label="95% interval")
    series.plot(times, predicted, ".", color="C0", markersize=4, label="predicted")
    series.plot(times, measured, ".", color="black", markersize=3, label="measured")
    series.set(ylabel=units)
    _add_legend(figure)
    scatter.plot(measured, predicted, ".", alpha=0.6, markersize=4)
    scatter.axline((measured[0], measured[0]), slope=1, color="black", linewidth=0.8)
    scatter.set(xlabel=f"measured ({units})", ylabel=f"predicted ({units})")
    return figure


def calibration_figure(predictions: Predictions) -> Figure:
    has_scale = np.isfinite(predictions.variance)
    errors = (predictions.values - predictions.mean)[has_scale]
    variance = predictions.variance[has_scale]
    figure, (reliability, histogram) = _panels(1, 1)
    levels = np.linspace(0.01, 0.99, 50)
    reliability.plot(levels, [coverage(errors, variance, level) for level in levels])
    reliability.plot([0, 1], [0, 1], color="black", linewidth=0.8)
    reliability.set(xlabel="probability of the interval", ylabel="share inside it")
    edges = np.linspace(-5, 5, 41)
    density, _ = np.histogram(np.clip(errors / np.sqrt(variance), -5, 5), edges, density=True)
    histogram.stairs(density, edges, fill=True, alpha=0.7)
    histogram.plot(
        edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), color="black", linewidth=0.8
    )
    histogram.set(xlabel="error in standard deviations (cut at ±5)", ylabel="density")
    return figure


def latency_figure(history: History) -> Figure:
    steps, milliseconds = history.latencies[:, 0], 1000 * history.latencies[:, 1]
    figure, (panel,) = _panels(1)
    distinct, starts = np.unique(steps, return_index=True)
    groups = np.split(milliseconds, starts[1:])
    panel.plot(distinct, [group.max() for group in groups], ".-", label="longest")
    panel.plot(distinct, [np.median(group) for group in groups], ".-", label="median")
    panel.set(xlabel="step", ylabel="milliseconds", yscale="log")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    _add_legend(figure)
    return figure


def _panels(
    *widths: float, height: float = 3.5, has_bar: bool = False
) -> tuple[Figure, list[Axes]]:
    """Side by side, with fixed margins: fitting them to the labels would draw everything twice."""
    figure, panels, left = Figure((_WIDTH, height), dpi=100), [], 0.0
    for share in widths:
        room = (_WIDTH - has_bar * _BAR_ROOM) * share / sum(widths)
        x, width = (left + _LEFT) / _WIDTH, (room - _LEFT - _RIGHT) / _WIDTH
        panel = figure.add_axes((x, _BELOW / height, width, 1 - (_BELOW + _ABOVE) / height))
        panel.ticklabel_format(useOffset=False)
        panel.locator_params(nbins=5)
        panels.append(panel)
        left += room
    return figure, panels


def _add_legend(figure: Figure) -> None:
    figure.legend(loc="upper left", ncols=3, frameon=False)
