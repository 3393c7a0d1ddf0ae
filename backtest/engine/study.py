"""Everything that a run needs, built and checked."""

import math
from dataclasses import dataclass, field
from typing import Literal

from backtest.contracts.instruments import Tranche
from backtest.engine.strategy import Strategy, follows_paths
from backtest.models.paths import Sampling
from backtest.models.script import Script
from backtest.models.world import World

Reference = int | Literal["index", "names"]


@dataclass(frozen=True, eq=False)
class Hedger:
    """A strategy and the terms on which it trades."""

    name: str
    strategy: Strategy
    references: tuple[Reference, ...] = ("index",)
    tenors: tuple[float, ...] | None = None  # None: as the tranche
    per_year: float = 52.0
    on_default: bool = False
    band: float = 0.0
    max_position: float = math.inf
    model: World | None = None  # what it believes, if not the world


@dataclass(frozen=True)
class Costs:
    """Half of the bid-ask spread."""

    index: float = 0.0
    name: float = 0.0


@dataclass(frozen=True, eq=False)
class Study:
    """Each hedger hedges each tranche on the same paths."""

    world: World
    tranches: tuple[Tranche, ...]
    hedgers: tuple[Hedger, ...]
    paths: int = 1
    sampling: Sampling = field(default_factory=Sampling)
    costs: Costs = field(default_factory=Costs)
    script: Script | None = None
    entered: tuple[float, ...] | None = None  # results are per this much of each tranche

    @property
    def horizon(self) -> float:
        return max(tranche.maturity for tranche in self.tranches)

    def predicts(self, hedger: Hedger) -> bool:
        """Whether the world's shocks can tell what continuous rebalancing would leave.

        They give a variance alone, and under a risk premium the error drifts too.
        """
        if self.sampling.risk_premium != 1:
            return False
        return self.world.has_shocks and self.script is None and not follows_paths(hedger.strategy)
