"""Every kind of world. One entry here is all that a new kind needs.

The builders are imported only when they are called, so that a scenario is checked at once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from backtest.abilities import Abilities
from backtest.inputs.values import choice
from backtest.scenario import model_schema
from backtest.scenario.model_schema import ModelKeys

if TYPE_CHECKING:
    import polars as pl

    from backtest.models.refitting.fitter import Fitter
    from backtest.models.world import World
    from backtest.scenario.document import Document
    from backtest.scenario.worlds.common import Built, Context


def _later(module: str, function: str) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        return getattr(import_module(f"backtest.scenario.worlds.{module}"), function)(*arguments)

    return call


_TODAYS_CONTEXT = _later("common", "todays_context")


@dataclass(frozen=True)
class WorldKind:
    keys: type[ModelKeys]  # its [model] table
    build: "Callable[[Any, Context], Built]"
    abilities: Abilities
    context: "Callable[[Document], Context]" = _TODAYS_CONTEXT
    tables: "Callable[[Built, Context], dict[str, pl.DataFrame]] | None" = None  # slow ones
    fitter: "Callable[[Any, World, Context], Fitter] | None" = None  # if a hedger can have one
    inherits_keys: bool = True  # whether a hedger who names this kind here starts from the world's
    caution: str | None = None  # for the reader of any run in it


_DYNAMIC = Abilities(has_shocks=True, has_importance_sampling=True)
_CHAIN = replace(_DYNAMIC, is_chain=True)
_COPULA = WorldKind(
    model_schema.CopulaKeys,
    _later("copula", "build"),
    Abilities(has_loadings=True, marks_by_copula=True),
    caution="Marks follow market practice: survivors keep their curves whatever defaults. They are "
    "not martingales in a copula world, so mean errors need not be zero.",
)

WORLDS: dict[str, WorldKind] = {
    "contagion": WorldKind(
        model_schema.ContagionKeys,
        _later("contagion", "build"),
        _CHAIN,
        fitter=_later("contagion", "fitter"),
    ),
    "local-intensity": WorldKind(
        model_schema.LocalIntensityKeys,
        _later("local_intensity", "build"),
        _CHAIN,
        tables=_later("local_intensity", "shape"),
        fitter=_later("local_intensity", "fitter"),
        inherits_keys=False,
    ),
    "common-shock": WorldKind(
        model_schema.CommonShockKeys,
        _later("common_shock", "build"),
        _DYNAMIC,
        tables=_later("common_shock", "more_tables"),
        fitter=_later("common_shock", "fitter"),
    ),
    "cir": WorldKind(model_schema.CirKeys, _later("cir", "build"), _DYNAMIC),
    "gaussian-copula": _COPULA,
    "student-copula": _COPULA,
    "history": WorldKind(
        model_schema.HistoryKeys,
        _later("history", "build"),
        Abilities(has_loadings=True, marks_by_copula=True, is_recorded=True),
        context=_later("history", "dated_context"),
    ),
}


def parse_model(data: Any) -> ModelKeys:
    if not isinstance(data, dict) or "kind" not in data:
        raise ValueError("needs a kind: one of " + ", ".join(WORLDS))
    try:
        kind = choice(*WORLDS)(data["kind"])
    except ValueError as error:
        raise ValueError(f"kind {error}") from None
    return WORLDS[kind].keys.model_validate(data)
