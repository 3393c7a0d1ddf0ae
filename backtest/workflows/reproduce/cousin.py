"""The calibration of Bielecki, Cousin, Crépey and Herbertsson to CDX.NA.IG 9, 17 December 2007."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from backtest.models.common_shock.world import CommonShockWorld
from backtest.scenario.document import Document
from backtest.scenario.setup import Setup
from backtest.workflows.reproduce.rows import NOT_KNOWN, Reason, Row, compare
from backtest.workflows.today.hedging import hedges

_PUBLISHED = (48.0701, 254.0, 124.0, 61.0, 38.939)
_YEARS = 5.0
_HEDGING_NAMES = (3, 6, 19, 61)


def cdx9(names: Path) -> Document:
    quotes = [{"coupon": "500bp", "upfront": "48.07%"}]
    quotes += [{"spread": f"{bp}bp"} for bp in (254, 124, 61, 41)]
    strikes = (0.0, 0.03, 0.07, 0.1, 0.15, 0.3)
    groups = [{"riskiest": size} for size in (6, 19, 25, 61, 125)]
    return Document(
        {
            "market": {"rate": 0.03},
            "pool": {"file": str(names.resolve())},
            "model": {
                "kind": "common-shock",
                "calibrate": True,
                "groups": groups,
                "exact_curves": 61,
            },
            "tranche": [
                {"attach": attach, "detach": detach} | quote
                for attach, detach, quote in zip(strikes, strikes[1:], quotes, strict=False)
            ],
        },
        name="CDX 9",
    )


def rows(names: Path) -> Iterator[Row]:
    table = "Calibration: upfront in %, spreads in bp"
    units = np.array([1e2, 1e4, 1e4, 1e4, 1e4])
    fit = Setup.of(cdx9(names)).fit
    labels = fit["instrument"].to_list()
    market = units * fit["market"].to_numpy()
    both_misses = np.abs(fit["relative_error"].to_numpy()).max() * market + np.abs(
        market - _PUBLISHED
    )
    text = "the error is spread over all five quotes, not left on the last"
    reasons = [Reason(text, size) for size in both_misses]
    computed = units * fit["model"].to_numpy()
    yield from compare(table, "least worst error", labels, _PUBLISHED, computed, 0.05, reasons)

    fit = Setup.of(cdx9(names).set({"model.exact_quotes": 4})).fit
    computed = units * fit["model"].to_numpy()
    yield from compare(table, "four quotes exact", labels, _PUBLISHED, computed, 0.05, NOT_KNOWN)


def figure_data(names: Path) -> dict[str, pl.DataFrame]:
    """Return the five-year loss distribution, and the hedges with the riskiest few names.

    The fit is the slides', with four quotes exact. A name's `rank` is one for the widest spread,
    and its `ratio` is the CDS notional that leaves least variance, per unit of the tranche.
    """
    strategies = [
        {
            "kind": "risk-minimizing",
            "name": f"{count} names",
            "instruments": "names",
            "riskiest": count,
        }
        for count in _HEDGING_NAMES
    ]
    scenario = cdx9(names).set({"model.exact_quotes": 4, "strategy": strategies})
    loss, probability = Setup.of(scenario).world.must(CommonShockWorld).loss_distribution(_YEARS)
    rank = pl.col("spread").rank("ordinal", descending=True).over("tranche", "strategy")
    held = hedges(scenario, {})[0].select("tranche", "strategy", "ratio", rank=rank)
    return {"losses": pl.DataFrame({"loss": loss, "probability": probability}), "hedges": held}
