"""The scenario file's tables and keys. Nothing here imports numpy, so errors come back at once."""

from datetime import date
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, model_validator

from backtest import limits
from backtest.scenario import values
from backtest.scenario.model_schema import (
    Copula,
    History,
    Intensities,
    Model,
    NameCount,
    parse_model,
)
from backtest.scenario.tables.keys import TableKeys
from backtest.scenario.values import (
    Fraction,
    Frequency,
    Label,
    Labels,
    PerName,
    Section,
    Spread,
    Years,
    choice,
    each,
    number,
    whole,
)

FORMAT_VERSION = 1

Positive = Annotated[float, PlainValidator(number(0, 1e15, open_low=True))]
Band = Annotated[float, PlainValidator(values.quantity(0, 10))]
SpreadFactor = Annotated[float, PlainValidator(number(0, 100, open_low=True))]
Shift = Annotated[float, PlainValidator(values.quantity(-1, 1, bare_below=1))]


def _defaults(value: Any) -> int | list[str]:
    return each(values.label)(value) if isinstance(value, list) else whole(0, 10**6)(value)


def _tenor_key(key: str) -> float:
    return values.years(float(key) if str(key).replace(".", "", 1).isdigit() else key)


Defaulting = Annotated[int | list[str], PlainValidator(_defaults)]


class Market(Section):
    rate: Annotated[float, PlainValidator(values.rate)] = 0.0
    zero_rates: Annotated[list, PlainValidator(values.table(_tenor_key, values.rate))] | None = None
    premium: Annotated[str, PlainValidator(choice("quarterly", "continuous"))] = "quarterly"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("rate", "zero_rates")
        return self


class Pool(TableKeys):
    size: NameCount | None = None
    names: Labels | None = None
    spread: Annotated[PerName, PlainValidator(each(values.spread))] | None = None
    hazard: Intensities | None = None
    recovery: Annotated[PerName, PlainValidator(each(values.recovery))] = 0.4
    notional: Annotated[PerName, PlainValidator(each(number(0, 1e15, True), False))] | None = None
    loading: Annotated[PerName, PlainValidator(each(number(-1, 1), False))] | None = None
    index_spread: Spread | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("file", "spread", "hazard")
        if self.file is not None:
            self.refuse("to a pool from a file", "names", "notional", "loading")
            if isinstance(self.recovery, list):
                raise ValueError("a pool from a file takes one recovery, or the file's column")
            return self
        self.refuse("without a file", *(set(TableKeys.model_fields) - {"tenor"}))
        if self.spread is None and self.index_spread is None:
            self.refuse("without a spread", "tenor")
        if self.size is None and self.names is None:
            raise ValueError("needs a size, a list of names, or a file of names")
        if len(self.names or ()) > limits.MOST_NAMES:
            raise ValueError(f"names: over the limit of {limits.MOST_NAMES:,}")
        return self


class Tranche(Section):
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


class Strategy(Section):
    kind: Label
    name: Label | None = None
    instruments: Annotated[Any, PlainValidator(choice("index", "names"))] = "index"
    riskiest: NameCount | None = None
    maturities: Annotated[PerName, PlainValidator(each(values.years))] | None = None
    correlation: (
        Annotated[Any, PlainValidator(choice("base", "compound", otherwise=values.correlation))]
        | None
    ) = None
    window: Annotated[int, PlainValidator(whole(5, 1000))] | None = None
    rebalance: Frequency | None = None
    rebalance_on_default: bool | None = None
    no_trade_band: Band | None = None
    max_position: Positive | None = None
    model: dict[str, Any] | None = None
    options: dict[str, Any] = {}

    @property
    def tenors(self) -> tuple[float, ...] | None:
        given = self.maturities
        return None if given is None else tuple(given) if isinstance(given, list) else (given,)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.riskiest is not None and self.instruments != "names":
            raise ValueError('riskiest needs instruments = "names"')
        tenors = self.tenors or ()
        if len({round(tenor, 6) for tenor in tenors}) < len(tenors):
            raise ValueError(
                "maturities must differ: CDS of equal maturity are one contract, "
                "and cannot hedge two risks"
            )
        if len(tenors) > limits.MOST_HEDGE_MATURITIES:
            raise ValueError(f"maturities: over the limit of {limits.MOST_HEDGE_MATURITIES}")
        if min(tenors, default=1) < 1 / 12:
            raise ValueError("maturities must be a month or longer")
        if values.plain(self.kind) == "unhedged":
            self.refuse(
                "to unhedged, which never trades", "instruments", "maturities", "max_position"
            )
        return self


class Simulation(Section):
    paths: Annotated[int, PlainValidator(whole(1, limits.MOST_PATHS))] = 10_000
    seed: Annotated[int, PlainValidator(whole(0, 2**63 - 1))] = 0
    rebalance: Frequency | None = None
    rebalance_on_default: bool = False
    no_trade_band: Band = 0.0
    risk_premium: Annotated[float, PlainValidator(number(0.01, 100))] = 1.0
    sampling: Annotated[str, PlainValidator(choice("plain", "importance"))] = "plain"
    trace: Annotated[list[int], PlainValidator(each(whole(0, limits.MOST_PATHS), False))] = []

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.trace) > limits.MOST_TRACED_PATHS:
            raise ValueError(f"trace: over the limit of {limits.MOST_TRACED_PATHS} paths")
        return self


class Costs(Section):
    index_half_spread: Spread = 0.0
    name_half_spread: Spread = 0.0


class Act(Section):
    time: Years
    spread_factor: SpreadFactor = 1.0
    defaults: Defaulting = 0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.given("spread_factor", "defaults"):
            raise ValueError("needs a spread_factor, or defaults")
        return self


class Stress(Section):
    name: Label
    spread_factor: SpreadFactor = 1.0
    spread_shift: Annotated[float, PlainValidator(values.quantity(-1, 10, 1, "bp"))] = 0.0
    correlation_shift: Shift = 0.0
    recovery_shift: Shift = 0.0
    defaults: Defaulting = 0


class Spec(Section):
    format_version: Annotated[int, PlainValidator(whole(1, FORMAT_VERSION))] = FORMAT_VERSION
    title: str | None = None
    market: Market = Field(default_factory=Market)
    pool: Pool
    model: Annotated[Model, PlainValidator(parse_model)]
    simulation: Simulation = Field(default_factory=Simulation)
    costs: Costs = Field(default_factory=Costs)
    tranche: Annotated[list[Tranche], Field(min_length=1, max_length=limits.MOST_TRANCHES)]
    strategy: Annotated[list[Strategy], Field(max_length=limits.MOST_STRATEGIES)] = []
    script: list[Act] = []
    stress: list[Stress] = []
    sweep: dict[str, Any] = {}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        random = ("paths", "seed", "risk_premium", "sampling")
        if isinstance(self.model, History):
            self.simulation.refuse("to history, which is not random", *random, within="simulation.")
            self.pool.refuse(
                "to history", "spread", "hazard", "index_spread", "date", within="pool."
            )
            self.refuse("to history", "script")
        elif self.script:
            self.simulation.refuse("to a script, which is one path", *random, within="simulation.")
        if isinstance(self.model, Copula):
            if self.simulation.sampling == "importance":
                raise ValueError("simulation.sampling: copula worlds have plain sampling only")
        elif not isinstance(self.model, History):
            self.pool.refuse("outside the copula and history worlds", "loading", within="pool.")
        for place, tranche in enumerate(self.tranche, 1):
            if isinstance(self.model, History):
                reason = "to history, whose quotes come from model.quotes"
                tranche.refuse(reason, "upfront", "spread", within=f"tranche[{place}].")
            elif isinstance(tranche.maturity, date):
                raise ValueError(f"tranche[{place}].maturity: only history has dates; give years")
        times = [act.time for act in self.script]
        if times != sorted(set(times)):
            raise ValueError("script: each time must be later than the one before")
        return self
