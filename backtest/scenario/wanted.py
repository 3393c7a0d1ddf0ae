"""This module lists the contracts that a scenario names, before its market is assembled."""

from datetime import date

from backtest.market.files.table import open_tables
from backtest.market.files.trades import read_trades
from backtest.market.holding import Wanted
from backtest.scenario.document import Document


def wanted_by(scenario: Document) -> Wanted:
    """Return the maturities and tenors of the scenario's tranches, hedges and trades."""
    spec = scenario.spec
    listed = tuple(keys.maturity for keys in spec.tranche if isinstance(keys.maturity, date))
    tenors = {keys.maturity for keys in spec.tranche if not isinstance(keys.maturity, date)}
    tenors |= {tenor for keys in spec.strategy for tenor in keys.tenors or ()}
    files = {f"book[{n}].trades": keys.trades for n, keys in enumerate(spec.book, 1)}
    files |= {f"strategy[{n}].trades": keys.trades for n, keys in enumerate(spec.strategy, 1)}
    trades = []
    for key, keys in files.items():
        if keys is not None:
            paths = scenario.paths(keys.file)
            tables = [table for path in paths for table in open_tables(path, keys, key, [])]
            trades += read_trades(tables).select("date", "maturity", "tenor").rows()
    traded: dict[date, date] = {}
    for day, maturity, tenor in trades:
        if maturity is not None:
            traded[maturity] = min(day, traded.get(maturity, day))
        elif tenor is not None:
            tenors.add(tenor)
    return Wanted(
        listed=listed,
        traded=traded,
        tenors=frozenset(tenors),
        first_trade=min((day for day, _, _ in trades), default=None),
        has_tenor_trades=any(maturity is None for _, maturity, _ in trades),
    )
