"""The table `evidence`: what one history shows of each hedge, and how surely."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from backtest.accounting.diagnostics import attribution, hedge_slope, noise_share
from backtest.accounting.evidence import FEWEST_PERIODS, HedgeRecord, best_set

_ROUNDING = 12  # decimals of notional, so that a quote that did not move gives no P&L
_DIAGNOSTICS = {
    **dict.fromkeys(("hedge_slope", "hedge_slope_se", "spearman", "ks"), pl.Float64),
    "pla_zone": pl.String,
}


def evidence_rows(records: Sequence[HedgeRecord]) -> list[dict[str, Any]]:
    """Return a row of evidence for each of one tranche's hedges."""
    return [
        {
            "periods": len(record.pnl),
            "daily_pnl_rms": record.rms if len(record.pnl) else None,
            "low_95": record.bounds.low,
            "high_95": record.bounds.high,
            "best_set": is_among_the_best,
            "noise_share": noise_share(record.pnl) if record.is_long_enough else None,
        }
        for record, is_among_the_best in zip(records, best_set(records), strict=True)
    ]


def with_diagnostics(
    evidence: pl.DataFrame, dates: pl.DataFrame, stories: pl.DataFrame
) -> pl.DataFrame:
    """The tranche's and the hedge's P&L are both taken before costs."""
    hedge = ["tranche", "strategy"]
    quoted = stories.join(
        dates.filter("is_quoted"), [*hedge, "time"], "semi", maintain_order="left"
    )
    rows = []
    for tranche, strategy in evidence.select(hedge).rows():
        own = quoted.filter(tranche=tranche, strategy=strategy)
        so_far = own.select("tranche_gains", "hedge_gains", "tranche_carry", "hedge_carry")
        of_tranche, of_hedge, tranche_carry, hedge_carry = np.diff(so_far.to_numpy(), axis=0).T
        slope = test = None
        if len(of_hedge) >= FEWEST_PERIODS:
            slope = hedge_slope(of_tranche, of_hedge)
            moves = np.round([of_tranche - tranche_carry, hedge_carry - of_hedge], _ROUNDING)
            test = attribution(moves[0], moves[1])
        rows.append((*(slope or (None, None)), *(test or (None, None)), test and test.zone))
    evidence = evidence.with_columns(pl.col("best_set").cast(pl.Boolean))
    whole = evidence.hstack(pl.DataFrame(rows, _DIAGNOSTICS, orient="row"))
    return whole.select(pl.exclude("noise_share"), "noise_share")
