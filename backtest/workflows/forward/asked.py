"""What `forward` is asked for, beside its scenario."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from backtest.engine.step.chunks import Tick, quiet
from backtest.engine.view.strategy import Strategy
from backtest.errors import InputError
from backtest.inputs.values import file_of, plain
from backtest.scenario.document import Document
from backtest.scenario.schema import Spec

WorldKeys = dict[str, Any]
"""These are the keys of one `[[forward.world]]`."""

DEFAULT_WORLDS: tuple[WorldKeys, ...] = (
    {"kind": "resampled-history", "scale_volatility": True, "draw_defaults": True},
    {"kind": "local-intensity", "spread_volatility": "history"},
)


@dataclass(frozen=True)
class ForwardAsked:
    """Whatever is None here comes from the scenario's `[forward]`."""

    date: datetime.date | str | None = None
    horizon: str | float | None = None
    worlds: Sequence[str | Mapping[str, Any]] | None = None  # kinds, names or whole tables
    paths: int | None = None
    book: str | None = None
    strategies: Mapping[str, Strategy] = field(default_factory=dict)  # passed from Python
    tick: Tick = quiet

    def applied_to(self, scenario: Document) -> Document:
        """Return the scenario with all this written into its `[forward]`, and so checked."""
        kind = scenario.spec.model.kind
        if kind != "history":
            with scenario.errors_prefixed():
                raise InputError(
                    f'forward needs dated quotes, with model.kind = "history", and this is {kind}; '
                    "`backtest run` goes forward from its today"
                )
        keys: dict[str, Any] = {"date": self.date, "horizon": self.horizon, "paths": self.paths}
        if self.worlds is not None:
            worlds = [self.worlds] if isinstance(self.worlds, str | Mapping) else self.worlds
            if not worlds:
                raise InputError("worlds: the list is empty")
            keys["world"] = [table for world in worlds for table in _tables(scenario.spec, world)]
        given = {key: value for key, value in keys.items() if value is not None}
        return scenario.set({"forward": scenario.to_dict().get("forward", {}) | given})


def name_of(keys: Mapping[str, Any]) -> str:
    """Return a world's name, which is by default its kind."""
    own_class = file_of(keys["kind"])
    return keys.get("name") or (own_class[1] if own_class else plain(keys["kind"]))


def _tables(spec: Spec, world: str | Mapping[str, Any]) -> list[Any]:
    """Return the scenario's worlds of this name or kind, or else that kind with its usual keys."""
    if not isinstance(world, str):
        return [dict(world) if isinstance(world, Mapping) else world]
    own = spec.forward.world
    return (
        [keys for keys in own if keys.get("name") == world]
        or [keys for keys in own if plain(keys["kind"]) == plain(world)]
        or [keys for keys in DEFAULT_WORLDS if keys["kind"] == plain(world)]
        or [{"kind": world}]
    )


def worlds_of(spec: Spec) -> list[WorldKeys]:
    """Return each world's keys, with its name. A `[[script]]` joins the default worlds."""
    scripted = [{"kind": "script"}] if spec.script else []
    worlds = spec.forward.world or [*DEFAULT_WORLDS, *scripted]
    names = [name_of(keys) for keys in worlds]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"forward.world: two are named {name!r}; give them names")
        if name in ("tranche", "strategy", "worst_rmse", "least", "best_set"):
            raise InputError(f"forward.world: the name {name!r} is taken by a column")
    return [keys | {"name": name} for keys, name in zip(worlds, names, strict=True)]
