"""What is asked of the morning sheet, and what it answers."""

import datetime
import os
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import polars as pl

from backtest.engine.view.strategy import Strategy
from backtest.notes import Note


class Asked(NamedTuple):
    """These are the sheet's options."""

    date: datetime.date | str = "latest"
    book: str | None = None
    strategy: str | None = None  # whose ticket it is
    add: str | os.PathLike[str] | None = None  # a file of trades to try
    index_level: str | float | None = None  # a spread such as "61bp", a price, or a decimal
    strategies: Mapping[str, Strategy] = MappingProxyType({})  # those passed from Python


@dataclass(frozen=True)
class Sheet:
    """This holds the sheet's tables. Amounts are money, undiscounted, and gains to the holder."""

    title: str
    date: datetime.date
    book: str
    strategy: str | None
    currency: str | None
    tables: dict[str, pl.DataFrame]
    notes: list[Note]
