"""Pictures as addresses that a page can hold."""

import base64
import io

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image


def figure_png(figure: Figure) -> str:
    """Draws once, where `savefig` may draw twice."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return png(np.asarray(canvas.buffer_rgba()))


def png(pixels: np.ndarray) -> str:
    """`pixels` is RGBA bytes, top row first."""
    picture = io.BytesIO()
    Image.fromarray(pixels).save(picture, format="png", compress_level=2)
    return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
