"""What was found, in words: which hedge leads and how surely, how far the market's delta is from
the optimal hedge, and where the leader's risk comes from.

A tranche has at most three findings, and tranches that share one share its sentence.
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from backtest.accounting.evidence import FEWEST_PERIODS
from backtest.accounting.ranking import LEVEL
from backtest.reports.findings.ranking import Lead, Ranking, Row, gap_at_most, is_thin, rankings
from backtest.reports.findings.sources import main_source
from backtest.reports.tables import money
from backtest.reports.tables.cells import figure, percent
from backtest.reports.tables.money import amount
from backtest.store.run import SavedRun

_MOST_SENTENCES = 3
_LOSS_MEASURES = {"downside_rms": "downside RMS", "es_99": "ES 99%"}
_CLEARLY_LESS = 0.8  # as a share of the other's
_LONG_WEEKEND = 4  # days

_UNDECIDED = (Lead.TOO_FEW_PATHS, Lead.TOO_FEW_PERIODS, Lead.UNQUOTED)

# Of one tranche, and of several.
_EVIDENCE = {
    Lead.EXACT: ("both figures are exact", "it and the next are solved for exactly"),
    Lead.BEYOND_NOISE: ("the gap is beyond noise", "each gap is beyond noise"),
    Lead.ONE_PATH: ("one path cannot tell whether that is luck",) * 2,
    Lead.LEVEL: ("they are level",) * 2,
    Lead.WITHIN_NOISE: ("no gap between them is beyond noise",) * 2,
}


class Span(NamedTuple):
    """A figure in a sentence, which becomes a range where tranches share the sentence."""

    value: float
    style: Callable[[float], str] = percent


class Claim(NamedTuple):
    """A tranche that shares it with no other may say more, in `alone`."""

    topic: int  # the sentences go in this order
    shared: tuple[str, ...]  # the text before, between and after the `spans`
    spans: tuple[Span, ...] = ()
    alone: str = ""


def and_list(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def findings(run: SavedRun) -> list[str]:
    groups: dict[tuple[int, tuple[str, ...]], dict[str, Claim]] = {}
    # Books with a notional are what their holder asks about, so they come first.
    in_order = sorted(rankings(run), key=lambda ranking: money.place(run, ranking.tranche))
    for ranking in in_order:
        for finding in itertools.islice(_of_tranche(run, ranking), _MOST_SENTENCES):
            groups.setdefault(finding[:2], {})[ranking.tranche] = finding
    by_topic = sorted(groups.items(), key=lambda item: item[0][0])
    return [_sentence(run, by_tranche) for _, by_tranche in by_topic]


def _has_notional(row: Row) -> bool:
    return bool(row.get("notional", 1) != 1)


def _in_money(run: SavedRun, row: Row) -> str:
    return amount(row["rmse"] * row["notional"], run.manifest.currency)


def _sentence(run: SavedRun, by_tranche: dict[str, Claim]) -> str:
    first, *others = by_tranche.values()
    where = and_list(list(by_tranche))
    if len(by_tranche) == len(run.tranches) > 2:
        where = "every tranche" + " and book" * bool(run.manifest.books)
    if first.alone and not others:
        return f"On {where}, {first.alone}."
    text = first.shared[0]
    for span_index, after in enumerate(first.shared[1:]):
        values = [finding.spans[span_index].value for finding in by_tranche.values()]
        ends = map(first.spans[span_index].style, (min(values), max(values)))
        text += " to ".join(dict.fromkeys(ends)) + after
    return f"On {where}, {text}."


def _of_tranche(run: SavedRun, ranking: Ranking) -> Iterator[Claim]:
    """The most telling first."""
    yield _lead(run, ranking)
    if ranking.lead in _UNDECIDED:
        return
    yield from _beyond_the_index(run, ranking)
    yield from _against_the_best(run, ranking)
    yield from _size(run, ranking.leader)
    yield from _source(run, ranking.leader)
    if reversal := _reversal(ranking.rows[1:], ranking.rows):
        yield Claim(3, (f"losses alone rank the others otherwise: {reversal}",))


def _lead(run: SavedRun, ranking: Ranking) -> Claim:
    leader = ranking.leader
    measure = _measure(run, ranking.rows)
    spans = (Span(leader["rmse"]),)
    names = and_list(sorted(ranking.best_set, key=run.strategies.index))
    if ranking.lead is Lead.UNQUOTED:
        return Claim(0, ("no two dates have real quotes, so no hedge can be judged",))
    if ranking.lead is Lead.ALONE and _has_notional(leader):
        share = percent(leader["rmse"])
        return Claim(
            0, (f"{names} leaves {measure} of {_in_money(run, leader)} ({share} of notional)",)
        )
    if ranking.lead is Lead.ALONE:
        return Claim(0, (f"{names} leaves {measure} of ", " of notional"), spans)
    if ranking.lead is Lead.TOO_FEW_PATHS:
        return Claim(0, (f"there are too few {_draws(run)} to choose among {names}",))
    if ranking.lead is Lead.TOO_FEW_PERIODS:
        text = (
            f" period(s) between real quotes are too few to choose among {names}; "
            f"that takes {FEWEST_PERIODS}"
        )
        return Claim(0, ("", text), (Span(leader["periods"], "{:.0f}".format),))
    of_one, of_several = _EVIDENCE[ranking.lead]
    opening = f"{_claim(run, ranking.best_set, ranking)}, {measure} of "
    rest = " of notional"
    if len(ranking.best_set) == 1:
        second = ranking.rows[1]
        size = _in_money(run, second) if _has_notional(second) else percent(second["rmse"])
        rest += ")" * _has_notional(leader) + f" against {size} for {second['strategy']}"
    else:
        rest += ")" * _has_notional(leader)
    if reversal := _reversal([leader], ranking.rows):
        of_one += f", but {reversal}"
        of_several += f", but {reversal}"
    if _has_notional(leader):
        sizes = f"{_in_money(run, leader)} ({percent(leader['rmse'])}"
        return Claim(0, (f"{opening}{sizes}{rest}; {of_one}",))
    alone = f"{opening}{percent(leader['rmse'])}{rest}; {of_one}"
    return Claim(0, (opening, f" of notional; {of_several}"), spans, alone)


def _claim(run: SavedRun, best_set: Sequence[str], ranking: Ranking) -> str:
    names = and_list(sorted(best_set, key=run.strategies.index))
    verb = "leaves" if len(best_set) == 1 else "tie for"
    among = "" if ranking.yardstick is None else " of any practical hedge"
    return f"{names} {verb} the least risk{among}"


def _times(ratio: float) -> str:
    return figure(ratio, 3 if ratio < 1.5 else 2)


def _against_the_best(run: SavedRun, ranking: Ranking) -> Iterator[Claim]:
    """Yield claims that compare risk with the optimal hedge's if one was run, else the leader's."""
    leader = ranking.leader
    best = ranking.yardstick or leader
    delta = next((row for row in ranking.rows if row["role"] == "market-delta"), None)
    if is_thin(best) or best["rmse"] < max(leader["rmse"] / 1000, LEVEL):
        return
    if delta is not None and (is_thin(delta) or delta["rmse"] > 1000 * best["rmse"]):
        delta = None
    subject = "the leader" if delta is None else f"the market's delta ({delta['strategy']})"
    spans = [Span((delta or leader)["rmse"] / best["rmse"], _times)]
    if ranking.yardstick is None:
        if delta is not None and delta["strategy"] not in ranking.best_set:
            is_known = leader["paths"] == 1 or gap_at_most(run, leader, delta) is not None
            if is_known:
                yield Claim(1, (f"{subject} leaves ", " times the leader's risk"), tuple(spans))
    elif not is_thin(leader):
        text = [f"{subject} leaves ", " times the risk of the optimal hedge"]
        if delta is not None and delta is not leader:
            text[-1:] = [text[-1] + ", and the leader ", " times"]
            spans.append(Span(leader["rmse"] / best["rmse"], _times))
        yield Claim(1, tuple(text), tuple(spans))


def _beyond_the_index(run: SavedRun, ranking: Ranking) -> Iterator[Claim]:
    """Yield the share of a bespoke's variance that the best hedge with the index alone leaves."""
    if ranking.tranche not in run.manifest.bespokes:
        return
    uses = {terms.label: terms.instruments for terms in run.manifest.strategies}
    hedges = [row for row in ranking.rows if row["role"] not in ("unhedged", "recorded")]
    best = next((row for row in hedges if uses[row["strategy"]] == "index"), None)
    unhedged = next((row for row in ranking.rows if row["role"] == "unhedged"), None)
    if best is None or unhedged is None:
        advice = (
            "add unhedged and a hedge with the index alone to see the risk that it cannot reach"
        )
        yield Claim(1, (advice,))
    elif is_thin(best) or is_thin(unhedged) or unhedged["rmse"] < LEVEL:
        yield Claim(1, (f"the {_draws(run)} are too few to tell what the index cannot reach",))
    elif best["rmse"] >= unhedged["rmse"]:
        yield Claim(1, ("no hedge here with the index alone removes any of the risk",))
    else:
        text = f" of the variance: the best of them here, {best['strategy']}, leaves that much"
        share = Span((best["rmse"] / unhedged["rmse"]) ** 2, _most_of)
        yield Claim(1, ("hedges with the index alone cannot reach ", text), (share,))


def _size(run: SavedRun, leader: Row) -> Iterator[Claim]:
    """Yield a claim where, on one history, the leader's hedge slope is clearly not one."""
    if "evidence" not in run.tables:
        return
    rows = run.table("evidence").filter(tranche=leader["tranche"], strategy=leader["strategy"])
    slope, error = rows.select("hedge_slope", "hedge_slope_se").row(0)
    if slope is not None and slope > 0 and abs(slope - 1) > max(2 * error, 1 - _CLEARLY_LESS):
        size = "too small" if slope > 1 else "too large"
        text = (f"the leader's hedge was {size}: the tranche moved ", " times as far as it did")
        yield Claim(2, text, (Span(slope, _times),))


def _source(run: SavedRun, leader: Row) -> Iterator[Claim]:
    if (source := main_source(run, leader)) is None:
        return
    rest = f" of the leader's {source.of_what} comes from {source.cause}"
    rest += f"; {source.remedy}" if source.remedy else ""
    yield Claim(2, ("", rest), (Span(source.share, _most_of),))


def _most_of(share: float) -> str:
    """A share passes one where the other sources offset it."""
    return f"{share:.0%}" if share < 0.995 else "over 99%"


def _reversal(candidates: list[Row], ranked: list[Row]) -> str | None:
    """The most telling hedge that a measure of losses puts clearly above one of `candidates`."""
    reversals = []
    for ahead, behind in itertools.product(candidates, ranked):
        if behind["rmse"] - ahead["rmse"] < LEVEL or is_thin(ahead) or is_thin(behind):
            continue
        for column, name in _LOSS_MEASURES.items():
            noises = [row[f"{column}_se"] for row in (ahead, behind) if f"{column}_se" in row]
            if not noises or None in noises or ahead[column] < LEVEL:
                continue
            ratio = behind[column] / ahead[column]
            if ratio < _CLEARLY_LESS and ahead[column] - behind[column] > 2 * math.hypot(*noises):
                clause = (
                    f"{behind['strategy']} has less {name} than {ahead['strategy']}, "
                    f"{percent(behind[column])} against {percent(ahead[column])}"
                )
                reversals.append((ratio, clause))
    return min(reversals)[1] if reversals else None


def headline(run: SavedRun) -> str:
    by_tranche = rankings(run)
    if len(run.strategies) == 1 or by_tranche[0].lead is Lead.ALONE:
        return f"What {by_tranche[0].leader['strategy']} leaves"
    decided = [ranking for ranking in by_tranche if ranking.lead not in _UNDECIDED]
    if not decided:
        evidence = _draws(run) if run.manifest.paths > 1 else "quotes"
        return f"Too few {evidence} to rank the hedges"
    best_sets = Counter(frozenset(ranking.best_set) for ranking in decided)
    (names, wins), *others = best_sets.most_common()
    if others and others[0][1] == wins:
        # It depends on the tranche only if no hedge is among the best on them all.
        common = frozenset.intersection(*best_sets)
        if not common:
            return "The best hedge depends on the tranche"
        verb = "is" if len(common) == 1 else "are"
        claim = f"{and_list(sorted(common, key=run.strategies.index))} {verb} among the best"
        wins = len(decided)
    else:
        claim = _claim(run, list(names), by_tranche[0])
    if len(by_tranche) > 1:
        count = len(by_tranche)
        claim += " on every tranche" if wins == count else f" on {wins} of {count} tranches"
    if "evidence" in run.tables:
        return f"On this history, {claim}"
    is_one_path = any(ranking.lead is Lead.ONE_PATH for ranking in decided)
    return f"On this one path, {claim}" if is_one_path else claim


def _measure(run: SavedRun, rows: list[Row]) -> str:
    """What the figure that ranks the strategies is called."""
    if rows[0]["daily_pnl_rms"] is not None:
        if _is_sparse(run, rows[0]):
            return f"an RMS P&L, over the {rows[0]['periods']:,} periods between real quotes,"
        is_daily = _days_between_dates(run) < _LONG_WEEKEND
        return "an RMS daily P&L" if is_daily else "an RMS date-to-date P&L"
    if rows[0]["paths"] == 1 and rows[0]["exact_rmse"] is None:
        return "an absolute P&L"
    return "an RMS error after costs" if run.summary["cost"].sum() > 0 else "an RMS error"


def _is_sparse(run: SavedRun, row: Row) -> bool:
    """Return whether some of the row's dates had no real quote. An earlier release did not say."""
    if "is_quoted" not in run.dates.columns:
        return False
    return not run.dates.filter(tranche=row["tranche"])["is_quoted"].all()


def _days_between_dates(run: SavedRun) -> float:
    """The mean, on history."""
    times = run.dates["time"].unique().sort().to_numpy()
    return float(365 * np.diff(times).mean())


def _draws(run: SavedRun) -> str:
    return "windows" if run.manifest.recorded else "paths"


def _rebalancing(run: SavedRun, per_year: float) -> str:
    """A history cannot be traded more often than it has dates."""
    if run.manifest.recorded:
        days = _days_between_dates(run)
        if days >= _LONG_WEEKEND and per_year * days > 365:
            return f"rebalanced on dates {days:.0f} days apart on average"
    return f"rebalanced {per_year:g} times per year"


def setting(run: SavedRun) -> str:
    """What was run, in a line."""
    manifest = run.manifest
    parts = [
        f"{manifest.model} world",
        f"{manifest.names:,} names",
        f"{manifest.paths:,} {_draws(run)}" if manifest.paths > 1 else "one path",
    ]
    if manifest.horizon:
        parts.append(f"closed at market value after {manifest.horizon:g}y")
    if manifest.sampling == "importance":
        parts.append("importance sampling")
    if manifest.seed is not None:
        parts.append(f"seed {manifest.seed}")
    if len(rates := {terms.rebalance for terms in manifest.strategies}) == 1:
        parts.append(_rebalancing(run, rates.pop()))
    return ", ".join(parts)
