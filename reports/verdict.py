"""The answer, in words: which hedge leaves least risk, by how much, and whether that is noise."""

import itertools
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from backtest.store.run import SavedRun

from .cells import as_ranked, has_exact, percent, share

_NOTHING = 1e-6  # of notional: gaps below this are rounding
_LEVEL = "The two are level."
_WITHIN = "The gap is within noise."
_BEYOND = "The gap is beyond noise."
_EXACT = "Both figures are exact."
_LOSS_MEASURES = {"downside_rms": "downside RMS", "es_99": "ES 99%"}
_CLEARLY_LESS = 0.8  # as a share of the other's
_FEWEST_FOR_LOSSES = 100  # paths; on fewer, the tails are a path or two
_LONG_WEEKEND = 4  # days

Row = dict[str, Any]


class Answer(NamedTuple):
    """A sentence about one tranche, which starts with its best strategy."""

    tranche: str
    best: str
    rest: str


def _days_between_dates(run: SavedRun) -> float:
    """The mean, on history."""
    times = run.dates["time"].unique().sort().to_numpy()
    return float(365 * np.diff(times).mean())


def _measure(run: SavedRun) -> tuple[str, str]:
    """The column that ranks the strategies, and what it is called."""
    if run.about["paths"] > 1 or has_exact(run.summary):
        is_gross = has_exact(run.summary) and run.summary["cost"].sum() > 0
        return "rmse", "RMS error before costs" if is_gross else "RMS error"
    if not run.summary["daily_pnl_rms"].count():
        return "rmse", "absolute P&L"
    is_daily = _days_between_dates(run) < _LONG_WEEKEND
    return "daily_pnl_rms", "RMS daily P&L" if is_daily else "RMS date-to-date P&L"


def _ranked(run: SavedRun, tranche: str) -> list[Row]:
    rows = as_ranked(run.summary).filter(tranche=tranche)
    return rows.sort(_measure(run)[0], maintain_order=True).to_dicts()


def _draws(run: SavedRun) -> str:
    return "windows" if run.about["recorded"] else "paths"


def _noise(run: SavedRun, best: Row, second: Row) -> str:
    if best.get("exact_rmse") is not None and second.get("exact_rmse") is not None:
        is_apart = second["rmse"] - best["rmse"] > best["exact_bound"] + _NOTHING
        return _EXACT if is_apart else _LEVEL
    if run.about["paths"] == 1:
        return "One path cannot tell whether that is luck."
    if second["rmse"] - best["rmse"] < _NOTHING:
        return _LEVEL
    pairs = run.table("pairs").filter(tranche=best["tranche"], strategy=best["strategy"])
    high = pairs.filter(versus=second["strategy"])["high_95"][0]
    if high is None:
        return f"So few {_draws(run)} cannot tell whether that is luck."
    return _BEYOND if high < 0 else _WITHIN


def _by_losses(ranked: list[Row]) -> str:
    """The most telling pair that a measure of losses ranks the other way, if there is one."""
    if ranked[0]["paths"] < _FEWEST_FOR_LOSSES:
        return ""
    reversals = []
    for ahead, behind in itertools.combinations(ranked, 2):
        if behind["rmse"] - ahead["rmse"] < _NOTHING:
            continue
        for column, name in _LOSS_MEASURES.items():
            if ahead.get(column, 0.0) < _NOTHING:  # a run from an earlier release has fewer
                continue
            ratio = behind[column] / ahead[column]
            if ratio < _CLEARLY_LESS:
                sentence = (
                    f" Losses alone rank them otherwise: {behind['strategy']} has less {name} than "
                    f"{ahead['strategy']}, {percent(behind[column])} against "
                    f"{percent(ahead[column])}."
                )
                reversals.append((ahead is not ranked[0], ratio, sentence))
    return min(reversals)[-1] if reversals else ""


def by_tranche(run: SavedRun) -> list[Answer]:
    column, measure = _measure(run)
    answers = []
    for tranche in run.tranches:
        ranked = _ranked(run, tranche)
        best = ranked[0]
        text = f"leaves an {measure} of {percent(best[column])} of notional"
        if (removed := best["variance_removed"] or 0.0) > 0:
            text += f", removing {share(removed)} of the variance"
        if len(ranked) == 1:
            text += "."
        else:
            second = ranked[1]
            text += f"; next is {second['strategy']} at {percent(second[column])}. "
            text += _noise(run, best, second) + _by_losses(ranked)
        answers.append(Answer(tranche, best["strategy"], text))
    return answers


def _leaders(run: SavedRun, tranche: str) -> tuple[str, ...]:
    """The best strategy, with the next if they tie; or none, if the run is too small to say."""
    best, second, *_ = _ranked(run, tranche)
    noise = _noise(run, best, second)
    if noise in (_LEVEL, _WITHIN):
        return tuple(sorted([best["strategy"], second["strategy"]]))
    return (best["strategy"],) if noise in (_BEYOND, _EXACT) or run.about["paths"] == 1 else ()


def headline(run: SavedRun) -> str:
    if len(run.strategies) == 1:
        return f"What {run.strategies[0]} leaves"
    leaders = [_leaders(run, tranche) for tranche in run.tranches]
    winners = Counter(filter(None, leaders))
    if not winners:
        return f"Too few {_draws(run)} to rank the hedges"
    names, wins = winners.most_common(1)[0]
    if list(winners.values()).count(wins) > 1:
        return "The best hedge depends on the tranche"
    claim = "leaves the least risk" if len(names) == 1 else "tie for the least risk"
    if len(leaders) == 1:
        return f"{' and '.join(names)} {claim}"
    where = "every tranche" if wins == len(leaders) else f"{wins} of {len(leaders)} tranches"
    return f"{' and '.join(names)} {claim} on {where}"


def _rebalancing(run: SavedRun, per_year: float) -> str:
    """A history cannot be traded more often than it has dates."""
    if run.about["recorded"]:
        days = _days_between_dates(run)
        if days >= _LONG_WEEKEND and per_year * days > 365:
            return f"rebalanced on dates {days:.0f} days apart on average"
    return f"rebalanced {per_year:g} times per year"


def setting(run: SavedRun) -> str:
    """What was run, in a line."""
    about = run.about
    parts = [
        f"{about['model']} world",
        f"{about['names']:,} names",
        f"{about['paths']:,} {_draws(run)}" if about["paths"] > 1 else "one path",
    ]
    if about.get("horizon"):
        parts.append(f"closed at market value after {about['horizon']:g}y")
    if about["sampling"] == "importance":
        parts.append("importance sampling")
    if about["seed"] is not None:
        parts.append(f"seed {about['seed']}")
    if len(rates := {each["rebalance"] for each in about["strategies"]}) == 1:
        parts.append(_rebalancing(run, rates.pop()))
    return ", ".join(parts)
