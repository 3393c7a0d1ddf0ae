"""Saved runs whose tables are written by hand."""

from pathlib import Path

import numpy as np
import polars as pl

from backtest.store.manifest import RunManifest
from backtest.store.run import SavedRun
from backtest.store.upgrades import upgraded

ROW = {
    "tranche": "0-3%",
    "kind": "vod",
    "rmse_se": 0.001,
    "cost": 0.0,
    "turnover": 1.0,
    "fallbacks": 0.0,
    "effective_paths": 500.0,
    "is_yardstick": False,
    "exact_bound": 0.0,
    "downside_rms": 0.01,
    "downside_rms_se": 0.0001,
    "es_99": 0.02,
    "es_99_se": 0.0001,
}
EMPTY = ("exact_rmse", "daily_pnl_rms", "expected_paths", "variance_removed", "risk_waiting")


def results(rows, high=-0.01, paths=1000, days=1, terms=None, tables=None, **more):
    """`high` is the top of every pair's interval, or a table of those by the worse strategy."""
    rows = [dict.fromkeys(EMPTY) | ROW | {"paths": paths} | row for row in rows]
    summary = pl.DataFrame(rows, infer_schema_length=None)
    summary = summary.with_columns(pl.selectors.by_dtype(pl.Null).cast(pl.Float64))
    usual = {
        "instruments": "index",
        "references": 1,
        "rebalance": 52,
        "rebalance_on_default": False,
    }
    terms = usual | (terms or {})
    kinds = summary.select("strategy", "kind").unique(maintain_order=True).rows()
    versus = summary.select(versus=pl.col("strategy").unique())
    highs = pl.col("versus").replace_strict(high) if isinstance(high, dict) else pl.lit(high)
    tables = {
        "summary": summary.drop("kind"),
        "pairs": summary.join(versus, how="cross").with_columns(high_95=highs),
        "dates": pl.DataFrame({"time": np.arange(9) * days / 365}),
    } | (tables or {})
    labels = summary["tranche"].unique(maintain_order=True)
    saved = {"model": "cir", "names": 1250, "sampling": None, "title": "T", "warnings": []} | more
    saved |= {
        "kind": "run",
        "paths": paths,
        "tranches": [
            {"label": label, "side": "sell", "coupon": 0.05, "funded": False} for label in labels
        ],
        "strategies": [{"label": label, "kind": kind} | terms for label, kind in kinds],
        "files": [f"{name}.parquet" for name in tables],
        "stories": [],
    }
    run = SavedRun(Path(), RunManifest.model_validate(upgraded(saved)))
    run.loaded |= tables
    return run
