"""What one path shows: how the recorded hedges did, hedges' sizes, sparse quotes and drawdowns."""

from collections.abc import Iterator

from backtest.accounting.diagnostics import Slope
from backtest.accounting.ranking import LEVEL
from backtest.reports.findings import words
from backtest.reports.findings.ranking import Ranking, Row
from backtest.reports.findings.words import Claim, Span, name_of, size, size_in_full
from backtest.store.run import SavedRun


def _wrong_slope(run: SavedRun, row: Row) -> Slope | None:
    """Return the hedge's slope, if it is positive and clearly not one."""
    if "evidence" not in run.tables:
        return None
    rows = run.table("evidence").filter(tranche=row["tranche"], strategy=row["strategy"])
    slope, error = rows.select("hedge_slope", "hedge_slope_se").row(0)
    if slope is None or slope <= 0 or abs(slope - 1) <= max(2 * error, 1 - words.CLEARLY_LESS):
        return None
    return Slope(slope, error)


def _recorded(ranking: Ranking) -> Row | None:
    hedges = (row for row in ranking.rows if row["role"] == "recorded" and row["turnover"])
    return next(hedges, None)


def recorded_size(run: SavedRun, ranking: Ranking) -> str | None:
    """Return how far the recorded hedges were from the right size, to the nearest 5%."""
    row = _recorded(ranking)
    if row is None or (slope := _wrong_slope(run, row)) is None:
        return None
    miss = round(20 * abs(1 / slope.value - 1)) / 20
    return f"about {miss:.0%} too {'small' if slope.value > 1 else 'large'}"


def recorded_hedges(run: SavedRun, ranking: Ranking) -> Iterator[Claim]:
    """Yield how the hedges that were really traded did."""
    if (row := _recorded(ranking)) is None:
        return
    text = f"the recorded hedges ({name_of(row)}) "
    if slope := _wrong_slope(run, row):
        text += (
            f"were {recorded_size(run, ranking)}: the book moved {slope.value:.2f} ± "
            f"{slope.standard_error:.2f} times as far as they did. They "
        )
    column, measure = "rmse", words.measure(run, [row])
    if row.get("periods") == 0 and row.get("marked_pnl_rms") is not None:
        column, measure = "marked_pnl_rms", "an RMS P&L, on modelled marks,"
    text += f"left {measure} of {size_in_full(run, row, column)}"
    if unhedged := next((own for own in ranking.rows if own["role"] == "unhedged"), None):
        text += f", against {size(run, unhedged, column)} for {name_of(unhedged)}"
    yield Claim(-1, (text,))


def hedge_size(run: SavedRun, leader: Row) -> Iterator[Claim]:
    """Yield a claim where, on one history, the leader's hedge slope is clearly not one."""
    if leader["role"] != "recorded" and (slope := _wrong_slope(run, leader)):
        miss = "too small" if slope.value > 1 else "too large"
        opening = f"{name_of(leader)}'s hedge was {miss}: the tranche moved "
        yield Claim(2, (opening, " times as far as it did"), (Span(slope.value, words.times),))


def _lengths(row: Row) -> str:
    """Return the clause on how long a history's periods are."""
    median, longest = (words.counted(row[f"{of}period_days"], "day") for of in ("", "longest_"))
    if row["periods"] == 1:
        return f"the one period lasts {longest}"
    return f"the {row['periods']:,} periods last {median} at the median and {longest} at most"


def marks(run: SavedRun, ranking: Ranking) -> Iterator[Claim]:
    """Yield what the figures rest on, where that is not a real quote on every date."""
    row = _recorded(ranking) or ranking.leader
    if row["daily_pnl_rms"] is None:
        return
    if row["tranche"] in run.manifest.modelled:
        yield Claim(4, ("the marks are modelled, since what is held was never quoted",))
    if row.get("period_days") is not None and words.is_sparse(run, row):
        text = (
            f"{_lengths(row)}; from each date to the next, with "
            f"{row['modelled_share']:.0%} of the marks modelled, {name_of(row)} leaves "
            f"an RMS P&L of {size_in_full(run, row, 'marked_pnl_rms')}"
        )
        yield Claim(4, (text,))


def least_drawdown(ranking: Ranking) -> tuple[Row, Row] | None:
    """Return the hedge with the least drawdown, and the recorded one, the leader or the next."""
    if len(ranking.rows) < 2 or any(row.get("drawdown") is None for row in ranking.rows):
        return None
    least, second, *_ = sorted(ranking.rows, key=lambda row: row["drawdown"])
    others = (_recorded(ranking), ranking.leader, second)
    other = next(row for row in others if row is not None and row is not least)
    return None if other["drawdown"] - least["drawdown"] < LEVEL else (least, other)


def drawdowns(run: SavedRun, ranking: Ranking) -> Iterator[Claim]:
    """Yield the hedge with the least drawdown, beside the one that its holder would ask about."""
    if (pair := least_drawdown(ranking)) is None:
        return
    least, other = pair
    opening = f"{name_of(least)} had the least drawdown on this path, "
    alone = (
        f"{opening}{size_in_full(run, least, 'drawdown')} against "
        f"{size(run, other, 'drawdown')} for {name_of(other)}"
    )
    if other["role"] == "recorded" and least["drawdown"] >= LEVEL:
        alone += f", which is {words.times(other['drawdown'] / least['drawdown'])} times that"
    if words.has_notional(least):
        yield Claim(3, (alone,))
    else:
        yield Claim(3, (opening, " of notional"), (Span(least["drawdown"]),), alone)
