"""How far an axis of spreads runs."""

import polars as pl

WIDEST = 10_000.0  # bp; a pool that is collapsing has spreads without limit


def in_bp(spreads: pl.Series, title: str) -> tuple[pl.Series, str]:
    """Return the spreads in bp, up to the axis's end, and a title that says if any was beyond."""
    shown = 1e4 * spreads
    if not (shown > WIDEST).any():
        return shown, title
    return shown.clip(upper_bound=WIDEST), f"{title} (cut off at {WIDEST:,.0f})"
