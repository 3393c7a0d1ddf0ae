"""Put the morning sheet's tables together."""

from backtest.scenario.document import Document
from backtest.workflows.morning.ladder import ladder_table
from backtest.workflows.morning.opening import open_morning
from backtest.workflows.morning.pnl import pnl_table
from backtest.workflows.morning.positions import position_table
from backtest.workflows.morning.risks import limit_table, risk_table, strike_table
from backtest.workflows.morning.sheet import Asked, Sheet
from backtest.workflows.morning.ticket import ticket


def sheet(scenario: Document, asked: Asked) -> Sheet:
    """Return the sheet of one book on one date."""
    morning = open_morning(scenario, asked)
    with scenario.errors_prefixed():
        tables = {
            "positions": position_table(morning, morning.really_held),
            "risk": risk_table(morning, morning.held),
        }
        if asked.add is not None:
            tables["risk_without"] = risk_table(morning, morning.really_held)
        tables["strikes"] = strike_table(morning, morning.held)
        tables["ladder"] = ladder_table(morning, morning.held)
        tables["pnl"] = pnl_table(morning)
        to_do = ticket(morning)
        tables["trades"] = to_do.table
        tables["limits"] = limit_table(morning, to_do.bought)
    return Sheet(
        title=scenario.title,
        date=morning.date,
        book=morning.book.name,
        strategy=to_do.strategy,
        currency=scenario.spec.market.currency,
        tables=tables,
        notes=morning.notes,
    )
