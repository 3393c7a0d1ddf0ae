"""The positions that strategies take on the first date."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.accounting.hedge_error import Item
from backtest.accounting.ledger import Ledger
from backtest.contracts.instruments import Cds, Tranche
from backtest.engine.plan.passes import plan
from backtest.engine.plan.study import Study
from backtest.engine.step.dispatch import Dispatch
from backtest.engine.step.marks import Marks
from backtest.engine.step.trader import Trader


class Opening(NamedTuple):
    book: int  # places in the study
    hedger: int
    bought: dict[Cds | Tranche, float]
    fell_back: bool


def opening_positions(study: Study) -> Iterator[Opening]:
    today = study.world.today()
    for one_pass in plan(replace(study, purpose="opening")):
        traders = [
            Trader(study.hedgers[hedger], place, one_pass, cohorts=1)
            for place, hedger in enumerate(one_pass.hedgers)
        ]
        ledger = Ledger(study.world, one_pass.periods[0].contracts, today.credit, today.time[0])
        entries = np.zeros((len(Item), len(traders), len(one_pass.books), 1))
        Dispatch(traders, trace=None).start(Marks(ledger, study.costs, today), entries)
        for hedger, trader in zip(one_pass.hedgers, traders, strict=True):
            for row, book in enumerate(one_pass.books):
                bought = dict(zip(trader.instruments, trader.held[row, :, 0].tolist(), strict=True))
                fell_back = bool(entries[Item.FALLBACKS, trader.place, row, 0])
                yield Opening(book, hedger, bought, fell_back)
