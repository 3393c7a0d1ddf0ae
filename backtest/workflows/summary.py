"""The tables that sum up a run's paths."""

import itertools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from backtest.accounting.statistics import Sample
from backtest.arrays import Array
from backtest.compiled import thread_count
from backtest.contracts.instruments import Tranche
from backtest.scenario.studies import independent_paths
from backtest.scenario.tables.table import listed
from backtest.scenario.values import plain
from backtest.workflows.parts import Parts

_LEVELS = {"95": 0.95, "99": 0.99}
_CAUSES = ("spread", "default", "carry")
_Z_95 = 1.959964
_FEW_PATHS = 30
_NEGLIGIBLE = 1e-7
_MOST_PAIRED = 12  # strategies compared each with each; more are compared with the best alone
_BINS = 200
_ROOM = 2**29  # bytes for tranches that are summed up side by side

Row = dict[str, Any]


@dataclass
class Summary:
    rows: dict[str, list[Row]] = field(default_factory=dict)
    worst: list[Row] = field(default_factory=list)  # for each tranche's best strategy

    def table(self, name: str) -> pl.DataFrame:
        frame = pl.DataFrame(self.rows.get(name, []), infer_schema_length=None)
        return frame.with_columns(pl.selectors.by_dtype(pl.Null).cast(pl.Float64))

    def add(self, name: str, tranche: str, strategy: str, rows: Iterator[Row] | list[Row]) -> None:
        labels = {"tranche": tranche, "strategy": strategy}
        self.rows.setdefault(name, []).extend(labels | row for row in rows)


def summarise(parts: Parts, dates: pl.DataFrame) -> Summary:
    """Each thread has one tranche's errors in memory at a time."""
    summary, threads = Summary(), min(thread_count(), max(_ROOM // parts.summary_bytes, 1))
    with ThreadPoolExecutor(threads) as pool:
        for each in pool.map(partial(_summarise, parts, dates), parts.study.tranches):
            summary.worst += each.worst
            for name, rows in each.rows.items():
                summary.rows.setdefault(name, []).extend(rows)
    return summary


def _summarise(parts: Parts, dates: pl.DataFrame, tranche: Tranche) -> Summary:
    summary, labels = Summary(), parts.roster.labels
    kinds = [plain(each.kind) for each in parts.roster.specs]
    errors, rows = [], []
    for label in labels:
        paths = parts.outcomes(tranche.label, label)
        columns = {name: paths[name].to_numpy() for name in paths.columns}
        sample = Sample(columns["weight"], independent_paths(parts.setup, len(paths)))
        errors.append(columns["error"])
        by_date = dates.filter(tranche=tranche.label, strategy=label)
        rows.append(_statistics(sample, columns, by_date["predicted_rmse"][-1]))
        summary.add("by_defaults", tranche.label, label, _by_defaults(sample, columns))
    alone = rows[kinds.index("unhedged")]["std"] if "unhedged" in kinds else None
    for label, row in zip(labels, rows, strict=True):
        row["variance_removed"] = 1 - (row["std"] / alone) ** 2 if alone else None
        row["notional"], row["rmse_amount"] = tranche.notional, tranche.notional * row["rmse"]
        row["daily_pnl_rms"] = _daily(parts, dates, tranche.label, label)
        summary.add("summary", tranche.label, label, [row])
    best = int(np.argmin([row["rmse"] for row in rows]))
    worst = int(columns["path"][errors[best].argmin()])
    summary.worst.append({"tranche": tranche.label, "strategy": labels[best], "path": worst})
    for first, second in itertools.permutations(range(len(labels)), 2):
        better = (rows[first]["rmse"], first) < (rows[second]["rmse"], second)
        if better and (first == best or len(labels) <= _MOST_PAIRED):
            pair = {"versus": labels[second]} | _paired(sample, errors[first], errors[second])
            summary.add("pairs", tranche.label, labels[first], [pair])
    for label, bins in zip(labels, _histograms(sample, errors), strict=True):
        summary.add("distribution", tranche.label, label, bins)
    return summary


def _statistics(sample: Sample, columns: dict[str, Array], predicted: float | None) -> Row:
    error = columns["error"]
    row: Row = {
        "paths": len(error),
        "mean": sample.mean(error),
        "mean_se": sample.error_of_mean(error),
        "std": sample.std(error),
        "rmse": sample.rms(error),
        "rmse_se": sample.error_of_rms(error),
        "predicted_rmse": predicted,
        "cost": sample.mean(columns["cost"]),
    }
    for name, tail in zip(_LEVELS, sample.tails(-error, tuple(_LEVELS.values())), strict=True):
        row[f"var_{name}"], row[f"es_{name}"] = tail if len(error) > 1 else (None, None)
    row |= {"worst": float(error.min()), "turnover": sample.mean(columns["turnover"])}
    row |= {f"mean_{cause}": sample.mean(columns[cause]) for cause in _CAUSES}
    causes = {cause: columns[cause] for cause in _CAUSES} | {"cost": -columns["cost"]}
    for cause, values in causes.items():
        row[f"share_{cause}"] = (
            sample.mean(values * error) / row["rmse"] ** 2 if row["rmse"] > 1e-150 else None
        )
    row["fallbacks"] = sample.mean(columns["fallbacks"])
    return row | {"effective_paths": sample.paths_behind_rms(error)}


def _by_defaults(sample: Sample, columns: dict[str, Array]) -> Iterator[Row]:
    defaults, error = columns["defaults"].astype(np.int64), columns["error"]
    chance, total, square = (np.bincount(defaults, sample.share * x) for x in (1, error, error**2))
    paths = np.bincount(defaults)
    for count in np.flatnonzero(chance).tolist():
        yield {
            "defaults": count,
            "paths": int(paths[count]),
            "probability": chance[count],
            "mean": total[count] / chance[count],
            "rmse": (square[count] / chance[count]) ** 0.5,
        }


def _paired(sample: Sample, first: Array, second: Array) -> Row:
    gap, noise = sample.rms(first) - sample.rms(second), sample.error_of_rms_gap(first, second)
    return {
        "rmse_difference": gap,
        "rmse_difference_se": noise,
        "low_95": None if noise is None else gap - _Z_95 * noise,
        "high_95": None if noise is None else gap + _Z_95 * noise,
        "mean_difference": sample.mean(first - second),
        "mean_difference_se": sample.error_of_mean(first - second),
    }


def _histograms(sample: Sample, errors: list[Array]) -> Iterator[list[Row]]:
    """On common bins that widen away from zero, so a tight hedge and its tails both show."""
    low, high = min(each.min() for each in errors), max(each.max() for each in errors)
    scale = max(min(sample.rms(each) for each in errors) / 2, (high - low) / 2000, _NEGLIGIBLE)
    span = (np.arcsinh(low / scale) - 1e-6, np.arcsinh(high / scale) + 1e-6)
    edges = (scale * np.sinh(np.linspace(*span, _BINS + 1))).tolist()
    for each in errors:
        place = (np.arcsinh(each / scale) - span[0]) * (_BINS / (span[1] - span[0]))
        chances = np.bincount(place.astype(np.int64), sample.share, _BINS).tolist()
        bins = zip(edges, edges[1:], chances, strict=False)
        yield [{"low": low, "high": high, "probability": chance} for low, high, chance in bins]


def _daily(parts: Parts, dates: pl.DataFrame, tranche: str, strategy: str) -> float | None:
    if parts.count > 1 or parts.study.world.calendar is None:
        return None
    so_far = dates.filter(tranche=tranche, strategy=strategy)["mean"].to_numpy()
    return float(np.sqrt(np.mean(np.diff(so_far) ** 2)))


def date_table(parts: Parts) -> pl.DataFrame:
    """The tracking error through time. Windows are lined up by their steps, as far as all go."""
    keys, sums = ["tranche", "strategy", "step"], ["weight", "error", "square", "predicted"]
    total = None
    for frame in parts.date_sums():  # one by one and in order, so the sums never vary
        if total is not None:
            frame = total.join(frame, on=keys, maintain_order="left").select(
                *keys, "time", *(pl.col(name) + pl.col(f"{name}_right") for name in sums)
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


def cautions(parts: Parts, summary: pl.DataFrame) -> list[str]:
    """What a reader of the summary should know."""
    study, notes = parts.study, []

    def hedges(condition: pl.Expr) -> list[str]:
        return [f"{row[1]} on {row[0]}" for row in summary.filter(condition).iter_rows()]

    thin = hedges((pl.col("effective_paths") < _FEW_PATHS) & (pl.col("rmse") > _NEGLIGIBLE))
    if thin and parts.count > 1:
        can_weigh = study.world.has_shocks and not study.sampling.importance
        notes.append(
            "The RMS error, its standard error and the tail figures rest on fewer than "
            f"{_FEW_PATHS} effective paths for {listed(thin)}."
            + (' Use more paths, or simulation.sampling = "importance".' if can_weigh else "")
        )
    if fell_back := list(dict.fromkeys(summary.filter(pl.col("fallbacks") > 0)["strategy"])):
        notes.append(
            f"Fallback rules set some positions of {listed(fell_back)}: no correlation or factor "
            "fitted the quotes, or there was too little data. 'fallbacks' counts them a path."
        )
    if not study.world.has_shocks and study.world.calendar is None:
        notes.append(
            "Marks follow market practice: survivors keep their curves whatever defaults. They are "
            "not martingales in a copula world, so mean errors need not be zero."
        )
    if study.sampling.risk_premium != 1:
        notes.append(
            "Paths follow real-world default rates, so mean errors include a risk premium."
        )
    if len(parts.simulations) > 1:
        worth = independent_paths(parts.setup, parts.count)
        notes.append(
            f"Standard errors count the {parts.count} windows as {worth:.3g} independent ones."
        )
    return notes
