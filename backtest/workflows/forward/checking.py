"""`forward --check`: forecast from many past dates, and set each beside what then happened."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from backtest.accounting.hedge_error import error
from backtest.arrays import Array
from backtest.engine.plan.study import Study
from backtest.engine.step.chunks import Simulation
from backtest.errors import InputError, StrategyError
from backtest.inputs.values import plain
from backtest.notes import Note, Topic
from backtest.scenario.dated_worlds import world_on
from backtest.scenario.document import Document
from backtest.workflows.forward import coverage
from backtest.workflows.forward.asked import ForwardAsked, WorldKeys, worlds_of
from backtest.workflows.forward.hedging import StartingDesk
from backtest.workflows.forward.starts import WholeHistory

_USUAL_PATHS = 500
_SAME_FAILURES = 3  # before any success, after which the keys are at fault and not the dates

Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Check:
    """This is how a book's past forecasts fared, in `coverage`, `outcomes` and `quality`."""

    scenario: Document  # with all that was asked for written into its [forward]
    asked: ForwardAsked
    book: str
    date: date  # the history's last
    kept: str  # the label of the strategy that keeps what is held
    tables: dict[str, pl.DataFrame]
    notes: list[Note]


@dataclass(eq=False)
class _Omissions:
    """This lists the starts that are left out, by what is left out of them."""

    causes: dict[str, dict[date, str]] = field(default_factory=dict)

    def add(self, what: str, start: date, cause: object) -> None:
        self.causes.setdefault(what, {})[start] = str(cause).rstrip(".")

    def is_stuck(self, what: str) -> bool:
        return max(Counter(self.causes[what].values()).values()) >= _SAME_FAILURES

    def notes(self, starts: int) -> Iterator[Note]:
        for what, causes in self.causes.items():
            first, cause = next(iter(causes.items()))
            text = (
                f"{what} is left out of {len(causes)} of the {starts} starts. On {first}: {cause}."
            )
            yield Note(Topic.DOUBT, text)


def check_forward(scenario: Document, asked: ForwardAsked) -> Check:
    """Forecast from dates a horizon apart, and run the same hedges on the dates that followed."""
    scenario = asked.applied_to(scenario)
    if not scenario.spec.forward.given("paths"):
        scenario = scenario.set({"forward.paths": _USUAL_PATHS})
    notes = list(scenario.notes)
    omissions = _Omissions()
    rows: list[Row] = []
    with scenario.errors_prefixed():
        worlds = _forecasting_worlds(scenario, notes)
        whole = WholeHistory.open(scenario, notes)
        spans = whole.spans()
        for start, end in spans:
            asked.tick(1 / len(spans))
            try:
                morning = whole.morning(start, asked.book)
                if not morning.book.holdings:
                    raise InputError(f"nothing is held on {start}")
            except InputError as failure:
                omissions.add("The book", start, _cause(failure, scenario))
                continue
            desk = StartingDesk(morning, asked.strategies)
            realised = _pnl(desk.study_on(whole.between(start, end)))
            for keys in worlds:
                rows += [
                    {"date": start, "end": end, "world": keys["name"], "strategy": label}
                    | coverage.outcome(forecast, realised[label].item(), morning.book.notional)
                    for label, forecast in _forecasts(desk, keys, omissions, rows).items()
                ]
        left_out = list(omissions.notes(len(spans)))
        if not rows:
            raise InputError(f"--check has no forecast. {left_out[0].text}")
    outcomes = pl.DataFrame(rows)
    tables = {"coverage": coverage.coverage_table(outcomes), "outcomes": outcomes}
    tables["quality"] = whole.setup.built.tables["quality"]
    book = desk.morning.book.name
    last = whole.setup.built.days[-1]
    return Check(scenario, asked, book, last, desk.kept, tables, notes + left_out)


def _forecasting_worlds(scenario: Document, notes: list[Note]) -> list[WorldKeys]:
    """Return the keys of the worlds that have a law to be checked, which scripts do not."""
    if scenario.spec.forward.paths < coverage.FEWEST_PATHS:
        raise InputError(f"forward.paths: --check needs at least {coverage.FEWEST_PATHS}")
    worlds = worlds_of(scenario.spec)
    random = [keys for keys in worlds if plain(keys["kind"]) != "script"]
    if not random:
        raise InputError("--check needs a world that is not a script, as that forecasts nothing")
    if len(random) < len(worlds):
        notes.append(Note(Topic.METHOD, "A script forecasts nothing, so it is not checked."))
    return random


def _cause(failure: InputError, scenario: Document) -> str:
    return str(failure).removeprefix(f"{scenario.name}: ")


def _forecasts(
    desk: StartingDesk, keys: WorldKeys, omissions: _Omissions, so_far: Sequence[Row]
) -> dict[str, Array]:
    """Return each hedge's P&L (paths,) in one world, or nothing if that cannot be fitted."""
    morning = desk.morning
    forward = morning.scenario.spec.forward
    # Each start has paths of its own, so that their noise averages out over the starts.
    seed = (forward.seed + morning.date.toordinal()) % 2**63
    simulation = {"paths": forward.paths, "seed": seed, "horizon": forward.horizon}
    what = f"The {keys['name']} world"
    try:
        world = world_on(morning.setup, morning.as_of, morning.book, keys, simulation)
        to_run = desk.study_in(world, [])
        forecasts = _pnl(to_run.study) if to_run.study.hedgers else {}
    except StrategyError:
        raise
    except InputError as failure:
        omissions.add(what, morning.date, _cause(failure, morning.scenario))
        if omissions.is_stuck(what) and all(row["world"] != keys["name"] for row in so_far):
            raise
        return {}
    for label, cause in to_run.left_out.items():
        omissions.add(f"In the {world.name} world, {label}", morning.date, cause)
    return forecasts


def _pnl(study: Study) -> dict[str, Array]:
    """Return each hedger's P&L after costs, per unit of the study's one book: (paths,)."""
    study = replace(study, sampling=replace(study.sampling, importance=False))
    part = Simulation(study).run(np.arange(study.paths))
    return {
        study.hedgers[hedge.hedger].name: error(part.totals[hedge]) for hedge in sorted(part.totals)
    }
