"""This module makes the tables that `inspect` shows of DTCC's trade reports alone."""

from collections.abc import Mapping
from itertools import pairwise

import polars as pl

from backtest.contracts.identity import strikes_label
from backtest.market.cleaning import QUALITY
from backtest.market.dtcc import bands, check
from backtest.market.dtcc.indices import TERMS
from backtest.market.dtcc.quotes import IndexReports
from backtest.market.dtcc.reports import SOURCE

_SORTING = {
    "index": pl.String,
    "maturity": pl.Date,
    "trades": pl.Int64,
    "sorted": pl.Int64,
    "checked_days": pl.Int64,
    "gap_rms": pl.Float64,
}


def misprints(by_family: Mapping[str, IndexReports]) -> pl.DataFrame:
    """Return a row of the table of faults for each index print that was dropped."""
    frames = [
        found.misprints.select(
            fault=pl.format("misprint {}", "fault"),
            series=pl.format("{} index {}", pl.lit(family), "maturity"),
            start="date",
            end="date",
            dates=pl.lit(1, pl.Int64),
            treatment=pl.format("dropped {}", "source"),
        )
        for family, found in by_family.items()
    ]
    return pl.concat([pl.DataFrame(schema=QUALITY), *frames])


def sorting(by_family: Mapping[str, IndexReports]) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return how each maturity's tranche trades were sorted, and the gap on each checked day."""
    rows = []
    by_day = []
    for family, found in by_family.items():
        if found.tranche_trades.is_empty():
            continue
        rates = check.excess_rates(found.prints, TERMS[family])
        for trades in found.tranche_trades.sort("maturity", "executed").partition_by("maturity"):
            maturity = trades["maturity"][0]
            gaps = check.gaps(trades, rates, TERMS[family])
            rms = gaps.select(pl.col("gap").pow(2).mean().sqrt()).item()
            rows.append((family, maturity, len(trades), trades["attach"].count(), len(gaps), rms))
            by_day.append(gaps.with_columns(index=pl.lit(family), maturity=maturity))
    gaps = (
        pl.concat(by_day).select("index", "maturity", "date", "gap") if by_day else pl.DataFrame()
    )
    return pl.DataFrame(rows, _SORTING, orient="row"), gaps


def tranche_trades(by_family: Mapping[str, IndexReports]) -> pl.DataFrame:
    """Return each priced tranche trade, with the tranche that it was given or why it was not."""
    frames = []
    for family, found in by_family.items():
        if found.tranche_trades.is_empty():
            continue
        strikes = TERMS[family].strikes
        labels = {ends[0]: strikes_label(ends) for ends in pairwise(strikes)}
        why = {bands.STRAY: "not standard", bands.UNSURE: "ambiguous"}
        trades = found.tranche_trades.sort("maturity", "executed").select(
            pl.lit(family).alias("index"),
            "maturity",
            "date",
            pl.col("attach").replace_strict(labels, return_dtype=pl.String).alias("tranche"),
            "attach",
            "upfront",
            pl.col("reading").replace_strict(why, default=None).alias("left_out"),
            "if_paid",
            "if_received",
            source=SOURCE,
        )
        frames.append(trades)
    return pl.concat(frames) if frames else pl.DataFrame()
