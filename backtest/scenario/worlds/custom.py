"""This module builds a world that a user wrote."""

import inspect

from backtest.errors import InputError
from backtest.models.custom.protocol import CustomWorld
from backtest.models.custom.world import AdaptedWorld
from backtest.notes import Note, Topic
from backtest.scenario import users_code
from backtest.scenario.model_schema import CustomKeys
from backtest.scenario.world_kinds import ENTRY_POINTS
from backtest.scenario.worlds.common import CalibratedWorld, Context


def build(model: CustomKeys, context: Context) -> CalibratedWorld:
    for key in context.spec.pool.given("spread", "hazard", "index_spread", "file"):
        context.notes.append(
            Note(
                Topic.ASSUMPTION,
                f"The world makes its own spreads, and does not read pool.{key}'s.",
            )
        )
    try:
        own = users_code.find(context.folder, model.kind, ENTRY_POINTS)
        if not (inspect.isclass(own) and issubclass(own, CustomWorld)):
            raise InputError(f"{model.kind} is not a subclass of backtest.CustomWorld")
        made = users_code.construct(own, model.kind, model.options)
    except InputError as error:
        raise InputError(f"model: {error}") from error.__cause__
    return CalibratedWorld(AdaptedWorld(context.conventions, context.names.pool, made))
