"""Find where most of a hedge's remaining risk comes from, and what may be tried."""

from typing import NamedTuple

import polars as pl

from backtest.reports.findings import advice, words
from backtest.reports.findings.ranking import Row, is_thin
from backtest.reports.tables import cells
from backtest.store.run import SavedRun

_MOST = 0.5
_SOME_NOISE = 0.25  # of a mean square; with more, a hedge of correlation would chase the quotes
_REMAINS = "it would remain under continuous trading"
_ON_HISTORY = {
    "correlation": "moves in correlation",
    "convexity": "index moves too large for a delta",
    "index_move": "the index's moves",
    "dispersion": "single names' own moves",
    "defaults": "defaults",
    "basis": "the basis between the index and its names",
    "portfolio_basis": "the basis between the bespoke and the index",
    "outside_defaults": "defaults outside the index",
    "recovery": "recoveries that were not as assumed",
    "rates": "moves in interest rates",
    "cost": "the cost of trading",
}
_OF_NAMES = ("dispersion", "defaults", "portfolio_basis", "outside_defaults")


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
        remedy = advice.trade_less(run, row)
        share = 1 - (gross / row["rmse"]) ** 2
        candidates.append(MainSource("the cost of trading", remedy, "mean square error", share))
    if row.get("risk_waiting") is not None:
        of_what = "variance before costs" if row["cost"] > 0 else "variance"
        candidates += [
            MainSource(
                "waiting between dates", advice.trade_sooner(run, row), of_what, row["risk_waiting"]
            ),
            MainSource("spread moves", _REMAINS, of_what, row["risk_spread"]),
            MainSource("defaults", _REMAINS, of_what, row["risk_default"]),
        ]
    return candidates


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
    when = f"between {words.ends(run, row)}" if words.is_sparse(run, row) else "from date to date"
    candidates = [
        MainSource(_ON_HISTORY[part], _remark(run, row, part), f"variance {when}", share)
        for part, share in shares.row(0, named=True).items()
    ]
    return sorted(candidates, key=lambda source: -source.share)


def _remark(run: SavedRun, row: Row, part: str) -> str:
    """Return what may be said or tried about one part of a history's P&L."""
    if part == "correlation":
        return _of_correlation(run, row)
    if part in _OF_NAMES:
        return advice.single_names(run, row)
    return advice.trade_less(run, row) if part == "cost" else ""


def _of_correlation(run: SavedRun, row: Row) -> str:
    """Return what the noise share allows. Without one, the moves may be real or not."""
    if "evidence" not in run.tables or "noise_share" not in run.table("evidence").columns:
        return ""
    own = run.table("evidence").filter(tranche=row["tranche"], strategy=row["strategy"])
    noise, error = cells.with_noise_error(own).select("noise_share", "noise_share_se").row(0)
    if noise is None:
        return ""
    if noise <= _SOME_NOISE:
        return advice.another_tranche(run, row)
    reverses = f"{noise:.0%} ± {error:.0%} of its mean square reverses in the next period"
    if noise - 2 * error > _MOST:
        return f"but {reverses}, so those moves are mostly noise in the quotes"
    if noise > 2 * error:
        return f"{reverses}, so some of those moves are noise in the quotes"
    return f"{reverses}, which may be noise in the quotes or chance"
