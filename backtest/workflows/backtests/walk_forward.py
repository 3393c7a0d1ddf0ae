"""`sweep --walk-forward`: choosing a cell on the past alone, and scoring it on what came next."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from backtest.accounting.evidence import HedgeRecord, bounds_of_rms_gap
from backtest.accounting.ledger import Ledger
from backtest.arrays import Array, Bools
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.plan.study import Study
from backtest.engine.step.marks import Marks
from backtest.errors import InputError
from backtest.models.history.world import HistoryWorld
from backtest.workflows.execution.chunks import RunChunks

Row = dict[str, Any]

_FEWEST_TO_CHOOSE = 5  # periods between real quotes
_CONTRACT = ("reference", "maturity", "coupon")
_POSITIONS = {
    **dict.fromkeys(("tranche", "strategy", "reference"), pl.String),
    **dict.fromkeys(("maturity", "coupon", "time", "position", "unit_cost"), pl.Float64),
}


def _choice_rows(times: Array, tenor: float) -> list[int]:
    """The first date on or after each multiple of the tenor, short of the last date."""
    due = tenor * np.arange(1, int(times[-1] / tenor) + 1)
    rows = np.unique(np.searchsorted(times, due - SAME_TIME))
    return [int(row) for row in rows if row < len(times) - 1]


def cell_tables(parts: RunChunks, dates: pl.DataFrame, tenor: float) -> dict[str, pl.DataFrame]:
    """What a cell must keep: its P&L by date, and its positions on the dates of the choices."""
    times = np.unique(dates["time"].to_numpy())
    trades = parts.traces([0])["trades"]
    rows = [
        row
        for time in times[_choice_rows(times, tenor)].tolist()
        for row in _positions(parts.study, trades, time)
    ]
    hedger_index = (
        pl.col("strategy").cast(pl.Enum(parts.strategies.labels)).to_physical().cast(pl.Int64)
    )
    return {
        "by_date": dates.select(
            "tranche", "strategy", "time", "date", "mean", "is_quoted", hedger=hedger_index
        ),
        "held": pl.DataFrame(rows, _POSITIONS),
    }


def _positions(study: Study, trades: pl.DataFrame, time: float) -> Iterator[Row]:
    """Yield the positions after that date's trades, with each one's unit trading cost then."""
    held = (
        trades.filter(pl.col("time") <= time + SAME_TIME, pl.col("maturity") > time + SAME_TIME)
        .group_by("tranche", "strategy", *_CONTRACT, maintain_order=True)
        .agg(pl.col("position").last(), since=pl.col("time").first())
        .filter(pl.col("position") != 0)
        .to_dicts()
    )
    if not held:
        return
    traded = [_contract(study, row) for row in held]
    contracts = Contracts(
        tuple(dict.fromkeys(c for c in traded if isinstance(c, Tranche))),
        tuple(dict.fromkeys(c for c in traded if isinstance(c, Cds))),
    )
    state = study.world.must(HistoryWorld).on(time).today()
    costs = Marks(Ledger(study.world, contracts, state.credit, 0.0), study.costs, state).prices.cost
    unit_costs = dict(zip(contracts.all, costs[:, 0].tolist(), strict=True))
    for row, contract in zip(held, traded, strict=True):
        yield row | {"time": time, "unit_cost": unit_costs[contract]}


def _contract(study: Study, trade: Row) -> Cds | Tranche:
    label, maturity, coupon = (trade[column] for column in _CONTRACT)
    for tranche in study.tranches:
        if (tranche.label, tranche.maturity, tranche.coupon) == (label, maturity, coupon):
            return tranche
    rolls = next(hedger.rolls for hedger in study.hedgers if hedger.name == trade["strategy"])
    reference = label if label in ("index", "names") else study.world.pool.names.index(label)
    return Cds(reference, maturity, coupon, since=trade["since"] if rolls else 0.0)


class Cell(NamedTuple):
    keys: Mapping[str, Any]  # the sweep's, with its values of them
    by_date: pl.DataFrame
    held: pl.DataFrame


@dataclass(frozen=True, eq=False)
class _Candidates:
    """One hedge of one tranche, in each cell that has it."""

    cells: Sequence[Cell]
    times: Array
    days: Sequence[date]
    is_quoted: Bools
    pnl: Array  # of each step, entered on its last date: (cells, dates)

    @classmethod
    def of(cls, cells: Sequence[Cell]) -> "_Candidates":
        first = cells[0].by_date
        if not all(cell.by_date["date"].equals(first["date"]) for cell in cells):
            raise InputError("--walk-forward needs every cell to run on the same dates")
        is_quoted = np.logical_and.reduce([cell.by_date["is_quoted"].to_numpy() for cell in cells])
        pnl = np.diff([cell.by_date["mean"].to_numpy() for cell in cells], prepend=0.0)
        return cls(cells, first["time"].to_numpy(), first["date"].to_list(), is_quoted, pnl)

    def periods(self, pnl: Array, first: int, last: int) -> Array:
        """Return the P&L between real quotes, from row `first` to row `last`: (..., periods)."""
        quoted = first + np.flatnonzero(self.is_quoted[first : last + 1])
        return np.diff(np.cumsum(pnl, axis=-1)[..., quoted])

    def best(self, first: int, last: int) -> int:
        return int(np.square(self.periods(self.pnl, first, last)).sum(axis=1).argmin())

    def switch_cost(self, old: int, new: int, row: int) -> float:
        """Return the cost of trading from one cell's position to the other's."""
        before, after = (self.cells[cell].held.filter(time=self.times[row]) for cell in (old, new))
        both = after.join(before, _CONTRACT, "full", suffix="_before")
        traded = pl.col("position").fill_null(0) - pl.col("position_before").fill_null(0)
        return float(
            both.select(traded.abs().dot(pl.coalesce("unit_cost", "unit_cost_before"))).item()
        )


def _rms(periods: Array) -> float | None:
    return HedgeRecord(periods).rms if len(periods) else None


def _walk(hedge: _Candidates, tenor: float) -> tuple[list[Row], Row] | None:
    """A row for each choice, and one for them all. None if no choice can be made."""
    last = len(hedge.times) - 1
    rows = _choice_rows(hedge.times, tenor)
    rows = [row for row in rows if hedge.is_quoted[: row + 1].sum() > _FEWEST_TO_CHOOSE]
    if not rows:
        return None
    choices = [hedge.best(0, row) for row in rows]
    costs = [0.0, *map(hedge.switch_cost, choices, choices[1:], rows[1:])]
    walked = np.zeros(last + 1)
    spans = list(pairwise([*rows, last]))
    for (start, end), choice, cost in zip(spans, choices, costs, strict=True):
        walked[start + 1 : end + 1] = hedge.pnl[choice, start + 1 : end + 1]
        walked[start + 1] -= cost
    best = hedge.best(rows[0], last)
    tranche = hedge.cells[0].by_date["tranche"][0]
    strategy = " or ".join(dict.fromkeys(cell.by_date["strategy"][0] for cell in hedge.cells))

    def scored(start: int, end: int, cost: float) -> Row:
        own, in_hindsight = hedge.periods(np.array([walked, hedge.pnl[best]]), start, end)
        return {
            "periods": len(own),
            "daily_pnl_rms": _rms(own),
            "pnl": walked[start + 1 : end + 1].sum(),
            "switch_cost": cost,
            **{f"hindsight_{key}": value for key, value in hedge.cells[best].keys.items()},
            "hindsight_daily_pnl_rms": _rms(in_hindsight),
            "hindsight_pnl": hedge.pnl[best, start + 1 : end + 1].sum(),
        }

    def labels(start: int, end: int) -> Row:
        return {
            "tranche": tranche,
            "strategy": strategy,
            "start": hedge.days[start],
            "end": hedge.days[end],
        }

    by_choice = [
        labels(*span) | dict(hedge.cells[choice].keys) | scored(*span, cost)
        for span, choice, cost in zip(spans, choices, costs, strict=True)
    ]
    records = hedge.periods(np.array([walked, hedge.pnl[best]]), rows[0], last)
    low, high = bounds_of_rms_gap(HedgeRecord(records[0]), HedgeRecord(records[1]))
    switches = sum(old != new for old, new in pairwise(choices))
    whole = labels(rows[0], last) | {"switches": switches} | scored(rows[0], last, sum(costs))
    return by_choice, whole | {"low_95": low, "high_95": high}


def walk_forward(cells: Sequence[Cell], tenor: float) -> dict[str, pl.DataFrame]:
    """Hedges go by their places in the scenario, as a swept key may change their labels."""
    by_hedge: dict[tuple[str, int], list[Cell]] = {}
    for keys, by_date, held in cells:
        for (tranche, hedger), rows in by_date.group_by("tranche", "hedger", maintain_order=True):
            own = held.filter(tranche=tranche, strategy=rows["strategy"][0])
            by_hedge.setdefault((tranche, hedger), []).append(Cell(keys, rows, own))
    walks = [_walk(_Candidates.of(candidates), tenor) for candidates in by_hedge.values()]
    if not (made := [walk for walk in walks if walk is not None]):
        raise InputError(
            f"--walk-forward: {tenor:.3g} years leave no period to score that has "
            f"{_FEWEST_TO_CHOOSE} periods between real quotes before it; choose a shorter tenor"
        )
    tables = {
        "walk_forward": [row for by_choice, _ in made for row in by_choice],
        "walk_forward_summary": [whole for _, whole in made],
    }
    numbers = pl.selectors.by_dtype(pl.Null).cast(pl.Float64)
    return {
        name: pl.DataFrame(rows, infer_schema_length=None).with_columns(numbers)
        for name, rows in tables.items()
    }
