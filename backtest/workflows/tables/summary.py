"""The tables that sum up a run's paths."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from backtest.accounting.evidence import HedgeRecord, bounds_of_rms_gap
from backtest.accounting.measures import STATISTICS, Outcome
from backtest.accounting.own_statistics import OwnStatistic, own_columns
from backtest.accounting.ranking import (
    RankedError,
    bounds_of_gap,
    contenders,
    error_of_gap,
    error_of_ratio,
)
from backtest.accounting.statistics import NEGLIGIBLE, Sample
from backtest.arrays import Array
from backtest.engine.plan.study import Hedger
from backtest.runtime.machine import free_memory
from backtest.runtime.parallel import workers
from backtest.workflows.execution.chunks import RunChunks
from backtest.workflows.execution.expected_paths import ByHedge, paths_that_reach
from backtest.workflows.tables.dates import modelled_books
from backtest.workflows.tables.evidence import evidence_rows

_MOST_PAIRED = 12  # strategies compared each with each; more are compared with the leaders alone
_BINS = 200
_MOST_RATIO = 1000  # to a yardstick; beyond it, the yardstick leaves all but nothing
_SUMMARY_BYTES = 2**29  # bytes for tranches that are summed up side by side

Row = dict[str, Any]


@dataclass
class Summary:
    """Rows by the name of their table, and the worst path of each tranche's leading strategy."""

    rows: dict[str, list[Row]] = field(default_factory=dict)
    worst: list[Row] = field(default_factory=list)

    def table(self, name: str) -> pl.DataFrame:
        frame = pl.DataFrame(self.rows.get(name, []), infer_schema_length=None)
        return frame.with_columns(pl.selectors.by_dtype(pl.Null).cast(pl.Float64))

    def add(self, name: str, tranche: str, strategy: str, rows: Iterable[Row]) -> None:
        labels = {"tranche": tranche, "strategy": strategy}
        self.rows.setdefault(name, []).extend(labels | row for row in rows)


def summarise(
    parts: RunChunks, dates: pl.DataFrame, expected: ByHedge, statistics: Mapping[str, OwnStatistic]
) -> Summary:
    """Each thread has one tranche's errors in memory at a time."""
    summary = Summary()
    threads = max(min(_SUMMARY_BYTES, free_memory()) // parts.summary_bytes, 1)
    one_tranche = partial(_summarise, parts, dates, expected, paths_that_reach(parts.study))
    with workers("summary", threads) as pool:
        for part in pool.map(one_tranche, range(len(parts.tranches))):
            summary.worst += part.worst
            for name, rows in part.rows.items():
                summary.rows.setdefault(name, []).extend(rows)
    for row in summary.rows["summary"] if statistics else ():  # users' code keeps to one thread
        paths = parts.outcomes(row["tranche"], row["strategy"])
        row |= own_columns(statistics, paths, are_independent=len(parts.simulations) == 1)
    return summary


def _unhedged(
    parts: RunChunks, dates: pl.DataFrame, tranche: str
) -> tuple[float | None, float | None]:
    """Its standard deviation and its exact error, if it was run."""
    for label, strategy in zip(parts.strategies.labels, parts.strategies.made, strict=True):
        if strategy.never_trades:
            sample, by_path = parts.sample(tranche, label)
            solved = dates.filter(tranche=tranche, strategy=label)["exact_rmse"][-1]
            return sample.std(by_path["error"]), solved
    return None, None


def _unhedged_period_rms(parts: RunChunks, dates: pl.DataFrame, tranche: str) -> float | None:
    """Return the unhedged RMS P&L between the real quotes of one history, if it was run."""
    for label, strategy in zip(parts.strategies.labels, parts.strategies.made, strict=True):
        if strategy.never_trades and "is_quoted" in dates.columns:
            quoted = dates.filter("is_quoted", tranche=tranche, strategy=label)
            pnl = np.diff(quoted["mean"].to_numpy())
            return HedgeRecord(pnl).rms if len(pnl) else None
    return None


def _summarise(
    parts: RunChunks,
    dates: pl.DataFrame,
    expected: ByHedge,
    reaching: dict[int, float],
    book_index: int,
) -> Summary:
    summary = Summary()
    tranche = parts.tranches[book_index]
    book = parts.study.books[book_index]
    hedgers = [at for at, hedger in enumerate(parts.study.hedgers) if hedger.hedges(book)]
    strategies = [parts.strategies.labels[hedger] for hedger in hedgers]
    unhedged_std, unhedged_exact = _unhedged(parts, dates, tranche)
    is_one_history = parts.count == 1 and parts.study.is_history
    unhedged_period_rms = _unhedged_period_rms(parts, dates, tranche)
    is_modelled = book.name in modelled_books(parts.study)
    errors = []
    ranked = []
    records = []
    for hedger, strategy in zip(hedgers, strategies, strict=True):
        sample, by_path = parts.sample(tranche, strategy)
        by_date = dates.filter(tranche=tranche, strategy=strategy)
        outcome = Outcome(
            sample=sample,
            by_path=by_path,
            notional=book.notional,
            at_end=by_date.row(-1, named=True),
            unhedged_std=unhedged_std,
            unhedged_exact=unhedged_exact,
            expected_paths=expected.get((book_index, hedger)),
            reaching_paths=reaching.get(book_index),
            pnl_by_date=by_date["mean"].to_numpy() if parts.count == 1 else None,
            is_quoted=by_date["is_quoted"].to_numpy() if is_one_history else None,
            days=np.round(365 * by_date["time"].to_numpy()) if is_one_history else None,
            unhedged_period_rms=unhedged_period_rms,
            is_modelled=is_modelled,
        )
        errors.append(outcome.error)
        ranked.append(outcome.ranked)
        if outcome.record is not None:
            records.append(outcome.record)
        summary.add("summary", tranche, strategy, [{s.column: s.of(outcome) for s in STATISTICS}])
        summary.add("by_defaults", tranche, strategy, _by_defaults(outcome))

    is_yardstick = [parts.study.hedgers[hedger].is_yardstick for hedger in hedgers]
    order = sorted(range(len(strategies)), key=lambda hedger: ranked[hedger].value)
    terms = [parts.study.hedgers[hedger] for hedger in hedgers]
    for row, own, own_terms in zip(summary.rows["summary"], ranked, terms, strict=True):
        yardstick = next((ranked[at] for at in order if _is_yardstick(terms[at], own_terms)), None)
        row |= {"is_yardstick": own_terms.is_yardstick} | _against_yardstick(own, yardstick)

    never_trades = [parts.study.hedgers[hedger].strategy.never_trades for hedger in hedgers]
    may_lead = contenders(never_trades, is_yardstick)
    leader = next(hedger for hedger in order if may_lead[hedger])
    worst_path = int(by_path["path"][errors[leader].argmin()])
    summary.worst.append({"tranche": tranche, "strategy": strategies[leader], "path": worst_path})
    for better, worse in sorted(itertools.combinations(order, 2)):
        if better in (order[0], leader) or len(strategies) <= _MOST_PAIRED:
            pair = {"versus": strategies[worse]} | _gap(ranked[better], ranked[worse])
            if records:
                low, high = bounds_of_rms_gap(records[better], records[worse])
                pair |= {"low_95": low, "high_95": high}
            pair |= _mean_gap(sample, errors[better] - errors[worse])
            summary.add("pairs", tranche, strategies[better], [pair])
    for strategy, bins in zip(strategies, _histograms(sample, errors), strict=True):
        summary.add("distribution", tranche, strategy, bins)
    if records:
        for strategy, row in zip(strategies, evidence_rows(records), strict=True):
            summary.add("evidence", tranche, strategy, [row])
    return summary


def _by_defaults(outcome: Outcome) -> Iterator[Row]:
    defaults = outcome.by_path["defaults"].astype(np.int64)
    share = outcome.sample.share
    paths = np.bincount(defaults)
    chance = np.bincount(defaults, share)
    total = np.bincount(defaults, share * outcome.error)
    square = np.bincount(defaults, share * outcome.error**2)
    for count in np.flatnonzero(chance).tolist():
        yield {
            "defaults": count,
            "paths": int(paths[count]),
            "probability": chance[count],
            "mean": total[count] / chance[count],
            "rmse": (square[count] / chance[count]) ** 0.5,
        }


def _is_yardstick(optimal: Hedger, hedger: Hedger) -> bool:
    """Return whether the first is optimal among hedges with the second's dates and instruments."""
    first, second = ((own.per_year, own.on_default, own.references) for own in (optimal, hedger))
    return optimal.is_yardstick and (hedger.strategy.never_trades or first == second)


def _against_yardstick(own: RankedError, yardstick: RankedError | None) -> Row:
    if yardstick is None or yardstick.value < max(own.value / _MOST_RATIO, NEGLIGIBLE):
        return {"yardstick_ratio": None, "yardstick_ratio_se": None}
    return {
        "yardstick_ratio": own.value / yardstick.value,
        "yardstick_ratio_se": None if own is yardstick else error_of_ratio(own, yardstick),
    }


def _gap(first: RankedError, second: RankedError) -> Row:
    low, high = bounds_of_gap(first, second)
    return {
        "rmse_difference": first.value - second.value,
        "rmse_difference_se": error_of_gap(first, second),
        "low_95": low,
        "high_95": high,
    }


def _mean_gap(sample: Sample, differences: Array) -> Row:
    return {
        "mean_difference": sample.mean(differences),
        "mean_difference_se": sample.error_of_mean(differences),
    }


def _histograms(sample: Sample, errors: list[Array]) -> Iterator[list[Row]]:
    """Yield a histogram of each of the errors.

    The bins are common and widen away from zero, so a tight hedge and its tails both show.
    """
    low = min(error.min() for error in errors)
    high = max(error.max() for error in errors)
    scale = max(min(sample.rms(error) for error in errors) / 2, (high - low) / 2000, NEGLIGIBLE)
    span = (np.arcsinh(low / scale) - 1e-6, np.arcsinh(high / scale) + 1e-6)
    edges = (scale * np.sinh(np.linspace(*span, _BINS + 1))).tolist()
    for error in errors:
        bin_position = (np.arcsinh(error / scale) - span[0]) * (_BINS / (span[1] - span[0]))
        chances = np.bincount(bin_position.astype(np.int64), sample.share, _BINS).tolist()
        bins = zip(edges, edges[1:], chances, strict=False)
        yield [{"low": low, "high": high, "probability": chance} for low, high, chance in bins]
