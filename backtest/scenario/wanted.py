"""This module lists the contracts that a scenario names, before its market is assembled."""

from collections.abc import Sequence
from datetime import date

from backtest.market.holding import Wanted
from backtest.scenario.blotter_terms import BlotterRow
from backtest.scenario.schema import Spec


def wanted_by(spec: Spec, rows: Sequence[BlotterRow]) -> Wanted:
    """Return the maturities and tenors of the scenario's tranches, hedges and trades."""
    listed = tuple(keys.maturity for keys in spec.tranche if isinstance(keys.maturity, date))
    tenors = {keys.maturity for keys in spec.tranche if not isinstance(keys.maturity, date)}
    tenors |= {tenor for keys in spec.strategy for tenor in keys.tenors or ()}
    traded: dict[date, date] = {}
    for row in rows:
        if (maturity := row.terms.maturity) is not None:
            traded[maturity] = min(row.day, traded.get(maturity, row.day))
        elif row.terms.tenor is not None:
            tenors.add(row.terms.tenor)
    return Wanted(
        listed=listed,
        traded=traded,
        tenors=frozenset(tenors),
        first_trade=min((row.day for row in rows), default=None),
        has_tenor_trades=any(row.terms.maturity is None for row in rows),
    )
