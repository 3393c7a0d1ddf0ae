"""This module finds the functions that build a kind of world, importing only that kind's module."""

from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

import polars as pl

from backtest.models.refitting.fitter import Fitter
from backtest.models.world import World
from backtest.scenario.document import Document
from backtest.scenario.model_schema import ModelKeys
from backtest.scenario.world_kinds import kind_of
from backtest.scenario.worlds.common import CalibratedWorld, Context, todays_context


class Builder(NamedTuple):
    """A world's module defines `build`, and may define the other functions under these names."""

    build: Callable[[ModelKeys, Context], CalibratedWorld]
    context: Callable[[Document], Context] = todays_context
    tables: Callable[[CalibratedWorld, Context], dict[str, pl.DataFrame]] | None = None  # slow ones
    fitter: Callable[[ModelKeys, World, Context], Fitter] | None = None  # a hedger's model


def builder_of(model: ModelKeys) -> Builder:
    module = vars(import_module(f"backtest.scenario.worlds.{kind_of(model.kind).module}"))
    return Builder(**{name: module[name] for name in Builder._fields if name in module})
