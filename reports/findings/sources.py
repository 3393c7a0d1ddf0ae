"""Find where most of a hedge's remaining risk comes from, and which scenario key would cut it."""

from typing import NamedTuple

import polars as pl

from backtest.reports.findings.ranking import Row, is_thin
from backtest.store.run import SavedRun

_MOST = 0.5
_MORE_INSTRUMENTS = "more instruments or maturities would cut it, and trading more often would not"
_NAMES = 'instruments = "names" would hedge it'
_ON_HISTORY = {
    "correlation": ("moves in correlation", "a tranche among its instruments would hedge it"),
    "convexity": ("index moves too large for a delta", "more frequent trades would cut it"),
    "index_move": ("the index's moves", "its ratio is not the one that the marks had"),
    "dispersion": ("single names' own moves", _NAMES),
    "defaults": ("defaults", _NAMES),
    "basis": ("the basis between the index and its names", ""),
    "portfolio_basis": ("the basis between the bespoke and the index", _NAMES),
    "outside_defaults": ("defaults outside the index", _NAMES),
    "recovery": ("recoveries that were not as assumed", ""),
    "rates": ("moves in interest rates", ""),
    "cost": ("the cost of trading", "a wider no_trade_band would cut it"),
}


class MainSource(NamedTuple):
    cause: str
    remedy: str
    of_what: str
    share: float


def main_source(run: SavedRun, row: Row) -> MainSource | None:
    """None for a strategy that never trades, or where no one source has half of the variance."""
    if row.get("periods") == 0 or not row["turnover"] or is_thin(row):
        return None
    if row["daily_pnl_rms"] is not None:
        candidates = _on_history(run, row)
    else:
        candidates = _in_a_model(run, row)
    return next((source for source in candidates if source.share > _MOST), None)


def _in_a_model(run: SavedRun, row: Row) -> list[MainSource]:
    if row["paths"] == 1 and row["exact_rmse"] is None:
        return []
    candidates = []
    gross = row["exact_rmse"] or row.get("gross_rmse")
    if gross is not None and row["cost"] > 0:
        remedy = "a lower rebalance or a wider no_trade_band would cut it"
        share = 1 - (gross / row["rmse"]) ** 2
        candidates.append(MainSource("the cost of trading", remedy, "mean square error", share))
    if row.get("risk_waiting") is not None:
        of_what = "variance before costs" if row["cost"] > 0 else "variance"
        candidates += [
            MainSource("waiting between dates", _sooner(run, row), of_what, row["risk_waiting"]),
            MainSource("spread moves", _MORE_INSTRUMENTS, of_what, row["risk_spread"]),
            MainSource("defaults", _MORE_INSTRUMENTS, of_what, row["risk_default"]),
        ]
    return candidates


def _sooner(run: SavedRun, row: Row) -> str:
    terms = run.strategy(row["strategy"])
    keys = ["a higher rebalance"]
    if not terms.rebalance_on_default:
        keys.append("rebalance_on_default = true")
    if terms.no_trade_band:
        keys.append("a narrower no_trade_band")
    return " or ".join(keys) + " would cut it"


def _on_history(run: SavedRun, row: Row) -> list[MainSource]:
    """A part's share is Σ part × P&L over Σ P&L², from date to date. The largest comes first."""
    if "explain" not in run.tables or not row["daily_pnl_rms"]:
        return []
    steps = run.table("explain").filter(tranche=row["tranche"], strategy=row["strategy"])
    parts = [part for part in _ON_HISTORY if part in steps.columns]
    steps = steps.with_columns(-pl.col("cost"))
    if "is_quoted" in run.dates.columns:  # each period runs from one real quote to the next
        dates = run.dates.filter(tranche=row["tranche"], strategy=row["strategy"])
        period = dates["is_quoted"].cum_sum().shift(fill_value=0)
        is_whole = pl.col("period").is_between(1, dates["is_quoted"].sum() - 1)
        steps = steps.with_columns(period=period).filter(is_whole)
        steps = steps.group_by("period", maintain_order=True).agg(pl.col(*parts, "pnl").sum())
    shares = steps.select(pl.col(*parts).dot("pnl") / pl.col("pnl").dot("pnl"))
    terms = run.strategy(row["strategy"])
    candidates = []
    for part, share in shares.row(0, named=True).items():
        cause, remedy = _ON_HISTORY[part]
        if remedy == _NAMES and "names" in terms.instruments:
            remedy = "its single-name hedges fall short of moves so large"
        candidates.append(MainSource(cause, remedy, "variance from date to date", share))
    return sorted(candidates, key=lambda source: -source.share)
