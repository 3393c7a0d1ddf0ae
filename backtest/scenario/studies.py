"""From a scenario to what the engine runs: one study, or one for each window of a history."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from backtest.contracts.instruments import Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.strategy import Strategy
from backtest.engine.study import Costs, Hedger, Reference, Study
from backtest.errors import InputError
from backtest.limits import MOST_DATES, MOST_WINDOWS
from backtest.models.history.world import HistoryWorld
from backtest.models.paths import Sampling
from backtest.models.script import Act, Script
from backtest.models.world import World
from backtest.scenario import schema, strategies
from backtest.scenario.loading import Scenario
from backtest.scenario.model_schema import Contagion, History
from backtest.scenario.names import places, widest_first
from backtest.scenario.setup import Setup
from backtest.scenario.values import FREQUENCIES, plain
from backtest.scenario.worlds.common import struck
from backtest.scenario.worlds.history import maturity_on

_SHORT_MATURITY = 0.4  # of the tranche's, for a two-maturity hedge given none: Kazemi's 2 and 5
_HAS_SHOCKS = ("contagion", "cir", "common-shock")

Window = tuple[World, tuple[Tranche, ...]]


class Roster:
    """The scenario's strategies, made and checked before the world is built."""

    def __init__(self, scenario: Scenario, passed: Mapping[str, Strategy]) -> None:
        spec = scenario._spec
        named = {each.kind for each in spec.strategy}
        self.specs = [*spec.strategy, *(schema.Strategy(kind=k) for k in passed if k not in named)]
        self.labels = [strategies.label_of(each, passed) for each in self.specs]
        self.made: list[Strategy] = []
        with scenario._blamed():
            if not self.specs:
                raise InputError("there is no [[strategy]] to run")
            for place, each in enumerate(self.specs):
                try:
                    if self.labels.index(self.labels[place]) < place:
                        raise InputError(
                            f"two are labelled {self.labels[place]!r}; give them names"
                        )
                    self.made.append(strategies.make(scenario, each, passed))
                    _check(spec, each, self.made[-1])
                except InputError as error:
                    raise InputError(f"strategy[{place + 1}]: {error}") from error.__cause__


def _check(spec: schema.Spec, each: schema.Strategy, strategy: Strategy) -> None:
    if strategy.needs_shocks and spec.model.kind not in _HAS_SHOCKS:
        raise InputError(
            f"{each.kind} needs a model of spread moves and defaults, and the {spec.model.kind} "
            "world has quotes only; use copula-delta, copula-vod or regression"
        )
    if each.model is not None and not strategy.needs_shocks:
        raise InputError(f"model does not apply to {each.kind}, which uses none")
    if strategy.maturities is not None and len(each.tenors or ()) not in (0, strategy.maturities):
        raise InputError(f"maturities: {each.kind} takes {strategy.maturities} a reference")
    per_year = each.rebalance or spec.simulation.rebalance or 0
    years = max((t.maturity for t in spec.tranche if isinstance(t.maturity, float)), default=0)
    if per_year * years > MOST_DATES:
        raise InputError(
            f"rebalance: {per_year * years:,.0f} dates are over the limit of {MOST_DATES:,}"
        )


def _references(world: World, each: schema.Strategy, horizon: float) -> tuple[Reference, ...]:
    if each.instruments == "index":
        return ("index",)
    if world.exchangeable:
        if each.riskiest is not None:
            raise InputError("riskiest does not apply where the names are all alike")
        return ("names",)
    if each.riskiest is None:
        return tuple(range(world.pool.size))
    if each.riskiest > world.pool.size:
        raise InputError(f"riskiest: the pool has only {world.pool.size} names")
    ranking = widest_first(world.name_spreads(world.today(), horizon)[:, 0])
    return tuple(sorted(ranking[: each.riskiest].tolist()))


def _hedgers(setup: Setup, roster: Roster, world: World, horizon: float) -> tuple[Hedger, ...]:
    simulation, hedgers = setup.context.spec.simulation, []
    usual = FREQUENCIES["weekly" if world.calendar is None else "daily"]
    for place, (each, strategy) in enumerate(zip(roster.specs, roster.made, strict=True)):
        key, tenors, count = f"strategy[{place + 1}]", each.tenors, strategy.maturities or 1
        if tenors is None and count > 1:
            tenors = tuple((horizon * np.linspace(_SHORT_MATURITY, 1, count)).round(9).tolist())
        try:
            references = _references(world, each, horizon)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        on_default, band = each.rebalance_on_default, each.no_trade_band
        hedgers.append(
            Hedger(
                name=roster.labels[place],
                strategy=strategy,
                references=references,
                tenors=tenors,
                per_year=each.rebalance or simulation.rebalance or usual,
                on_default=simulation.rebalance_on_default if on_default is None else on_default,
                band=simulation.no_trade_band if band is None else band,
                max_position=each.max_position or math.inf,
                model=None if each.model is None else setup.believed(each.model, f"{key}.model"),
            )
        )
    return tuple(hedgers)


def _script(setup: Setup) -> Script | None:
    specs, horizon, acts = setup.context.spec.script, setup.context.horizon, []
    for place, each in enumerate(specs, 1):
        if each.time >= horizon:
            raise InputError(f"script[{place}].time: {each.time:g} is not before the last maturity")
        names = each.defaults
        key = f"script[{place}].defaults"
        chosen = names if isinstance(names, int) else tuple(places(setup.world.pool, names, key))
        acts.append(Act(each.time, each.spread_factor, chosen))
    if not acts:
        return None
    script = Script.play(setup.world, acts, horizon)
    for act, reached in zip(acts, script.reached, strict=True):
        if abs(reached / act.spread_factor - 1) > 0.01:
            setup.notes.append(
                f"At year {act.time:g} the script multiplies spreads by {act.spread_factor:g}; "
                f"the nearest that the model's factor can do is {reached:.3g}."
            )
    return script


def _windows(setup: Setup, model: History) -> list[Window]:
    """Each window enters the tranches anew, on the first date from each step on."""
    world, specs = setup.world, setup.context.spec.tranche
    assert isinstance(world, HistoryWorld) and model.window is not None
    times, step = world.record.times, model.window_step or model.window
    count = math.floor((times[-1] - model.window) / step + SAME_TIME) + 1
    if count < 1:
        raise InputError(f"model.window is longer than the {times[-1]:.3g} years of data")
    firsts = np.unique(np.searchsorted(times, step * np.arange(count) - SAME_TIME))
    if len(firsts) > MOST_WINDOWS:
        raise InputError(
            f"model.window_step: {len(firsts):,} windows are over the limit of {MOST_WINDOWS:,}"
        )
    windows: list[Window] = []
    for first in firsts.tolist():
        last = int(np.searchsorted(times, times[first] + model.window + SAME_TIME)) - 1
        if last == first:
            since = world.conventions.date_of(times[first])
            raise InputError(f"model.window: the one from {since} holds one date only")
        view = world.window(first, last)
        bare = [
            replace(
                tranche,
                maturity=maturity_on(
                    world.conventions, spec.maturity, times[first], f"tranche[{place}].maturity"
                ),
            )
            for place, (spec, tranche) in enumerate(
                zip(specs, setup.context.tranches, strict=True), 1
            )
        ]
        windows.append((view, struck(specs, bare, view.opening_legs(bare))))
    return _live_windows(windows, setup.notes)


def _outstanding(world: World, tranches: tuple[Tranche, ...]) -> tuple[float, ...]:
    today = world.today()
    return tuple(each.outstanding(today.loss, today.recovered).item() for each in tranches)


def _live_windows(windows: list[Window], notes: list[str]) -> list[Window]:
    """Nobody can enter a tranche that is gone, so such a window does not count for it."""
    is_live = np.array([_outstanding(*window) for window in windows]) > 0
    for tranche, count in zip(windows[0][1], is_live.sum(axis=0).tolist(), strict=True):
        if count == 0:
            raise InputError(f"{tranche.label} is wiped out before the first window; remove it")
        if count < len(windows):
            notes.append(
                f"{tranche.label} is wiped out before {len(windows) - count} of the "
                f"{len(windows)} windows; its figures are from the other {count}."
            )
    return [window for window, live in zip(windows, is_live, strict=True) if live.any()]


def studies(setup: Setup, roster: Roster) -> list[Study]:
    spec, world = setup.context.spec, setup.world
    simulation, model = spec.simulation, spec.model
    sampling = Sampling(
        simulation.seed, simulation.risk_premium, simulation.sampling == "importance"
    )
    costs = Costs(spec.costs.index_half_spread, spec.costs.name_half_spread)
    with setup.scenario._blamed():
        script = _script(setup)
        if isinstance(model, Contagion) and not world.has_spread_risk:
            for label, each in zip(roster.labels, roster.specs, strict=True):
                if plain(each.kind) == "spread-delta" and each.model is None:
                    setup.notes.append(
                        f"With one factor level spreads never move, so {label} holds nothing."
                    )
        paths = simulation.paths if world.calendar is None and script is None else 1
        views = [(world, setup.tranches)]
        is_windowed = isinstance(model, History) and model.window is not None
        if isinstance(model, History) and is_windowed:
            views = _windows(setup, model)
        for number in simulation.trace:
            if number >= paths * len(views):
                raise InputError(
                    f"simulation.trace: paths are numbered 0 to {paths * len(views) - 1}"
                )
        return [
            Study(
                view,
                held,
                _hedgers(setup, roster, view, max(t.maturity for t in held)),
                paths,
                sampling,
                costs,
                script,
                _outstanding(view, held) if is_windowed else None,
            )
            for view, held in views
        ]


def independent_paths(setup: Setup, count: int) -> float:
    """Overlapping windows count for as many as would cover the same dates end to end."""
    model = setup.context.spec.model
    if not isinstance(model, History) or model.window is None:
        return count
    return 1 + (count - 1) * min((model.window_step or model.window) / model.window, 1.0)
