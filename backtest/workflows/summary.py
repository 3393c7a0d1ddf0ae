"""The tables that sum up a run's paths."""

import itertools
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from backtest.accounting.measures import STATISTICS, Outcome
from backtest.accounting.statistics import Sample
from backtest.arrays import Array
from backtest.compiled import thread_count
from backtest.inputs.values import plain
from backtest.workflows.expected_paths import NEGLIGIBLE, ByHedge, expected_paths
from backtest.workflows.parts import Parts

_MOST_PAIRED = 12  # strategies compared each with each; more are compared with the best alone
_BINS = 200
_ROOM = 2**29  # bytes for tranches that are summed up side by side

Row = dict[str, Any]


@dataclass
class Summary:
    """Rows by the name of their table, and the worst path of each tranche's best strategy."""

    rows: dict[str, list[Row]] = field(default_factory=dict)
    worst: list[Row] = field(default_factory=list)

    def table(self, name: str) -> pl.DataFrame:
        frame = pl.DataFrame(self.rows.get(name, []), infer_schema_length=None)
        return frame.with_columns(pl.selectors.by_dtype(pl.Null).cast(pl.Float64))

    def add(self, name: str, tranche: str, strategy: str, rows: Iterable[Row]) -> None:
        labels = {"tranche": tranche, "strategy": strategy}
        self.rows.setdefault(name, []).extend(labels | row for row in rows)


def summarise(parts: Parts, dates: pl.DataFrame) -> Summary:
    """Each thread has one tranche's errors in memory at a time."""
    summary = Summary()
    expected = expected_paths(parts.study, parts.setup.notes)
    threads = min(thread_count(), max(_ROOM // parts.summary_bytes, 1))
    one_tranche = partial(_summarise, parts, dates, expected)
    with ThreadPoolExecutor(threads) as pool:
        for each in pool.map(one_tranche, range(len(parts.tranches))):
            summary.worst += each.worst
            for name, rows in each.rows.items():
                summary.rows.setdefault(name, []).extend(rows)
    return summary


def _unhedged_std(parts: Parts, tranche: str) -> float | None:
    for label, spec in zip(parts.strategies.labels, parts.strategies.specs, strict=True):
        if plain(spec.kind) == "unhedged":
            sample, by_path = parts.sample(tranche, label)
            return sample.std(by_path["error"])
    return None


def _summarise(parts: Parts, dates: pl.DataFrame, expected: ByHedge, place: int) -> Summary:
    summary = Summary()
    tranche = parts.tranches[place]
    strategies = parts.strategies.labels
    unhedged_std = _unhedged_std(parts, tranche)
    is_one_history = parts.count == 1 and parts.study.abilities.is_recorded
    errors = []
    for hedger, strategy in enumerate(strategies):
        sample, by_path = parts.sample(tranche, strategy)
        by_date = dates.filter(tranche=tranche, strategy=strategy)
        outcome = Outcome(
            sample=sample,
            by_path=by_path,
            notional=parts.study.books[place].notional,
            predicted_rmse=by_date["predicted_rmse"][-1],
            unhedged_std=unhedged_std,
            expected_paths=expected.get((place, hedger)),
            pnl_by_date=by_date["mean"].to_numpy() if is_one_history else None,
        )
        errors.append(outcome.error)
        summary.add("summary", tranche, strategy, [{s.column: s.of(outcome) for s in STATISTICS}])
        summary.add("by_defaults", tranche, strategy, _by_defaults(outcome))

    ranking = np.argsort([sample.rms(each) for each in errors], kind="stable").tolist()
    best = ranking[0]
    worst_path = int(by_path["path"][errors[best].argmin()])
    summary.worst.append({"tranche": tranche, "strategy": strategies[best], "path": worst_path})
    for better, worse in sorted(itertools.combinations(ranking, 2)):
        if better == best or len(strategies) <= _MOST_PAIRED:
            pair = {"versus": strategies[worse]} | _paired(sample, errors[better], errors[worse])
            summary.add("pairs", tranche, strategies[better], [pair])
    for strategy, bins in zip(strategies, _histograms(sample, errors), strict=True):
        summary.add("distribution", tranche, strategy, bins)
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


def _paired(sample: Sample, first: Array, second: Array) -> Row:
    low, high = sample.interval_of_rms_gap(first, second) or (None, None)
    return {
        "rmse_difference": sample.rms(first) - sample.rms(second),
        "rmse_difference_se": sample.error_of_rms_gap(first, second),
        "low_95": low,
        "high_95": high,
        "mean_difference": sample.mean(first - second),
        "mean_difference_se": sample.error_of_mean(first - second),
    }


def _histograms(sample: Sample, errors: list[Array]) -> Iterator[list[Row]]:
    """On common bins that widen away from zero, so a tight hedge and its tails both show."""
    low = min(each.min() for each in errors)
    high = max(each.max() for each in errors)
    scale = max(min(sample.rms(each) for each in errors) / 2, (high - low) / 2000, NEGLIGIBLE)
    span = (np.arcsinh(low / scale) - 1e-6, np.arcsinh(high / scale) + 1e-6)
    edges = (scale * np.sinh(np.linspace(*span, _BINS + 1))).tolist()
    for each in errors:
        place = (np.arcsinh(each / scale) - span[0]) * (_BINS / (span[1] - span[0]))
        chances = np.bincount(place.astype(np.int64), sample.share, _BINS).tolist()
        bins = zip(edges, edges[1:], chances, strict=False)
        yield [{"low": low, "high": high, "probability": chance} for low, high, chance in bins]


def date_table(parts: Parts) -> pl.DataFrame:
    """The tracking error through time. Windows are lined up by their steps, as far as all go."""
    keys = ["tranche", "strategy", "step"]
    sums = ["weight", "error", "square", "predicted"]
    total = None
    for frame in parts.date_sums():  # one by one and in order, so the sums never vary
        if total is not None:
            was_entered = pl.col("tranche").is_in(frame["tranche"].unique().to_list())
            frame = (
                total.join(frame, on=keys, how="left", maintain_order="left")
                .filter(~was_entered | pl.col("weight_right").is_not_null())
                .select(
                    *keys, "time", *(pl.col(n) + pl.col(f"{n}_right").fill_null(0) for n in sums)
                )
            )
        total = frame
    assert total is not None
    predicts = pl.Series(parts.predicts).gather(total["strategy"])
    table = parts.labelled(
        total.select(
            "tranche",
            "strategy",
            "time",
            mean=pl.col("error") / pl.col("weight"),
            rmse=(pl.col("square") / pl.col("weight")).sqrt(),
            predicted_rmse=pl.when(predicts).then((pl.col("predicted") / pl.col("weight")).sqrt()),
        )
    )
    return table.drop("date") if len(parts.simulations) > 1 else table
