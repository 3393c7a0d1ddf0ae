"""The hedgers who go forward: each starts from what is held, and brings what it has learnt."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from backtest.caching import cached_property
from backtest.contracts.book import Trade
from backtest.contracts.instruments import Cds, Tranche
from backtest.engine.plan.study import Costs, Hedger, Past, Study
from backtest.engine.step.opening import opening_positions
from backtest.engine.view.strategy import Strategy, follows_paths
from backtest.errors import InputError
from backtest.inputs.values import FREQUENCIES, listed
from backtest.models.capabilities import Dated
from backtest.models.world import World
from backtest.notes import Note, Topic
from backtest.scenario.dated_worlds import DatedWorld
from backtest.scenario.hedge_schema import StrategyKeys
from backtest.scenario.hedgers import Strategies
from backtest.scenario.schema import Spec
from backtest.scenario.strategies import label_of
from backtest.scenario.studies import costs_of, studies
from backtest.scenario.warm_up import past_until
from backtest.strategies.recorded import RecordedTrades
from backtest.strategies.unhedged import Unhedged
from backtest.workflows.morning.opening import Held, Morning, combined

_BEFORE_START = -1.0  # the time of the trades that a kept position stands for


class WorldStudy(NamedTuple):
    """This is what runs in one world, and why any strategy does not."""

    study: Study
    strategies: Strategies
    left_out: dict[str, str]  # the cause, by the strategy's label


@dataclass(eq=False)
class StartingDesk:
    """This is a book on a date, with the strategies that may hedge it from then on."""

    morning: Morning
    passed: Mapping[str, Strategy]
    _learnt: dict[Hashable, Any] = field(default_factory=dict)  # shared by all worlds

    @cached_property
    def strategies(self) -> Strategies:
        """Return the history's strategies, with `unhedged` if nothing else keeps what is held."""
        scenario = self.morning.scenario
        if not (scenario.spec.strategy or self.passed):
            return Strategies(scenario, {"unhedged": Unhedged()})
        own = Strategies(scenario, self.passed)
        if self._recorded(own) or any(strategy.never_trades for strategy in own.made):
            return own
        return Strategies(scenario, {"unhedged": Unhedged(), **self.passed})

    def _recorded(self, strategies: Strategies) -> list[str]:
        """Return the labels of the recorded strategies that hedge this book."""
        books = [book.name for book in self.morning.desk_books]
        return [
            label
            for label, keys in zip(strategies.labels, strategies.specs, strict=True)
            if keys.is_recorded and self.morning.setup.spec.hedged_by(keys) in books
        ]

    @cached_property
    def kept(self) -> str:
        """Return the label of the strategy that keeps what is held."""
        own = self.strategies
        idle = (label for label, one in zip(own.labels, own.made, strict=True) if one.never_trades)
        return (self._recorded(own) or list(idle))[0]

    @cached_property
    def held(self) -> Held:
        """Return the protection that is bought as hedges, per unit of the book."""
        hedges = self.morning.as_of.hedges
        notional = self.morning.book.notional
        by_book = (
            {one: bought * book.notional / notional for one, bought in hedges[book.name].items()}
            for book in self.morning.desk_books
            if book.name in hedges
        )
        return combined(*by_book)

    def study_in(self, world: DatedWorld, notes: list[Note]) -> WorldStudy:
        """Return the study of the book alone, with every strategy that the `world` can run."""
        held = combined(
            *({world.restated(one): bought * world.units(one)} for one, bought in self.held.items())
        )
        idle = self.strategies.joined([(StrategyKeys(kind="unhedged"), self.kept, Unhedged())])
        study = self._of_book(world, idle, held)
        entries = []
        hedgers = []
        left_out = {}
        own = self.strategies
        for keys, label, strategy in zip(own.specs, own.labels, own.made, strict=True):
            if keys.is_recorded and label != self.kept:
                if label in self._recorded(own):
                    left_out[label] = f"only one recorded strategy, {self.kept}, is kept"
                continue
            try:
                if keys.is_recorded:
                    hedger = _keeper(study, held)
                else:
                    hedger = self._hedger(world, label, strategy, held)
            except InputError as error:
                left_out[label] = str(error).rpartition("strategy[1]: ")[2]
                continue
            hedgers.append(hedger)
            entries.append((keys, label, hedger.strategy))
        study = _without_idle_tranches(replace(study, hedgers=tuple(hedgers)), held)
        study = replace(study, past=self._past(study, world, notes))
        return WorldStudy(study, own.joined(entries), left_out)

    def study_on(self, world: World) -> Study:
        """Return the study of the same book and hedgers on the dates that really followed.

        `world` is the history's market on those dates.
        """
        as_of = self.morning.as_of
        book = self.morning.book
        own = self.strategies
        horizon = max(tranche.maturity for tranche in as_of.tranches)
        setup = self.morning.setup
        costs = _with_closing(costs_of(setup.spec, setup.desk), setup.spec, self.held)
        study = Study(world, as_of.tranches, (book,), (), costs=costs)
        usual = setup.spec.simulation.rebalance or FREQUENCIES["daily"]
        hedgers: list[Hedger] = []
        past = self._history(as_of.tranches)
        learners = {}
        for row, hedger in enumerate(own.hedgers(setup, world, horizon)):
            keys = own.specs[row]
            per_year = keys.rebalance or usual
            hedger = replace(hedger, per_year=per_year, held=self.held, exits=False, book=None)
            if keys.is_recorded:
                if hedger.name != self.kept:
                    continue
                idle = replace(hedger, strategy=Unhedged(), references=("index",), tranches=())
                hedger = _keeper(replace(study, hedgers=(idle,)), self.held)
            if past is not None and row in past.hedgers:
                learners[len(hedgers)] = past.hedgers[row]
            hedgers.append(hedger)
        if past is not None:
            past = replace(past, hedgers=learners)
        return replace(study, hedgers=tuple(hedgers), past=past)

    def _of_book(self, world: DatedWorld, strategies: Strategies, held: Held) -> Study:
        """Return the study of the book, in which all start from what is `held` and none exits."""
        (study,) = studies(world.setup, strategies, in_windows=False).each
        usual = self.morning.setup.spec.simulation.rebalance or FREQUENCIES["daily"]
        hedgers = tuple(
            replace(hedger, per_year=keys.rebalance or usual, held=held, exits=False)
            for hedger, keys in zip(study.hedgers, strategies.specs, strict=True)
        )
        costs = _with_closing(study.costs, world.setup.spec, held)
        return replace(study, books=study.books[-1:], hedgers=hedgers, costs=costs)

    def _hedger(self, world: DatedWorld, label: str, strategy: Strategy, held: Held) -> Hedger:
        """Return one strategy's hedger, once it has shown that it can take a position here."""
        scenario = world.setup.scenario
        written = zip(scenario.spec.strategy, scenario.to_dict().get("strategy", ()), strict=True)
        tables = [table for keys, table in written if label_of(keys, self.passed) == label]
        keys = self.strategies.specs[self.strategies.labels.index(label)]
        if not tables and keys in self.morning.scenario.spec.strategy:
            raise InputError("its instruments are not all in this world")
        passed = {keys.kind: strategy} if keys.kind in self.passed or not tables else {}
        study = self._of_book(world, Strategies(scenario.set({"strategy": tables}), passed), held)
        list(opening_positions(study))
        return study.hedgers[0]

    def _history(self, tranches: tuple[Tranche, ...]) -> Past | None:
        """Return the past of some `tranches`, for the history's strategies that look back."""
        own = self.strategies
        learners = [
            row for row, one in enumerate(own.made) if one.looks_back and follows_paths(one)
        ]
        if not learners:
            return None
        setup = self.morning.setup
        hedgers = own.hedgers(setup, setup.desk.world, max(one.maturity for one in tranches))
        study = Study(self.morning.as_of.world, tranches, (), hedgers)
        return past_until(setup, own, learners, study)

    def _past(self, study: Study, world: DatedWorld, notes: list[Note]) -> Past | None:
        """Return the history's past, with the tranches and the hedgers of a world's `study`."""
        past = self._history(tuple(world.marks.labels)[: len(study.tranches)])
        if past is None:
            return None
        by_name = {hedger.name: hedger for hedger in past.hedgers.values()}
        has_same_names = tuple(past.world.pool.names) == tuple(study.world.pool.names)
        hedgers = {}
        for row, hedger in enumerate(study.hedgers):
            if (earlier := by_name.get(hedger.name)) is None:
                continue
            trades_names = any(isinstance(reference, int) for reference in hedger.references)
            if earlier.references == hedger.references and (has_same_names or not trades_names):
                hedgers[row] = replace(earlier, tranches=hedger.tranches)
                continue
            text = (
                f"In the {world.name} world {hedger.name} starts with no past, as its single names "
                "are not those of the history."
            )
            notes.append(Note(Topic.DOUBT, text))
        if hedgers and any(world.units(tranche) != 1 for tranche in world.marks.labels):
            learners = listed([hedger.name for hedger in hedgers.values()])
            text = (
                f"The past of {learners} is per unit of initial notional, and is not rescaled for "
                "the contracts that are moved onto the survivors."
            )
            notes.append(Note(Topic.ASSUMPTION, text))
        return replace(past, hedgers=hedgers, learnt=self._learnt)


def _without_idle_tranches(study: Study, held: Held) -> Study:
    """Leave out the last tranches, which are only quoted, if the world has correlations of its own.

    Elsewhere a hedger implies its correlations, or fits its model, from the whole ladder.
    """
    if not study.world.can(Dated) or any(hedger.belief for hedger in study.hedgers):
        return study
    rows = [holding.tranche for holding in study.books[0].holdings]
    rows += [row for hedger in study.hedgers for row in hedger.tranches]
    rows += [study.tranches.index(one) for one in held if isinstance(one, Tranche)]
    return replace(study, tranches=study.tranches[: max(rows) + 1])


def _with_closing(costs: Costs, spec: Spec, held: Held) -> Costs:
    """Return the `costs` with those of closing any tranches that are `held` as hedges."""
    halves = spec.costs.tranche_half_spread
    closing = {
        one.label: halves.get(one.label, 0.0) if isinstance(halves, dict) else halves
        for one in held
        if isinstance(one, Tranche)
    }
    return replace(costs, tranches={**closing, **costs.tranches})


def _keeper(study: Study, held: Mapping[Cds | Tranche, float]) -> Hedger:
    """Return the study's one hedger as one who keeps what is `held`, and never trades."""
    (idle,) = study.hedgers
    if not held:
        return idle
    trades = [
        Trade(time=_BEFORE_START, contract=contract, bought=bought, is_opening=True)
        for contract, bought in held.items()
    ]
    return Hedger(
        name=idle.name,
        strategy=RecordedTrades().of(trades),
        references=(),
        tranches=tuple(study.tranches.index(one) for one in held if isinstance(one, Tranche)),
        per_year=idle.per_year,
        held=held,
        exits=False,
    )
