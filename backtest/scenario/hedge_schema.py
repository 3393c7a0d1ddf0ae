"""The `[[book]]` and `[[strategy]]` tables."""

import math
from typing import Annotated, Any, Self

from pydantic import PlainValidator, model_validator

from backtest.inputs import limits, values
from backtest.inputs.values import Frequency, Keys, Label, PerName, choice, each, number, whole
from backtest.market.files.keys import TradesKeys
from backtest.scenario.model_schema import NameCount

Positive = Annotated[float, PlainValidator(number(0, 1e15, open_low=True))]
Band = Annotated[float, PlainValidator(values.quantity(0, 10))]


def _holdings(value: object) -> dict[str, float]:
    if not isinstance(value, dict) or not value:
        raise ValueError('a book must hold something, as in { "0-3%" = 1, "3-6%" = -4 }')
    holdings = {values.label(label): number(-1e6, 1e6)(size) for label, size in value.items()}
    for label, size in holdings.items():
        if size == 0:
            raise ValueError(f"it holds none of {label}; leave that out")
    if len(holdings) < len(value):
        raise ValueError("it lists a tranche twice")
    return holdings


def _trades(value: object) -> TradesKeys:
    """A path alone, or a table with the keys that say how to read it."""
    return TradesKeys.model_validate(value if isinstance(value, dict) else {"file": value})


Trades = Annotated[TradesKeys, PlainValidator(_trades)]


class BookKeys(Keys):
    name: Label
    holds: Annotated[dict[str, float], PlainValidator(_holdings)] = {}
    trades: Trades | None = None
    notional: Positive = 1.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("holds", "trades")
        if not self.given("holds", "trades"):
            raise ValueError("needs holds, or a file of trades")
        return self


NAME_WORDS = ("names", "index-names")
CDS_WORDS = ("index", *NAME_WORDS)


def _instruments(value: object) -> tuple[str, ...]:
    labels = each(values.label)(value if isinstance(value, list | tuple) else [value])
    labels = [values.plain(one) if values.plain(one) in CDS_WORDS else one for one in labels]
    if len(set(labels)) < len(labels):
        raise ValueError("an instrument is listed twice")
    return tuple(labels)


def _refit(value: object) -> float:
    """Read how often a model is refitted, as times per year."""
    if isinstance(value, str) and values.plain(value) in ("always", "never"):
        return math.inf if values.plain(value) == "always" else 0.0
    return values.frequency(value)


class StrategyKeys(Keys):
    kind: Label
    name: Label | None = None
    instruments: Annotated[tuple[str, ...], PlainValidator(_instruments)] = ("index",)
    riskiest: NameCount | None = None
    maturities: Annotated[PerName, PlainValidator(each(values.years))] | None = None
    correlation: (
        Annotated[Any, PlainValidator(choice("base", "compound", otherwise=values.correlation))]
        | None
    ) = None
    mapping: values.MappingRule | None = None
    extrapolation: values.Extrapolation | None = None
    window: Annotated[int, PlainValidator(whole(5, 1000))] | None = None
    correlation_slope: Annotated[float, PlainValidator(values.quantity(-1, 1))] | None = None
    risk_aversion: Positive | None = None
    rebalance: Frequency | None = None
    rebalance_on_default: bool | None = None
    no_trade_band: Band | None = None
    roll: bool = False
    max_position: Positive | None = None
    scale: Annotated[float, PlainValidator(values.quantity(0, 100))] = 1.0
    lag: Annotated[int, PlainValidator(whole(0, limits.MOST_LAG))] = 0
    trigger: Band = 0.0
    lot: Annotated[float, PlainValidator(number(0, 1e15))] = 0.0
    trades: Trades | None = None
    book: Label | None = None
    model: dict[str, Any] | None = None
    refit: Annotated[Any, PlainValidator(_refit)] = None
    options: dict[str, Any] = {}

    @property
    def cds(self) -> list[str]:
        return [word for word in CDS_WORDS if word in self.instruments]

    @property
    def has_names(self) -> bool:
        return any(word in self.instruments for word in NAME_WORDS)

    @property
    def tranches(self) -> list[str]:
        """The labels of those among its instruments."""
        return [label for label in self.instruments if label not in CDS_WORDS]

    @property
    def tenors(self) -> tuple[float, ...] | None:
        given = self.maturities
        return None if given is None else tuple(given) if isinstance(given, list) else (given,)

    @property
    def assumed_recovery(self) -> float | None:
        """Return the recovery that its model assumes, if it is not the world's."""
        if self.model is None or "recovery" not in self.model:
            return None
        return values.recovery(self.model["recovery"])

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        try:
            _ = self.assumed_recovery
        except ValueError as error:
            raise ValueError(f"model.recovery: {error}") from None
        if self.correlation not in (None, "base"):
            self.refuse('without correlation = "base", which is what it maps', "mapping")
            self.refuse('without correlation = "base", which is what it extends', "extrapolation")
        if self.riskiest is not None and not self.has_names:
            raise ValueError('riskiest needs instruments = "names"')
        if "kind" not in (self.model or ()):
            self.refuse("without a model of some kind", "refit")
        if "index" not in self.cds:
            self.refuse('without "index" among the instruments', "roll")
        if not self.cds:
            self.refuse('without "index" or "names" among the instruments', "maturities")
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
        return self

    @property
    def is_recorded(self) -> bool:
        """Tell whether it names a file of trades. Only a class that replays them may."""
        return self.trades is not None
