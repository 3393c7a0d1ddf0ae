"""The runs of the public study: an ordinary run on the trade reports of each index."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from backtest.errors import InputError
from backtest.inputs.values import listed
from backtest.market.dtcc.columns import is_report
from backtest.market.dtcc.quotes import read_family
from backtest.market.dtcc.reports import read_trades
from backtest.market.files.keys import QuotesKeys
from backtest.market.reading import DTCC, from_reports, one_index
from backtest.notes import Note, Topic
from backtest.scenario.setup import Setup
from backtest.scenario.worlds import history
from backtest.store.folder import Destination
from backtest.store.run import SavedRun
from backtest.workflows.backtests.requests import Request
from backtest.workflows.backtests.running import run
from backtest.workflows.reproduce import public_design

_NEEDED = "December series in which all four standard tranches have traded, and one again later"


def run_folder(family: str) -> str:
    """Return the name of the folder that holds an index's run, within the study's."""
    return family.lower().replace(".", "-").replace(" ", "-")


def _setup(reports: Sequence[Path], family: str) -> Setup | None:
    """Read the reports of one index, both to choose its series and to mark it."""
    notes: list[Note] = []
    trades = read_trades(reports, family)
    if not (~trades["is_tranche"] & (trades["spread"] > 0)).any():
        return None
    found = read_family(trades, family, notes)
    series = public_design.choose_series(found.tranche_trades, family)
    if series is None:
        return None
    scenario = public_design.scenario(reports, family, series)
    scenario.notes += notes
    keys = QuotesKeys.model_validate(scenario.to_dict()["model"]["quotes"])
    with scenario.errors_prefixed():
        context = history.context(scenario, one_index(from_reports({family: found}, keys), keys))
    return Setup.of(scenario, context)


def runs(
    reports: Sequence[Path], destination: Destination, notes: list[Note]
) -> Iterator[tuple[str, SavedRun]]:
    """Yield each index with its run, once that is saved. One with too few trades gets a note."""
    for path in reports:
        if not is_report(path):
            raise InputError(f"--reports: {path} does not have the columns of {DTCC}")
    left_out = []
    for family in public_design.RATES:
        setup = _setup(reports, family)
        if setup is None:
            left_out.append(family)
            continue
        # The study takes minutes, so an index that was interrupted simply starts again.
        own = replace(destination, folder=destination.folder / run_folder(family), restart=True)
        yield family, run(setup.scenario, Request(own, draw=False), setup=setup)
    if len(left_out) == len(public_design.RATES):
        raise InputError(f"--reports: none of {listed(left_out)} has a {_NEEDED}")
    if left_out:
        text = f"Left out {listed(left_out)}, where the reports have no {_NEEDED}."
        notes.append(Note(Topic.BOOKING, text))
