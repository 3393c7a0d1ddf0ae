"""A scenario's strategies, and the terms on which each trades."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from backtest.contracts.instruments import Tranche
from backtest.engine.plan.study import Hedger, Reference, TradingRules
from backtest.engine.view.beliefs import FixedBelief, Refitting
from backtest.engine.view.mandate import Belief
from backtest.engine.view.replay import Replay
from backtest.engine.view.strategy import Strategy
from backtest.errors import InputError
from backtest.inputs.limits import MOST_DATES
from backtest.inputs.values import FREQUENCIES, file_of, plain
from backtest.models.capabilities import Dated, FiniteChain, ListsShocks, Recorded
from backtest.models.world import World
from backtest.notes import Note, Topic
from backtest.scenario import strategies
from backtest.scenario.document import Document
from backtest.scenario.hedge_schema import StrategyKeys
from backtest.scenario.names import widest_first
from backtest.scenario.schema import Spec
from backtest.scenario.setup import Setup
from backtest.scenario.world_kinds import CUSTOM, WORLDS, WorldKind, is_custom

_SHORT_MATURITY = 0.4  # of the tranche's, for a two-maturity hedge given none: Kazemi's 2 and 5


class Strategies:
    """Made and checked before the world is built, so that a mistake shows at once."""

    def __init__(self, scenario: Document, passed: Mapping[str, Strategy]) -> None:
        spec = scenario.spec
        named = {keys.kind for keys in spec.strategy}
        self.specs = [*spec.strategy, *(StrategyKeys(kind=k) for k in passed if k not in named)]
        self.labels = [strategies.label_of(keys, passed) for keys in self.specs]
        self.made: list[Strategy] = []
        with scenario.errors_prefixed():
            if not self.specs:
                raise InputError("there is no [[strategy]] to run")
            for position, keys in enumerate(self.specs):
                try:
                    if self.labels.index(self.labels[position]) < position:
                        raise InputError(
                            f"two are labelled {self.labels[position]!r}; give them names"
                        )
                    self.made.append(strategies.make(scenario, keys, passed))
                    _check(spec, keys, self.made[-1])
                except InputError as error:
                    raise InputError(f"strategy[{position + 1}]: {error}") from error.__cause__

    def joined(self, entries: Sequence[tuple[StrategyKeys, str, Strategy]]) -> "Strategies":
        """Return a copy that has these strategies instead, each with its keys and its label."""
        other = copy.copy(self)
        other.specs = [keys for keys, _, _ in entries]
        other.labels = [label for _, label, _ in entries]
        other.made = [strategy for _, _, strategy in entries]
        return other

    def hedgers(self, setup: Setup, world: World, horizon: float) -> tuple[Hedger, ...]:
        """Return the hedgers in `world`, which is the setup's or a window on it."""
        return tuple(
            _hedger(setup, world, horizon, _Entry(number, label, keys, strategy))
            for number, (label, keys, strategy) in enumerate(
                zip(self.labels, self.specs, self.made, strict=True), 1
            )
        )

    def belief(self, position: int, setup: Setup, world: World) -> Belief | None:
        """Return the model of its own, if any, that one of the strategies has of a `world`."""
        return _belief(setup, world, self.specs[position], f"strategy[{position + 1}]")


def refits(spec: Spec, keys: StrategyKeys) -> bool:
    """Return whether the strategy's model is fitted to the quotes.

    Otherwise it is the world's with some keys changed.
    """
    kind = plain(str((keys.model or {}).get("kind", spec.model.kind)))
    is_free_form = keys.model is not None and "kind" in keys.model and not spec.world.inherits_keys
    return kind != plain(spec.model.kind) or keys.refit is not None or is_free_form


def _check_model(
    spec: Spec, world: World | WorldKind, keys: StrategyKeys, strategy: Strategy
) -> None:
    if strategy.needs_shocks and not world.can(ListsShocks) and not refits(spec, keys):
        raise InputError(
            f"{keys.kind} needs a model of spread moves and defaults, and the {spec.model.kind} "
            'world has quotes only; give it one, as in model = { kind = "local-intensity" }'
        )


def _refuse_idle_keys(keys: StrategyKeys, strategy: Strategy) -> None:
    """Raise a ValueError for any key that this class of strategy would ignore."""
    kind = keys.kind if file_of(keys.kind) else plain(keys.kind)
    if strategy.never_trades:
        terms = ("instruments", "maturities", "max_position", "scale", "lag", "trigger", "lot")
        keys.refuse(f"to {kind}, which never trades", *terms)
    if not isinstance(strategy, Replay):
        keys.refuse('to any kind but "recorded"', "trades", "book")
    elif keys.trades is None:
        raise ValueError(f"{kind} needs trades, the file of the hedges that were done")
    else:
        terms_of_file = ("instruments", "maturities", "rebalance", "rebalance_on_default", "roll")
        keys.refuse(f"to {kind}, which trades what its file says", *terms_of_file)


def _check(spec: Spec, keys: StrategyKeys, strategy: Strategy) -> None:
    try:
        _refuse_idle_keys(keys, strategy)
    except ValueError as error:
        raise InputError(str(error)) from None
    _check_model(spec, spec.world, keys, strategy)
    kind = str((keys.model or {}).get("kind"))
    believed = CUSTOM if is_custom(kind) else WORLDS.get(plain(kind), spec.world)
    if strategy.needs_chain and not believed.can(FiniteChain):
        raise InputError(
            f"{keys.kind} needs a contagion or local-intensity model; give it one, as in "
            'model = { kind = "local-intensity" }'
        )
    if strategy.takes_one_instrument and len(keys.instruments) > 1:
        raise InputError(f"instruments: {keys.kind} takes one")
    if keys.model is not None and not (strategy.needs_shocks or strategy.needs_chain):
        raise InputError(f"model does not apply to {keys.kind}, which uses none")
    if strategy.maturities is not None and len(keys.tenors or ()) not in (0, strategy.maturities):
        raise InputError(f"maturities: {keys.kind} takes {strategy.maturities} per reference")
    if (strategy.maturities or 1) > 1 and not keys.cds:
        raise InputError(
            f"instruments: {keys.kind} trades CDS of {strategy.maturities} maturities, so it needs "
            '"index" or "names"'
        )
    per_year = keys.rebalance or spec.simulation.rebalance or 0
    years = max((t.maturity for t in spec.tranche if isinstance(t.maturity, float)), default=0)
    if per_year * years > MOST_DATES:
        raise InputError(
            f"rebalance: {per_year * years:,.0f} dates are over the limit of {MOST_DATES:,}"
        )


def _names(world: World, keys: StrategyKeys, portfolio: str, horizon: float, key: str) -> set[int]:
    """Return the indices of the names that may hedge a tranche of the `portfolio`."""
    own = [portfolio] * ("names" in keys.cds) + [""] * ("index-names" in keys.cds)
    members = {member for name in own for member in world.pool.of(name).members.tolist()}
    if keys.riskiest is None:
        return members
    if keys.riskiest > len(members):
        what = f"the portfolio {portfolio}" if portfolio in own and portfolio else "the pool"
        raise InputError(f"{key}: riskiest: {what} has only {len(members)} names")
    ranking = widest_first(world.name_spreads(world.today(), horizon)[:, 0]).tolist()
    return set([member for member in ranking if member in members][: keys.riskiest])


def _references(
    setup: Setup, world: World, keys: StrategyKeys, horizon: float, key: str
) -> tuple[list[Reference], dict[str, frozenset[int]] | None]:
    """Return the references of all its CDS, and each portfolio's single names if those differ."""
    references: list[Reference] = ["index"] if "index" in keys.cds else []
    if not keys.has_names:
        return references, None
    if world.exchangeable:
        if keys.riskiest is not None:
            raise InputError(f"{key}: riskiest does not apply where the names are all alike")
        return [*references, "names"], None
    by_portfolio = {
        portfolio: frozenset(_names(world, keys, portfolio, horizon, key))
        for portfolio in dict.fromkeys(tranche.portfolio for tranche in setup.desk.tranches)
    }
    references += sorted(frozenset.union(*by_portfolio.values()))
    return references, by_portfolio if len(set(by_portfolio.values())) > 1 else None


def _belief(setup: Setup, world: World, keys: StrategyKeys, key: str) -> Belief | None:
    if keys.model is None:
        return None
    model = {name: value for name, value in keys.model.items() if name != "recovery"}
    if not refits(setup.spec, keys):
        return FixedBelief(setup.believed(model, f"{key}.model", keys.assumed_recovery))
    fitter = setup.fitter(model, world, f"{key}.model")
    if world.pool.portfolios and not fitter.tells_names_apart:
        raise InputError(
            f"{key}: a {keys.model['kind']} model takes all names as alike, so it cannot hold two "
            'portfolios; use model = { kind = "common-shock" }'
        )
    if keys.has_names and not (world.exchangeable or fitter.tells_names_apart):
        raise InputError(
            f"{key}: a {keys.model['kind']} model takes all names as alike, so it cannot choose "
            'among them; hedge with the index, or use model = { kind = "common-shock" }'
        )
    quoted_upfront = frozenset(
        tranche.label for tranche in setup.spec.tranche if tranche.is_quoted_upfront
    )
    unlisted = frozenset(setup.desk.tranches) - frozenset(setup.desk.listed)
    per_year = math.inf if keys.refit is None else keys.refit
    return Refitting(fitter, quoted_upfront, per_year, unlisted, keys.assumed_recovery)


class _Entry(NamedTuple):
    """One `[[strategy]]`."""

    number: int  # from one
    label: str
    keys: StrategyKeys
    strategy: Strategy


def _hedger(setup: Setup, world: World, horizon: float, entry: _Entry) -> Hedger:
    number, label, keys, strategy = entry
    key = f"strategy[{number}]"
    if isinstance(strategy, Replay):
        return _replaying(setup, entry, strategy.of(setup.desk.hedges[number - 1]))
    try:
        _check_model(setup.spec, setup.world, keys, strategy)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    simulation = setup.spec.simulation
    references, names = _references(setup, world, keys, horizon, key)
    tenors = keys.tenors
    if tenors is None and (count := strategy.maturities or 1) > 1:
        tenors = tuple((horizon * np.linspace(_SHORT_MATURITY, 1, count)).round(9).tolist())
    if keys.roll and not len(setup.world.must(Recorded).rolls()):
        setup.notes.append(
            Note(
                Topic.ASSUMPTION,
                f"The quotes show no new series, so {label} never rolls; see model.quotes.series.",
            )
        )
    usual = FREQUENCIES["daily" if setup.spec.world.can(Dated) else "weekly"]
    on_default = keys.rebalance_on_default
    rules = _rules(keys, simulation.no_trade_band)
    is_optimal = strategy.is_yardstick and keys.model is None
    return Hedger(
        name=label,
        strategy=strategy,
        references=tuple(references),
        names=names,
        tenors=tenors,
        tranches=tuple(map(setup.spec.labels.index, keys.tranches)),
        rolls=keys.roll,
        per_year=keys.rebalance or simulation.rebalance or usual,
        on_default=simulation.rebalance_on_default if on_default is None else on_default,
        rules=rules,
        belief=_belief(setup, world, keys, key),
        is_yardstick=is_optimal and not rules.changes_answers,
    )


def _rules(keys: StrategyKeys, usual_band: float) -> TradingRules:
    return TradingRules(
        scale=keys.scale,
        lag=keys.lag,
        trigger=keys.trigger,
        band=usual_band if keys.no_trade_band is None else keys.no_trade_band,
        max_position=keys.max_position,
        lot=keys.lot,
    )


def _replaying(setup: Setup, entry: _Entry, replay: Replay) -> Hedger:
    """Make a hedger who may trade on every date, in the contracts that the `replay` names."""
    tranches = setup.desk.tranches
    return Hedger(
        name=entry.label,
        strategy=replay,
        references=(),
        tranches=tuple(tranches.index(c) for c in replay.contracts if isinstance(c, Tranche)),
        per_year=FREQUENCIES["daily"],
        rules=_rules(entry.keys, usual_band=0.0),
        book=setup.spec.hedged_by(entry.keys),
    )
