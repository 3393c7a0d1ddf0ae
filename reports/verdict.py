"""The answer, in words: which hedge leaves least risk, by how much, and whether that is noise."""

from collections import Counter
from typing import Any

from .cells import percent, share
from .results import Results

_NOTHING = 1e-6  # of notional: gaps below this are rounding
_LEVEL, _WITHIN = "The two are level.", "The gap is within noise."


def _measure(results: Results) -> tuple[str, str]:
    if results._about["paths"] > 1:
        return "rmse", "RMS error"
    if results.summary["daily_pnl_rms"].count():
        return "daily_pnl_rms", "RMS daily P&L"
    return "rmse", "absolute P&L"


def _ranked(results: Results, tranche: str) -> list[dict[str, Any]]:
    rows = results.summary.filter(tranche=tranche)
    return rows.sort(_measure(results)[0], maintain_order=True).to_dicts()


def _noise(results: Results, best: dict[str, Any], second: dict[str, Any]) -> str:
    if results._about["paths"] == 1:
        return "One path cannot tell whether that is luck."
    if second["rmse"] - best["rmse"] < _NOTHING:
        return _LEVEL
    pairs = results.table("pairs").filter(tranche=best["tranche"], strategy=best["strategy"])
    if (high := pairs.filter(versus=second["strategy"])["high_95"][0]) is None:
        return "So few paths cannot tell whether that is luck."
    return "The gap is beyond noise." if high < 0 else _WITHIN


def _leaders(results: Results, tranche: str) -> tuple[str, ...]:
    """The best strategy, with the next if the run cannot tell them apart."""
    best, second, *_ = _ranked(results, tranche)
    tied = [best, second] if _noise(results, best, second) in (_LEVEL, _WITHIN) else [best]
    return tuple(sorted(each["strategy"] for each in tied))


def by_tranche(results: Results) -> list[tuple[str, str, str]]:
    """Each tranche, its best strategy, and the rest of the sentence."""
    (column, measure), answers = _measure(results), []
    for tranche in results._tranches:
        best, *others = _ranked(results, tranche)
        text = f"leaves an {measure} of {percent(best[column])} of notional"
        if best["variance_removed"]:
            text += f", removing {share(best['variance_removed'])} of the variance"
        if others:
            text += f"; next is {others[0]['strategy']} at {percent(others[0][column])}"
        noise = f" {_noise(results, best, others[0])}" if others else ""
        answers.append((tranche, best["strategy"], f"{text}.{noise}"))
    return answers


def headline(results: Results) -> str:
    if len(results._strategies) == 1:
        return f"What {results._strategies[0]} leaves"
    winners = Counter(_leaders(results, tranche) for tranche in results._tranches)
    (names, wins), count = winners.most_common(1)[0], len(results._tranches)
    if list(winners.values()).count(wins) > 1:
        return "The best hedge depends on the tranche"
    where = " on every tranche" if wins == count else f" on {wins} of {count} tranches"
    claim = "leaves the least risk" if len(names) == 1 else "tie for the least risk"
    return f"{' and '.join(names)} {claim}{where * (count > 1)}"


def setting(results: Results) -> str:
    """What was run, in a line."""
    about = results._about
    paths = f"{about['paths']:,} " + ("windows" if about["model"] == "history" else "paths")
    parts = [
        f"{about['model']} world",
        f"{about['names']:,} names",
        paths if about["paths"] > 1 else "one path",
    ]
    parts += ["importance sampling"] * (about["sampling"] == "importance")
    parts += [f"seed {about['seed']}"] * (about["seed"] is not None)
    if len(rates := {each["rebalance"] for each in about["strategies"]}) == 1:
        parts.append(f"rebalanced {rates.pop():g} times a year")
    return ", ".join(parts)
