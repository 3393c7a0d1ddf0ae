"""Made-up histories that are large enough to time."""

import zipfile
from datetime import date, timedelta

import numpy as np
import polars as pl

import backtest

LABELS = ("0-3%", "3-7%", "7-15%")


def weekdays(first, count):
    days = (first + timedelta(n) for n in range(2 * count))
    return [day for day in days if day.weekday() < 5][:count]


def five_years_of_trades(folder, count):
    """A fixed book of three tranches, and a book of so many trades in the same three."""
    rng = np.random.default_rng(0)
    days = weekdays(date(2019, 1, 2), 1260)
    index = 60 * np.exp(np.cumsum(0.02 * rng.standard_normal(len(days))))
    quotes = [f"{day},2025-12-20,{level:.2f}" for day, level in zip(days, index, strict=True)]
    (folder / "quotes.csv").write_text("\n".join(["Date,Maturity,Index", *quotes]))
    trades = [
        f"{days[day]},{rng.choice(LABELS)},{rng.choice(['Buy', 'Sell'])},{rng.integers(1, 20)}mm"
        for day in np.sort(rng.integers(len(days), size=count))
    ]
    (folder / "trades.csv").write_text("\n".join(["Date,Contract,Side,Notional", *trades]))
    data = {
        "pool": {"size": 125},
        "model": {"kind": "history", "quotes": {"file": "quotes.csv"}, "correlation": 0.3},
        "costs": {"tranche_half_spread": "2bp"},
        "tranche": [
            {"attach": attach, "detach": detach, "coupon": 0.01, "maturity": date(2025, 12, 20)}
            for attach, detach in ((0, 0.03), (0.03, 0.07), (0.07, 0.15))
        ],
        "strategy": [{"kind": "unhedged"}, {"kind": "copula-delta"}],
    }
    books = ({"holds": dict.fromkeys(LABELS, 1)}, {"trades": "trades.csv"})
    return [backtest.Scenario(data | {"book": [{"name": "b"} | book]}, folder) for book in books]


def a_year_of_reports(originals, folder, copies=25):
    """Copy a fortnight's daily zips to later fortnights, and return the pattern of the copies."""
    stamps = (pl.col("Event timestamp"), pl.col("Execution Timestamp"))
    identifiers = pl.col("Dissemination Identifier", "Original Dissemination Identifier")
    for path in originals.glob("*.zip"):
        with zipfile.ZipFile(path) as archive:
            reports = pl.read_csv(archive.read(archive.namelist()[0]), infer_schema=False)
        for copy in range(copies):
            shift = timedelta(14 * copy)
            shifted = reports.with_columns(
                identifiers.cast(pl.Int64, strict=False) + copy * 10**10,
                *(
                    (stamp.str.head(10).str.to_date(strict=False) + shift).cast(pl.String)
                    + stamp.str.slice(10)
                    for stamp in stamps
                ),
            )
            day = date.fromisoformat(path.stem[-10:].replace("_", "-")) + shift
            with zipfile.ZipFile(folder / f"{day}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(f"{day}.csv", shifted.write_csv())
    return folder / "*.zip"
