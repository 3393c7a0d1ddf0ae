"""Who leads on each tranche, and how surely: from the tables `summary`, `pairs` and `evidence`."""

from enum import Enum, auto
from typing import Any, NamedTuple

import polars as pl

from backtest.accounting.ranking import LEVEL, contenders
from backtest.accounting.statistics import FEW_PATHS, NEGLIGIBLE
from backtest.reports.tables.cells import as_ranked
from backtest.store.run import SavedRun

Row = dict[str, Any]


class Lead(Enum):
    """How the hedge with the least figure stands to the others."""

    ALONE = auto()
    EXACT = auto()
    BEYOND_NOISE = auto()
    LEVEL = auto()
    WITHIN_NOISE = auto()
    TOO_FEW_PATHS = auto()
    ONE_PATH = auto()
    TOO_FEW_PERIODS = auto()
    UNQUOTED = auto()  # a history with no two dates on which the tranche was really quoted


class Ranking(NamedTuple):
    tranche: str
    rows: list[Row]  # of the hedges that are ranked, the least figure first
    best_set: list[str]  # the leader, and those that cannot be told from it
    lead: Lead
    yardstick: Row | None  # the optimal hedge with the least figure, unless it is ranked itself

    @property
    def leader(self) -> Row:
        return self.rows[0]


def is_thin(row: Row) -> bool:
    """Return whether the row's figure is sampled, and rests on too few paths to be trusted."""
    if row["exact_rmse"] is not None or row["paths"] == 1:
        return False
    is_dominated = row["effective_paths"] < FEW_PATHS and row["rmse"] > NEGLIGIBLE
    return bool(is_dominated or (row.get("expected_paths") or FEW_PATHS) < FEW_PATHS)


def rankings(run: SavedRun) -> list[Ranking]:
    table = as_ranked(run.summary)
    by_tranche = []
    for tranche in run.tranches:
        rows = table.filter(tranche=tranche)
        terms = [run.strategy(label) for label in rows["strategy"]]
        rows = rows.with_columns(
            kind=pl.Series([own.kind for own in terms]), role=pl.Series([own.role for own in terms])
        )
        is_yardstick = _yardsticks(run, rows)
        never_trades = [own.role == "unhedged" for own in terms]
        rows = rows.with_columns(is_ranked=pl.Series(contenders(never_trades, is_yardstick)))
        rows = rows.sort("rmse", maintain_order=True)
        ranked = rows.filter("is_ranked").to_dicts()
        yardsticks = rows.filter(is_ranked=False).to_dicts()
        best_set, lead = _lead(run, ranked)
        by_tranche.append(Ranking(tranche, ranked, best_set, lead, next(iter(yardsticks), None)))
    return by_tranche


def _yardsticks(run: SavedRun, rows: pl.DataFrame) -> list[bool]:
    if "is_yardstick" in rows:
        return rows["is_yardstick"].to_list()
    # An earlier release did not say. Those with a model of their own have their fits listed.
    refitted = run.table("refits")["strategy"].to_list() if "refits" in run.tables else []
    is_optimal = rows["kind"].is_in(["variance-optimal", "cost-optimal"])
    return (is_optimal & ~rows["strategy"].is_in(refitted)).to_list()


def _lead(run: SavedRun, ranked: list[Row]) -> tuple[list[str], Lead]:
    leader, *rivals = ranked
    if leader.get("periods") == 0:
        return _names(leader, rivals), Lead.UNQUOTED
    if not rivals:
        return [leader["strategy"]], Lead.ALONE
    level = [rival for rival in rivals if rival["rmse"] - leader["rmse"] < LEVEL]
    if "evidence" in run.tables:
        return _on_the_evidence(run, ranked, level)
    if leader["paths"] == 1 and not all(row["is_exact"] for row in ranked):
        return _names(leader, level), Lead.LEVEL if level else Lead.ONE_PATH
    highs = [gap_at_most(run, leader, rival) for rival in rivals]
    close = [
        rival
        for rival, high in zip(rivals, highs, strict=True)
        if high is None or high >= 0 or rival in level
    ]
    are_exact = all(row["is_exact"] for row in (leader, *(close or rivals[:1])))
    if not close:
        lead = Lead.EXACT if are_exact else Lead.BEYOND_NOISE
    elif None in highs or (is_thin(leader) and close != level):
        lead = Lead.TOO_FEW_PATHS
    else:
        lead = Lead.LEVEL if are_exact or close == level else Lead.WITHIN_NOISE
    return _names(leader, close), lead


def _on_the_evidence(run: SavedRun, ranked: list[Row], level: list[Row]) -> tuple[list[str], Lead]:
    leader, *rivals = ranked
    rows = run.table("evidence").filter(tranche=leader["tranche"])
    if rows["best_set"].has_nulls():
        return _names(leader, rivals), Lead.TOO_FEW_PERIODS
    close = [rival for rival in rivals if rival["strategy"] in rows.filter("best_set")["strategy"]]
    if not close:
        return _names(leader, []), Lead.BEYOND_NOISE
    return _names(leader, close), Lead.LEVEL if close == level else Lead.WITHIN_NOISE


def _names(leader: Row, others: list[Row]) -> list[str]:
    return [row["strategy"] for row in (leader, *others)]


def gap_at_most(run: SavedRun, better: Row, worse: Row) -> float | None:
    """The top of the interval of the better figure less the worse: below zero for a real gap."""
    if better["is_exact"] and worse["is_exact"]:
        return float(better["rmse"] - worse["rmse"] + better["exact_bound"] + worse["exact_bound"])
    pairs = run.table("pairs").filter(tranche=better["tranche"])
    for high in pairs.filter(strategy=better["strategy"], versus=worse["strategy"])["high_95"]:
        return None if high is None else float(high)
    # An earlier release ranked before costs, and may list the pair the other way round.
    for low in pairs.filter(strategy=worse["strategy"], versus=better["strategy"])["low_95"]:
        return None if low is None else -float(low)
    return None
