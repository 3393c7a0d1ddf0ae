"""Say which hedge leads on a tranche, with each figure beside the hedge that it belongs to."""

import itertools
import math

from backtest.accounting.evidence import FEWEST_PERIODS
from backtest.accounting.ranking import LEVEL
from backtest.reports.findings import words
from backtest.reports.findings.ranking import Lead, Ranking, Row, gap_at_most, is_thin
from backtest.reports.findings.words import Claim, Span, and_list, name_of, size, size_in_full
from backtest.reports.tables.cells import percent
from backtest.store.run import SavedRun

_LOSS_MEASURES = {"downside_rms": "downside RMS", "es_99": "ES 99%"}

# Of one tranche, and of several.
_EVIDENCE = {
    Lead.EXACT: ("both figures are exact", "it and the next are solved for exactly"),
    Lead.BEYOND_NOISE: ("the gap is beyond noise", "each gap is beyond noise"),
    Lead.ONE_PATH: ("one path cannot tell whether that is luck",) * 2,
}


def lead(run: SavedRun, ranking: Ranking) -> Claim:
    """Return the claim of who leads, or of why the run cannot say."""
    leader = ranking.leader
    names = and_list(sorted(ranking.best_set, key=run.strategies.index))
    if ranking.lead is Lead.UNQUOTED:
        return Claim(0, ("no two dates have real quotes, so no hedge can be judged",))
    if ranking.lead is Lead.TOO_FEW_PATHS:
        return Claim(0, (f"there are too few {words.draws(run)} to choose among {names}",))
    if ranking.lead is Lead.TOO_FEW_PERIODS:
        noun, verb = ("period", "is") if leader["periods"] == 1 else ("periods", "are")
        text = (
            f" {noun} between {words.ends(run, leader)} {verb} too few to choose among {names}; "
            f"that takes {FEWEST_PERIODS}"
        )
        return Claim(0, ("", text), (Span(leader["periods"], "{:.0f}".format),))
    if ranking.lead is not Lead.ALONE:
        return _winner(run, ranking) if len(ranking.best_set) == 1 else _tie(run, ranking)
    opening = f"{names} leaves {words.measure(run, ranking.rows)} of "
    if words.has_notional(leader):
        return Claim(0, (opening + size_in_full(run, leader),))
    return Claim(0, (opening, " of notional"), (Span(leader["rmse"]),))


def standing(run: SavedRun, ranking: Ranking) -> str:
    """Return how the best hedges stand, without figures."""
    names = and_list(sorted(ranking.best_set, key=run.strategies.index))
    aside = "" if ranking.yardstick is None else " (the optimal hedge aside)"
    if words.is_final_pnl(ranking.leader):
        verb = "ends closest" if len(ranking.best_set) == 1 else "end equally close"
        return f"{names} {verb} to zero{aside}"
    if len(ranking.best_set) == 1:
        return f"{names} leaves the least risk{aside}"
    if len({percent(row["rmse"]) for row in _best(ranking)}) == 1:
        return f"{names} tie for the least risk{aside}"
    return f"the data cannot tell which of {names} leaves the least risk{aside}"


def _best(ranking: Ranking) -> list[Row]:
    return [row for row in ranking.rows if row["strategy"] in ranking.best_set]


def _is_below(run: SavedRun, better: Row, worse: Row) -> bool:
    """Return whether the table `pairs` shows a gap between the two."""
    high = gap_at_most(run, better, worse)
    return high is not None and high < 0 and worse["rmse"] - better["rmse"] >= LEVEL


def _but(ranking: Ranking) -> str:
    clause = reversal([ranking.leader], ranking.rows)
    return f", but {clause}" if clause else ""


def _winner(run: SavedRun, ranking: Ranking) -> Claim:
    leader, second, *_ = ranking.rows
    of_one, of_several = _EVIDENCE[ranking.lead]
    if "evidence" in run.tables and not _is_below(run, leader, second):
        of_one = of_several = (
            f"it is alone in the best set, though as a pair it and {name_of(second)} "
            "are within noise"
        )
    opening = f"{standing(run, ranking)}, {words.measure(run, ranking.rows)} of "
    alone = (
        f"{opening}{size_in_full(run, leader)} against {size(run, second)} for {name_of(second)}; "
        f"{of_one}{_but(ranking)}"
    )
    if words.has_notional(leader):
        return Claim(0, (alone,))
    ending = f" of notional; {of_several}{_but(ranking)}"
    return Claim(0, (opening, ending), (Span(leader["rmse"]),), alone)


def _tie(run: SavedRun, ranking: Ranking) -> Claim:
    leader, *rivals = best = _best(ranking)
    opening = f"{standing(run, ranking)}: {words.measure(run, ranking.rows)} of "
    if len({size(run, row) for row in best}) == 1:
        if words.has_notional(leader):
            return Claim(0, (f"{opening}{size_in_full(run, leader)} each{_but(ranking)}",))
        return Claim(0, (opening, f" of notional each{_but(ranking)}"), (Span(leader["rmse"]),))
    figures = [f"{size_in_full(run, leader)} for {name_of(leader)}"]
    figures += [f"{size(run, row)} for {name_of(row)}" for row in rivals]
    text = opening + words.joined(figures)
    # The best set allows for there being many comparisons, and a pair's interval does not.
    for position, better in enumerate(best):
        beaten = [row["strategy"] for row in best[position + 1 :] if _is_below(run, better, row)]
        if beaten:
            text += f"; taken two at a time, {name_of(better)} does beat {and_list(beaten)}"
            break
    return Claim(0, (text + _but(ranking),))


def reversal(candidates: list[Row], ranked: list[Row]) -> str | None:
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
            if ratio < words.CLEARLY_LESS and ahead[column] - behind[column] > 2 * math.hypot(
                *noises
            ):
                clause = (
                    f"{name_of(behind)} has less {name} than {name_of(ahead)}, "
                    f"{percent(behind[column])} against {percent(ahead[column])}"
                )
                reversals.append((ratio, clause))
    return min(reversals)[1] if reversals else None
