"""This module builds a resampled history from a past, and the market on its last date."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from backtest.arrays import Array
from backtest.errors import InputError
from backtest.inputs.limits import MOST_DATES
from backtest.inputs.values import listed
from backtest.models.history.local_level import FEWEST_CHANGES, LastingMoves
from backtest.models.history.moves import DailyMoves
from backtest.models.history.on_date import MarketOnDate
from backtest.models.history.resampled import MaturityRows, ResampledWorld, Resampling
from backtest.models.history.volatility import volatilities
from backtest.models.history.world import HistoryWorld
from backtest.models.resampling import block_length
from backtest.notes import Note, Topic
from backtest.scenario.document import Document
from backtest.scenario.model_schema import ResampledKeys
from backtest.scenario.names import Names
from backtest.scenario.worlds import history
from backtest.scenario.worlds.common import CalibratedWorld, Context

_FEWEST_CHANGES = 10
_ROUNDING = 1e-9  # a change in a logarithm that is no move
_NO_DEFAULTS = (
    "These paths draw no defaults, so the risk of a default is in none of the figures. To draw "
    "them, set model.draw_defaults."
)
_DEFAULTS = (
    "Names default independently at their intensities on the path, and a default moves no other "
    "name's spread and no correlation, so these paths have no contagion."
)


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
    assert isinstance(source.model, ResampledKeys)
    days = source.period(notes, before_launch=source.model.follows_each_series)
    check_length(days)
    # The past warns of all that the last date would, so the last date's own notes are dropped.
    today = source.context(days[-1:], [keys.maturity for keys in scenario.spec.tranche], notes=[])
    last = history.build(source.model, today).world.must(HistoryWorld)
    market = MarketOnDate(last, [*{tranche.maturity for tranche in today.tranches}])
    maturities = [today.conventions.date_of(tranche.maturity) for tranche in today.tranches]
    past = history.build(source.model, source.context(days, maturities, notes))
    for number, tranche in enumerate(today.tranches, 1):
        if last.today().outstanding(tranche).item() == 0:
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
    moves = _moves(context, context.horizon)
    rows = np.flatnonzero(moves.counts)
    if model.follows_each_series:
        maturities, changes = _of_each_maturity(context, rows.tolist())
    else:
        maturities, changes = _of_longest(context, rows.tolist())
    of_index = changes[0][0]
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
    drawn = np.concatenate(changes)
    volatility = None
    if model.scale_volatility:
        drawn, volatility = _standardised(context, drawn, len(rows) / moves.years(rows))
    block = model.block or block_length(drawn[0] ** 2)
    days = context.past.days
    context.notes.append(
        Note(
            Topic.METHOD,
            f"Each path starts from {days[-1]}, and takes {steps:,} of the {len(rows):,} changes "
            f"since {days[0]}, in blocks of {block:.3g} dates on average.",
        )
    )
    context.notes.append(Note(Topic.DOUBT, _DEFAULTS if model.draw_defaults else _NO_DEFAULTS))
    resampling = Resampling(
        drawn, maturities, block, horizon / steps, steps, volatility, model.draw_defaults
    )
    return CalibratedWorld(
        ResampledWorld(context.market, resampling),
        tables={"quality": context.past.tables["quality"]},
    )


def _moves(context: PastAndToday, maturity: float) -> DailyMoves:
    """Return the past moves of the contracts that have this `maturity` today."""
    whole = context.past.world.must(HistoryWorld)
    in_past = whole.conventions.time_of(context.conventions.date_of(maturity))
    return whole.moves(in_past, life=maturity)


def _of_longest(context: PastAndToday, rows: list[int]) -> tuple[list[MaturityRows], list[Array]]:
    """Return the changes in the longest maturity's marks, as they were, to move every maturity."""
    moves = _moves(context, context.horizon)
    skews = [context.market.skew(tranche.maturity) for tranche in context.tranches]
    strikes = np.unique(np.concatenate([skew.strikes for skew in skews]))
    changes = [
        np.array([[moves.of_index(row) for row in rows]]),
        np.transpose([moves.of_correlations(row, strikes) for row in rows]),
    ]
    return [MaturityRows(context.horizon, 0, strikes)], changes


def _of_each_maturity(
    context: PastAndToday, rows: list[int]
) -> tuple[list[MaturityRows], list[Array]]:
    """Return each maturity's own changes, with only what lasts of those in its correlations."""
    maturities = []
    changes: list[Array] = []
    for maturity in sorted({tranche.maturity for tranche in context.tranches}, reverse=True):
        moves = _moves(context, maturity)
        strikes = np.array(context.market.quoted_strikes(maturity))
        own = np.array(context.market.skew(maturity).strikes)
        of_index = np.array([moves.of_known_index(row) for row in rows])
        of_correlations, found = moves.of_lasting_correlations(strikes, of_index)
        maturities.append(MaturityRows(maturity, sum(map(len, changes)), own))
        changes += [of_index[None], of_correlations]
        if context.past.world.must(HistoryWorld).record.has_tranches:
            context.notes.extend(
                _noise_notes(context.conventions.date_of(maturity), strikes, found)
            )
    return maturities, changes


def _noise_notes(maturity: date, strikes: Array, found: list[LastingMoves]) -> Iterator[Note]:
    """Say how much of the correlations' changes was kept, and where that could not be told."""
    kept = []
    untold = []
    for strike, (changes, printed, count) in zip(strikes, found, strict=True):
        if strike < 1 and count < FEWEST_CHANGES:
            untold.append(f"{100 * strike:g}%")
        elif strike < 1 and printed > 0:
            kept.append(f"{changes @ changes / printed:.0%} at {100 * strike:g}%")
    if kept:
        yield Note(
            Topic.METHOD,
            "Noise in tranche prints is not resampled. The base correlations to "
            f"{maturity} take only the moves that last, whose variance is this share of that "
            f"from print to print: {listed(kept, len(kept))}.",
        )
    if untold:
        yield Note(
            Topic.DOUBT,
            f"The base correlations to {maturity} at {listed(untold)} have too few prints to tell "
            "noise from lasting moves, so any change between them is resampled as if it lasted.",
        )


def _standardised(context: Context, changes: Array, per_year: float) -> tuple[Array, float]:
    """Return the `changes` in units of the index's volatility on their days, and today's."""
    known = volatilities(changes[0])
    if known.max() < _ROUNDING:
        raise InputError("model.scale_volatility: the index never moves, so it has no volatility")
    today = known[-1] * np.sqrt(per_year)
    usual = np.sqrt(np.mean(changes[0] ** 2) * per_year)
    context.notes.append(
        Note(
            Topic.METHOD,
            "Each change is scaled from the index's volatility on its day to the path's own, "
            f"which starts at {today:.0%} a year. Over the whole history it was {usual:.0%}.",
        )
    )
    return changes / known[:-1], float(known[-1])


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
