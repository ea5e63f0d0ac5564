"""The report's pictures."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtr

from auvspde import Field
from auvspde.plots.maps import draw_map, draw_track, literal, map_figure, value_range
from auvspde.scoring import coverage
from auvspde_service.history import History

MAX_FRAMES = 48


def map_frames(history: History, threshold: float) -> Iterator[tuple[Field, Figure]]:
    """One figure, redrawn for each step shown. Colour scales stay fixed through time."""
    site, fields = history.emulator.site, history.fields
    now = next(index for index, field in enumerate(fields) if field.step == history.now)
    chosen = {
        now,
        *np.linspace(0, len(fields) - 1, min(len(fields), MAX_FRAMES)).round().astype(int),
    }
    fields = [fields[index] for index in sorted(chosen)]
    figure, panels = map_figure(site, 3, columns=3)
    widest = max(float(np.nanmax(field.variance)) for field in fields) ** 0.5
    blank, above = fields[0].mean, f"Probability above {threshold:.5g} {site.units}"
    limits = value_range(*(field.mean for field in fields))
    images = [
        draw_map(panels[0], site, blank, f"Mean {site.variable}", limits=limits),
        draw_map(panels[1], site, blank, "Standard deviation", "sd", (0, widest)),
        draw_map(panels[2], site, blank, above, "probability", (0, 1), ""),
    ]
    ix, iy, steps = np.array(list(history.scorecard.cell_steps), int).reshape(-1, 3).T
    for field in fields:
        sd = np.sqrt(field.variance)
        for image, values in zip(
            images, (field.mean, sd, ndtr((field.mean - threshold) / sd)), strict=True
        ):
            image.set_data(values)
        recent = (steps <= field.step) & (steps > min(field.step, history.now) - site.window)
        cells = np.column_stack([ix, iy])[recent]
        # Lift the pen where samples are far apart: the vehicle was elsewhere, or too deep.
        jumps = np.flatnonzero(abs(np.diff(cells, axis=0)).max(axis=1) > 2) + 1
        track = np.column_stack([site.x[cells[:, 0]], site.y[cells[:, 1]]])
        track = np.insert(track, jumps, np.nan, axis=0)
        lines = [line for panel in panels for line in draw_track(panel, site, track)]
        yield field, figure
        figure.set_layout_engine("none")
        for line in lines:
            line.remove()


def prediction_figure(history: History) -> Figure:
    card, units = history.scorecard, literal(history.emulator.site.units)
    measured, predicted = card.column("average"), card.column("predicted_mean")
    reach, order = 1.96 * np.sqrt(card.column("predicted_variance")), np.arange(len(measured)) + 1
    figure, (series, scatter) = _panels(3, 1.1)
    series.fill_between(
        order, predicted - reach, predicted + reach, alpha=0.2, label="95% interval"
    )
    series.plot(order, predicted, linewidth=1, label="predicted")
    series.plot(order, card.column("prior_mean"), ":", color="grey", label="prior mean")
    series.plot(order, measured, ".", color="black", markersize=4, label="measured")
    series.set(xlabel="cell-step, in the order measured", ylabel=units)
    figure.legend(loc="outside upper left", ncols=4, frameon=False)
    scatter.plot(measured, predicted, ".", alpha=0.6)
    scatter.axline((measured[0], measured[0]), slope=1, color="black", linewidth=0.8)
    scatter.set(xlabel=f"measured ({units})", ylabel=f"predicted ({units})")
    return figure


def calibration_figure(history: History) -> Figure:
    card = history.scorecard
    errors = card.column("average") - card.column("predicted_mean")
    variance = card.column("predicted_variance")
    figure, (reliability, histogram, scale) = _panels(1, 1, 1)
    levels = np.linspace(0.01, 0.99, 50)
    reliability.plot(levels, [coverage(errors, variance, level) for level in levels])
    reliability.plot([0, 1], [0, 1], color="black", linewidth=0.8)
    reliability.set(xlabel="probability of the interval", ylabel="share inside it")
    edges = np.linspace(-5, 5, 41)
    histogram.hist(
        np.clip(errors / np.sqrt(variance), -5, 5), edges.tolist(), density=True, alpha=0.7
    )
    histogram.plot(
        edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), color="black", linewidth=0.8
    )
    histogram.set(xlabel="error in predicted deviations (cut at ±5)", ylabel="density")
    scale.plot(np.arange(len(errors)) + 1, card.column("variance_scale"))
    scale.set(xlabel="cell-step, in the order measured", ylabel="variance scale", ylim=(0, None))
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
    figure.legend(loc="outside upper left", ncols=2, frameon=False)
    return figure


def _panels(*widths: float) -> tuple[Figure, list[Axes]]:
    figure = Figure((13, 3.5), dpi=100, layout="constrained")
    return figure, list(figure.subplots(1, len(widths), squeeze=False, width_ratios=widths)[0])
