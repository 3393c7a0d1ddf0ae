"""A strategy that looks back brings its past with it.

It is first walked through the study's `past`, of which no trade and no account is kept. What it has
become by the end of that is then handed to the study's own walk.
"""

import copy
import threading
from dataclasses import replace

import numpy as np

from backtest.contracts.book import Book
from backtest.engine.plan.passes import Pass, plan
from backtest.engine.plan.study import Hedger, Past, Study
from backtest.engine.step.misses import CalibrationErrors
from backtest.engine.step.sleeves import Learnt
from backtest.engine.step.walk import Walk
from backtest.models.paths import Block, Paths

_ONE_WALK = threading.Lock()


def learnt_before(study: Study, one_pass: Pass, paths: int = 1) -> dict[int, dict[float, Learnt]]:
    """Return what a pass's hedgers know at its start, by their places in the study and by maturity.

    Hedgers who do not look back are left out. Each call gives new copies of the strategies,
    which have seen the same past on each of so many `paths`.
    """
    past = study.past
    if past is None:
        return {}
    maturities = [tranche.maturity for tranche in study.tranches]
    return {
        hedger: {
            maturity: _recalled(past, past.hedgers[hedger], maturities.index(maturity), paths)
            for maturity in mandates
        }
        for hedger, mandates in zip(one_pass.hedgers, one_pass.periods[0].mandates, strict=True)
        if hedger in past.hedgers
    }


def _recalled(past: Past, hedger: Hedger, tranche_index: int, paths: int) -> Learnt:
    """Return what a hedger learns, from one walk for all batches if the past keeps its walks."""
    if past.learnt is None:
        return _learn(past, hedger, tranche_index, paths)
    key = (hedger.name, past.tranches, tranche_index, paths)
    with _ONE_WALK:
        if key not in past.learnt:
            past.learnt[key] = _learn(past, hedger, tranche_index, paths)
    learnt: Learnt = copy.deepcopy(past.learnt[key])
    return learnt


def _learn(past: Past, hedger: Hedger, tranche_index: int, count: int) -> Learnt:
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
    paths = Paths.join(
        [draw] * count, clock.dates, np.arange(count), world.realised, world.exchangeable
    )
    walk = Walk(study, replace(one_pass, clock=clock), paths, CalibrationErrors())
    for _ in walk.until(last):
        pass
    return walk.traders[0].source.learnt()[tranche.maturity]
