"""A sweep over worlds: each hedge in each, and those whose worst case is least."""

import polars as pl

from backtest.accounting.ranking import LEVEL
from backtest.reports.findings.ranking import Row
from backtest.reports.findings.words import and_list
from backtest.reports.tables import cells

KEY = "model"
"""A sweep of this key alone is a study of model risk."""

CLOSE_FIT = 0.02
"""Worlds price one market if each is within this share of every quote."""


def worlds_of(worst: pl.DataFrame) -> list[str]:
    return worst.columns[2 : worst.columns.index("worst_rmse")]


def worst_cases(sweep: pl.DataFrame, pairs: pl.DataFrame) -> pl.DataFrame:
    """A row per tranche and strategy, with its RMS error in each world and the largest of them.

    The `best_set` is the hedge whose worst case is `least`, and all that cannot be told from it.
    """
    ranked = cells.as_ranked(sweep)
    table = ranked.pivot(KEY, index=["tranche", "strategy"], values="rmse")
    table = table.with_columns(worst_rmse=pl.max_horizontal(table.columns[2:]))
    table = table.with_columns(least=pl.col("worst_rmse") == pl.min("worst_rmse").over("tranche"))
    by_hedge = ranked.partition_by("tranche", "strategy", as_dict=True)
    leaders = table.filter("least").unique("tranche", keep="first")
    leader_of = dict(leaders.select("tranche", "strategy").rows())
    is_beaten = [
        _is_surely_less(by_hedge[tranche, leader_of[tranche]], by_hedge[tranche, strategy], pairs)
        for tranche, strategy in table.select("tranche", "strategy").rows()
    ]
    return table.with_columns(best_set=~pl.Series(is_beaten))


def _is_surely_less(leader: pl.DataFrame, rival: pl.DataFrame, pairs: pl.DataFrame) -> bool:
    """Return whether the leader's error in every world is beyond noise below one of the rival's.

    In one world the two met the same paths. Between worlds, their intervals must not meet.
    """

    def is_below(row: Row, worst: Row) -> bool:
        if row[KEY] == worst[KEY] and len(pairs):
            hedges = {"tranche": row["tranche"], "strategy": row["strategy"]}
            pair = pairs.filter(model=row[KEY], versus=worst["strategy"], **hedges)
            if len(pair):
                return pair["high_95"][0] is not None and pair["high_95"][0] < 0
        if row["ranked_high"] is None or worst["ranked_low"] is None:
            return False
        return bool(row["ranked_high"] + LEVEL < worst["ranked_low"])

    own = leader.to_dicts()
    return any(all(is_below(row, worst) for row in own) for worst in rival.to_dicts())


def shown(worst: pl.DataFrame) -> pl.DataFrame:
    """`worst_cases` for people."""
    as_text = (pl.Series(world, map(cells.percent, worst[world])) for world in worlds_of(worst))
    return worst.with_columns(as_text).drop("least", "best_set")


def misses(fit: pl.DataFrame) -> pl.DataFrame:
    """The quote that each world is furthest from."""
    furthest = pl.col("relative_error").abs().arg_max()
    return fit.group_by(KEY, maintain_order=True).agg(pl.all().get(furthest))


def poor_fits(fit: pl.DataFrame) -> list[str]:
    poor = misses(fit).filter(pl.col("relative_error").abs() > CLOSE_FIT) if len(fit) else fit
    return [
        f"The {row[KEY]} world does not price the same market as the quotes: it misses "
        f"{row['instrument']} by {row['relative_error']:+.1%}."
        for row in poor.iter_rows(named=True)
    ]


def findings(worst: pl.DataFrame) -> list[str]:
    """A sentence for each clear winner, and one for the tranches that share a tie."""
    sentences = []
    ties: dict[str, list[str]] = {}
    for (tranche,), rows in worst.filter("best_set").group_by("tranche", maintain_order=True):
        if len(rows) > 1:
            ties.setdefault(and_list(rows["strategy"].to_list()), []).append(str(tranche))
            continue
        row = rows.row(0, named=True)
        world = max(worlds_of(worst), key=row.__getitem__)
        sentences.append(
            f"On {tranche}, {row['strategy']} has the least worst case: an RMS error of "
            f"{cells.percent(row['worst_rmse'])} of notional, in the {world} world."
        )
    return sentences + [
        f"On {and_list(tranches)}, the data cannot tell {names} apart: their worst cases are "
        "within noise of the least, and only more paths can part them."
        for names, tranches in ties.items()
    ]
