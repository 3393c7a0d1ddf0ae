"""Build a scenario's world and contracts."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import ValidationError

from backtest.caching import cached_property
from backtest.contracts.instruments import Tranche
from backtest.errors import InputError
from backtest.inputs.values import day, nearest, plain
from backtest.models.refitting.fitter import Fitter
from backtest.models.steerable import Steerable
from backtest.models.world import World
from backtest.notes import Note
from backtest.scenario.desk import Desk
from backtest.scenario.document import Document, explain
from backtest.scenario.schema import Spec
from backtest.scenario.world_kinds import WORLDS, is_custom, parse_model
from backtest.scenario.worlds.builders import builder_of
from backtest.scenario.worlds.common import CalibratedWorld, Context, struck


@contextmanager
def _under(key: str) -> Iterator[None]:
    """Put the `key` of a model's table before the message of anything wrong with it."""
    try:
        yield
    except ValidationError as error:
        raise InputError(explain(error, key)) from None
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None


@dataclass(frozen=True, eq=False)
class Setup:
    scenario: Document
    context: Context
    built: CalibratedWorld
    counts_later_trades: bool = False  # whether those after the last quotes are held

    @classmethod
    def of(cls, scenario: Document, context: Context | None = None) -> "Setup":
        """Build the scenario's world, on its `context` if that has already been made."""
        kind = builder_of(scenario.spec.model)
        with scenario.errors_prefixed():
            context = context or kind.context(scenario)
            scenario = context.completed(scenario)
            built = kind.build(scenario.spec.model, context)
            built.world.quoted_tenors = context.names.tenors
            return cls(scenario, context, built)

    def for_date(self, asked: date | str | None) -> "Setup":
        """Return the setup that answers for a date. On the data's last, later trades count."""
        days = self.built.days
        if asked is None or not days or days[-1] < self.built.span[1]:
            return self
        is_latest = isinstance(asked, str) and plain(asked) == "latest"
        with suppress(ValueError):  # the desk says what is wrong with a date
            is_latest = is_latest or day(asked) == days[-1]
        return replace(self, counts_later_trades=True) if is_latest else self

    @property
    def spec(self) -> Spec:
        return self.scenario.spec

    @property
    def world(self) -> World:
        return self.built.world

    @property
    def notes(self) -> list[Note]:
        return self.context.notes

    @property
    def fit(self) -> pl.DataFrame:
        return self.built.tables.get("fit", pl.DataFrame())

    def tables(self) -> dict[str, pl.DataFrame]:
        """All that building the world found, such as its fit and the faults in its data."""
        more = builder_of(self.spec.model).tables
        return self.built.tables | ({} if more is None else more(self.built, self.context))

    @cached_property
    def tranches(self) -> tuple[Tranche, ...]:
        bare = self.context.tranches
        return struck(self.spec.tranche, bare, self.world.opening_legs(bare))

    @cached_property
    def desk(self) -> Desk:
        with self.scenario.errors_prefixed():
            return Desk(self.context, self.built, self.tranches, self.counts_later_trades)

    @property
    def fitted_model(self) -> dict[str, Any]:
        """The `[model]` table that gives this world with no more calibration."""
        model = self.scenario.to_dict()["model"] | self.built.fitted | {"calibrate": None}
        return {key: value for key, value in model.items() if value is not None}

    def believed(
        self, changes: dict[str, Any], key: str, recovery: float | None = None
    ) -> Steerable:
        """This world's model with some of its parameters changed, and perhaps its `recovery`."""
        names = self.context.names if recovery is None else self.context.names.recovering(recovery)
        with _under(key):
            keys = self.fitted_model
            if "spread_volatility" in changes:  # which makes another factor
                keys = {
                    key: keys[key] for key in keys.keys() - {"factor_levels", "factor_jump_rate"}
                }
            if "options" in self.built.fitted and isinstance(changes.get("options"), dict):
                changes = changes | {"options": keys["options"] | changes["options"]}
            model = parse_model(keys | changes)
            built = builder_of(model).build(model, replace(self.context, names=names, notes=[]))
            return built.world.must(Steerable)

    def fitter(self, keys: dict[str, Any], world: World, key: str) -> Fitter:
        """A model to be fitted to the quotes of `world`, which is this one or a window on it."""
        with _under(key):
            able = [name for name, kind in WORLDS.items() if kind.can_be_refitted]
            kind = str(keys["kind"])
            if plain(kind) not in able and not is_custom(kind):
                if ".py" in kind:
                    raise InputError(f'kind {kind!r} is not known; write it as "file.py:Class"')
                raise InputError(f"a hedger cannot fit the kind {kind!r}; {nearest(kind, able)}")
            model = parse_model(keys | {"calibrate": True})
            make = builder_of(model).fitter
            assert make is not None
            return make(model, world, self.context)

    def resolved(self, folder: Path) -> dict[str, Any]:
        """The scenario as it ran, calibration done, for a file in `folder`."""
        return self.scenario.portable(
            self.scenario.to_dict() | {"model": self.fitted_model}, folder
        )
