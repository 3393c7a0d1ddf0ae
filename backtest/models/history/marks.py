"""Saying how far a history's marks rest on quotes of the contracts held."""

from collections.abc import Iterator, Sequence

import numpy as np

from backtest.contracts.instruments import Contracts, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.errors import InputError
from backtest.inputs.values import listed
from backtest.market.name_spreads import warn_of_scale
from backtest.market.quote import Quote
from backtest.market.timeline import Timeline
from backtest.models.history.world import HistoryWorld
from backtest.notes import Note, Topic

_UNQUOTED = "series not quoted"
_NO_FIT = "no correlation fits"


def _findings(
    world: HistoryWorld, tranches: Sequence[Tranche], row: int
) -> Iterator[tuple[str, str, str]]:
    """Each fault of one date, with its series and its treatment."""
    follower = world.follower(tranches[0].maturity)
    if (index := follower.index(row)) is not None and index.is_copied:
        yield _UNQUOTED, "index", "its last curve, moved in proportion to the newest series'"
    marked = follower.marked(row)
    for label in marked.marking.unfitted:
        yield _NO_FIT, label, "marked to its quote; risks at the nearest miss"
    for tranche in tranches if marked.source is not None else ():
        if marked.borrowed is not None:
            yield _UNQUOTED, tranche.label, "its last correlations, moved with the newest series'"
        elif not marked.is_own:
            yield "other maturity", tranche.label, "marked at that one's correlations"
        elif not tranche.portfolio and world.tranche_quote(tranche, row) is None:
            yield "not quoted", tranche.label, "marked by the copula"


def check_marks(
    world: HistoryWorld, held: tuple[Tranche, ...], timeline: Timeline, horizon: float | None
) -> None:
    """Report the marks that rest on no quote of their own contract, up to any `horizon`."""
    notes = timeline.notes
    cleaner = timeline.cleaner
    correlation = world.replay.correlation
    if not world.record.has_tranches:
        if correlation is None:
            raise InputError("history with no tranche quotes needs model.correlation for its marks")
        notes.append(
            Note(
                Topic.MODELLED_MARK,
                "There are no tranche quotes: tranches are marked by the Gaussian copula at "
                f"correlation {correlation:g}. These marks are modelled, not observed, which "
                "flatters the copula hedge.",
            )
        )
    elif bespokes := [tranche.label for tranche in held if tranche.portfolio]:
        notes.append(
            Note(
                Topic.MODELLED_MARK,
                f"A bespoke has no quotes: the marks of {listed(bespokes)} are mapped from the "
                "index's skew. They are modelled, not observed, which flatters the copula hedge.",
            )
        )

    times = timeline.times
    cleaner.report("roll", "index", np.isin(times, world.rolls()), "no P&L")
    for maturity, tranche_indices in Contracts(held).tranches_by_maturity.items():
        tranches = [held[tranche_index] for tranche_index in tranche_indices]
        first = world.record.launch_row(world.record.series_of(maturity))
        dates, _ = world.trading_dates(1.0, np.zeros(0), min(maturity, horizon or maturity))
        rows = np.flatnonzero(dates < maturity - SAME_TIME)[first:].tolist()
        if not rows:
            continue
        furthest = max(
            map(world.follower(maturity).scale, rows), key=lambda scale: abs(np.log(scale))
        )
        warn_of_scale(furthest, "the quoted index", notes)
        flags: dict[tuple[str, str, str], list[int]] = {}
        for row in rows:
            for finding in _findings(world, tranches, row):
                flags.setdefault(finding, []).append(cleaner.first + row)
        for (fault, series, treatment), where in flags.items():
            cleaner.report(fault, series, np.isin(np.arange(len(times)), where), treatment)
        notes += _counts(world, tranches, rows)
        if first == 0:
            notes += _late_first_quotes(world, tranches, rows)


def modelled_marks(world: HistoryWorld, tranche: Tranche, horizon: float | None) -> list[Note]:
    """Count the modelled marks of a tranche that is traded, but that the scenario does not list."""
    maturity = tranche.maturity
    first = world.record.launch_row(world.record.series_of(maturity))
    dates, _ = world.trading_dates(1.0, np.zeros(0), min(maturity, horizon or maturity))
    rows = np.flatnonzero(dates < maturity - SAME_TIME)[first:].tolist()
    return list(_counts(world, [tranche], rows)) if rows else []


def _late_first_quotes(
    world: HistoryWorld, tranches: Sequence[Tranche], rows: list[int]
) -> Iterator[Note]:
    """Warn of each tranche that opens at a modelled mark, and is first quoted later."""
    for tranche in filter(world.is_ever_quoted, tranches):
        is_own = world.follower(tranche.maturity).marked(0).is_own
        is_quoted = world.quoted_on(tranche, world.record.times[rows])
        if not (is_own and world.tranche_quote(tranche, 0)) and is_quoted.any():
            day = world.conventions.date_of(world.record.times[rows[is_quoted.argmax()]])
            text = (
                f"{tranche.label} opens at a modelled mark, and its step to its first quote, on "
                f"{day}, counts as P&L. To open at that quote, set model.start = {day}."
            )
            gist = (
                "These open at a modelled mark, and the step to the first quote counts as P&L "
                "unless model.start is as late"
            )
            yield Note(Topic.DOUBT, text, gist=gist, item=f"{tranche.label}, quoted on {day}")


def _modelled(text: str, item: str) -> Note:
    gist = "Marks with no quote of their own are modelled, which flatters the copula hedge"
    return Note(Topic.MODELLED_MARK, text, gist=gist, item=item)


def _counts(world: HistoryWorld, tranches: Sequence[Tranche], rows: list[int]) -> Iterator[Note]:
    """Count the dates on which each contract is not quoted, as the table `dates` flags them."""
    follower = world.follower(tranches[0].maturity)
    flatters = "Its marks there are modelled, which flatters the copula hedge."
    indices = [(row, follower.index(row)) for row in rows]
    if any(index is not None and index.is_copied for _, index in indices):
        count = sum(
            index is not None
            and (index.is_copied or not world.replay.is_fresh(index.pillar.quote, row))
            for row, index in indices
        )
        end = world.conventions.date_of(tranches[0].maturity)
        text = f"On {count} date(s) the held index to {end} has no quote of its own. {flatters}"
        yield _modelled(text, f"the index to {end} on {count} date(s)")
    for tranche in tranches if world.record.has_tranches else ():
        if tranche.portfolio:
            continue
        if not world.is_ever_quoted(tranche):
            text = (
                f"The held {tranche.label} has no quote of its own on any date. All its marks are "
                "modelled, which flatters the copula hedge."
            )
            yield _modelled(text, f"{tranche.label} on every date")
        elif count := int((~world.quoted_on(tranche, world.record.times[rows])).sum()):
            text = (
                f"On {count} date(s) the held {tranche.label} has no quote of its own. {flatters}"
            )
            yield _modelled(text, f"{tranche.label} on {count} date(s)")


def market_quotes(
    world: HistoryWorld, tranches: Sequence[Tranche], horizon: float
) -> list[Quote | None]:
    """Today's quote of each tranche, then of the index to the `horizon`; None if it has none."""
    row = int(world.start[0, 0])
    quotes = [
        world.tranche_quote(tranche, row)
        if world.follower(tranche.maturity).marked(row).is_own
        else None
        for tranche in tranches
    ]
    index = world.follower(horizon).index(row)
    is_own = index is not None and abs(index.pillar.maturity - horizon) < SAME_TIME
    quotes.append(index.pillar.quote if index and is_own else None)
    # One that was carried is not the market's on a later date.
    return [q if q and (row == 0 or world.replay.is_fresh(q, row)) else None for q in quotes]
