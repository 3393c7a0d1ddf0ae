"""A chunk of paths to be run somewhere, and what to do with its outcome."""

from collections.abc import Callable, Generator
from dataclasses import dataclass

from backtest.engine.step.chunks import Simulation
from backtest.engine.step.part import Part


@dataclass(frozen=True, eq=False)
class Job:
    simulation: Simulation
    chunk: int
    traced: bool
    share: float  # of all the work
    save: Callable[[Part], None]


Finished = Generator[Job, None, None]
