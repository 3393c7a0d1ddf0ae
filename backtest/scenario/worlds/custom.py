"""This module builds a world that a user wrote, and a hedger's model of that kind."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from backtest.errors import InputError
from backtest.models.custom.family import Family
from backtest.models.custom.fit import calibrate
from backtest.models.custom.protocol import CustomWorld
from backtest.models.custom.world import AdaptedWorld
from backtest.models.refitting.custom import CustomFitter
from backtest.models.world import World
from backtest.notes import Note, Topic
from backtest.scenario import users_code
from backtest.scenario.model_schema import CustomKeys
from backtest.scenario.world_kinds import ENTRY_POINTS
from backtest.scenario.worlds.chains import index_quotes
from backtest.scenario.worlds.common import CalibratedWorld, Context, fit_table

_AT_A_BOUND = 1e-3  # of a parameter's range


@contextmanager
def _under_model() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"model: {error}") from error.__cause__


def class_of(kind: str, folder: Path) -> type[CustomWorld]:
    """Return the user's class that a `kind` names, with any file in `folder`."""
    own = users_code.find(folder, kind, ENTRY_POINTS)
    if not (inspect.isclass(own) and issubclass(own, CustomWorld)):
        raise InputError(f"{kind} is not a subclass of backtest.CustomWorld")
    return own


def _family(model: CustomKeys, folder: Path) -> Family:
    own = class_of(model.kind, folder)
    return Family.of(own, model.options, partial(users_code.construct, own, model.kind))


def build(model: CustomKeys, context: Context) -> CalibratedWorld:
    if model.calibrate:
        return _calibrated(model, context)
    for key in context.spec.pool.given("spread", "hazard", "index_spread", "file"):
        context.notes.append(
            Note(
                Topic.ASSUMPTION,
                f"The world makes its own spreads, and does not read pool.{key}'s.",
            )
        )
    with _under_model():
        made = users_code.construct(class_of(model.kind, context.folder), model.kind, model.options)
    return CalibratedWorld(AdaptedWorld(context.conventions, context.names.pool, made))


def _calibrated(model: CustomKeys, context: Context) -> CalibratedWorld:
    """Fit the class's `parameters` to the tranches' quotes, and to the index's if it has any."""
    pool = context.names.pool
    with _under_model():
        family = _family(model, context.folder)
        index = index_quotes(context)
        targets = [*(context.targets() if any(context.index_quotes) or not index else ()), *index]
        values = calibrate(family, context.conventions, pool, targets)
        options = model.options | values
        world = AdaptedWorld(context.conventions, pool, family.make(options))
    if len(targets) < len(values):
        text = (
            f"The model has {len(values)} parameters and only {len(targets)} quote(s) to fit, so "
            "other values may fit as well as these."
        )
        context.notes.append(Note(Topic.FIT, text))
    for name, value in values.items():
        if (bound := family.ranges[name].bound_near(value, _AT_A_BOUND)) is not None:
            text = f"The fit takes {name} to its bound of {bound:g}."
            context.notes.append(Note(Topic.FIT, text))
    return CalibratedWorld(
        world, {"options": options}, {"fit": fit_table(targets, world, context.notes)}
    )


def fitter(model: CustomKeys, world: World, context: Context) -> CustomFitter:
    """Return the fitter of a hedger's model, whose searches start from its `options`."""
    return CustomFitter(_family(model, context.folder), world.conventions, world.pool)
