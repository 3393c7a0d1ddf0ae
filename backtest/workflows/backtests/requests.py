"""What a run or a sweep is given beside its scenario."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from backtest.accounting.own_statistics import OwnStatistic
from backtest.engine.step.chunks import Tick, quiet
from backtest.engine.view.strategy import Strategy
from backtest.store.folder import Destination
from backtest.store.run import SavedRun


@dataclass(frozen=True)
class Request:
    destination: Destination
    strategies: Mapping[str, Strategy] = field(default_factory=dict)  # passed from Python
    statistics: Mapping[str, OwnStatistic] = field(default_factory=dict)
    scheduler: str | None = None  # the address of a Dask cluster
    draw: bool = True  # whether to make figures and a report
    tick: Tick = quiet
    announce: Callable[[SavedRun], None] | None = None  # is given a run's tables before any drawing
