"""Each book beside the sum of its holdings, hedged alone on the same paths."""

import numpy as np
import polars as pl

from backtest.workflows.execution.chunks import RunChunks


def netting_table(parts: RunChunks, summary: pl.DataFrame) -> pl.DataFrame:
    """A row per book and strategy. The other side has opposite gains and equal costs."""
    tranches = parts.study.tranches
    rows = []
    of_all = [hedger.name for hedger in parts.study.hedgers if hedger.book is None]
    for book in (book for book in parts.setup.desk.books if not book.trades):
        for strategy in of_all:
            sample, _ = parts.sample(book.name, strategy)
            count = len(sample.weight)  # a holding may be live in later windows than its book
            gains, cost, turnover = np.zeros((3, count))
            rmse_summed = 0.0
            for tranche_index, sold in book.holdings:
                _, alone = parts.sample(tranches[tranche_index].label, strategy)
                own_gains = (
                    sold * tranches[tranche_index].sold * (alone["error"] + alone["cost"])[:count]
                )
                own_cost = abs(sold) * alone["cost"][:count]
                gains += own_gains
                cost += own_cost
                turnover += abs(sold) * alone["turnover"][:count]
                rmse_summed += sample.rms(own_gains - own_cost)
            netted = summary.filter(tranche=book.name, strategy=strategy).row(0, named=True)
            rows.append(
                {
                    "tranche": book.name,
                    "strategy": strategy,
                    "rmse": netted["rmse"],
                    "parts_rmse": sample.rms(gains - cost),
                    "cost": netted["cost"],
                    "parts_cost": sample.mean(cost),
                    "turnover": netted["turnover"],
                    "parts_turnover": sample.mean(turnover),
                    "parts_rmse_summed": rmse_summed,
                }
            )
    return pl.DataFrame(rows)
