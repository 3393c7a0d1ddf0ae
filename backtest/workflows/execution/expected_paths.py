"""How many effective paths a run should have had, whatever it happened to meet.

A run that misses the rare paths that make a hedge's error shows a low error, a small standard error
and many effective paths, so its own figures cannot give it away. N paths should rest on
N E[error²]² / E[error⁴]. A small pilot run, which draws rare paths on purpose, gives those moments.
The count is capped by the paths that should reach the tranche, which is all that is known in a
world whose paths cannot be steered.
"""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from backtest.accounting.hedge_error import error
from backtest.accounting.statistics import FEW_PATHS, NEGLIGIBLE, Sample
from backtest.contracts.instruments import Tranche
from backtest.engine.plan.study import Study
from backtest.engine.step.chunks import Simulation, Tick, quiet
from backtest.engine.view.beliefs import Refitting
from backtest.errors import StrategyError
from backtest.models.capabilities import Dated, ImportanceSampling, ListsShocks
from backtest.notes import Note, Topic
from backtest.runtime.parallel import thread_count, workers

_MOST_PILOT_PATHS = 2000
_PILOT_SHARE = 1 / 8  # of the run's paths
_PILOT_SEEDS = 2**63  # above any seed of a run

ByHedge = dict[tuple[int, int], float]
"""The keys are the indices of a book and a strategy in the study."""


@contextmanager
def piloting(study: Study, notes: list[Note]) -> Iterator[Callable[[], ByHedge]]:
    """Find them beside the run, if there is a second core. Gives a function that awaits them."""
    if thread_count() < 2:
        yield partial(expected_paths, study, notes)
        return
    stopping = threading.Event()
    own_notes: list[Note] = []

    def tick(share: float) -> None:
        if stopping.is_set():
            raise futures.CancelledError

    def result() -> ByHedge:
        counts = pilot.result()
        notes.extend(own_notes)
        return counts

    with workers("pilot", 1) as pool:
        try:
            pilot = pool.submit(expected_paths, study, own_notes, tick)
            yield result
        finally:
            stopping.set()


def expected_paths(study: Study, notes: list[Note], tick: Tick = quiet) -> ByHedge:
    """Nothing for one path, under importance sampling, or for a hedge with no error."""
    reaching = paths_that_reach(study)
    has_pilot = study.paths > FEW_PATHS and not study.sampling.importance
    # Fitting a model in all the pilot's rare states would take longer than the run.
    hedgers = range(len(study.hedgers))
    refitting = [
        hedger for hedger in hedgers if isinstance(study.hedgers[hedger].belief, Refitting)
    ]
    can_steer = has_pilot and study.world.can(ImportanceSampling) is not None
    steered = [hedger for hedger in hedgers if can_steer and hedger not in refitting]
    counts = {
        (book, hedger): count
        for book, count in reaching.items()
        for hedger in hedgers
        if hedger not in steered
    }
    for hedge, count in _piloted(study, steered, notes, tick).items():
        counts[hedge] = min(count, reaching.get(hedge[0], count))
    return counts


def _piloted(study: Study, hedger_indices: Sequence[int], notes: list[Note], tick: Tick) -> ByHedge:
    try:
        return _from_pilot(study, hedger_indices, tick) if hedger_indices else {}
    except StrategyError:
        counts: ByHedge = {}
    # A strategy that fails only on rarer paths than the run's must not cost the user the run.
    for hedger_index in hedger_indices:
        try:
            counts |= _from_pilot(study, [hedger_index], tick)
        except StrategyError as failure:
            notes.append(
                Note(
                    Topic.DOUBT, f"A check on rarer paths than this run's was cut short: {failure}."
                )
            )
    return counts


def _from_pilot(study: Study, hedger_indices: Sequence[int], tick: Tick) -> ByHedge:
    wanted = min(study.paths * _PILOT_SHARE, _MOST_PILOT_PATHS)
    count = min(math.ceil(wanted / study.world.block) * study.world.block, study.paths)
    pilot = replace(
        study,
        hedgers=tuple(study.hedgers[hedger_index] for hedger_index in hedger_indices),
        paths=count,
        purpose="pilot",
        sampling=replace(study.sampling, seed=_PILOT_SEEDS + study.sampling.seed, importance=True),
    )
    part = Simulation(pilot).run(np.arange(count), tick)
    sample = Sample(part.weight, count)
    counts = {}
    for (tranche, hedger), totals in part.totals.items():
        squares = error(totals) ** 2
        mean_square = sample.mean(squares)
        if mean_square > NEGLIGIBLE**2:
            kurtosis = sample.mean(squares**2) / mean_square**2
            counts[tranche, hedger_indices[hedger]] = study.paths / kurtosis
    return counts


def paths_that_reach(study: Study) -> dict[int, float]:
    """Return on how many paths each book should meet a loss on some holding, if on any.

    A tranche's chance is the expected loss of its first slice, and no less than its own.
    """
    world = study.world
    if study.paths == 1 or study.sampling.importance:
        return {}
    if study.world.can(Dated) or (study.end < study.horizon and study.world.can(ListsShocks)):
        return {}  # spreads move a tranche's mark long before any loss reaches it
    slices = []
    for tranche in study.tranches:
        pool = world.pool.of(tranche.portfolio).alone
        one_default = float(pool.losses.min())
        bottom = max(tranche.attach, pool.past_loss)
        maturity = min(tranche.maturity, study.end)
        for top in (min(bottom + one_default, tranche.detach), tranche.detach):
            slices.append(Tranche(bottom, top, maturity, funded=True, portfolio=tranche.portfolio))
    discount = world.conventions.curve.discount([[layer.maturity] for layer in slices])
    by_tranche = (world.opening_legs(slices).protection / discount).reshape(-1, 2).max(axis=1)
    chances = [
        max(by_tranche[holding.tranche] for holding in book.holdings) for book in study.books
    ]
    return {
        book_index: study.paths * min(float(chance) / study.sampling.risk_premium, 1.0)
        for book_index, chance in enumerate(chances)
        if chance > NEGLIGIBLE**2
    }
