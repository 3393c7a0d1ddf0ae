"""This module builds a resampled history from a past, and the market on its last date."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from backtest.arrays import Array
from backtest.errors import InputError
from backtest.inputs.limits import MOST_DATES
from backtest.inputs.values import listed
from backtest.models.history.on_date import MarketOnDate
from backtest.models.history.resampled import ResampledWorld, Resampling
from backtest.models.history.world import HistoryWorld
from backtest.models.resampling import block_length
from backtest.notes import Note, Topic
from backtest.scenario.document import Document
from backtest.scenario.model_schema import ResampledKeys
from backtest.scenario.names import Names
from backtest.scenario.worlds import history
from backtest.scenario.worlds.common import CalibratedWorld, Context, outstanding

_FEWEST_CHANGES = 10


@dataclass(frozen=True, eq=False)
class PastAndToday(Context):
    past: CalibratedWorld
    market: MarketOnDate


def check_length(days: Sequence[date]) -> None:
    """Refuse a history that is too short to resample."""
    if len(days) <= _FEWEST_CHANGES:
        raise InputError(
            f"resampling needs over {_FEWEST_CHANGES} dates, and the history has {len(days)}"
        )


def context(scenario: Document) -> PastAndToday:
    """Enter the tranches on the last date, and follow the same contracts through the past."""
    notes = list(scenario.notes)
    source = history.HistorySource.open(scenario, notes)
    days = source.period(notes)
    check_length(days)
    # The past warns of all that the last date would, so the last date's own notes are dropped.
    today = source.context(days[-1:], [keys.maturity for keys in scenario.spec.tranche], notes=[])
    market = MarketOnDate(history.build(source.model, today).world.must(HistoryWorld))
    maturities = [today.conventions.date_of(tranche.maturity) for tranche in today.tranches]
    past = history.build(source.model, source.context(days, maturities, notes))
    for number, tranche in enumerate(today.tranches, 1):
        if outstanding(tranche, market.pool) == 0:
            raise InputError(
                f"tranche[{number}]: by {days[-1]}, nothing is left of {tranche.label}"
            )
    return PastAndToday(
        spec=scenario.spec,
        conventions=market.conventions,
        names=Names(market.pool),
        tranches=today.tranches,
        notes=notes,
        folder=scenario.folder,
        past=past,
        market=market,
    )


def build(model: ResampledKeys, context: PastAndToday) -> CalibratedWorld:
    whole = context.past.world.must(HistoryWorld)
    maturity = whole.conventions.time_of(context.conventions.date_of(context.horizon))
    moves = whole.moves(maturity, life=context.horizon)
    rows = np.flatnonzero(moves.counts)
    skews = [context.market.skew(tranche.maturity) for tranche in context.tranches]
    strikes = np.unique(np.concatenate([skew.strikes for skew in skews]))
    of_index = np.array([moves.of_index(row) for row in rows.tolist()])
    changes = [
        of_index[None],
        np.transpose([moves.of_correlations(row, strikes) for row in rows.tolist()]),
    ]
    if whole.record.days[0].names is not None:
        of_names = np.transpose([moves.of_names(row) for row in rows.tolist()])
        changes.append(_of_survivors(context, whole.pool.names, of_names, of_index))

    horizon = context.spec.simulation.horizon
    assert horizon is not None
    steps = max(round(horizon * len(rows) / moves.years(rows)), 1)
    if steps > MOST_DATES:
        raise InputError(
            f"simulation.horizon: {steps:,} dates are over the limit of {MOST_DATES:,}"
        )
    block = model.block or block_length(of_index**2)
    days = context.past.days
    context.notes.append(
        Note(
            Topic.METHOD,
            f"Each path starts from {days[-1]}, and takes {steps:,} of the {len(rows):,} changes "
            f"since {days[0]}, in blocks of {block:.3g} dates on average.",
        )
    )
    resampling = Resampling(np.concatenate(changes), strikes, block, horizon / steps, steps)
    return CalibratedWorld(
        ResampledWorld(context.market, resampling),
        tables={"quality": context.past.tables["quality"]},
    )


def _of_survivors(
    context: Context, followed: tuple[str, ...], of_names: Array, of_index: Array
) -> Array:
    """Return the survivors' changes: (survivors, periods).

    They come from the changes of the names that were `followed` from the start.
    """
    by_name = dict(zip(followed, of_names, strict=True))
    names = context.names.pool.names
    if late := [name for name in names if name not in by_name]:
        context.notes.append(
            Note(
                Topic.MODELLED_MARK,
                f"Not quoted at model.start, and so moved as the index is: {listed(late)}.",
            )
        )
    return np.array([by_name.get(name, of_index) for name in names])
