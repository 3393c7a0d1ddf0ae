"""The market, the holdings and the held hedges on one date."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass

from backtest.caching import cached_property
from backtest.contracts.book import Book
from backtest.contracts.instruments import Cds, Tranche
from backtest.models.history.on_date import MarketOnDate
from backtest.models.history.world import HistoryWorld
from backtest.models.world import World


@dataclass(frozen=True, eq=False)
class AsOf:
    """This is what a desk holds on one date, after that date's trades, and the market it is in.

    The `world`'s today is that date. A world with no calendar has no `date`, and is at its start.
    `hedges` goes by the name of each book that has a recorded strategy. It has the protection that
    is bought in each contract, per unit of the book.
    """

    world: World
    tranches: tuple[Tranche, ...]  # all that the books' holdings may refer to
    books: tuple[Book, ...]  # as fixed holdings, with the lone tranches first
    hedges: Mapping[str, Mapping[Cds | Tranche, float]]
    date: datetime.date | None

    @property
    def held(self) -> list[int]:
        """Return the rows of `tranches` that any book holds."""
        return sorted({holding.tranche for book in self.books for holding in book.holdings})

    @cached_property
    def market(self) -> MarketOnDate:
        """Return a history's market with time counted from the date, for another world to start."""
        return MarketOnDate(self.world.must(HistoryWorld))
