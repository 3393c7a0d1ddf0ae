"""Value at risk and expected shortfall, each given only where enough paths bear on it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from backtest.accounting.statistics import NEGLIGIBLE, Sample, effective_count
from backtest.arrays import Array

LEVELS = (0.95, 0.99, 0.999)

FEWEST_IN_TAIL = 20
"""Effective paths. A tail figure that rests on fewer is left empty."""

_MINOR = 0.1  # of a shortfall: a part below this needs no support of its own


class TailFigure(NamedTuple):
    value: float
    standard_error: float | None
    paths: float  # effective and independent ones that it rests on

    @property
    def is_supported(self) -> bool:
        return self.paths >= FEWEST_IN_TAIL - 1e-6


class Tail(NamedTuple):
    at_risk: TailFigure
    shortfall: TailFigure


def tails(
    sample: Sample, losses: Array, levels: Sequence[float], reaching: float | None = None
) -> list[Tail]:
    """Return the tail at each level.

    `reaching` is on how many paths the tranche should have met a loss.

    The shortfall is VaR + E[(loss − VaR)⁺] / (1 − level), which takes just the part of an atom at
    the VaR that lies in the tail (Rockafellar and Uryasev, 2002).
    """
    if np.ptp(sample.weight) == 0:
        ordered = np.sort(losses)
        shares = sample.share
        below = np.arange(1, len(losses) + 1) / len(losses)
    else:
        order = np.argsort(losses)
        ordered = losses[order]
        shares = sample.share[order]
        below = np.cumsum(shares)

    def rank_of(level: float) -> int:
        return min(int(np.searchsorted(below, level - 1e-10)), len(losses) - 1)

    overlap = sample.independent / len(losses)
    by_level = []
    for level in levels:
        rank = rank_of(level)
        value_at_risk = float(ordered[rank])
        # Fewer than one path beyond still counts for its share, which tells how many are needed.
        in_tail = effective_count(shares[rank + 1 :]) or (1 - level) * len(losses)
        in_tail *= overlap
        # Woodruff's: half the gap between the quantiles one standard error either side.
        slack = (1 - level) * math.sqrt(level / in_tail)
        noise = float(ordered[rank_of(level + slack)] - ordered[rank_of(level - slack)]) / 2

        excess = np.maximum(losses - value_at_risk, 0.0) / (1 - level)
        shortfall = value_at_risk + sample.mean(excess)
        minor = _MINOR * abs(shortfall) + NEGLIGIBLE
        support = [in_tail]
        if sample.mean(excess) > minor:
            support.append(overlap * effective_count(sample.share * excess))
        # Losses so rare that the run may have met none: each could take the whole notional.
        if reaching is not None and reaching / len(losses) / (1 - level) > minor:
            support.append(reaching)
        by_level.append(
            Tail(
                TailFigure(value_at_risk, noise, in_tail),
                TailFigure(shortfall, sample.error_of_mean(excess), min(support)),
            )
        )
    return by_level
