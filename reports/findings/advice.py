"""Things to try on the leading hedge, each with the option that tries it.

Each function returns an empty text where the run has tried the thing already. The hedge that tried
it did not lead, so the run gives no ground for the advice.
"""

import re

from backtest.reports.findings.ranking import Row
from backtest.store.manifest import SavedStrategy
from backtest.store.run import SavedRun

_STRIKES = re.compile(r"[\d.]+-[\d.]+%")
_DAILY = 252


def _hedges(run: SavedRun) -> list[SavedStrategy]:
    return [own for own in run.manifest.strategies if own.role not in ("unhedged", "recorded")]


def _to_try(run: SavedRun, row: Row, what: str, setting: str) -> str:
    """Return the advice, unless the hedge was recorded, or may have come from Python."""
    if run.manifest.passed or run.strategy(row["strategy"]).role == "recorded":
        return ""
    option = f"strategy.{run.strategies.index(row['strategy']) + 1}.{setting}"
    if "[" in option:
        option = f'"{option}"'
    return f"to see whether {what} helps, run again with --set {option}"


def trade_sooner(run: SavedRun, row: Row) -> str:
    terms = run.strategy(row["strategy"])
    alike = [own for own in _hedges(run) if own.kind == terms.kind]
    if not any(own.rebalance_on_default for own in alike):
        return _to_try(run, row, "trading on each default", "rebalance_on_default=true")
    if terms.rebalance >= _DAILY or any(own.rebalance > terms.rebalance for own in alike):
        return ""
    return _to_try(run, row, "trading more often", f"rebalance={2 * terms.rebalance:g}")


def trade_less(run: SavedRun, row: Row) -> str:
    terms = run.strategy(row["strategy"])
    rates = [own.rebalance for own in _hedges(run) if own.kind == terms.kind]
    if terms.rebalance < 2 or any(rate < terms.rebalance for rate in rates):
        return ""
    return _to_try(run, row, "trading less often", f"rebalance={terms.rebalance // 2:g}")


def single_names(run: SavedRun, row: Row) -> str:
    if any("names" in own.instruments for own in _hedges(run)):
        return ""
    return _to_try(run, row, "hedging with single names", "instruments=names")


def another_tranche(run: SavedRun, row: Row) -> str:
    """Return the advice to hedge with a quoted tranche that is not itself held."""
    if any(_STRIKES.search(own.instruments) for own in _hedges(run)):
        return ""
    held = next((book.holds for book in run.manifest.books if book.label == row["tranche"]), {})
    for label in run.tranches:
        is_held = label == row["tranche"] or label in held
        if _STRIKES.fullmatch(label) and not is_held and label not in run.manifest.modelled:
            return _to_try(run, row, "a second instrument", f"instruments=['index','{label}']")
    return ""
