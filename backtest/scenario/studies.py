"""Turn a scenario into what the engine runs: one study, or one for each window of a history."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from backtest.contracts.book import Holding
from backtest.contracts.instruments import Contracts, Tranche
from backtest.engine.plan.study import Costs, Study
from backtest.errors import InputError
from backtest.models.capabilities import Recorded
from backtest.models.paths import Sampling
from backtest.models.script import Act, Script
from backtest.models.shocks import Kind
from backtest.models.steerable import Steerable
from backtest.models.world import World
from backtest.notes import Note, Topic
from backtest.scenario.desk import Desk
from backtest.scenario.hedgers import Strategies
from backtest.scenario.names import name_indices
from backtest.scenario.schema import Spec
from backtest.scenario.setup import Setup
from backtest.scenario.warm_up import with_pasts


class Studies(NamedTuple):
    each: list[Study]
    fresh_share: float = 1.0  # of a window that the one before does not overlap

    def independent_paths(self, count: int) -> float:
        """Overlapping windows count for as many as would cover the same dates end to end."""
        return 1 + (count - 1) * self.fresh_share


def _script(setup: Setup) -> Script | None:
    specs, horizon, acts = setup.context.spec.script, setup.context.horizon, []
    if specs and setup.spec.world.can(Recorded):
        text = "A history replays its own dates, and leaves [[script]] to `backtest forward`."
        setup.notes.append(Note(Topic.METHOD, text))
        return None
    for number, keys in enumerate(specs, 1):
        if keys.time >= horizon:
            raise InputError(
                f"script[{number}].time: {keys.time:g} is not before the last maturity"
            )
        if keys.time > (setup.spec.simulation.horizon or horizon):
            raise InputError(f"script[{number}].time: {keys.time:g} is after simulation.horizon")
        names = keys.defaults
        key = f"script[{number}].defaults"
        chosen = (
            names if isinstance(names, int) else tuple(name_indices(setup.world.pool, names, key))
        )
        moved = name_indices(
            setup.world.pool, list(keys.name_factors), f"script[{number}].name_factors"
        )
        by_name = dict(zip(moved, keys.name_factors.values(), strict=True))
        acts.append(Act(keys.time, keys.spread_factor, chosen, by_name, keys.correlation_shift))
    if not acts:
        return None
    script = Script.play(setup.world.must(Steerable), acts, horizon)
    for act, reached in zip(acts, script.reached, strict=True):
        if abs(reached / act.spread_factor - 1) > 0.01 and not act.name_factors:
            setup.notes.append(
                Note(
                    Topic.FIT,
                    f"At year {act.time:g} the script multiplies spreads by {act.spread_factor:g}; "
                    f"the nearest that the model's factor can do is {reached:.3g}.",
                )
            )
    return script


def costs_of(spec: Spec, desk: Desk) -> Costs:
    """Return the half spreads of all that the scenario may trade at its mark."""
    labels = [tranche.label for tranche in desk.tranches]
    half = spec.costs.tranche_half_spread
    by_label = half if isinstance(half, dict) else dict.fromkeys(labels, half)
    by_label = {"index": spec.costs.index_half_spread} | by_label  # which a book may hold
    traded = {label for keys in spec.strategy for label in keys.tranches}
    for trades in (*desk.hedges.values(), *(book.trades for book in desk.books)):
        unpriced = {trade.contract for trade in trades if trade.level is None}
        traded |= {contract.label for contract in unpriced if isinstance(contract, Tranche)}
    by_label = {label: value for label, value in by_label.items() if label in traded}
    return Costs(spec.costs.index_half_spread, spec.costs.name_half_spread, by_label)


def _note_idle_deltas(setup: Setup, strategies: Strategies) -> None:
    labels = [
        label
        for label, keys, strategy in zip(
            strategies.labels, strategies.specs, strategies.made, strict=True
        )
        if strategy.needs_spread_moves and keys.model is None
    ]
    if not labels:
        return
    world = setup.world
    shocks = world.value(Contracts(setup.tranches[:1]), world.today(), shocks=True).shocks
    if shocks is not None and Kind.SPREAD not in shocks.pattern.kinds:
        setup.notes.extend(
            Note(Topic.METHOD, f"Spreads never move here, so {label} holds nothing.")
            for label in labels
        )


def _as_entered(study: Study) -> Study:
    """Results in a window are per unit of what is outstanding when it is entered."""
    today = study.world.today()
    left = [today.outstanding(tranche).item() for tranche in study.tranches]
    books = [replace(book, unit=unit) for book, unit in zip(study.books, left, strict=False)]
    for book in study.books[len(left) :]:
        if all(left[holding.tranche] > 0 for holding in book.holdings):
            holdings = tuple(Holding(row, sold / left[row]) for row, sold in book.holdings)
            books.append(replace(book, holdings=holdings))
        else:
            books.append(replace(book, unit=0.0))
    return replace(study, books=tuple(books))


def _live_windows(windows: Sequence[Study], notes: list[Note]) -> list[Study]:
    """Nobody can enter a tranche that is gone, so such a window does not count for it."""
    for book_index, book in enumerate(windows[0].books):
        count = sum(window.books[book_index].unit > 0 for window in windows)
        what = book.name if book_index < len(windows[0].tranches) else f"A holding of {book.name}"
        if count == 0:
            raise InputError(f"{what} is wiped out before the first window; remove it")
        if count < len(windows):
            notes.append(
                Note(
                    Topic.DOUBT,
                    f"{what} is wiped out before {len(windows) - count} of the {len(windows)} "
                    f"windows; its figures are from the other {count}.",
                )
            )
    return [window for window in windows if any(book.unit > 0 for book in window.books)]


def _opening_horizon(desk: Desk, tranches: Sequence[Tranche]) -> float:
    """Return the last maturity of the tranches, less any that only a later trade brings in."""
    opening = {
        trade.contract
        for book in desk.books
        for trade in book.trades
        if trade.time <= book.trades[0].time
    }
    later = set(desk.tranches) - set(desk.listed) - opening
    return max(tranche.maturity for tranche in tranches if tranche not in later)


def studies(setup: Setup, strategies: Strategies, in_windows: bool = True) -> Studies:
    spec = setup.spec
    simulation = spec.simulation
    desk = setup.desk

    def study(world: World, tranches: tuple[Tranche, ...]) -> Study:
        is_weighted = simulation.sampling == "importance"
        hedgers = strategies.hedgers(setup, world, _opening_horizon(desk, tranches))
        sized = {keys.name for keys in spec.book if keys.trades and not keys.given("notional")}
        named = (replace(book, is_sized_by_trades=book.name in sized) for book in desk.books)
        books = (*desk.lone, *named)
        return Study(
            world=world,
            tranches=tranches,
            books=tuple(book for book in books if any(hedger.hedges(book) for hedger in hedgers)),
            hedgers=hedgers,
            paths=1 if world.can(Recorded) or spec.script else simulation.paths,
            sampling=Sampling(simulation.seed, simulation.risk_premium, is_weighted),
            costs=costs_of(spec, desk),
            script=_script(setup),
            end=float(world.today().time[0]) + (simulation.horizon or math.inf),
        )

    with setup.scenario.errors_prefixed():
        if (simulation.horizon or 0.0) > max(tranche.maturity for tranche in desk.tranches):
            raise InputError(
                f"simulation.horizon: {simulation.horizon:g} is after the last maturity"
            )
        _note_idle_deltas(setup, strategies)
        if setup.built.windows is None or not in_windows:
            made = Studies([study(desk.world, desk.tranches)])
        else:
            windows = setup.built.windows()
            entered = [_as_entered(study(*window)) for window in windows.each]
            made = Studies(_live_windows(entered, setup.notes), windows.fresh_share)
        count = sum(window.paths for window in made.each)
        if max(simulation.trace, default=0) >= count:
            raise InputError(f"simulation.trace: paths are numbered 0 to {count - 1}")
        return made._replace(each=with_pasts(setup, strategies, made.each))
