"""These sentences say what the table `coverage` shows of each world's past forecasts."""

from collections.abc import Iterator

import polars as pl

_SIGNIFICANCE = 0.05


def findings(coverage: pl.DataFrame) -> list[str]:
    """Return a sentence for each world, on the hedges whose forecasts can be judged."""
    judged = coverage.filter(pl.col("breaches").is_not_null())
    return [
        " ".join(_of_world(str(world), rows))
        for (world,), rows in judged.group_by("world", maintain_order=True)
    ]


def _of_world(world: str, rows: pl.DataFrame) -> Iterator[str]:
    """Yield the sentences on one world. Several hedges share the 5% chance of a false alarm."""
    row = rows.sort("p_value", maintain_order=True).row(0, named=True)
    furthest = ", the least likely count of any hedge" if len(rows) > 1 else ""
    yield (
        f"In {world}, the P&L of {row['strategy']} fell outside the forecast's central "
        f"{row['level']:.0%} on {row['breaches']} of {row['starts']} starts, against "
        f"{row['expected']:.1f} expected{furthest}."
    )
    interval = f"between {row['outside_low']:.0%} and {row['outside_high']:.0%}"
    if row["p_value"] >= _SIGNIFICANCE:
        yield f"Chance can explain that; the true share may be anywhere {interval}."
    elif row["p_value"] >= _SIGNIFICANCE / len(rows):
        yield f"That is doubtful, though among {len(rows)} hedges chance could explain it."
    else:
        fault = "too often" if row["breaches"] > row["expected"] else "too seldom"
        yield f"That is {fault} for chance: the true share is {interval}."
    is_off = (pl.col("rms_ratio_low") > 1) | (pl.col("rms_ratio_high") < 1)
    for hedge in rows.filter(is_off).iter_rows(named=True):
        yield (
            f"The realised RMS of {hedge['strategy']} was {hedge['rms_ratio']:.2f} times the "
            f"forecast one ({hedge['rms_ratio_low']:.2f} to {hedge['rms_ratio_high']:.2f})."
        )
