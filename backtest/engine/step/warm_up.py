"""A strategy that looks back brings its past with it.

It is first walked through the study's `past`, of which no trade and no account is kept. What it has
become by the end of that is then handed to the study's own walk.
"""

from dataclasses import replace

import numpy as np

from backtest.contracts.book import Book
from backtest.engine.plan.passes import Pass, plan
from backtest.engine.plan.study import Hedger, Past, Study
from backtest.engine.step.misses import CalibrationErrors
from backtest.engine.step.sleeves import Learnt
from backtest.engine.step.walk import Walk
from backtest.models.paths import Block, Paths


def learnt_before(study: Study, one_pass: Pass) -> dict[int, dict[float, Learnt]]:
    """Return what a pass's hedgers know at its start, by their places in the study and by maturity.

    Hedgers who do not look back are left out. Each call gives new copies of the strategies.
    """
    past = study.past
    if past is None:
        return {}
    maturities = [tranche.maturity for tranche in study.tranches]
    return {
        hedger: {
            maturity: _learn(past, past.hedgers[hedger], maturities.index(maturity))
            for maturity in mandates
        }
        for hedger, mandates in zip(one_pass.hedgers, one_pass.periods[0].mandates, strict=True)
        if hedger in past.hedgers
    }


def _learn(past: Past, hedger: Hedger, tranche_index: int) -> Learnt:
    """Walk a hedger through the past of all the tranches that mature with this one."""
    world = past.world
    tranche = past.tranches[tranche_index]
    book = Book.lone(tranche_index, tranche)
    study = Study(world, past.tranches, (book,), (hedger,), purpose="warm-up", until=past.end)
    (one_pass,) = plan(study)
    clock = one_pass.clock
    last = clock.date_of(past.end)
    # The last date is the first of the study itself, which asks the strategy then.
    clock = replace(clock, rebalance=clock.rebalance & (np.arange(len(clock.dates)) < last))
    draw = world.draw(Block(study.sampling, 0, world.block, study.horizon), clock.dates)
    paths = Paths.join([draw], clock.dates, np.arange(1), world.realised, world.exchangeable)
    walk = Walk(study, replace(one_pass, clock=clock), paths, CalibrationErrors())
    for _ in walk.until(last):
        pass
    return walk.traders[0].source.learnt()[tranche.maturity]
