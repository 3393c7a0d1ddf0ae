"""Fit each world to a date's marks, and run every strategy on to the horizon in it."""

import tempfile
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from backtest.errors import InputError
from backtest.notes import Note, Topic
from backtest.reports.findings.forward import worst_cases
from backtest.reports.findings.words import and_list
from backtest.scenario.dated_worlds import DatedWorld, world_on
from backtest.scenario.document import Document
from backtest.scenario.statistics import own_statistics
from backtest.scenario.studies import Studies
from backtest.workflows.execution.chunks import RunChunks
from backtest.workflows.execution.expected_paths import expected_paths
from backtest.workflows.execution.schedulers import execute
from backtest.workflows.forward.asked import ForwardAsked, WorldKeys, worlds_of
from backtest.workflows.forward.hedging import StartingDesk, WorldStudy
from backtest.workflows.forward.realism import realism_table
from backtest.workflows.morning.opening import Morning, open_morning
from backtest.workflows.morning.sheet import Asked
from backtest.workflows.tables.cautions import cautions
from backtest.workflows.tables.dates import date_table
from backtest.workflows.tables.summary import summarise

Tables = dict[str, pl.DataFrame]


@dataclass(frozen=True, eq=False)
class Forecast:
    """This is what may become of one book from one date on, in each world and with each hedge.

    The `tables` are `forward`, `pairs`, `paths`, `misfit`, `realism` and `model_risk`, and all of
    them are saved. The first five start with the column `world`.
    """

    scenario: Document  # with all that was asked for written into its [forward]
    asked: ForwardAsked
    morning: Morning  # the history up to the date, the book and what is held
    worlds: list[DatedWorld]
    kept: str  # the label of the strategy that keeps what is held
    tables: Tables
    notes: list[Note]


def run_forward(scenario: Document, asked: ForwardAsked) -> Forecast:
    """Run the book on from the date in every world. Nothing after that date is read."""
    scenario = asked.applied_to(scenario)
    with scenario.errors_prefixed():
        world_keys = worlds_of(scenario.spec)
        morning = open_morning(scenario, Asked(date=scenario.spec.forward.date, book=asked.book))
        if not morning.book.holdings:
            raise InputError(f"{morning.book.name} holds nothing on {morning.date}")
        notes = list(morning.notes)
        desk = StartingDesk(morning, asked.strategies)
        worlds = [_fitted(morning, keys) for keys in world_keys]
        by_world = {world.name: desk.study_in(world, notes) for world in worlds}
        notes += _left_out(by_world)
        own_notes = {world.name: list(world.notes) for world in worlds}
        results = [
            _run(
                world, by_world[world.name], scenario, asked, 1 / len(worlds), own_notes[world.name]
            )
            for world in worlds
        ]
        notes += _of_worlds(own_notes)
    tables = {
        name: pl.concat(
            [each[name] for each in results if each[name].width] or [pl.DataFrame()],
            how="diagonal_relaxed",
        )
        for name in results[0]
    }
    tables["model_risk"] = worst_cases(tables["forward"], tables["pairs"])
    held = [morning.as_of.tranches[row] for row, _ in sorted(morning.book.holdings)]
    tables["realism"] = realism_table(morning.as_of, held, worlds)
    return Forecast(scenario, asked, morning, worlds, desk.kept, tables, notes)


def _fitted(morning: Morning, keys: WorldKeys) -> DatedWorld:
    forward = morning.scenario.spec.forward
    simulation = {"paths": forward.paths, "seed": forward.seed, "horizon": forward.horizon}
    return world_on(morning.setup, morning.as_of, morning.book, keys, simulation)


def _of_worlds(by_world: Mapping[str, list[Note]]) -> list[Note]:
    """Return each note once. One that does not hold of all the worlds says which it is about."""
    notes = []
    for note in dict.fromkeys(note for own in by_world.values() for note in own):
        names = [name for name, own in by_world.items() if note in own]
        if len(names) == len(by_world):
            notes.append(note)
            continue
        where = f"{and_list(names)} {'world' if len(names) == 1 else 'worlds'}"
        notes.append(Note(note.topic, f"In the {where}: {note.text}", note.source))
    return notes


def _left_out(by_world: Mapping[str, WorldStudy]) -> list[Note]:
    """Return a warning for each strategy that some world cannot run."""
    notes = []
    for world, each in by_world.items():
        if not each.study.hedgers:
            label, cause = next(iter(each.left_out.items()))
            raise InputError(f"the {world} world can run no strategy; {label}: {cause}")
        for label, cause in each.left_out.items():
            text = f"{label} is left out of the {world} world: {cause.rstrip('.')}."
            notes.append(Note(Topic.DOUBT, text))
    return notes


def _run(
    world: DatedWorld,
    to_run: WorldStudy,
    scenario: Document,
    asked: ForwardAsked,
    share: float,
    doubts: list[Note],
) -> Tables:
    """Return one world's tables, and add to its `doubts`."""
    study = to_run.study
    with tempfile.TemporaryDirectory(prefix="backtest-") as scratch:
        folder = Path(scratch)
        parts = RunChunks(world.setup, to_run.strategies, folder, folder, Studies([study]))
        parts.check_resources(remote=False)
        with closing(execute(parts.jobs(share), None, asked.tick)) as finished:
            for _ in finished:
                pass
        expected = expected_paths(study, doubts)
        summary = summarise(parts, date_table(parts), expected, own_statistics(scenario, {}))
        tables = {
            "forward": summary.table("summary"),
            "pairs": summary.table("pairs"),
            "paths": pl.read_parquet(parts.files, glob=False),
            "misfit": world.misfit,
        }
        doubts += cautions(parts, tables["forward"])
    name = pl.lit(world.name).alias("world")
    return {
        key: table.select(name, pl.all()) if table.width else table for key, table in tables.items()
    }
