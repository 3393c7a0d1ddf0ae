"""The design of the public study, which was fixed before any result was seen.

docs/study.md gives the reasons. A change here makes another study, and outdates that page.
"""

from collections.abc import Sequence
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from backtest.market import families
from backtest.market.dtcc.indices import TERMS
from backtest.scenario.document import Document

RATES = {families.IG: 0.04, families.HY: 0.04, families.MAIN: 0.025, families.CROSSOVER: 0.025}
"""The indices of the study, each with the flat rate of its currency."""

UNHEDGED = "no hedge"
_HEDGES: list[dict[str, Any]] = [
    {"name": UNHEDGED, "kind": "unhedged"},
    {"name": "copula delta", "kind": "copula-delta"},
    {"name": "adjusted delta", "kind": "adjusted-delta", "window": 60},
    {"name": "regression", "kind": "regression", "window": 60},
    {
        "name": "local intensity",
        "kind": "risk-minimizing",
        "model": {"kind": "local-intensity", "spread_volatility": 0.5},
        "refit": "weekly",
    },
]
_TENOR = 5.0


class Series(NamedTuple):
    """This is the series that is studied, and the day by which all its tranches had traded."""

    maturity: date
    start: date
    sorted_trades: int


def choose_series(trades: pl.DataFrame, family: str) -> Series | None:
    """Return the December series with most sorted `trades`, or the older of two with as many.

    Trades from before a series' launch do not count. Each standard tranche must have traded, and
    there must be a trade after the day by which all had.
    """
    if trades.is_empty():
        return None
    december = trades.drop_nulls("attach").filter(pl.col("maturity").dt.month() == 12)
    candidates = []
    for maturity in december["maturity"].unique().sort():
        launch = families.roll_date(families.series_key_of(maturity, _TENOR), family)
        own = december.filter(pl.col("date") >= launch, maturity=maturity)
        first_days = own.group_by("attach").agg(pl.col("date").min())["date"].to_list()
        has_all = len(first_days) == len(TERMS[family].strikes) - 1
        if has_all and max(first_days) < max(own["date"]):
            candidates.append(Series(maturity, max(first_days), len(own)))
    return max(candidates, key=lambda series: series.sorted_trades, default=None)


def scenario(reports: Sequence[Path], family: str, series: Series) -> Document:
    """Return the run of one index: each standard tranche, hedged daily with the index, for free."""
    terms = TERMS[family]
    tranches = [
        {"attach": attach, "detach": detach, "coupon": terms.coupon, "maturity": series.maturity}
        for attach, detach in pairwise(terms.strikes)
    ]
    return Document(
        {
            "title": f"The public study: {family}, December {series.maturity.year}",
            "market": {"rate": RATES[family]},
            "pool": {"size": terms.names, "recovery": terms.recovery},
            "model": {
                "kind": "history",
                "start": series.start,
                "warm_up": "6M",
                "quotes": {"file": [str(path) for path in reports], "index": family},
            },
            "simulation": {"rebalance": "daily"},
            "tranche": tranches,
            "strategy": _HEDGES,
        },
        name=family,
    )
