"""Published Gaussian-copula figures: Hull's iTraxx correlations, and Hull and White (2004)."""

from collections.abc import Iterator

from backtest.scenario.document import Document
from backtest.workflows.reproduce.rows import Reason, Row, compare, price_table

_CONVENTIONS = "quoted second hand, without its day-count and accrual conventions"
_BY_CONVENTIONS = 0.03  # of a spread: ACT/360 alone is 1.4%, and accrual on default as much again


def itraxx_2007() -> Document:
    """iTraxx Europe on 31 January 2007."""
    quotes = [{"coupon": "500bp", "upfront": "10.34%"}]
    quotes += [{"spread": f"{bp}bp"} for bp in (41.59, 11.95, 5.60, 2.00)]
    strikes = (0.0, 0.03, 0.06, 0.09, 0.12, 0.22)
    return Document(
        {
            "market": {"rate": 0.03},
            "pool": {"size": 125, "spread": "23bp"},
            "model": {"kind": "gaussian-copula", "correlation": "base"},
            "tranche": [
                {"attach": attach, "detach": detach} | quote
                for attach, detach, quote in zip(strikes, strikes[1:], quotes, strict=False)
            ],
        }
    )


def hull_white(correlation: float) -> Document:
    ends = ((0.0, 0.03), (0.03, 0.06), (0.06, 0.1), (0.1, 1.0))
    return Document(
        {
            "market": {"rate": 0.05},
            "pool": {"size": 100, "hazard": 0.01},
            "model": {"kind": "gaussian-copula", "correlation": correlation},
            "tranche": [{"attach": attach, "detach": detach} for attach, detach in ends],
        }
    )


def rows() -> Iterator[Row]:
    found = price_table(itraxx_2007())
    for kind, published in (
        ("compound", (0.177, 0.078, 0.140, 0.182, 0.233)),
        ("base", (0.177, 0.284, 0.365, 0.432, 0.605)),
    ):
        labels, computed = found["instrument"].to_list(), found[f"{kind}_correlation"]
        table = "Hull: iTraxx, 31 January 2007"
        reason = Reason(_CONVENTIONS, 0.003)
        yield from compare(table, f"{kind} correlation", labels, published, computed, 1e-3, reason)
    for correlation, spreads in ((0.1, (2279, 450, 89, 1)), (0.3, (1487, 472, 203, 7))):
        found = price_table(hull_white(correlation))
        labels, computed = found["instrument"].to_list(), 1e4 * found["par_spread"]
        row = f"spread in bp, correlation {correlation}"
        reasons = [Reason(_CONVENTIONS, _BY_CONVENTIONS * spread) for spread in spreads]
        yield from compare("Hull and White: table 7", row, labels, spreads, computed, 1, reasons)
