"""The look of every figure.

Layouts are set in inches and ticks are few, since automatic layout would take longer than the
simulation does.
"""

import io
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast

import matplotlib
import numpy as np
import polars as pl
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from backtest.reports.figures import lettering
from backtest.reports.figures.colours import COLOURS, INK, colours_of
from backtest.reports.figures.lettering import short as short
from backtest.reports.tables.cells import figure as number

WIDTH = 9.6

_MARKERS = "osD^vP<X"

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # names are text, whatever dollars they hold
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#777777",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#E6E6E6",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.4,
    "lines.markersize": 4.5,
    "legend.frameon": False,
}

# Over whatever the user has set. The rest are no matter of looks.
_DEFAULTS: dict[Any, Any] = {
    key: dict.__getitem__(matplotlib.rcParamsDefault, key)
    for key in matplotlib.rcParamsDefault
    if "." in key and not key.startswith(("_", "webagg", "docstring", "date.epoch", "animation"))
}

Look = dict[str, Any]
"""How one series is drawn."""

Parameters = ParamSpec("Parameters")
Drawn = TypeVar("Drawn")


class Chart(Figure):
    def _repr_png_(self) -> bytes:
        """Shows in a notebook without pyplot."""
        return _encoded(self, "png")


def styled(draw: Callable[Parameters, Drawn]) -> Callable[Parameters, Drawn]:
    @wraps(draw)
    def wrapped(*arguments: Parameters.args, **options: Parameters.kwargs) -> Drawn:
        with matplotlib.rc_context(_DEFAULTS | _STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the figure itself says so
            return draw(*arguments, **options)

    return wrapped


@styled
def _encoded(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    options: dict[str, Any] = {"metadata": {"CreationDate": None}}
    if kind == "png":
        options = {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}}
    figure.savefig(buffer, format=kind, dpi=150, **options)
    return buffer.getvalue()


def rendered(name: str, figure: Figure) -> Iterator[tuple[str, bytes]]:
    return ((f"{name}.{kind}", _encoded(figure, kind)) for kind in ("png", "pdf"))


@styled
def rehearse() -> None:
    """Load the fonts and the writers of both formats, which the first figure would wait for."""
    figure = Chart(figsize=(0.1, 0.1))
    for weight in ("normal", "bold"):
        figure.text(0, 0, "0", weight=weight)
    list(rendered("", figure))


def looks(labels: Sequence[str], colour: str | None = None) -> dict[str, Look]:
    """A marker for each strategy, and its own colour unless they are all to have one `colour`."""
    hedged = [label for label in labels if label != "unhedged"]
    markers = dict(zip(hedged, itertools.cycle(_MARKERS), strict=False))
    return {
        label: {"color": colour or own, "marker": markers.get(label, "o")}
        for label, own in colours_of(labels).items()
    }


def in_turn(labels: Sequence[str]) -> dict[str, Look]:
    """Return colours and markers in turn, for series that are not strategies."""
    pairs = zip(labels, itertools.cycle(COLOURS), itertools.cycle(_MARKERS), strict=False)
    return {label: {"color": colour, "marker": marker} for label, colour, marker in pairs}


def panels(
    titles: Sequence[str],
    across: str,
    up: str,
    legend: dict[str, Look],
    columns: int | None = None,
    height: float = 2.2,
    left: float = 0.8,
    between: float = 0.6,
) -> tuple[Figure, list[Axes]]:
    """A panel per title under one legend, with the axes named once."""
    columns = columns or (2 if len(titles) == 4 else min(len(titles), 3))
    rows, height = math.ceil(len(titles) / columns), max(3.2 * (len(titles) <= 2), height)
    labels = lettering.shortened(list(legend))
    per_row = max(int(WIDTH / (0.65 + 0.07 * max(map(lettering.width, labels), default=1))), 1)
    lines = math.ceil(len(legend) / per_row)
    top, bottom, gap = 0.35 + 0.22 * lines, 0.6, 0.6
    total = top + rows * height + (rows - 1) * gap + bottom
    width = (WIDTH - left - 0.25 - (columns - 1) * between) / columns
    figure, axes = Chart(figsize=(WIDTH, total)), []
    texts = []
    for panel_index, title in enumerate(lettering.shortened(titles, 90 // columns)):
        row, column = divmod(panel_index, columns)
        x, y = left + column * (width + between), total - top - height - row * (height + gap)
        axes.append(each := figure.add_axes((x / WIDTH, y / total, width / WIDTH, height / total)))
        texts.append(each.set_title(title))
        for axis in (each.xaxis, each.yaxis):
            axis.set_major_locator(ticker.MaxNLocator(5 if columns > 1 else 8, steps=[1, 2, 5, 10]))
            axis.set_label_coords(0, 0)  # spares the search for a place for an empty label
    figure.text((left + WIDTH) / 2 / WIDTH, 0.1 / total, across, ha="center", va="bottom")
    figure.text(0.1 / WIDTH, (bottom + total - top) / 2 / total, up, rotation=90, va="center")
    if legend:
        handles = [Line2D([], [], solid_capstyle="butt", **look) for look in legend.values()]
        count = math.ceil(len(legend) / lines)
        key = figure.legend(handles, labels, loc="upper center", ncols=count, columnspacing=1.4)
        texts += key.get_texts()
    lettering.set_fonts(figure, [*texts, *figure.texts])
    return figure, axes


def rows_of(
    titles: Sequence[str], labels: Sequence[str], across: str, legend: dict[str, Look], columns: int
) -> tuple[Figure, list[Axes]]:
    """Panels with a row for each of the `labels`, from the top down, and a line at zero."""
    left = 0.35 + 0.075 * max(map(lettering.width, lettering.shortened(labels)))
    columns = min(len(titles), columns)
    height = max(0.28 * len(labels), 1.3)
    figure, found = panels(titles, across, "", legend, columns, height, left, 0.3)
    for panel_index, axes in enumerate(found):
        categories(axes.yaxis, labels if panel_index % columns == 0 else [])
        axes.xaxis.set_major_locator(
            ticker.MaxNLocator(3 if columns > 3 else 5, steps=[1, 2, 5, 10])
        )
        axes.set_ylim(len(labels) - 0.5, -0.5)
        axes.axvline(0, color=INK, linewidth=0.6)
    return figure, found


def interval(rows: pl.DataFrame, axis: Axis) -> tuple[np.ndarray, np.ndarray]:
    """The 95% interval of each ranked error, in percent, as far as the `axis` goes.

    One with no upper end runs to the top, and a figure with no interval is its own.
    """
    foot, top = axis.get_view_interval()
    low = 100 * rows["ranked_low"].fill_null(rows["rmse"]).to_numpy()
    high = 100 * rows["ranked_high"].fill_null(rows["rmse"]).to_numpy()
    is_open = (rows["ranked_high"].is_null() & rows["ranked_low"].is_not_null()).to_numpy()
    return np.maximum(low, foot), np.where(is_open, top, np.maximum(high, foot))


def lines_only(legend: dict[str, Look]) -> dict[str, Look]:
    """Every other line is dashed, so that one that lies on the last leaves it visible."""
    dashed = [label for label in legend if label != "unhedged"][2::2]
    return {
        label: {"color": look["color"], "linestyle": (0, (4, 1.5)) if label in dashed else "-"}
        for label, look in legend.items()
    }


_LEADS = {0.9: (1, 1.5, 2, 3, 5, 7), 2: (1, 2, 5), 3: (1, 3), math.inf: (1,)}
"""The ticks in each decade, for an axis of up to so many decades."""


def logarithmic(axis: Axis, values: Any, decades: float = 6) -> float:
    """Scale `axis` to the positive `values`, with plain numbers at its ticks. Gives its foot."""
    values = np.asarray(values, dtype=float)
    positive = values[values > 0]
    high = float(positive.max()) if len(positive) else 1.0
    low = max(float(positive.min(initial=high)), high * 10**-decades)
    low, high = low / 1.4, high * 1.4
    name = axis.axis_name  # type: ignore[attr-defined]
    # The limits go first, or the scale would look for its own among values that may all be zero.
    axis.axes.set(**{f"{name}lim": (low, high)})
    axis.axes.set(**{f"{name}scale": "log"})
    span = math.log10(high / low)
    leads = next(leads for widest, leads in _LEADS.items() if span < widest)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1, 1 + int(span // 8))
    ticks = [lead * 10.0**power for power in powers for lead in leads]
    fixed_ticks(axis, [tick for tick in ticks if low <= tick <= high])
    return low


def widening(axis: Axis, low: float, high: float, scale: float) -> None:
    """A scale that is even within `scale` of zero and logarithmic beyond."""
    name, axes = axis.axis_name, axis.axes  # type: ignore[attr-defined]
    getattr(axes, f"set_{name}scale")("asinh", linear_width=scale)
    ends = np.arcsinh(np.array([min(low, 0.0), max(high, 0.0)]) / scale)
    room = float(np.ptp(ends))
    low, high = scale * np.sinh(ends + np.array([-0.04, 0.04]) * room)
    axes.set(**{f"{name}lim": (low, high)})
    ticks, top = [0.0], math.ceil(math.log10(max(-low, high)))
    for lead in (1, 3):  # round numbers first, and none too near another
        for tick in (sign * lead * 10.0**p for p in range(top, top - 7, -1) for sign in (1, -1)):
            apart = np.abs(np.arcsinh(tick / scale) - np.arcsinh(np.array(ticks) / scale)).min()
            ticks += [tick] * bool(low <= tick <= high and apart > room / 4.5)
    fixed_ticks(axis, sorted(ticks))


def fixed_ticks(axis: Axis, ticks: Sequence[float]) -> None:
    axis.set_major_locator(ticker.FixedLocator(ticks))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: _tick(value)))
    axis.set_minor_locator(ticker.NullLocator())


def _tick(value: float) -> str:
    text = f"{value:.0e}".replace("e-0", "e-") if 0 < abs(value) < 1e-3 else number(value)
    return (text.rstrip("0").rstrip(".") if "." in text else text).replace("-", "−")


def categories(axis: Axis, labels: Sequence[str]) -> None:
    """Along the foot, labels that would collide are turned."""
    texts = lettering.shortened(labels)
    room = axis.axes.get_position().width * WIDTH / max(len(texts), 1)
    widest = max(map(lettering.width, texts), default=0)
    is_crowded = axis is axis.axes.xaxis and 0.075 * widest > room
    turned: Look = {"rotation": 25, "ha": "right", "fontsize": 7} if is_crowded else {}
    axis.set_ticks(range(len(texts)), texts, parse_math=False, **turned)
    if not all(text.isascii() for text in texts):
        lettering.set_fonts(cast(Figure, axis.figure), axis.get_majorticklabels())
    axis.grid(False)


def calendar(axis: Axis) -> None:
    axis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=6))
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))
