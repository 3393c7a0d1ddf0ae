"""How far each refitted model was from the quotes, date by date."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from backtest.arrays import AnyArray, Array
from backtest.engine.plan.passes import Pass
from backtest.engine.step.trader import Trader
from backtest.models.refitting.fitter import FAILED_FIT

_COLUMNS = dict.fromkeys(("maturity", "time", "weight", "miss", "failed", "worst"), pl.Float64)


class CalibrationErrors:
    """Rows of sums over the paths. A book's fits are its holdings', and are not listed again."""

    def __init__(self) -> None:
        self._rows: list[tuple[float, ...]] = []

    def collect(
        self,
        plan: Pass,
        date: int,
        traders: Sequence[Trader],
        move_of_path: AnyArray,
        weight: Array,
    ) -> None:
        for trader in traders:
            is_decision = plan.clock.rebalance[date] and not plan.is_netted
            for maturity, by_move in trader.source.misses.items() if is_decision else ():
                miss = by_move[move_of_path]
                sums = (
                    weight.sum(),
                    np.einsum("p,p->", weight, miss),
                    weight[miss > FAILED_FIT].sum(),
                )
                self._rows.append(
                    (
                        plan.hedgers[trader.index],
                        maturity,
                        plan.clock.dates[date],
                        *sums,
                        miss.max(),
                    )
                )
            trader.source.misses.clear()

    def frame(self) -> pl.DataFrame:
        return pl.DataFrame(self._rows, schema={"strategy": pl.Int64, **_COLUMNS}, orient="row")
