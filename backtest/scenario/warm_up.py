"""This module gives each study on a history the past that `model.warm_up` asks for."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from backtest.contracts.instruments import Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.plan.study import Past, Study, TradingRules
from backtest.engine.view.strategy import follows_paths
from backtest.errors import InputError
from backtest.models.history.world import HistoryWorld
from backtest.notes import Note, Topic
from backtest.scenario.hedgers import Strategies
from backtest.scenario.model_schema import HistoryKeys
from backtest.scenario.setup import Setup
from backtest.scenario.worlds.history import DatedContext, HistorySource, world_of

_LONGEST_HOLIDAY = timedelta(days=5)  # a warm-up that is shorter by no more than this is whole


def with_pasts(setup: Setup, strategies: Strategies, studies: Sequence[Study]) -> list[Study]:
    """Return the `studies`, each with the dates before it from which its strategies may learn.

    Those dates are marked in a world of their own, so that no mark of the studies changes.
    """
    model = setup.spec.model
    if not isinstance(model, HistoryKeys) or model.warm_up is None:
        return list(studies)
    learners = [
        position
        for position, strategy in enumerate(strategies.made)
        if strategy.looks_back and follows_paths(strategy)
    ]
    if not learners:
        text = "No strategy here looks back, so model.warm_up changes nothing."
        setup.notes.append(Note(Topic.METHOD, text))
        return list(studies)
    length = timedelta(days=round(365 * model.warm_up))
    try:
        longer = _from_earlier(setup, model, length)
        pasts = [_past(longer, strategies, learners, study, length) for study in studies]
    except InputError as error:
        raise InputError(f"model.warm_up: {error}") from None
    _note_shortfall(setup, studies, pasts, length)
    return [replace(study, past=past) for study, past in zip(studies, pasts, strict=True)]


def past_until(
    setup: Setup, strategies: Strategies, learners: list[int], study: Study
) -> Past | None:
    """Return all the history before a `study` that is entered on one of its later dates.

    That is what a run would have shown the `learners` by then, with any `model.warm_up`.
    """
    model = setup.spec.model
    assert isinstance(model, HistoryKeys)
    so_far = _start(study) - setup.built.days[0]
    if model.warm_up is None:
        hedgers = {row: replace(study.hedgers[row], rules=TradingRules()) for row in learners}
        end = float(study.world.today().time[0])
        return Past(setup.desk.world, study.tranches, hedgers, end) if so_far else None
    length = timedelta(days=round(365 * model.warm_up))
    return _past(_from_earlier(setup, model, length), strategies, learners, study, so_far + length)


def _start(of: Study | Past) -> date:
    return of.world.conventions.date_of(float(of.world.today().time[0]))


def _from_earlier(setup: Setup, model: HistoryKeys, length: timedelta) -> Setup:
    """Return the scenario's history from so long before its start, or from its first data."""
    days = setup.built.days
    assert isinstance(setup.context, DatedContext)
    source = HistorySource.open(setup.scenario, [], quotes=setup.context.all_quotes)
    earlier = [day for day in source.dates if days[0] - length <= day < days[0]]
    maturities = [keys.maturity for keys in setup.spec.tranche]
    context: DatedContext = source.context([*earlier, *days], maturities, [])
    world = world_of(model, context)
    world.quoted_tenors = context.names.tenors
    return replace(setup, context=context, built=replace(setup.built, world=world))


def _past(
    longer: Setup, strategies: Strategies, learners: list[int], study: Study, length: timedelta
) -> Past | None:
    """Return the study's past, or None if no earlier date can be marked."""
    world = longer.world
    assert isinstance(world, HistoryWorld)
    times = world.record.times
    since = world.conventions.time_of(_start(study) - length)
    end = world.conventions.time_of(_start(study))
    earliest, last = np.searchsorted(times, np.array([since, end]) - SAME_TIME).tolist()
    first = next((row for row in range(earliest, last) if _can_be_marked(world, row)), None)
    if first is None:
        return None
    view = world.window(first, len(times) - 1)
    hedgers = {}
    for position in learners:
        hedger = study.hedgers[position]
        trades_names = any(isinstance(reference, int) for reference in hedger.references)
        if trades_names and tuple(view.pool.names) != tuple(study.world.pool.names):
            raise InputError(
                f"{hedger.name} trades single names, and the pool had other names on "
                f"{world.conventions.date_of(times[first])}; shorten it"
            )
        belief = strategies.belief(position, longer, view)
        hedgers[position] = replace(hedger, belief=belief, rules=TradingRules())
    return Past(view, _as_of_then(study, view), hedgers, float(times[last]))


def _can_be_marked(world: HistoryWorld, row: int) -> bool:
    """Return whether a tranche entered on that date would have a correlation."""
    quoted = world.record.days[row].series.values()
    ladders = (ladder for series in quoted for ladder in series.ladders.values())
    return world.replay.correlation is not None or any(map(world.replay.implies, ladders))


def _as_of_then(study: Study, view: HistoryWorld) -> tuple[Tranche, ...]:
    """Return the study's tranches, with their maturities on the clock of its past.

    For a series that had yet to be launched, the one of the same tenor then stands in.
    """
    then = float(view.today().time[0])
    now = view.conventions.time_of(_start(study))
    ends = {
        tranche.maturity: view.conventions.time_of(
            study.world.conventions.date_of(tranche.maturity)
        )
        for tranche in study.tranches
    }
    for maturity, end in ends.items():
        launch = view.launch_time(end)
        if then + SAME_TIME < launch <= now + SAME_TIME:
            stand_in = view.conventions.tranche_maturity(then, round(end - launch), True)
            if stand_in > now and stand_in not in ends.values():
                ends[maturity] = stand_in
    return tuple(replace(tranche, maturity=ends[tranche.maturity]) for tranche in study.tranches)


def _note_shortfall(
    setup: Setup, studies: Sequence[Study], pasts: Sequence[Past | None], length: timedelta
) -> None:
    spans = [
        _start(study) - _start(past or study) for study, past in zip(studies, pasts, strict=True)
    ]
    if short := [span for span in spans if not span or span < length - _LONGEST_HOLIDAY]:
        where = "the start"
        if len(studies) > 1:
            where = f"{len(short)} of the {len(studies)} windows, and the shortest"
        text = (
            f"model.warm_up asks for {length.days} days. There is less that can be marked before "
            f"{where}: {min(short).days} days."
        )
        setup.notes.append(Note(Topic.ASSUMPTION, text))
