"""These keys say how to read a market file."""

from typing import Annotated, Any, Self

from pydantic import PlainValidator, model_validator

from backtest.inputs import values
from backtest.inputs.values import Day, Keys, Label, Labels, Spread, Unit, Years, choice
from backtest.market.families import family_named

ROLES = (
    *("date", "name", "tenor", "maturity", "series", "version", "tranche", "attach", "detach"),
    *("spread", "upfront", "price", "bid", "ask", "coupon", "index", "reference"),
    *("factor", "contract", "side", "level", "cash", "cash_direction"),
    *("status", "action", "id", "original_id"),
    *("recovery", "notional", "loading"),
)
ASSUMED_SERIES = ("held", "on-the-run")


class TableKeys(Keys):
    file: Annotated[str | list[str], PlainValidator(values.each(values.label))] | None = None
    unit: Annotated[str, PlainValidator(lambda value: values.unit(value, "price"))] | None = None
    upfront_unit: Unit | None = None
    spreads: Annotated[str, PlainValidator(choice("par", "quoted"))] | None = None
    coupon: Spread | None = None
    tenor: Years | None = None
    date: Day | None = None
    date_order: Annotated[str, PlainValidator(choice("day-first", "month-first"))] | None = None
    decimal: Annotated[str, PlainValidator(choice(".", ","))] | None = None
    encoding: Label | None = None
    sheet: Label | None = None
    ignore_columns: Labels | None = None
    where: Annotated[list, PlainValidator(values.table(values.label, values.label))] | None = None
    duplicates: Annotated[str, PlainValidator(choice("first", "last"))] | None = None
    columns: Annotated[list, PlainValidator(values.table(choice(*ROLES), values.label))] | None = (
        None
    )


class QuotesKeys(TableKeys):
    file: Annotated[str | list[str], PlainValidator(values.each(values.label))]
    upfront_coupon: Spread | None = None
    quoted_as: Annotated[str, PlainValidator(choice("upfront", "spread", "price"))] | None = None
    series: Annotated[
        Any, PlainValidator(choice(*ASSUMED_SERIES, otherwise=values.whole(1, 999)))
    ] = None
    version: Annotated[int, PlainValidator(values.whole(1, 999))] | None = None
    maturity: Day | None = None
    index: Annotated[str, PlainValidator(family_named)] | None = None
    tranche_rolls: Annotated[str, PlainValidator(choice("yearly", "half-yearly"))] | None = None
    tranche_roll_lag: Annotated[int, PlainValidator(values.whole(0, 60))] | None = None


class TradesKeys(TableKeys):
    file: Annotated[str | list[str], PlainValidator(values.each(values.label))]
    sides: Annotated[str, PlainValidator(choice("protection", "risk"))] = "protection"
    trust_levels: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.refuse("to trades", "spreads", "coupon", "tenor", "date", "duplicates")
        return self
