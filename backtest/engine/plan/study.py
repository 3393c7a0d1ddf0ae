"""Everything that a run needs, built and checked."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from backtest.contracts.book import Book, Trade
from backtest.contracts.instruments import Cds, Tranche
from backtest.engine.view.beliefs import Refitting
from backtest.engine.view.mandate import Belief, Purpose
from backtest.engine.view.replay import Replay
from backtest.engine.view.strategy import Strategy, follows_paths
from backtest.models.capabilities import Recorded, TrueShocks
from backtest.models.paths import Sampling
from backtest.models.script import Script
from backtest.models.world import World

Reference = int | Literal["index", "names"]


@dataclass(frozen=True)
class TradingRules:
    """What stands between a strategy's answer and a trade; `engine/step/rules.py` applies them."""

    scale: float = 1.0
    lag: int = 0  # rebalancing dates
    trigger: float = 0.0  # a move in the index spread, as a share of it
    band: float = 0.0
    max_position: float | None = None
    lot: float = 0.0  # in money

    @property
    def memory(self) -> str | None:
        """The rule, if any, that makes a position depend on the path and not on the state alone."""
        rules = {"a lag": self.lag, "a trigger": self.trigger, "a no-trade band": self.band}
        return next((name for name, value in rules.items() if value), None)

    @property
    def changes_answers(self) -> bool:
        """Return whether what is held may be far from anything the strategy has just asked for."""
        return self.scale != 1 or bool(self.lag or self.trigger or self.lot)


@dataclass(frozen=True, eq=False)
class Hedger:
    """A strategy and the terms on which it trades."""

    name: str
    strategy: Strategy
    references: tuple[Reference, ...] = ("index",)  # of its CDS
    names: Mapping[str, frozenset[int]] | None = None  # those for each portfolio, if not all are
    tenors: tuple[float, ...] | None = None  # of its CDS; without any they mature with the tranche
    tranches: tuple[int, ...] = ()  # that it may trade, as places in the study
    rolls: bool = False  # its index into each new series
    per_year: float = 52.0
    on_default: bool = False
    rules: TradingRules = field(default_factory=TradingRules)
    belief: Belief | None = None
    is_yardstick: bool = False  # optimal by construction, as it knows the world's own model
    book: str | None = None  # the only one that it hedges
    held: Mapping[Cds | Tranche, float] = field(default_factory=dict)  # bought before the start
    exits: bool = True  # whether it closes its position at the end, and pays for that

    def hedges(self, book: Book) -> bool:
        return self.book in (None, book.name)

    def may_use(self, instrument: Cds | Tranche, hedged: Tranche) -> bool:
        """A single name hedges the tranches of some portfolios alone."""
        if self.names is None or isinstance(instrument, Tranche) or not instrument.is_single_name:
            return True
        return instrument.reference in self.names[hedged.portfolio]

    @property
    def replay(self) -> Replay | None:
        """Return its strategy, if that replays given trades."""
        return self.strategy if isinstance(self.strategy, Replay) else None

    @property
    def trades(self) -> tuple[Trade, ...]:
        """Return the trades that it replays, if any."""
        return () if self.replay is None else self.replay.trades

    @property
    def kept_refitting(self) -> Refitting | None:
        """Return its belief, if that is refitted less often than at every decision."""
        if isinstance(self.belief, Refitting) and self.belief.per_year < math.inf:
            return self.belief
        return None

    @property
    def learns_from_quotes_alone(self) -> bool:
        """Return whether it keeps nothing from a date on which none of its tranches is quoted."""
        is_declared = vars(type(self.strategy)).get("learns_from_quotes_alone", False)
        return bool(is_declared) and self.kept_refitting is None

    @property
    def follows_paths(self) -> bool:
        return self.kept_refitting is not None or follows_paths(self.strategy)


@dataclass(frozen=True)
class Costs:
    """Half of the bid-ask spread: a running spread, or the word for the one quoted on each date."""

    index: float | str = 0.0
    name: float | str = 0.0
    tranches: Mapping[str, float | str] = field(default_factory=dict)  # by label

    def of(self, contract: Cds | Tranche) -> float | str:
        if isinstance(contract, Tranche):
            return self.tranches.get(contract.label, 0.0)
        return self.index if contract.reference == "index" else self.name


@dataclass(frozen=True, eq=False)
class Past:
    """These are the dates before a study, from which its hedgers may learn."""

    world: World  # entered on the first of them, with a clock of its own
    tranches: tuple[Tranche, ...]  # the study's, in that world
    hedgers: Mapping[int, Hedger]  # those who look back, by their places in the study
    end: float  # the study's first date
    learnt: dict[Hashable, Any] | None = None  # keeps each walk's outcome, if many batches need it


@dataclass(frozen=True, eq=False)
class Study:
    """Each hedger hedges each book on the same paths. The first books are the lone tranches."""

    world: World
    tranches: tuple[Tranche, ...]
    books: tuple[Book, ...]
    hedgers: tuple[Hedger, ...]
    paths: int = 1
    sampling: Sampling = field(default_factory=Sampling)
    costs: Costs = field(default_factory=Costs)
    script: Script | None = None
    end: float = math.inf  # when all is closed at market value, if before it matures
    purpose: Purpose = "run"
    until: float | None = None  # the date on which to stop and say what each hedger would trade
    past: Past | None = None

    @property
    def horizon(self) -> float:
        return max(tranche.maturity for tranche in self.tranches)

    @property
    def is_history(self) -> bool:
        """Return whether its world replays recorded quotes."""
        return self.world.can(Recorded) is not None

    @property
    def lone(self) -> "Study":
        """Return the study with only those books that are lone tranches."""
        return replace(self, books=tuple(book for book in self.books if book.is_lone))

    def maturities(self, book: Book) -> tuple[float, ...]:
        """The distinct ones of its holdings, in order."""
        return tuple(sorted({self.tranches[holding.tranche].maturity for holding in book.holdings}))

    def predicts(self, hedger: Hedger) -> bool:
        """Return whether the world's shocks can tell what continuous rebalancing would leave.

        They give a variance alone, and under a risk premium the error drifts too.
        """
        is_fair = self.script is None and self.sampling.risk_premium == 1
        has_shocks = self.world.can(TrueShocks) is not None
        return has_shocks and is_fair and not hedger.follows_paths
