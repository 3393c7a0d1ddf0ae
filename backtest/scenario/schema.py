"""The scenario file's tables and keys. Nothing here imports numpy, so errors come back at once."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import date
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, ValidationInfo, field_validator, model_validator

from backtest.contracts.identity import ContractId, strikes_label
from backtest.inputs import limits, values
from backtest.inputs.values import (
    Fraction,
    Frequency,
    Keys,
    Label,
    Spread,
    Years,
    choice,
    each,
    number,
    whole,
)
from backtest.market.files.keys import TableKeys
from backtest.market.files.labels import read_label
from backtest.models.capabilities import (
    Dated,
    ImportanceSampling,
    Loadings,
    Portfolios,
    Recorded,
)
from backtest.scenario.event_schema import ActKeys, StressKeys
from backtest.scenario.forward_schema import ForwardKeys
from backtest.scenario.hedge_schema import CDS_WORDS, Band, BookKeys, Positive, StrategyKeys
from backtest.scenario.model_schema import ModelKeys
from backtest.scenario.pool_schema import PoolKeys, PortfolioKeys, tenor_key
from backtest.scenario.world_kinds import CUSTOM, WORLDS, WorldKind, kind_of, parse_model

FORMAT_VERSION = 1


class MarketKeys(TableKeys):
    rate: Annotated[float, PlainValidator(values.rate)] = 0.0
    zero_rates: Annotated[list, PlainValidator(values.table(tenor_key, values.rate))] | None = None
    premium: Annotated[str, PlainValidator(choice("quarterly", "continuous"))] = "quarterly"
    currency: Label | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("rate", "zero_rates", "file")
        self.refuse("to interest rates", "upfront_unit", "spreads", "coupon", "tenor")
        if self.unit == "price":
            raise ValueError('unit = "price" does not apply to interest rates')
        if self.file is None:
            self.refuse("without a file", *sorted(TableKeys.model_fields))
        return self


class TrancheKeys(Keys):
    attach: Fraction
    detach: Fraction
    maturity: Annotated[float | date, PlainValidator(values.years_or_day)] = 5.0
    side: Annotated[Any, PlainValidator(choice("sell", "buy"))] = "sell"
    notional: Positive = 1.0
    coupon: Spread | None = None
    upfront: Annotated[float, PlainValidator(values.quantity(-1, 1))] | None = None
    spread: Spread | None = None
    funded: bool = False
    name: Label | None = None
    portfolio: Label | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.detach < self.attach + 1e-6:
            raise ValueError(
                f"detach ({100 * self.detach:g}%) must lie above attach ({100 * self.attach:g}%)"
            )
        self.at_most_one("upfront", "spread")
        if self.funded:
            self.refuse("to a funded tranche, a zero-coupon note", "coupon", "upfront", "spread")
            if self.side == "buy":
                raise ValueError("a funded tranche is held long, which sells protection")
        if self.upfront is not None and self.coupon is None:
            raise ValueError("an upfront needs the running coupon that goes with it")
        if self.spread == 0:
            raise ValueError("a quoted spread must be above zero")
        return self

    @property
    def is_quoted_upfront(self) -> bool:
        """A tranche with a fixed coupon trades on an upfront, unless its spread is quoted."""
        return self.coupon is not None and self.spread is None

    @property
    def label(self) -> str:
        return self.name or strikes_label((self.attach, self.detach))

    @property
    def identity(self) -> ContractId:
        """Return the contract that these keys name. Its maturity is a date or a tenor."""
        contract = ContractId(strikes=(round(self.attach, 12), round(self.detach, 12)))
        if isinstance(self.maturity, date):
            return replace(contract, maturity=self.maturity)
        return replace(contract, tenor=self.maturity)


def _own_label(label: str, tranches: Sequence[TrancheKeys]) -> str:
    """Return the label of the one tranche of the pool that `label` names, as "3-7 5Y" might.

    Any other label comes back as it is. So does one with a term that the tranche's keys do not
    give, such as a series, since nothing shows that the two are the same contract.
    """
    contract = read_label(label)
    if contract is None or contract.strikes is None or label in (keys.label for keys in tranches):
        return label
    alike = [
        keys.label
        for keys in tranches
        if keys.portfolio is None and contract.completed_by(keys.identity) == keys.identity
    ]
    return alike[0] if len(alike) == 1 else label


class SimulationKeys(Keys):
    paths: Annotated[int, PlainValidator(whole(1, limits.MOST_PATHS))] = 10_000
    seed: Annotated[int, PlainValidator(whole(0, 2**63 - 1))] = 0
    rebalance: Frequency | None = None
    rebalance_on_default: bool = False
    no_trade_band: Band = 0.0
    risk_premium: Annotated[float, PlainValidator(number(0.01, 100))] = 1.0
    sampling: Annotated[str, PlainValidator(choice("plain", "importance"))] = "plain"
    exact: bool = False
    horizon: Years | None = None
    trace: Annotated[list[int], PlainValidator(each(whole(0, limits.MOST_PATHS), False))] = []

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.trace) > limits.MOST_TRACED_PATHS:
            raise ValueError(f"trace: over the limit of {limits.MOST_TRACED_PATHS} paths")
        return self


QUOTED = "quoted"
_half_spread = choice(QUOTED, otherwise=values.spread)
HalfSpread = Annotated[float | str, PlainValidator(_half_spread)]


def _by_tranche(value: object) -> Any:
    if isinstance(value, dict):
        return dict(values.table(values.label, _half_spread)(value))
    return _half_spread(value)


class CostsKeys(Keys):
    index_half_spread: HalfSpread = 0.0
    name_half_spread: HalfSpread = 0.0
    tranche_half_spread: Annotated[Any, PlainValidator(_by_tranche)] = 0.0

    @property
    def are_quoted(self) -> bool:
        tranches = self.tranche_half_spread
        by_tranche = tranches.values() if isinstance(tranches, dict) else [tranches]
        return QUOTED in (self.index_half_spread, self.name_half_spread, *by_tranche)


Allowed = Annotated[float, PlainValidator(number(0, 1e15))]


class LimitsKeys(Keys):
    """These are the largest absolute amounts, in money, that the morning sheet allows a book."""

    cs01: Allowed | None = None
    jump_to_default: Allowed | None = None
    correlation_01: Allowed | None = None


class StatisticKeys(Keys):
    kind: Label
    name: Label | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if values.file_of(self.kind) is None:
            raise ValueError(f'kind {self.kind!r} is not known; write it as "file.py:function"')
        return self


class Spec(Keys):
    format_version: Annotated[int, PlainValidator(whole(1, FORMAT_VERSION))] = FORMAT_VERSION
    title: str | None = None
    market: MarketKeys = Field(default_factory=MarketKeys)
    pool: PoolKeys
    portfolio: Annotated[list[PortfolioKeys], Field(max_length=limits.MOST_PORTFOLIOS)] = []
    model: Annotated[ModelKeys, PlainValidator(parse_model)]
    simulation: SimulationKeys = Field(default_factory=SimulationKeys)
    costs: CostsKeys = Field(default_factory=CostsKeys)
    tranche: Annotated[list[TrancheKeys], Field(max_length=limits.MOST_TRANCHES)] = []
    book: Annotated[list[BookKeys], Field(max_length=limits.MOST_BOOKS)] = []
    strategy: Annotated[list[StrategyKeys], Field(max_length=limits.MOST_STRATEGIES)] = []
    statistic: list[StatisticKeys] = []
    script: list[ActKeys] = []
    stress: list[StressKeys] = []
    limits: LimitsKeys = Field(default_factory=LimitsKeys)
    forward: ForwardKeys = Field(default_factory=ForwardKeys)
    sweep: dict[str, Any] = {}

    @field_validator("strategy")
    @classmethod
    def _with_own_labels(
        cls, strategies: list[StrategyKeys], info: ValidationInfo
    ) -> list[StrategyKeys]:
        """Write each strategy's tranches under their own labels, however it named them."""
        resolved = []
        for position, keys in enumerate(strategies, 1):
            tranches = info.data.get("tranche", ())
            labels = tuple(_own_label(label, tranches) for label in keys.instruments)
            if len(set(labels)) < len(labels):
                raise ValueError(f"strategy[{position}] lists one tranche twice in its instruments")
            is_same = labels == keys.instruments
            resolved.append(keys if is_same else keys.model_copy(update={"instruments": labels}))
        return resolved

    @property
    def world(self) -> WorldKind:
        return kind_of(self.model.kind)

    @property
    def labels(self) -> list[str]:
        """Return the labels of the tranches."""
        return [tranche.label for tranche in self.tranche]

    def hedged_by(self, recorded: StrategyKeys) -> str | None:
        """The book that it names, or else the only one."""
        names = [book.name for book in self.book] or self.labels
        return recorded.book or (names[0] if len(names) == 1 else None)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (self.tranche or any(book.trades for book in self.book)):
            cause = "needs at least one entry" if self.given("tranche") else "is missing"
            raise ValueError(f"tranche: {cause}")
        self._check_portfolios()
        self._check_capabilities()
        if self.tranche:  # or else once the blotter has given them
            self._check_labels()
        times = [act.time for act in self.script]
        if times != sorted(set(times)):
            raise ValueError("script: each time must be later than the one before")
        return self

    @property
    def pools(self) -> dict[str, PoolKeys]:
        """The pool and each portfolio, by its key."""
        others = {f"portfolio[{ordinal}]": keys for ordinal, keys in enumerate(self.portfolio, 1)}
        return {"pool": self.pool, **others}

    def _check_portfolios(self) -> None:
        names = [keys.name for keys in self.portfolio]
        for name in (name for position, name in enumerate(names) if names.index(name) < position):
            raise ValueError(f"portfolio: two are named {name!r}")
        for ordinal, tranche in enumerate(self.tranche, 1):
            if tranche.portfolio not in (None, *names):
                hint = values.nearest(tranche.portfolio or "", names) if names else "add one"
                raise ValueError(
                    f"tranche[{ordinal}].portfolio: no [[portfolio]] is named "
                    f"{tranche.portfolio!r}; {hint}"
                )
        if names and not self.world.can(Portfolios):
            able = [name for name, kind in WORLDS.items() if kind.can(Portfolios)]
            raise ValueError(
                f"portfolio: the {self.model.kind} world has one pool, and takes no second "
                f"portfolio; those that take one are {', '.join(able)}"
            )
        if not names:
            self.model.refuse("without a [[portfolio]]", "mapping", within="model.")
            for ordinal, strategy in enumerate(self.strategy, 1):
                strategy.refuse(
                    "without a [[portfolio]]", "mapping", within=f"strategy[{ordinal}]."
                )

    def _check_capabilities(self) -> None:
        world = self.world
        kind = self.model.kind
        random = ("paths", "seed", "risk_premium", "sampling")
        if world.can(Recorded):
            self.simulation.refuse(f"to {kind}, which is not random", *random, within="simulation.")
        elif world.can(Dated):
            if not getattr(self.model, "draw_defaults", False):
                reason = f"to {kind}, which draws no defaults without model.draw_defaults"
                self.simulation.refuse(reason, "risk_premium", within="simulation.")
            if self.simulation.horizon is None:
                raise ValueError(f"simulation.horizon is missing, and {kind} needs it")
        if not world.can(Dated):
            self.refuse(f"to {kind}, as only a history has a date to start from", "forward")
        if world.can(Dated):
            for key, pool in self.pools.items():
                todays = ("spread", "hazard", "index_spread", "date")
                pool.refuse(f"to {kind}", *todays, within=f"{key}.")
            self.market.refuse(f"to {kind}", "date", within="market.")
            if not world.can(Recorded):  # a history's script is for `forward`
                self.refuse(f"to {kind}", "script")
        elif self.script:
            self.simulation.refuse("to a script, which is one path", *random, within="simulation.")
        traded = [f"book[{n}]" for n, keys in enumerate(self.book, 1) if keys.trades]
        traded += [f"strategy[{n}]" for n, keys in enumerate(self.strategy, 1) if keys.trades]
        if traded and not world.can(Recorded):
            raise ValueError(f"{traded[0]}.trades: only history has dates to trade on")
        if traded and self.model.given("window"):
            raise ValueError(
                f"{traded[0]}.trades does not apply with model.window, as each window enters its "
                "tranches anew"
            )
        if self.world is CUSTOM:
            self.simulation.refuse("to a world of your own", "risk_premium", within="simulation.")
        if self.costs.are_quoted and not world.can(Recorded):
            raise ValueError('costs: only a history has bids and asks for "quoted"')
        for ordinal, strategy in enumerate(self.strategy, 1) if not world.can(Recorded) else ():
            strategy.refuse(
                "outside history, where no new series comes", "roll", within=f"strategy[{ordinal}]."
            )
        if self.simulation.sampling == "importance" and not world.can(ImportanceSampling):
            raise ValueError(f"simulation.sampling: the {kind} world has plain sampling only")
        for key, pool in self.pools.items() if not world.can(Loadings) else ():
            pool.refuse("outside the copula and history worlds", "loading", within=f"{key}.")
        for ordinal, tranche in enumerate(self.tranche, 1):
            if world.can(Dated):
                reason = f"to {kind}, whose quotes come from model.quotes"
                tranche.refuse(reason, "upfront", "spread", within=f"tranche[{ordinal}].")
                if tranche.funded and self.market.file is not None:
                    raise ValueError(
                        f"tranche[{ordinal}].funded: a note's own rate risk is not marked, so it "
                        "needs market.rate or market.zero_rates, and not market.file"
                    )
            elif isinstance(tranche.maturity, date):
                raise ValueError(f"tranche[{ordinal}].maturity: only history has dates; give years")

    def _check_labels(self) -> None:
        labels = self.labels
        rows = labels + [book.name for book in self.book]
        for position, label in enumerate(rows):
            if rows.index(label) < position < len(labels):
                raise ValueError(f"two tranches are labelled {label}; give them names")
            if rows.index(label) < position:
                raise ValueError(f"book: the name {label!r} is taken by a tranche or another book")

        def check(key: str, used: Iterable[str], *others: str) -> None:
            for label in used:
                if label not in labels:
                    hint = values.nearest(label, [*others, *labels])
                    raise ValueError(f"{key}: no tranche is labelled {label!r}; {hint}")

        for ordinal, book in enumerate(self.book, 1):
            check(f"book[{ordinal}].holds", book.holds)
        for ordinal, strategy in enumerate(self.strategy, 1):
            key = f"strategy[{ordinal}].instruments"
            check(key, strategy.tranches, *CDS_WORDS)
            if strategy.is_recorded and self.hedged_by(strategy) not in rows:
                hint = values.nearest(strategy.book or "", rows)
                raise ValueError(
                    f"strategy[{ordinal}].book must name the book that it hedged; {hint}"
                )
            if len(labels) == 1 and not strategy.cds:
                raise ValueError(f"{key}: a lone tranche is never hedged with itself")
        if isinstance(self.costs.tranche_half_spread, dict):
            check("costs.tranche_half_spread", self.costs.tranche_half_spread)
