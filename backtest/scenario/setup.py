"""From a scenario to its world and contracts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import ValidationError

from backtest.contracts.instruments import Tranche
from backtest.contracts.rates import DiscountCurve
from backtest.contracts.schedule import Conventions
from backtest.errors import InputError
from backtest.models.world import World
from backtest.scenario.loading import Scenario, explain
from backtest.scenario.model_schema import History, Model, parse_model
from backtest.scenario.names import build_names
from backtest.scenario.worlds import cir, common_shock, contagion, copula, history
from backtest.scenario.worlds.common import Built, Context, struck, terms

_BUILDERS: dict[str, Callable[[Any, Context], Built]] = {
    "contagion": contagion.build,
    "cir": cir.build,
    "common-shock": common_shock.build,
    "gaussian-copula": copula.build,
    "student-copula": copula.build,
}


@dataclass(frozen=True, eq=False)
class Setup:
    scenario: Scenario
    context: Context
    built: Built

    @classmethod
    def of(cls, scenario: Scenario) -> "Setup":
        spec, notes = scenario._spec, list[str]()
        market = spec.market
        curve = DiscountCurve.flat(market.rate)
        if market.zero_rates is not None:
            curve = DiscountCurve.from_zero_rates(*zip(*market.zero_rates, strict=True))
        conventions = Conventions(curve, continuous=market.premium == "continuous")
        with scenario._blamed():
            labels = [terms(each, 1.0).label for each in spec.tranche]
            for label in {label for label in labels if labels.count(label) > 1}:
                raise InputError(f"two tranches are labelled {label}; give them names")
            if isinstance(spec.model, History):
                return cls(scenario, *history.build(scenario, spec.model, conventions, notes))
            tranches = tuple(terms(each, float(each.maturity)) for each in spec.tranche)  # type: ignore[arg-type]
            names = build_names(scenario, conventions, max(t.maturity for t in tranches), notes)
            context = Context(spec, conventions, names, tranches, notes)
            return cls(scenario, context, _BUILDERS[spec.model.kind](spec.model, context))

    @property
    def world(self) -> World:
        return self.built.world

    @property
    def notes(self) -> list[str]:
        return self.context.notes

    @property
    def fit(self) -> pl.DataFrame:
        return self.built.tables.get("fit", pl.DataFrame())

    @cached_property
    def tranches(self) -> tuple[Tranche, ...]:
        bare = self.context.tranches
        return struck(self.context.spec.tranche, bare, self.world.opening_legs(bare))

    @property
    def fitted_model(self) -> dict[str, Any]:
        """The `[model]` table that gives this world with no more calibration."""
        model = self.scenario.to_dict()["model"] | self.built.fitted | {"calibrate": None}
        return {key: value for key, value in model.items() if value is not None}

    def believed(self, changes: dict[str, Any], key: str) -> World:
        """This world's model with some of its parameters changed."""
        try:
            model: Model = parse_model(self.fitted_model | changes)
        except ValidationError as error:
            raise InputError(explain(error, key)) from None
        except ValueError as error:
            raise InputError(f"{key}: {error}") from None
        if model.kind != self.context.spec.model.kind:
            raise InputError(f"{key}: a strategy may change the model's parameters, not its kind")
        try:
            return _BUILDERS[model.kind](model, replace(self.context, notes=[])).world
        except InputError as error:
            raise InputError(f"{key}: {error}") from None

    def resolved(self, folder: Path) -> dict[str, Any]:
        """The scenario as it ran, calibration done, for a file in `folder`."""
        return self.scenario._portable(
            self.scenario.to_dict() | {"model": self.fitted_model}, folder
        )
