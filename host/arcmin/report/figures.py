"""Figures that live inside the page. Nothing here needs a display or changes matplotlib's settings."""

import base64
import io
from typing import Any

from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

WIDTH_IN = 9.6
# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#666666"


def new_figure(rows: int = 1, columns: int = 1, height_in: float = 3.0, **options: Any) -> tuple[Figure, Any]:
    """A figure as wide as the page, and its axes as from `Figure.subplots`, which gets the `options`."""
    figure = Figure(figsize=(WIDTH_IN, height_in), layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for panel in figure.axes:
        panel.set_prop_cycle(color=COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#eeeeee")
        panel.set_axisbelow(True)
    return figure, axes


def embed(figure: Figure, alt: str) -> Markup:
    """An <img> element. A bitmap's size does not grow with the recording's."""
    for panel in figure.axes:
        legend = panel.get_legend()
        for text in (panel.title, *(legend.get_texts() if legend else ())):
            text.set_parse_math(False)  # these can hold a file's own words
        for axis in (panel.xaxis, panel.yaxis):
            if axis.get_scale() == "log":
                axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
                low, high = axis.get_view_interval()
                axis.set_minor_formatter(NullFormatter() if high > 30 * low else FuncFormatter(_minor_label))
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=150, metadata={"Software": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return Markup('<img src="data:image/png;base64,{}" alt="{}">').format(data, alt)


def _minor_label(value: float, _: int) -> str:
    return f"{value:g}" if f"{value:e}"[0] in "25" else ""
