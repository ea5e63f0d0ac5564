"""Fills the page's template. Every piece of text passes through `escape`."""

import base64
import io
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from html import escape
from importlib.resources import files
from string import Template

import numpy as np
from matplotlib.figure import Figure

from auvspde_service.history import History
from auvspde_service.report import figures

_NOTHING = "<p>Nothing was accepted.</p>"


def render(history: History, name: str, threshold: float | None = None) -> str:
    """`threshold` defaults to the median of the present map."""
    if threshold is None:
        present = next(field for field in history.fields if field.step == history.now)
        threshold = float(f"{np.nanmedian(present.mean):.4g}")
    steps, frames = [], []
    for field, figure in figures.map_frames(history, threshold):
        steps.append(field.step)
        frames.append(_image(figure, _caption(history, field.step), field.step != history.now))
    pictures = {"predictions": _NOTHING, "calibration": _NOTHING, "latency": _NOTHING}
    if history.accepted:
        pictures = {
            "predictions": _image(figures.prediction_figure(history), "Measured and predicted"),
            "calibration": _image(figures.calibration_figure(history), "Calibration"),
            "latency": _image(figures.latency_figure(history), "Latency by step"),
        }
    template = Template(files(__package__).joinpath("page.html").read_text("utf-8"))
    return template.substitute(
        name=escape(name),
        summary=_table(_summary(history)),
        remarks="".join(f"<p>{escape(remark)}</p>" for remark in history.remarks),
        frames="\n".join(frames),
        first_frame=steps.index(history.now),
        last_frame=len(frames) - 1,
        rejections=_table(history.rejections) if history.rejections else "<p>None.</p>",
        **pictures,
    )


def _summary(history: History) -> dict[str, object]:
    site, scores = history.emulator.site, history.scorecard.scores()
    summary: dict[str, object] = {
        "Variable": f"{site.variable} ({site.units})",
        "Last step": _caption(history, history.now),
        "Accepted": f"{history.accepted:,}, in {len(history.scorecard.cell_steps):,} cell-steps",
        "Rejected": f"{sum(history.rejections.values()):,}",
    }
    if history.accepted:
        summary |= {
            "RMSE": f"{scores['rmse']:.3g} (prior mean {scores['prior_rmse']:.3g}, "
            f"last value {scores['persistence_rmse']:.3g})",
            "CRPS": f"{scores['crps']:.3g}",
            "Inside the 95% interval": f"{scores['coverage95']:.0%}",
            "Variance scale": f"{history.fields[-1].variance_scale:.3g}",
        }
    return summary


def _caption(history: History, step: int) -> str:
    seconds = step * history.emulator.site.step_seconds
    when = f"{seconds / 60:g} minutes in"
    if history.start is not None and 0 <= history.start + seconds < 1e11:
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=history.start + seconds)
        when = f"{moment:%Y-%m-%d %H:%M} UTC"
    return f"step {step}, {when}{' (forecast)' if step > history.now else ''}"


def _table(rows: Mapping[str, object]) -> str:
    cells = (
        f"<tr><th>{escape(name)}</th><td>{escape(str(at))}</td></tr>" for name, at in rows.items()
    )
    return f"<table>{''.join(cells)}</table>"


def _image(figure: Figure, description: str, hidden: bool = False) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", metadata={"Software": None})
    data = base64.b64encode(picture.getvalue()).decode()
    return (
        f'<img alt="{escape(description)}"{" hidden" * hidden} src="data:image/png;base64,{data}">'
    )
