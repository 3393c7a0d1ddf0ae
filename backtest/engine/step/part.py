"""The outcome of one chunk of paths."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import polars as pl

from backtest.accounting.hedge_error import Item
from backtest.arrays import Array, Ints, PathIndex
from backtest.engine.step.explaining import DRIVERS
from backtest.engine.step.trace import Logs

_AMOUNTS_IN_STORIES = (
    *("position", "tranche_gains", "hedge_gains", "cost", "error"),
    *("tranche_carry", "hedge_carry"),
)


class Hedge(NamedTuple):
    """One strategy on one book, by their places in the study."""

    book: int
    hedger: int


@dataclass(frozen=True)
class Part:
    number: PathIndex  # of each path in the whole run
    weight: Array
    totals: dict[Hedge, Array]  # (items, paths)
    defaults: Ints  # (books, paths), at each one's last maturity
    pool_loss: Array
    dates: pl.DataFrame  # weighted sums over the paths, with the book in the column `tranche`
    misses: pl.DataFrame
    logs: Logs | None = None

    def per_unit(self, units: Sequence[float]) -> Self:
        """Return the results per so many `units` of each book, less books whose unit is zero."""
        if set(units) == {1.0}:
            return self

        def scaled(frame: pl.DataFrame, **powers: int) -> pl.DataFrame:
            if not frame.width:
                return frame
            frame = frame.with_columns(unit=pl.Series(units).gather(frame["tranche"]))
            held = {name: power for name, power in powers.items() if name in frame.columns}
            amounts = (pl.col(name) / pl.col("unit") ** power for name, power in held.items())
            return frame.filter(pl.col("unit") > 0).with_columns(amounts).drop("unit")

        totals = {}
        for hedge, items in self.totals.items():
            if units[hedge.book] > 0:
                totals[hedge] = items / units[hedge.book]
                totals[hedge][Item.FALLBACKS] = items[Item.FALLBACKS]
        logs = self.logs
        if logs is not None:
            logs = Logs(
                scaled(logs.stories, **dict.fromkeys(_AMOUNTS_IN_STORIES, 1)),
                scaled(logs.trades, bought=1, position=1, notional=1, cost=1),
                scaled(logs.explain, **dict.fromkeys((*DRIVERS, "cost", "residual", "pnl"), 1)),
                scaled(logs.by_contract, pnl=1, cost=1, position=1),
            )
        dates = scaled(self.dates, error=1, square=2, of_defaults=2, of_spreads=2)
        return replace(self, totals=totals, dates=dates, logs=logs)
