"""The P&L of traced paths by date and driver."""

from collections.abc import Sequence
from itertools import groupby, islice

import numpy as np
import polars as pl

from backtest.accounting.default_causes import PathStep
from backtest.accounting.explain import OF_PORTFOLIOS, Driver, alike, explain
from backtest.arrays import Array
from backtest.engine.step.marks import Marks
from backtest.engine.step.trader import Trader, net_exposure
from backtest.runtime.parallel import map_across_cores

DRIVERS = tuple(driver.name.lower() for driver in Driver)
_STEPS_PER_BATCH = 64


class Explainer:
    """It keeps each step, and revalues them all at the end, side by side."""

    def __init__(self) -> None:
        self._steps: list[PathStep] = []
        self._exposures: list[Array] = []  # of each step: (traders, books, contracts, paths)

    def note(
        self, start: Marks, end: Marks, gains: Array, sold: Array, traders: Sequence[Trader]
    ) -> None:
        """A step's `gains` (causes, contracts, paths), on what the traders held over it."""
        held = {trader: trader.held for trader in traders}
        self._exposures.append(net_exposure(sold, gains.shape[1], held))
        for path in range(gains.shape[2]):
            first, last = (marks.states.at(marks.state_of.places[[path]]) for marks in (start, end))
            self._steps.append(PathStep(start.ledger, first, last, gains[:, :, path]))

    def table(self, stories: pl.DataFrame, reference_gains: Array) -> pl.DataFrame:
        """`stories` has a row per date, trader, book and path, in that order.

        So have the `reference_gains`, which trades made from their `Ref` to the index's close.
        """
        batches = []
        for _, together in groupby(self._steps, alike):
            while batch := list(islice(together, _STEPS_PER_BATCH)):
                batches.append(batch)
        explained = map_across_cores(
            lambda batch_index: explain(batches[batch_index]), range(len(batches))
        )
        by_contract = (of_step for batch in explained for of_step in np.moveaxis(batch, -1, 0))
        steps = []
        for exposure in self._exposures:
            by_path = np.stack([next(by_contract) for _ in range(exposure.shape[-1])], axis=-1)
            steps.append(np.einsum("rcp,tbcp->rtbp", by_path, exposure).reshape(len(Driver), -1))
        first_date = np.zeros((len(Driver), len(stories) // (len(steps) + 1)))
        parts = np.concatenate([first_date, *steps], axis=1)
        parts[Driver.INDEX_MOVE] += reference_gains
        hedge = ("path", "tranche", "strategy")

        def change(column: str) -> pl.Expr:
            return pl.col(column) - pl.col(column).shift(fill_value=0.0).over(hedge)

        table = stories.select(
            *hedge,
            "time",
            *map(pl.Series, DRIVERS, parts),
            cost=change("cost"),
            pnl=change("error"),
        )
        residual = pl.col("pnl") + pl.col("cost") - pl.sum_horizontal(DRIVERS)
        has_portfolios = any(step.ledger.world.pool.portfolios for step in self._steps[:1])
        unused = [] if has_portfolios else [DRIVERS[driver] for driver in OF_PORTFOLIOS]
        return table.select(pl.exclude("pnl", *unused), residual.alias("residual"), "pnl")
