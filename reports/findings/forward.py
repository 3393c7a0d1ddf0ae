"""What a run forward from a date shows: the risk that is held, and the least bad worst world."""

from collections.abc import Mapping

import polars as pl

from backtest.reports.findings import model_risk
from backtest.reports.findings.words import and_list
from backtest.reports.tables import money
from backtest.reports.tables.forward_tables import horizon_in_words
from backtest.store.manifest import ForwardManifest

Tables = Mapping[str, pl.DataFrame]


def _random(forward: pl.DataFrame) -> pl.DataFrame:
    return forward.filter(pl.col("paths") > 1)


def worst_cases(forward: pl.DataFrame, pairs: pl.DataFrame) -> pl.DataFrame:
    """Return the study of model risk for the hedges that ran in every random world.

    A script is one path, which measures no risk, and so is no part of it.
    """
    random = _random(forward)
    everywhere = random.filter(pl.len().over("strategy") == random["world"].n_unique())
    if everywhere.is_empty():
        return pl.DataFrame()
    as_sweep = {"world": model_risk.KEY}
    return model_risk.worst_cases(everywhere.rename(as_sweep), pairs.rename(as_sweep, strict=False))


def worst_amounts(tables: Tables) -> pl.DataFrame:
    """Return the table `model_risk` in money. It is empty if no world is random."""
    worst = tables.get("model_risk", pl.DataFrame())
    if worst.is_empty():
        return worst
    notional = tables["forward"]["notional"][0]
    columns = [*model_risk.worlds_of(worst), "worst_rmse"]
    return worst.with_columns(worst[column] * notional for column in columns)


def findings(tables: Tables, manifest: ForwardManifest) -> list[str]:
    """Return what keeping the hedges risks, which hedge is least bad, and what a script does."""
    forward = tables["forward"]
    return [
        *_of_kept(_random(forward).filter(strategy=manifest.kept), manifest),
        *_least_bad(worst_amounts(tables), _random(forward), manifest),
        *_of_scripts(forward.filter(paths=1), manifest),
    ]


def _of_kept(kept: pl.DataFrame, manifest: ForwardManifest) -> list[str]:
    if kept.is_empty():
        return []
    row = kept.sort("rmse").row(-1, named=True)
    risk = money.amount(row["rmse"] * row["notional"], manifest.currency)
    tail = ""
    if row["es_99"] is not None:
        shortfall = money.amount(row["es_99"] * row["notional"], manifest.currency)
        tail = f", where its 99% shortfall is {shortfall}"
    which = "its worst world, " + row["world"] if len(kept) > 1 else f"the {row['world']} world"
    return [
        f"Keeping what is held ({manifest.kept}) leaves a risk of {risk} over "
        f"{horizon_in_words(manifest.horizon)} in {which}{tail}."
    ]


def _least_bad(worst: pl.DataFrame, random: pl.DataFrame, manifest: ForwardManifest) -> list[str]:
    if len(worst) < 2:
        return []
    best = worst.filter("best_set").sort("worst_rmse")
    row = best.row(0, named=True)
    world = max(model_risk.worlds_of(worst), key=row.__getitem__)
    risk = money.amount(row["worst_rmse"], manifest.currency)
    sentences = [
        f"The hedge whose worst world is least bad is {row['strategy']}, with a risk of {risk} in "
        f"the {world} world."
    ]
    if len(best) > 1:
        sentences.append(
            f"These paths cannot tell it from {and_list(best['strategy'][1:].to_list())}."
        )
    labels = random["strategy"].unique(maintain_order=True)
    if unranked := [label for label in labels if label not in worst["strategy"]]:
        sentences.append(f"That leaves out {and_list(unranked)}, which not every world could run.")
    return sentences


def _of_scripts(scripted: pl.DataFrame, manifest: ForwardManifest) -> list[str]:
    sentences = []
    for (world,), rows in scripted.group_by("world", maintain_order=True):
        amounts = rows.select("strategy", pl.col("mean") * pl.col("notional")).sort("mean")
        ends = dict([amounts.row(0), amounts.row(-1)])
        clauses = [
            f"{money.amount(pnl, manifest.currency)} with {who}" for who, pnl in ends.items()
        ]
        span = f"runs from {' to '.join(clauses)}" if len(ends) > 1 else f"is {clauses[0]}"
        sentences.append(f"In the {world} world the P&L {span}.")
    return sentences
