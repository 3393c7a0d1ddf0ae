"""This module defines the `[pool]` and `[[portfolio]]` tables."""

from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, model_validator

from backtest.inputs import limits, values
from backtest.inputs.values import Fraction, Keys, Label, Labels, PerName, Spread, each, number
from backtest.market.files.keys import TableKeys
from backtest.scenario.hedge_schema import Positive
from backtest.scenario.model_schema import Intensities, NameCount


def tenor_key(key: str) -> float:
    """Return the tenor in years that a key such as "5" or "5y" stands for."""
    return values.years(float(key) if str(key).replace(".", "", 1).isdigit() else key)


def _pool_spread(value: object) -> Any:
    if isinstance(value, dict):
        return dict(values.table(tenor_key, each(values.spread))(value))
    return each(values.spread)(value)


class DefaultedKeys(Keys):
    name: Label | None = None
    count: NameCount = 1
    recovery: Fraction
    notional: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("name", "count")
        return self


class PoolKeys(TableKeys):
    size: NameCount | None = None
    names: Labels | None = None
    spread: Annotated[PerName | dict[float, PerName], PlainValidator(_pool_spread)] | None = None
    hazard: Intensities | None = None
    recovery: Annotated[PerName, PlainValidator(each(values.recovery))] = 0.4
    notional: Annotated[PerName, PlainValidator(each(number(0, 1e15, True), False))] | None = None
    loading: Annotated[PerName, PlainValidator(each(number(-1, 1), False))] | None = None
    index_spread: Spread | None = None
    defaulted: Annotated[list[DefaultedKeys], Field(max_length=limits.MOST_NAMES)] = []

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
        if isinstance(self.spread, dict) and self.index_spread is None:
            self.refuse("to spreads by tenor", "tenor")
        if self.size is None and self.names is None:
            raise ValueError("needs a size, a list of names, or a file of names")
        if len(self.names or ()) > limits.MOST_NAMES:
            raise ValueError(f"names: over the limit of {limits.MOST_NAMES:,}")
        return self


class PortfolioKeys(PoolKeys):
    name: Label
