"""Every kind of world: its keys, and what it can do. Checking a scenario needs no more."""

from dataclasses import dataclass

from backtest.inputs.values import choice, file_of, installed, plain
from backtest.models.capabilities import (
    CopulaMarks,
    CorrelationShifts,
    Dated,
    FiniteChain,
    ImportanceSampling,
    Loadings,
    Portfolios,
    Recorded,
    TrueShocks,
)
from backtest.scenario import model_schema
from backtest.scenario.model_schema import ModelKeys

ENTRY_POINTS = "backtest.worlds"


@dataclass(frozen=True)
class WorldKind:
    keys: type[ModelKeys]  # its [model] table
    capabilities: tuple[type, ...]  # those of its worlds' class
    module: str  # of `scenario.worlds`, which builds it
    can_be_refitted: bool = False  # whether a hedger can have one as its own model
    inherits_keys: bool = True  # whether a hedger who names this kind here starts from the world's
    caution: str | None = None  # for the reader of any run in it

    def can(self, capability: type) -> bool:
        """Return whether its worlds have one of the classes in `models/capabilities.py`."""
        return any(issubclass(own, capability) for own in self.capabilities)


_DYNAMIC = (TrueShocks, ImportanceSampling)
_CHAIN = (*_DYNAMIC, FiniteChain)
_BY_COPULA = (Loadings, Portfolios, CopulaMarks)
_COPULA = WorldKind(
    model_schema.CopulaKeys,
    (*_BY_COPULA, CorrelationShifts),
    "copula",
    caution="Marks follow market practice: survivors keep their curves whatever defaults. They are "
    "not martingales in a copula world, so mean errors need not be zero. Under a skew, a larger "
    "cause may be that defaults are drawn at one correlation, model.default_correlation, which "
    "cannot price every tranche.",
)

WORLDS: dict[str, WorldKind] = {
    "contagion": WorldKind(model_schema.ContagionKeys, _CHAIN, "contagion", can_be_refitted=True),
    "local-intensity": WorldKind(
        model_schema.LocalIntensityKeys,
        _CHAIN,
        "local_intensity",
        can_be_refitted=True,
        inherits_keys=False,
    ),
    "common-shock": WorldKind(
        model_schema.CommonShockKeys,
        (*_DYNAMIC, Portfolios),
        "common_shock",
        can_be_refitted=True,
    ),
    "cir": WorldKind(model_schema.CirKeys, _DYNAMIC, "cir"),
    "gaussian-copula": _COPULA,
    "student-copula": _COPULA,
    "history": WorldKind(
        model_schema.HistoryKeys,
        (*_BY_COPULA, Recorded),
        "history",
    ),
    "resampled-history": WorldKind(
        model_schema.ResampledKeys,
        (*_BY_COPULA, Dated),
        "resampled",
        caution="These paths keep the history's drift, so mean errors need not be zero. "
        "Correlations stay between 0 and 0.999.",
    ),
}

CUSTOM = WorldKind(model_schema.CustomKeys, (TrueShocks,), "custom", can_be_refitted=True)
"""A user's. Whether it really has shocks is known only once its class is loaded."""


def is_custom(name: str) -> bool:
    """Return whether a kind names a user's class, by its file or its entry point."""
    is_named = file_of(name.strip()) is not None or plain(name) in installed(ENTRY_POINTS)
    return is_named and plain(name) not in WORLDS


def kind_of(name: object) -> WorldKind:
    """Raises ValueError if no such kind is known."""
    if isinstance(name, str) and plain(name) not in WORLDS:
        if is_custom(name):
            return CUSTOM
        if ".py" in name:
            raise ValueError(f'{name!r} is not known; write it as "file.py:Class"')
        choice(*WORLDS, *installed(ENTRY_POINTS))(name)
    return WORLDS[choice(*WORLDS)(name)]


def parse_model(data: object) -> ModelKeys:
    if not isinstance(data, dict) or "kind" not in data:
        raise ValueError("needs a kind: one of " + ", ".join(WORLDS))
    try:
        kind = kind_of(data["kind"])
    except ValueError as error:
        raise ValueError(f"kind {error}") from None
    return kind.keys.model_validate(data)
