"""Put the morning sheet's tables together."""

from backtest.scenario.document import Document
from backtest.workflows.morning.opening import open_morning
from backtest.workflows.morning.risks import risk_table
from backtest.workflows.morning.sheet import Asked, Sheet


def sheet(scenario: Document, asked: Asked) -> Sheet:
    """Return the sheet of one book on one date."""
    morning = open_morning(scenario, asked)
    with scenario.errors_prefixed():
        tables = {"risk": risk_table(morning, morning.held)}
    return Sheet(
        title=scenario.title,
        date=morning.date,
        book=morning.book.name,
        strategy=None,
        currency=scenario.spec.market.currency,
        tables=tables,
        notes=morning.notes,
    )
