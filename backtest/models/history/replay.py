"""A record, and how its tranches are marked."""

from dataclasses import dataclass

import numpy as np

from backtest.contracts.pool import CreditStates
from backtest.contracts.schedule import SAME_TIME
from backtest.errors import InputError
from backtest.market.quote import Quote
from backtest.market.record import Ladder, Record
from backtest.models.states import States
from backtest.pricing.copula.basket import Copula
from backtest.pricing.curves import Curves


@dataclass(frozen=True, eq=False)
class Replay:
    record: Record
    copula: Copula
    correlation: float | None  # where no tranche is quoted
    scales_names: bool  # to the index, for the copula

    def on(self, row: int) -> States:
        record = self.record
        time = record.times[row : row + 1]
        credit = CreditStates(record.realised, record.default_times[:, None] > time + SAME_TIME)
        return States(time, np.full((1, 1), row, dtype=np.int32), credit, np.zeros(1, np.int64))

    def par_spread(self, index: Curves, maturity: float, row: int) -> float:
        now = self.record.times[row : row + 1]
        conventions, pool = self.record.days[row].assumptions
        legs = index.legs(conventions, maturity, now, np.array([pool.severity]))
        return legs.par_spread.item()

    def names_like(self, index: Curves, row: int) -> Curves:
        """Names that all have the index's spreads."""
        pool = self.record.days[row].assumptions.pool
        if pool.is_uniform:
            return index
        return index.with_hazard(
            index.hazard * pool.severity / (1 - pool.recoveries)[:, None, None]
        )

    def is_fresh(self, quote: Quote, row: int) -> bool:
        """Return whether the quote is of that very date."""
        return quote.date == self.record.conventions.date_of(self.record.times[row])

    def implies(self, ladder: Ladder) -> bool:
        """Return whether these quotes, with any correlation that is given, settle a skew."""
        return self.correlation is not None or any(
            quote.contract.attach == 0 or quote.convention == "base_correlation" for quote in ladder
        )

    def no_correlation(self, row: int) -> InputError:
        """Return the error for a contract entered on a date whose quotes imply no correlation."""
        date_of = self.record.conventions.date_of
        later = (
            date_of(time)
            for time, day in zip(self.record.times[row:], self.record.days[row:], strict=True)
            for series in day.series.values()
            if any(map(self.implies, series.ladders.values()))
        )
        first = next(later, None)
        return InputError(
            f"on {date_of(self.record.times[row])} no tranche from 0% has been quoted, so no "
            "correlation is implied; set model.correlation"
            + ("" if first is None else f", or model.start = {first}")
        )
