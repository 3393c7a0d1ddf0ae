"""A chart's panel as an SVG image, which shows where scripts are off. It holds no names."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from backtest.reports.pages.charts import Chart

_ACROSS = 680
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 38, 8, 24
_STRIP = 4  # pixels, within each of which a line keeps only its ends and its extremes
_DAY = 86400


def _ticks(low: float, high: float, count: float, least_step: float = 0) -> list[float]:
    rough = max((high - low) / count, least_step)
    power = 10.0 ** math.floor(math.log10(rough))
    step = power * next(multiple for multiple in (1, 2, 5, 10) if multiple * power >= 0.999 * rough)
    return [step * own for own in range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)]


def _time_label(time: float, is_dated: bool) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d}" if is_dated else f"{time:g}y"


def _line(lefts: Sequence[float], tops: Sequence[float], is_stepped: bool) -> str:
    """Return the path through the points, of which those with no height are left out."""
    strips: dict[float, list[tuple[float, float]]] = {}
    for left, top in zip(lefts, tops, strict=True):
        if not math.isnan(top):
            strips.setdefault(left // _STRIP, []).append((left, top))
    points = []
    for strip in strips.values():
        by_height = sorted(strip, key=lambda point: point[1])
        points += sorted({strip[0], by_height[0], by_height[-1], strip[-1]})
    if not points:
        return ""
    onward = "H{:.0f}V{:.0f}" if is_stepped else " {:.1f} {:.1f}"
    return "M{:.1f} {:.1f}".format(*points[0]) + "".join(onward.format(*own) for own in points)


def still(panel: Chart, chart: Chart) -> bytes:
    """Draw one of the chart's panels over all of its times."""
    down = panel["height"] - _TOP - _BOTTOM
    values = np.array([series["values"] for series in panel["series"]], dtype=float)
    is_logarithmic = panel.get("logarithmic", False)
    values = np.log10(values) if is_logarithmic else values
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if known.size else (0.0, 1.0)
    room = 0.06 * (high - low or abs(high) or 1)
    low, high = low - room, high + room
    start = chart["x"][0]
    span = chart["x"][-1] - start or 1
    parts = []
    least_step = 1 if panel.get("whole") or is_logarithmic else 0
    for level in _ticks(low, high, max(down / 26, 3), least_step):
        top = down * (high - level) / (high - low)
        label = f"{10**level if is_logarithmic else level:,.9g}"
        parts.append(f'<path d="M0 {top:.1f}H{_ACROSS}" stroke="#e6e6e6"/>')
        parts.append(f'<text x="-6" y="{top + 4:.1f}" text-anchor="end">{label}</text>')
    unit = _DAY if chart["dated"] else 1
    for tick in _ticks(start / unit, (start + span) / unit, 7, chart["dated"]):
        left = _ACROSS * (tick * unit - start) / span
        label = _time_label(tick * unit, chart["dated"])
        parts.append(f'<path d="M{left:.1f} 0V{down}" stroke="#e6e6e6"/>')
        parts.append(f'<text x="{left:.1f}" y="{down + 16}" text-anchor="middle">{label}</text>')
    lefts = [_ACROSS * (time - start) / span for time in chart["x"]]
    for series, own in zip(panel["series"], values, strict=True):
        line = _line(lefts, (down * (high - own) / (high - low)).tolist(), panel["stepped"])
        look = f'stroke="{series["colour"]}" stroke-width="1.4" stroke-linejoin="round"'
        dashes = ' stroke-dasharray="6 3"' * series.get("dashed", False)
        parts.append(f'<path d="{line}" fill="none" {look}{dashes}/>')
    box = f"{-_LEFT} {-_TOP} {_LEFT + _ACROSS + _RIGHT} {panel['height']}"
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{box}" font-family="sans-serif" '
        f'font-size="11" fill="#56606b">{"".join(parts)}</svg>'
    ).encode()
