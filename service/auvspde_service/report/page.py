"""Fills the page's template. Users' text always passes through `escape`."""

import json
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from html import escape
from importlib.resources import files
from string import Template

import numpy as np
from matplotlib.figure import Figure

from auvspde.emulator.design import horizontal_patterns
from auvspde.formats.export import SPIKE, WITHDRAWN, count_held
from auvspde.plots.fading import fading_rule
from auvspde.plots.maps import depth_label
from auvspde_service.report import figures, maps
from auvspde_service.report.accuracy import Accuracy
from auvspde_service.report.history import History
from auvspde_service.report.knowledge import Estimate, estimates, whole_survey
from auvspde_service.report.pictures import figure_png

# A run at the surface bobs by less than this, and its section would show nothing.
_LEAST_SECTION_METRES = 1.0
_SECTION = """The dots are samples. Behind them is the estimate in the cell where the vehicle was,
which fades as the maps do. A dot that stands out is one that the map did not follow."""
_INTERVALS = """If the map's uncertainty is right, its intervals hold 95% of the samples, and its
stated standard deviation is about equal to its real error."""
_TRACK = "Every position, also those of measurements that were rejected."
_WITHDRAWN = "They are in neither the maps nor the scores."
_LEVELS = """The water varies more at some depths than at others, so each level learns a scale of
its own. The maps and the intervals include it."""
_BIAS = """How wrong the emulator's mean was found to be, with one standard deviation. The offset is
added to a whole level."""
_SLOPE = """The slope multiplies the mean's horizontal pattern: 0 says that the water had that
pattern as it is, and -1 not at all."""
_PREDICTIONS = "Each sample, against what was predicted for it {ahead}."
_CALIBRATION = """Of the same predictions. If the uncertainty is right, both panels follow the black
lines."""
_LATENCY = """The daemon's computing time for each request, or each slice of a long batch, without
the disk's sync."""


def render(name: str, parts: Mapping[str, str]) -> str:
    """`parts` has each variable's, from `render_variable`."""
    body = (
        f'<h1 class="variable">{escape(variable)}</h1>\n' * (len(parts) > 1) + part
        for variable, part in parts.items()
    )
    return _template("page.html").substitute(name=escape(name), body="\n".join(body))


def render_variable(
    history: History, accuracy: Accuracy, reading: list[str], threshold: float | None, index: int
) -> str:
    """`reading` says how the source was read. `threshold` defaults to the first map's median."""
    lines = escape("\n".join([*reading, *history.remarks]))
    steps = estimates(history)
    sections = {
        "Accuracy": _accuracy(history, accuracy),
        **_pictures(history, steps, accuracy),
        "Mission": _table(_summary(history)),
        "Rejections": _table(history.rejections),
        "How the data was read": f"<pre>{lines}</pre>",
    }
    notice = history.failure or ("" if history.accepted else "Nothing was accepted.")
    headline = f"{accuracy.verdict} {accuracy.intervals}".strip()
    opening = _paragraph(notice or headline, is_bad=bool(notice) or accuracy.loses)
    rest = (f"<h2>{title}</h2>\n{part}" for title, part in sections.items() if part)
    return "\n".join([opening, _maps(history, steps, threshold, index), *rest])


def _maps(history: History, steps: list[Estimate], threshold: float | None, index: int) -> str:
    past = [each for each in steps if each.step is not None and each.step <= history.now]
    if not past:
        return ""
    site, survey = history.emulator.site, whole_survey(past)
    first_level, median = maps.most_varied(survey)
    frames = [survey, *maps.shown_steps(history, steps)]
    layers = maps.draw_maps(
        history, frames, float(f"{median:.4g}") if threshold is None else threshold
    )
    layers["steps"] = [
        {"caption": _caption(history, frame.step), "track": maps.recent_track(history, frame.step)}
        for frame in frames
    ]
    options = (
        f"<option{' selected' * (level == first_level)}>{depth_label(depth)}</option>"
        for level, depth in enumerate([0] if site.depths is None else site.depths)
    )
    return _template("maps.html").substitute(
        suffix=index or "",
        # The labels hold users' text, which must not end the script.
        layers=json.dumps(layers).replace("<", r"\u003c"),
        level_options="".join(options),
        level_hidden=" hidden" * (site.depths is None),
        last_frame=len(frames) - 1,
        notes=escape(" ".join(_map_notes(history))),
    )


def _map_notes(history: History) -> Iterator[str]:
    site = history.emulator.site
    yield (
        "The first map is of the whole survey: each place as it was when it was best known, so a "
        "sharp seam may be a change in time, and not a front. The slider moves on through the "
        "steps. The white line is the track."
    )
    if history.knows_scale:
        yield fading_rule(history.emulator.has_mean)
    if not history.emulator.has_mean:
        yield "A mean beyond the range of the samples is drawn at that range's end."
    if history.is_whole:
        yield "Each step's map uses all the samples, earlier and later."
    else:
        later = f"{history.lag} later step{'s' * (history.lag != 1)}"
        yield (
            "The mission is too large to smooth at once, so each step's map uses the earlier "
            f"samples, and those of at least {later}."
        )
    if not history.knows_scale:
        yield "There were too few samples to learn a scale, so the uncertainty is not known."
        yield "Only the measured cells are in full colour."
    if site.valid_range is not None and (held := count_held(site, history.fields)):
        (low, high), cells = site.valid_range, len(history.fields) * int(site.wet.sum())
        yield (
            f"{held:,} of {cells:,} cells, over all steps and levels, were estimated outside the "
            f"valid range of {low:g} to {high:g} {site.units}, and are held at its ends."
        )


def _accuracy(history: History, accuracy: Accuracy) -> str:
    if not (scores := accuracy.scores):
        return ""
    errors = {
        "The map": scores["rmse"],
        "The last value at the same depth": scores["same_depth_rmse"],
        "The average so far at the same depth": scores["same_depth_average_rmse"],
    }
    if history.emulator.has_mean:
        errors["The emulator's mean"] = scores["prior_rmse"]
    units, largest = escape(history.emulator.site.units), max(errors.values()) or 1
    rows = "".join(
        f"<tr><th>{escape(name)}</th><td>{error:.3g} {units}</td>"
        f'<td><div class="bar" style="width: {20 * error / largest:.2f}vw"></div></td></tr>'
        for name, error in errors.items()
    )
    intervals = ""
    if "crps" in scores:
        intervals = _paragraph(f"{_INTERVALS} The map's CRPS was {scores['crps']:.3g}.")
    return (
        f"<p><b>RMSE {accuracy.ahead}.</b> Each of {scores['samples']:,} samples was predicted "
        f"only from those more than {accuracy.horizon:,g} s older.</p>"
        f'<table class="errors">{rows}</table>{intervals}'
    )


def _pictures(history: History, steps: list[Estimate], accuracy: Accuracy) -> dict[str, str]:
    """The sections that apply, by title."""
    emulator, depths = history.emulator, history.samples["depth"]
    depths = depths[np.isfinite(depths)]
    has_levels = emulator.site.depths is not None
    dives = len(depths) and (has_levels or np.ptp(depths) > _LEAST_SECTION_METRES)
    learns_levels = (
        has_levels and history.accepted and history.knows_scale and history.settings.calibrate
    )

    found = {}
    if dives:
        figure = figures.section_figure(history, steps)
        found["Section"] = _picture(_SECTION, figure, "Depth against time")
    if (flags := history.all_samples["flag"]).any():
        spikes, asked = ((flags == flag).sum() for flag in (SPIKE, WITHDRAWN))
        text = f"Samples withdrawn as spikes: {spikes:,}; on request: {asked:,}. {_WITHDRAWN}"
        figure = figures.withdrawn_figure(history)
        found["Withdrawn"] = _picture(text, figure, "The withdrawn samples")
    if np.isfinite(history.track[:, 0]).any():
        found["Track"] = _picture(_TRACK, figures.track_figure(history), "The track")
    if learns_levels:
        figure = figures.levels_figure(history)
        found["By level"] = _picture(_LEVELS, figure, "What each level learned")
    found["Bias"] = _bias(history)
    if accuracy.scores:
        title, text = "Measured and predicted", _PREDICTIONS.format(ahead=accuracy.ahead)
        figure = figures.prediction_figure(history, accuracy.predictions)
        found[title] = _picture(text, figure, title)
    if "coverage95" in accuracy.scores:
        figure = figures.calibration_figure(accuracy.predictions)
        found["Calibration"] = _picture(_CALIBRATION, figure, "Calibration")
    if len(history.latencies):
        found["Latency"] = _picture(_LATENCY, figures.latency_figure(history), "Latency by step")
    return found


def _bias(history: History) -> str:
    site, bias = history.emulator.site, history.bias
    if bias is None or not (history.emulator.has_mean and history.accepted and history.knows_scale):
        return ""
    levels = [""] if site.depths is None else [f" at {depth_label(z)}" for z in site.depths]
    rows = {
        f"Offset{level}": f"{offset:+.3g} ± {sd:.2g} {site.units}"
        for level, offset, sd in zip(levels, bias.profile, bias.profile_sd, strict=True)
    }
    text = _BIAS
    # A flat mean leaves rounding errors as its pattern, in single precision at worst.
    if bias.slope_sd and abs(horizontal_patterns(site)).max() > 1e-6 * abs(site.mean_series).max():
        text, rows["Slope"] = f"{_BIAS} {_SLOPE}", f"{bias.slope:+.2f} ± {bias.slope_sd:.2f}"
    picture = _image(figures.bias_figure(history), "The learned profile") if levels[1:] else ""
    return f"{_paragraph(text)}{picture}{_table(rows)}"


def _summary(history: History) -> dict[str, object]:
    site = history.emulator.site
    observations = np.unique(history.samples[["ix", "iy", "step", "level"]])
    summary: dict[str, object] = {
        "Variable": f"{site.variable} ({site.units})",
        "Last step": _caption(history, history.now),
        "Accepted": f"{history.accepted:,}, in {len(observations):,} observations",
        "Rejected": f"{sum(history.rejections.values()):,}",
    }
    if history.accepted and history.emulator.has_scale:
        summary["Variance scale"] = f"{history.fields[-1].variance_scale:.3g}"
    return summary


def _caption(history: History, step: int | None) -> str:
    if step is None:
        return "the whole survey"
    seconds = step * history.emulator.site.step_seconds
    when = f"{seconds / 60:g} minutes in"
    if history.start is not None and 0 <= history.start + seconds < 1e11:
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=history.start + seconds)
        when = f"{moment:%Y-%m-%d %H:%M} UTC"
    return f"step {step}, {when}{' (forecast)' if step > history.now else ''}"


def _template(name: str) -> Template:
    return Template(files(__package__).joinpath(name).read_text("utf-8"))


def _paragraph(text: str, is_bad: bool = False) -> str:
    style = ' class="failure"' * is_bad
    return f"<p{style}>{escape(text)}</p>"


def _table(rows: Mapping[str, object]) -> str:
    cells = (
        f"<tr><th>{escape(name)}</th><td>{escape(str(value))}</td></tr>"
        for name, value in rows.items()
    )
    return f"<table>{''.join(cells)}</table>" if rows else ""


def _picture(text: str, figure: Figure, description: str) -> str:
    return _paragraph(text) + _image(figure, description)


def _image(figure: Figure, description: str) -> str:
    return f'<img alt="{escape(description)}" src="{figure_png(figure)}">'
