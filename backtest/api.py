"""The commands as functions. Each takes a `Scenario`, a file's path or a bundled scenario's name.

What the command line prints as warnings is raised here as `BacktestWarning`.
"""

import datetime
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from backtest.accounting.own_statistics import OwnStatistic
from backtest.engine.view.strategy import Strategy
from backtest.errors import BacktestWarning
from backtest.notes import texts
from backtest.reports.progress import in_notebook
from backtest.reports.results import Results
from backtest.runtime.forking import fork_safe
from backtest.scenario.public import Scenario, Source, document_of
from backtest.scenario.setup import Setup
from backtest.store.folder import Destination
from backtest.workflows import calibration, inspection
from backtest.workflows.backtests import running, simulating, sweeping
from backtest.workflows.backtests.requests import Request
from backtest.workflows.backtests.simulating import Simulated
from backtest.workflows.forward import publishing as forward_publishing
from backtest.workflows.forward.asked import ForwardAsked
from backtest.workflows.forward.checking import check_forward
from backtest.workflows.forward.running import run_forward
from backtest.workflows.inspection import Inspection
from backtest.workflows.morning import assemble, publishing
from backtest.workflows.morning.sheet import Asked
from backtest.workflows.today import hedging, quoting, risks

Day = datetime.date | str | None
Folder = str | os.PathLike[str] | None


def _warn(sentences: Iterable[str]) -> None:
    for text in sentences:
        warnings.warn(text, BacktestWarning, stacklevel=4)


@fork_safe
def run(
    scenario: Source,
    out: Folder = None,
    *,
    strategies: Mapping[str, Strategy] | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    restart: bool = False,
    statistics: Mapping[str, OwnStatistic] | None = None,
) -> Results:
    """Backtest every strategy on every tranche and book.

    With `out`, the tables, figures and report are saved there; without, the tables last as long as
    the result. `strategies` are run under their keys, on the terms of any `[[strategy]]` whose
    kind is that key. `statistics` are functions of one hedge's rows of the table `paths`, and each
    becomes a column of the summary.
    """
    folder = Path(tempfile.mkdtemp(prefix="backtest-") if out is None else out)
    try:
        where = Destination(folder, overwrite, restart)
        with in_notebook("Running") as tick:
            request = Request(
                where, strategies or {}, statistics or {}, scheduler, out is not None, tick
            )
            running.run(document_of(scenario), request)
        results = Results(folder)
    except BaseException:
        if out is None:
            shutil.rmtree(folder)
        raise
    if out is None:
        results._own_folder()
    _warn(results.warnings)
    return results


@fork_safe
def sweep(
    scenario: Source,
    grid: Mapping[str, Sequence[Any]] | None = None,
    out: Folder = None,
    *,
    strategies: Mapping[str, Strategy] | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    restart: bool = False,
    statistics: Mapping[str, OwnStatistic] | None = None,
    walk_forward: str | float | None = None,
) -> pl.DataFrame:
    """The summary for each combination of the values of dotted keys: `grid`'s, or `[sweep]`'s.

    With a tenor as `walk_forward`, it gives the table of that name instead.
    """
    with (
        tempfile.TemporaryDirectory(prefix="backtest-") as scratch,
        in_notebook("Sweeping") as tick,
    ):
        where = Destination(Path(scratch if out is None else out), overwrite, restart)
        request = Request(
            where, strategies or {}, statistics or {}, scheduler, out is not None, tick
        )
        tables, notes = sweeping.sweep(document_of(scenario), grid or {}, request, walk_forward)
    _warn(texts(notes))
    return tables["sweep" if walk_forward is None else "walk_forward"]


@fork_safe
def simulate(scenario: Source, *, name_spreads: bool = False) -> Simulated:
    """The paths that `run` would take, and each contract's gains on them, as arrays.

    With `name_spreads`, it also gives each name's par spread on each date and path.
    """
    simulated, notes = simulating.simulate(document_of(scenario), name_spreads)
    _warn(texts(notes))
    return simulated


@fork_safe
def price(scenario: Source, *, date: Day = None) -> pl.DataFrame:
    """Today's price of each tranche and book, then of the index.

    On history, today is the `date`, which may be "latest". By default it is the first.
    """
    setup = Setup.of(document_of(scenario))
    table = quoting.prices(setup, date)
    _warn(texts(setup.notes))
    return table


@fork_safe
def hedge(
    scenario: Source, *, strategies: Mapping[str, Strategy] | None = None, date: Day = None
) -> pl.DataFrame:
    """Today's positions. On history, those of the `date`, with what is held and what to trade."""
    table, notes = hedging.hedges(document_of(scenario), strategies or {}, date)
    _warn(texts(notes))
    return table


@fork_safe
def calibrate(
    scenario: Source, *, date: Day = None, world: str | None = None
) -> tuple[Scenario, pl.DataFrame]:
    """The scenario with its model fitted to the quotes, and the table of model against market.

    On history, a `world` of that kind is fitted to the marks on the `date`, by default the latest.
    The scenario that comes back starts then, and needs none of the history's files.
    """
    setup, fit = calibration.calibrated(document_of(scenario), date, world)
    _warn(texts(setup.notes))
    source = setup.scenario
    return Scenario(setup.resolved(source.folder), source.folder, source.name), fit


@fork_safe
def risk(scenario: Source, *, date: Day = None) -> dict[str, pl.DataFrame]:
    """Copula risks, as the tables `names`, `tenors`, `tranches`, `stress`, `skew` and `losses`."""
    setup = Setup.of(document_of(scenario))
    tables = risks.risk_tables(setup, date)
    _warn(texts(setup.notes))
    return tables


@fork_safe
def morning(
    scenario: Source,
    date: datetime.date | str = "latest",
    *,
    book: str | None = None,
    strategy: str | None = None,
    strategies: Mapping[str, Strategy] | None = None,
    add: str | os.PathLike[str] | None = None,
    index_level: str | float | None = None,
    out: Folder = None,
) -> dict[str, pl.DataFrame]:
    """A book's morning sheet on a date of its history, with the hedges that are held.

    The tables are `positions`, `risk`, `strikes`, `ladder`, `pnl`, `trades` and `limits`. The
    ticket, `trades`, is that of the `strategy` with that name. `add` is a file of trades to try,
    and `risk_without` is then the risk without them. `index_level` is a live level, such as "61bp".
    With `out`, the tables, morning.html and morning.xlsx are saved there.
    """
    asked = Asked(
        date=date,
        book=book,
        strategy=strategy,
        add=None if add is None else Path(add),
        index_level=index_level,
        strategies=strategies or {},
    )
    sheet = assemble.sheet(document_of(scenario), asked)
    if out is not None:
        publishing.save(publishing.contents_of(sheet, asked), Destination(Path(out)))
    _warn(texts(sheet.notes))
    return sheet.tables


@fork_safe
def forward(
    scenario: Source,
    date: Day = None,
    *,
    horizon: str | float | None = None,
    worlds: Sequence[str | Mapping[str, Any]] | None = None,
    paths: int | None = None,
    book: str | None = None,
    strategies: Mapping[str, Strategy] | None = None,
    check: bool = False,
    out: Folder = None,
    overwrite: bool = False,
) -> pl.DataFrame:
    """Run a history's book and its held hedges on from a date, in worlds fitted to that date.

    The frame has `world`, and then the summary's columns. Each of `worlds` is a kind, or the keys
    of a `[[forward.world]]`. What is not given comes from `[forward]`. With `out`, the tables and
    report.html are saved there. With `check`, it starts from many past dates instead, and the
    frame is `coverage`.
    """
    with in_notebook("Running") as tick:
        asked = ForwardAsked(date, horizon, worlds, paths, book, strategies or {}, tick)
        forecast = (check_forward if check else run_forward)(document_of(scenario), asked)
    if out is not None:
        forward_publishing.publish(forecast, Destination(Path(out), overwrite))
    _warn(texts(forecast.notes))
    return forecast.tables["coverage" if check else "forward"]


@fork_safe
def inspect(file: str | os.PathLike[str], holds: str | None = None, **keys: Any) -> Inspection:
    """How a market file will be read, with any of a scenario's `keys` for it.

    It may be a pattern. It `holds` "names", "quotes", "rates" or "trades"; by default its headers
    decide.
    """
    return inspection.inspect([os.fspath(file)], holds, keys)
