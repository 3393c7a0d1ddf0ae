"""The positions that strategies take on the first date."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from backtest.accounting.accounts import Item
from backtest.accounting.ledger import Ledger
from backtest.contracts.instruments import Cds
from backtest.engine.desk import plan
from backtest.engine.dispatch import Dispatch
from backtest.engine.marks import Marks
from backtest.engine.seat import Seat
from backtest.engine.study import Study


class Opening(NamedTuple):
    tranche: int  # places in the study
    hedger: int
    bought: dict[Cds, float]
    fell_back: bool


def opening_positions(study: Study) -> Iterator[Opening]:
    today = study.world.today()
    for desk in plan(study):
        book, count = desk.phases[0].book, len(desk.tranches)
        seats = [
            Seat(study.hedgers[place], access, count, 1)
            for place, access in zip(desk.hedgers, desk.phases[0].access, strict=True)
        ]
        ledger = Ledger(study.world, book, today.credit, today.time[0])
        items = np.zeros((len(Item), len(seats), count, 1))
        Dispatch(study, seats, 1, None).start(Marks(ledger, study.costs, today), items)
        for place, seat in enumerate(seats):
            cds = [book.cds[column] for column in seat.columns]
            for row, tranche in enumerate(desk.tranches):
                bought = dict(zip(cds, seat.held[row, :, 0].tolist(), strict=True))
                fell_back = bool(items[Item.FALLBACKS, place, row, 0])
                yield Opening(tranche, desk.hedgers[place], bought, fell_back)
