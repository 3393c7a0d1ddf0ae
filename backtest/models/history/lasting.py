"""The changes in one maturity's base correlations that last, without the noise of its prints.

Its own prints are read while they are current, and the newest series' otherwise.
"""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools, Ints
from backtest.models.history.following import ContractMarks
from backtest.models.history.local_level import LastingMoves, Prints, lasting_moves
from backtest.models.history.replay import Replay


class _Skews(NamedTuple):
    """These are the correlations of one series' tranches, on the dates when they are the source."""

    periods: Ints  # (dates,)
    correlations: Array  # (dates, strikes), with NaN at a strike that the quotes do not reach
    is_printed: Bools  # (dates, strikes)


def lasting_correlations(
    replay: Replay, follower: ContractMarks, counts: Bools, strikes: Array, of_index: Array
) -> tuple[Array, list[LastingMoves]]:
    """Return the lasting changes (strikes, periods), and what each strike's own prints showed.

    The periods end on the dates that `counts` flags. A print moves the correlations at all higher
    strikes too, so each strike is filtered net of what it takes from the one below.
    """
    sources = _by_source(replay, follower, counts, strikes)
    changes = np.zeros((len(strikes), len(of_index)))
    found = []
    for strike in range(len(strikes)):
        passed_on = _passed_on(sources, strike) if strike else 0.0
        contracts = []
        for periods, correlations, is_printed in sources:
            levels = correlations[:, strike]
            if passed_on:
                levels = levels - passed_on * correlations[:, strike - 1]
            dates = np.flatnonzero(is_printed[:, strike] & np.isfinite(levels))
            dates = dates[np.diff(periods[dates], prepend=-1) > 0]
            contracts.append(Prints(periods[dates], levels[dates]))
        found.append(lasting_moves(contracts, of_index))
        changes[strike] = found[-1].changes + passed_on * changes[strike - 1]
    return changes, found


def _by_source(
    replay: Replay, follower: ContractMarks, counts: Bools, strikes: Array
) -> list[_Skews]:
    seen: dict[tuple[int, float | None], list[tuple[int, list[float], list[bool]]]] = {}
    for row, period in enumerate(np.cumsum(counts).tolist()):
        source = follower.marked(row).source
        if source is None or (fitted := follower.ladder(*source).on(row)) is None:
            continue
        known = dict(zip(fitted.skew.strikes, fitted.skew.correlations, strict=True))
        printed = {
            quote.contract.detach
            for quote in follower.ladder(*source).quotes(row)
            if replay.is_fresh(quote, row) and quote.contract.label not in fitted.unfitted
        }
        correlations = [known.get(strike, np.nan) for strike in strikes]
        is_printed = [strike in printed for strike in strikes]
        seen.setdefault(source, []).append((period, correlations, is_printed))
    return [_Skews(*map(np.array, zip(*dates, strict=True))) for dates in seen.values()]


def _passed_on(sources: list[_Skews], strike: int) -> float:
    """Return how far a strike's correlation moves with the one below it.

    Dates with no print of its own show that exactly. If there are none, all dates are regressed.
    With nothing to go on, the skew moves in parallel.
    """
    if not sources:
        return 1.0
    changes = np.concatenate([np.diff(skews.correlations, axis=0) for skews in sources])
    is_printed = np.concatenate([skews.is_printed[1:] for skews in sources])
    below, own = changes[:, strike - 1], changes[:, strike]
    is_known = np.isfinite(own) & np.isfinite(below) & is_printed[:, strike - 1] & (below != 0)
    for dates in (is_known & ~is_printed[:, strike], is_known):
        if dates.any():
            return float(own[dates] @ below[dates] / (below[dates] @ below[dates]))
    return 1.0
