"""What was found, in words: which hedge leads and how surely, how far the market's delta is from
the optimal hedge, and where the leader's risk comes from.

Tranches that share a finding share its sentence. Where there are books, the findings are theirs.
"""

import itertools
from collections import Counter
from collections.abc import Iterator

from backtest.accounting.ranking import LEVEL
from backtest.reports.findings import leads, one_path
from backtest.reports.findings.ranking import Lead, Ranking, Row, gap_at_most, is_thin, rankings
from backtest.reports.findings.sources import main_source
from backtest.reports.findings.words import (
    LONG_WEEKEND,
    Claim,
    Span,
    and_list,
    days_between_dates,
    draws,
    is_final_pnl,
    most_of,
    name_of,
    times,
)
from backtest.reports.tables import money
from backtest.store.run import SavedRun

_MOST_COMPARISONS = 2  # after a tranche's lead
_UNDECIDED = (Lead.TOO_FEW_PATHS, Lead.TOO_FEW_PERIODS, Lead.UNQUOTED)


def findings(run: SavedRun) -> list[str]:
    groups: dict[tuple[int, tuple[str, ...]], dict[str, Claim]] = {}
    # Books with a notional are what their holder asks about, so they come first.
    in_order = sorted(rankings(run), key=lambda ranking: money.place(run, ranking.tranche))
    for ranking in in_order:
        for finding in _of_tranche(run, ranking):
            groups.setdefault(finding[:2], {})[ranking.tranche] = finding
    by_topic = sorted(groups.items(), key=lambda item: item[0][0])
    return [_sentence(run, by_tranche) for _, by_tranche in by_topic]


def _is_subject(run: SavedRun, ranking: Ranking) -> bool:
    return not run.books or ranking.tranche in run.books


def _of_tranche(run: SavedRun, ranking: Ranking) -> Iterator[Claim]:
    is_decided = ranking.lead not in _UNDECIDED
    if not _is_subject(run, ranking):
        if is_decided:
            yield from _beyond_the_index(run, ranking)
        return
    yield from one_path.recorded_hedges(run, ranking)
    yield leads.lead(run, ranking)
    if is_decided:
        yield from itertools.islice(_comparisons(run, ranking), _MOST_COMPARISONS)
    if ranking.lead is not Lead.UNQUOTED:  # a drawdown is a fact of the path, however few periods
        yield from one_path.drawdowns(run, ranking)
    yield from one_path.marks(run, ranking)


def _comparisons(run: SavedRun, ranking: Ranking) -> Iterator[Claim]:
    """Yield the claims that follow a lead, with the most telling first."""
    yield from _beyond_the_index(run, ranking)
    yield from _against_the_best(run, ranking)
    yield from one_path.hedge_size(run, ranking.leader)
    if source := main_source(run, ranking.leader):
        rest = f" of {name_of(ranking.leader)}'s {source.of_what} comes from {source.cause}"
        rest += f"; {source.remedy}" if source.remedy else ""
        yield Claim(2, ("", rest), (Span(source.share, most_of),))
    if reversal := leads.reversal(ranking.rows[1:], ranking.rows):
        yield Claim(3, (f"losses alone rank the others otherwise: {reversal}",))


def _trade_alike(run: SavedRun, first: Row, second: Row) -> bool:
    """Return whether two hedges have the same dates and instruments."""
    terms = (run.strategy(row["strategy"]) for row in (first, second))
    return len({(own.instruments, own.rebalance, own.rebalance_on_default) for own in terms}) == 1


def _against_the_best(run: SavedRun, ranking: Ranking) -> Iterator[Claim]:
    """Yield claims that compare risk with the optimal hedge's if one was run, else the leader's.

    A hedge is optimal only among those with its dates and instruments.
    """
    leader = ranking.leader
    best = ranking.yardstick or leader
    delta = next((row for row in ranking.rows if row["role"] == "market-delta"), None)
    if is_thin(best) or best["rmse"] < max(leader["rmse"] / 1000, LEVEL):
        return
    verb, of_leader, of_optimal = "leaves", "the leader's risk", "the risk of the optimal hedge"
    if is_final_pnl(leader):
        verb = "ends"
        of_leader = "as far from zero as the leader"
        of_optimal = "as far from zero as the optimal hedge"
    subjects = [] if delta is leader else [("the leader", leader)]
    if delta is not None and not is_thin(delta) and delta["rmse"] <= 1000 * best["rmse"]:
        subject = f"the market's delta ({name_of(delta)})"
        subjects.insert(0, (subject, delta))
        is_known = leader["paths"] == 1 or gap_at_most(run, leader, delta) is not None
        if is_known and ranking.yardstick is None and delta["strategy"] not in ranking.best_set:
            span = Span(delta["rmse"] / best["rmse"], times)
            yield Claim(1, (f"{subject} {verb} ", f" times {of_leader}"), (span,))
    subjects = [(subject, row) for subject, row in subjects if _trade_alike(run, row, best)]
    if ranking.yardstick is None or is_thin(leader) or not subjects:
        return
    text = [f"{subjects[0][0]} {verb} ", f" times {of_optimal}"]
    if len(subjects) > 1:
        text[-1:] = [text[-1] + ", and the leader ", " times"]
    spans = (Span(row["rmse"] / best["rmse"], times) for _, row in subjects)
    yield Claim(1, tuple(text), tuple(spans))


def _sentence(run: SavedRun, by_tranche: dict[str, Claim]) -> str:
    first, *others = by_tranche.values()
    where = and_list(list(by_tranche))
    if len(by_tranche) == len(run.tranches) > 2:
        where = "every tranche" + " and book" * bool(run.manifest.books)
    if first.alone and not others:
        return f"On {where}, {first.alone}."
    text = first.shared[0]
    in_turn = ""
    for span_index, after in enumerate(first.shared[1:]):
        values = [finding.spans[span_index].value for finding in by_tranche.values()]
        style = first.spans[span_index].style
        if len(values) == 2 and style(values[0]) != style(values[1]):
            text += " and ".join(map(style, values)) + after
            in_turn = " respectively"
        else:
            text += " to ".join(dict.fromkeys(map(style, (min(values), max(values))))) + after
    return f"On {where}{in_turn}, {text}."


def _beyond_the_index(run: SavedRun, ranking: Ranking) -> Iterator[Claim]:
    """Yield the share of a bespoke's variance that the best hedge with the index alone leaves."""
    if ranking.tranche not in run.manifest.bespokes:
        return
    uses = {terms.label: terms.instruments for terms in run.manifest.strategies}
    hedges = [row for row in ranking.rows if row["role"] not in ("unhedged", "recorded")]
    best = next((row for row in hedges if uses[row["strategy"]] == "index"), None)
    unhedged = next((row for row in ranking.rows if row["role"] == "unhedged"), None)
    if best is None or unhedged is None:
        advice = "add unhedged and a hedge with the index alone to see the risk that it leaves"
        yield Claim(1, (advice,))
    elif is_thin(best) or is_thin(unhedged) or unhedged["rmse"] < LEVEL:
        yield Claim(1, (f"the {draws(run)} are too few to tell what an index hedge leaves",))
    elif best["rmse"] >= unhedged["rmse"]:
        yield Claim(1, ("no hedge here with the index alone removes any of the risk",))
    else:
        opening = f"the best of this run's hedges with the index alone, {name_of(best)}, leaves "
        text = " of the variance"
        share = Span((best["rmse"] / unhedged["rmse"]) ** 2, most_of)
        yield Claim(1, (opening, text), (share,))


def _on_how_many(wins: int, count: int, subject: str) -> str:
    return f" on every {subject}" if wins == count else f" on {wins} of {count} {subject}s"


def _least_drawdown(by_tranche: list[Ranking], subject: str) -> str:
    """Return the headline's clause on the hedge that most often has the least drawdown."""
    pairs = filter(None, map(one_path.least_drawdown, by_tranche))
    for name, wins in Counter(name_of(least) for least, _ in pairs).most_common(1):
        where = _on_how_many(wins, len(by_tranche), subject) if len(by_tranche) > 1 else ""
        return f"; {name} has the least drawdown{where}"
    return ""


def headline(run: SavedRun) -> str:
    by_tranche = [ranking for ranking in rankings(run) if _is_subject(run, ranking)]
    for ranking in by_tranche:
        if miss := one_path.recorded_size(run, ranking):
            return f"On this history, the recorded hedges of {ranking.tranche} were {miss}"
    subject = "book" if run.books else "tranche"
    if len(run.strategies) == 1 or by_tranche[0].lead is Lead.ALONE:
        return f"What {by_tranche[0].leader['strategy']} leaves"
    decided = [ranking for ranking in by_tranche if ranking.lead not in _UNDECIDED]
    if not decided:
        evidence = draws(run) if run.manifest.paths > 1 else "quotes"
        return f"Too few {evidence} to rank the hedges"
    best_sets = Counter(frozenset(ranking.best_set) for ranking in decided)
    (names, wins), *others = best_sets.most_common()
    if others and others[0][1] == wins:
        # It depends on the tranche only if no hedge is among the best on them all.
        common = frozenset.intersection(*best_sets)
        if not common and is_final_pnl(decided[0].leader):
            claim = f"which hedge ends closest to zero depends on the {subject}"
            return f"On this one path, {claim}{_least_drawdown(by_tranche, subject)}"
        if not common:
            return f"The best hedge depends on the {subject}"
        verb = "is" if len(common) == 1 else "are"
        best = "closest to zero" if is_final_pnl(decided[0].leader) else "best"
        claim = f"{and_list(sorted(common, key=run.strategies.index))} {verb} among the {best}"
        wins = len(decided)
    else:
        alike = [ranking for ranking in decided if frozenset(ranking.best_set) == names]
        # Hedges tie only if they are level on each of these tranches.
        claim = max((leads.standing(run, ranking) for ranking in alike), key=len)
    if len(by_tranche) > 1:
        claim += _on_how_many(wins, len(by_tranche), subject)
    elif run.books:
        claim += f" on {by_tranche[0].tranche}"
    if "evidence" in run.tables:
        return f"On this history, {claim}"
    if is_final_pnl(decided[0].leader):
        return f"On this one path, {claim}{_least_drawdown(by_tranche, subject)}"
    is_one_path = any(ranking.lead is Lead.ONE_PATH for ranking in decided)
    if is_one_path:
        return f"On this one path, {claim}"
    return "T" + claim[1:] if claim.startswith("the data cannot") else claim


def _rebalancing(run: SavedRun, per_year: float) -> str:
    """A history cannot be traded more often than it has dates."""
    if run.manifest.recorded:
        days = days_between_dates(run)
        if days >= LONG_WEEKEND and per_year * days > 365:
            return f"rebalanced on dates {days:.0f} days apart on average"
    return f"rebalanced {per_year:g} times per year"


def setting(run: SavedRun) -> str:
    """What was run, in a line."""
    manifest = run.manifest
    parts = [
        f"{manifest.model} world",
        f"{manifest.names:,} names",
        f"{manifest.paths:,} {draws(run)}" if manifest.paths > 1 else "one path",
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
