"""The hedge error through time: sampled, predicted and, where that is asked for, solved."""

import numpy as np
import polars as pl

from backtest.arrays import Array, Bools
from backtest.contracts.book import Book
from backtest.engine.plan.study import Study
from backtest.engine.step import exact
from backtest.engine.view.replay import TradeLog
from backtest.models.capabilities import Recorded
from backtest.models.history.world import HistoryWorld
from backtest.workflows.execution.chunks import RunChunks
from backtest.workflows.tables.best_possible import policy_variances

_POLICY_ERROR = 0.02  # of its RMS error, from the grid of positions
_PREDICTED = ("of_defaults", "of_spreads")
_SOLVED = {
    **dict.fromkeys(("tranche", "strategy", "step"), pl.Int64),
    **dict.fromkeys(exact.Solved._fields, pl.Float64),
}


def date_table(parts: RunChunks) -> pl.DataFrame:
    """The tracking error through time. Windows are lined up by their steps, as far as all go."""
    keys = ["tranche", "strategy", "step"]
    sums = ["weight", "error", "square", *_PREDICTED]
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
    table = total.select(
        *keys,
        "time",
        mean=pl.col("error") / pl.col("weight"),
        rmse=(pl.col("square") / pl.col("weight")).sqrt(),
        **{name: pl.when(predicts).then(pl.col(name) / pl.col("weight")) for name in _PREDICTED},
    )
    solved = _solved(parts, table) if parts.setup.spec.simulation.exact else []
    table = table.join(
        pl.DataFrame(solved, _SOLVED, orient="row"), keys, "left", maintain_order="left"
    )
    # A solved prediction has no noise, and so replaces the sampled one.
    of_defaults, of_spreads = (pl.coalesce(f"{name}_right", name).clip(0) for name in _PREDICTED)
    variance = pl.col("variance").clip(0)
    table = table.select(
        "tranche",
        "strategy",
        "time",
        "mean",
        "rmse",
        predicted_rmse=(of_defaults + of_spreads).sqrt(),
        predicted_default_rmse=of_defaults.sqrt(),
        exact_rmse=variance.sqrt(),
        exact_bound=(variance + pl.col("left_out")).sqrt() - variance.sqrt(),
    )
    if parts.count == 1 and parts.study.is_history:
        table = table.with_columns(is_quoted=_is_quoted(parts.study, table))
    table = parts.labelled(table)
    return table.drop("date") if len(parts.simulations) > 1 else table


def _is_quoted(study: Study, table: pl.DataFrame) -> pl.Series:
    """Return for each row whether all that its book holds was really quoted on that date."""
    record = study.world.must(Recorded)
    times, time_index = np.unique(table["time"].to_numpy(), return_inverse=True)
    by_tranche = np.array([record.quoted_on(tranche, times) for tranche in study.tranches])
    by_book = np.array(
        [(by_tranche | ~_is_held(book, study, times)).all(axis=0) for book in study.books]
    )
    return pl.Series(by_book[table["tranche"].to_numpy(), time_index])


def modelled_books(study: Study) -> list[str]:
    """Return the names of the books that, on history, hold a tranche which is never quoted."""
    if (history := study.world.can(HistoryWorld)) is None:
        return []
    return [
        book.name
        for book in study.books
        if not all(history.is_ever_quoted(study.tranches[held.tranche]) for held in book.holdings)
    ]


def _is_held(book: Book, study: Study, times: Array) -> Bools:
    """Flag the tranches held before or after each date's trades: (tranches, dates)."""
    is_held = np.zeros((len(study.tranches), len(times)), dtype=bool)
    if not book.trades:
        is_held[[holding.tranche for holding in book.holdings]] = True
        return is_held
    log = TradeLog(book.trades, study.tranches)
    is_held[:] = np.transpose([log.position(time) != 0 for time in times.tolist()])
    is_held[:, 1:] |= is_held[:, :-1].copy()
    return is_held


def _solved(parts: RunChunks, table: pl.DataFrame) -> list[tuple[float | None, ...]]:
    """Rows of `_SOLVED`. A cost-optimal policy has one for its last date alone."""
    rows: list[tuple[float | None, ...]] = [
        (*hedge, step, *values)
        for hedge, solved in exact.solve(parts.study).items()
        for step, values in enumerate(np.transpose(solved).tolist())
    ]
    for hedge, variance in policy_variances(parts.study).items():
        last = table.filter(tranche=hedge.book, strategy=hedge.hedger)["step"][-1]
        rows.append((*hedge, last, variance, variance * ((1 + _POLICY_ERROR) ** 2 - 1), None, None))
    return rows
