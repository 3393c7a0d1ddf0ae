"""The keys that say how to read a market file."""

from typing import Annotated

from pydantic import PlainValidator

from backtest.inputs import values
from backtest.inputs.values import Day, Keys, Label, Labels, Spread, Unit, Years

ROLES = ("date", "name", "tenor", "spread", "recovery", "notional", "loading", "index")


class TableKeys(Keys):
    file: Label | None = None
    unit: Unit | None = None
    tenor: Years | None = None
    date: Day | None = None
    date_order: Annotated[str, PlainValidator(values.choice("day-first", "month-first"))] | None = (
        None
    )
    decimal: Annotated[str, PlainValidator(values.choice(".", ","))] | None = None
    encoding: Label | None = None
    sheet: Label | None = None
    ignore_columns: Labels | None = None
    where: Annotated[list, PlainValidator(values.table(values.label, values.label))] | None = None
    duplicates: Annotated[str, PlainValidator(values.choice("first", "last"))] | None = None
    columns: (
        Annotated[list, PlainValidator(values.table(values.choice(*ROLES), values.label))] | None
    ) = None


class QuotesKeys(TableKeys):
    file: Label
    upfront_unit: Unit | None = None
    upfront_coupon: Spread | None = None
