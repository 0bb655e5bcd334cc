"""The look that all figures share."""

import io
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import MaxNLocator, NullLocator

from hmpc._base.arrays import Floats

Look: TypeAlias = dict[str, Any]  # matplotlib's keyword arguments

# Okabe and Ito's colours, which stay apart with every common kind of colour blindness. Their yellow is too faint
# for a thin line, so Tol's indigo takes its place.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#332288")
BLUE, ORANGE, _, _, SKY, RED, _ = COLOURS
BLACK, GREY, PALE = "#1a1a1a", "#808080", "#d9d9d9"
MARKERS = "os^Dv<>"
WIDTH = 7.0  # inches: the two columns of a journal's page
MANY = 2000  # marks beyond which an SVG holds them as pixels

_STYLE = {
    "font.size": 8,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "text.parse_math": False,  # a dollar sign in a user's name is a dollar sign
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.titlesize": 8,
    "axes.titley": 1.0,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-6, 9),
    "axes.grid": True,
    "axes.grid.axis": "y",
    "grid.color": "#ebebeb",
    "grid.linewidth": 0.6,
    "image.cmap": "cividis",
    "image.interpolation": "nearest",
    "legend.frameon": False,
    "legend.fontsize": 7.5,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "figure.dpi": 200,
    "svg.fonttype": "none",  # text stays text, for an editor and for scripts that the font lacks
    "svg.hashsalt": "hmpc",  # so that equal figures are equal files
}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
USER_AXES: ContextVar[Sequence[Axes]] = ContextVar("user_axes", default=())
_lock = threading.RLock()


@contextmanager
def styled() -> Iterator[None]:
    """Keeps the user's matplotlib settings, such as TeX, out of the figures, and leaves them as they were."""
    with _lock, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+")
        yield


class _Figure(Figure):
    """A Matplotlib figure that shows itself in a notebook."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        """A notebook shows a figure by itself only once pyplot is in use."""
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue(), {"width": round(100 * self.get_figwidth())}


def panels(height: float, rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, list[Axes]]:
    """Axes that a user has given come first. The rest are those of a new figure."""
    figure = _Figure((WIDTH, height))
    FigureCanvasAgg(figure)
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    axes = [*USER_AXES.get(), *axes[len(USER_AXES.get()) :]][: len(axes)]
    for panel in axes:
        panel.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
    return figure, axes


def legend(axes: Axes, **options: Any) -> Legend:
    """To the right of the axes, where it hides nothing."""
    return axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, alignment="left", **options)


def colour_bar(axes: Axes, colours: ScalarMappable, name: str, **options: Any) -> Colorbar:
    width = 0.12 / (WIDTH * axes.get_position().width)
    bar = axes.figure.colorbar(colours, cax=axes.inset_axes((1 + width, 0, width, 1)), label=name, **options)
    bar.outline.set_visible(False)
    return bar


def plain_ticks(axis: Axis, ticks: Sequence[float], powers: bool = False) -> None:
    """Labels for a logarithmic axis, whose own ones would need mathematical text."""
    labels = [f"{tick:g}" for tick in ticks]
    if powers and any("e" in text for text in labels):
        labels = [
            "-" * (tick < 0) + "10" + f"{np.log10(abs(tick)):.0f}".translate(_RAISED) if tick else "0" for tick in ticks
        ]
    axis.set_ticks(ticks, [text.replace("-", "\N{MINUS SIGN}") for text in labels])
    axis.set_minor_locator(NullLocator())


def log_ticks(axis: Axis) -> None:
    """Widens the axis, if need be, so that it has two ticks."""
    low, high = np.log10(axis.get_view_interval())
    if np.floor(high) - np.ceil(low) < 1:
        low, high = np.floor(low), np.ceil(high)
        axis.set_view_interval(10**low, 10**high)
    powers = np.arange(np.floor(high), low - 1e-9, -((high - low) // 7 + 1))
    plain_ticks(axis, (10**powers).tolist(), powers=True)


def symmetric_ticks(axis: Axis, linear: float) -> None:
    """Set the ticks of a scale that is linear within `linear` of zero, and logarithmic beyond."""
    low, high = axis.get_view_interval()
    powers = linear * 10.0 ** np.arange(np.log10(max(-low, high, linear) / linear) + 1)
    plain_ticks(axis, [float(tick) for tick in (*-powers[::-1], 0, *powers) if low <= tick <= high], powers=True)


def linear_within(values: Floats) -> float | None:
    """If the values span decades, the power of ten beyond which their scale should be logarithmic."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes) or sizes.max() < 30 * sizes.min():
        return None
    return float(10 ** np.floor(np.log10(max(sizes.min(), sizes.max() / 1e4))))


def staircase(axes: Axes, edges: Floats, values: Any, **options: Any) -> None:
    """A line that holds each value for its step."""
    values = np.asarray(values, dtype=float)
    axes.plot(edges, np.r_[values, values[-1]], drawstyle="steps-post", **options)


def band(axes: Axes, edges: Floats, low: Any, high: Any, **options: Any) -> None:
    low, high = (np.append(edge, np.asarray(edge)[-1]) for edge in (low, high))
    axes.fill_between(edges, low, high, step="post", lw=0, **options)


def series(axes: Axes, edges: Floats, values: Any, colour: str, name: str | None = None) -> None:
    """Each step's value or, for more steps than can be told apart, the mean and the range of `per_point` of them."""
    size = per_point(edges)
    values = pd.Series(np.asarray(values, dtype=float))
    groups, edges = values.where(np.isfinite(values)).groupby(values.index // size), np.r_[edges[:-1:size], edges[-1]]
    if size > 1:
        band(axes, edges, groups.min(), groups.max(), color=colour, alpha=0.25)
    staircase(axes, edges, groups.mean(), color=colour, label=name, lw=1.2 if len(edges) < 100 else 0.8)


def per_point(edges: Floats) -> int:
    steps = len(edges) - 1
    return 1 if steps <= 1000 else next((size for size in (6, 24, 96) if steps <= 400 * size), steps // 400)
