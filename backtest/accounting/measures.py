"""The summary's statistics. Each is one entry: its column, unit, heading and formula."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from backtest.accounting.statistics import Sample
from backtest.arrays import Array

CAUSES = ("spread", "default", "carry")
SOURCES = ("spread", "default", "waiting")
_LEVELS = (0.95, 0.99, 0.999)


class Unit(Enum):
    """What a statistic measures, which decides how it is printed."""

    OF_NOTIONAL = auto()
    SHARE = auto()
    MULTIPLE = auto()  # of notional
    COUNT = auto()
    PLAIN = auto()


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one strategy left on one tranche. `by_path` has the columns of the `paths` table."""

    sample: Sample
    by_path: Mapping[str, Array]
    notional: float
    at_end: Mapping[str, Any]  # the last row of the `dates` table
    unhedged_std: float | None
    unhedged_exact: float | None
    expected_paths: float | None
    pnl_by_date: Array | None  # cumulative, where the run is one path of history

    @property
    def error(self) -> Array:
        return self.by_path["error"]

    @cached_property
    def rmse(self) -> float:
        return self.sample.rms(self.error)

    @cached_property
    def before_costs(self) -> Array:
        return self.error + self.by_path["cost"]

    @cached_property
    def split(self) -> Mapping[str, float]:
        """The shares of the mean square before costs, where continuous trading has a prediction."""
        total = self.at_end["exact_rmse"] or self.sample.rms(self.before_costs)
        if self.at_end["predicted_rmse"] is None or total < 1e-9:
            return {}
        default = (self.at_end["predicted_default_rmse"] / total) ** 2
        continuous = (self.at_end["predicted_rmse"] / total) ** 2
        return {"spread": continuous - default, "default": default, "waiting": 1 - continuous}

    @cached_property
    def std(self) -> float | None:
        return self.sample.std(self.error)

    @cached_property
    def tails(self) -> Mapping[float, tuple[float | None, float | None]]:
        """Value at risk and expected shortfall, by level. One path has neither."""
        if len(self.error) == 1:
            return dict.fromkeys(_LEVELS, (None, None))
        return dict(zip(_LEVELS, self.sample.tails(-self.error, _LEVELS), strict=True))

    def mean(self, column: str) -> float:
        return self.sample.mean(self.by_path[column])

    def share(self, part: Array) -> float | None:
        """E[part × error] / E[error²]. The shares of parts that sum to the error sum to one."""
        if self.rmse < 1e-150:
            return None
        return self.sample.mean(part * self.error) / self.rmse**2


class Statistic(NamedTuple):
    column: str
    unit: Unit
    heading: str
    of: Callable[[Outcome], float | None]


def _variance_removed(outcome: Outcome) -> float | None:
    if (solved := outcome.at_end["exact_rmse"]) is not None and outcome.unhedged_exact:
        return float(1 - (solved / outcome.unhedged_exact) ** 2)
    if outcome.std is None or not outcome.unhedged_std:
        return None
    return 1 - (outcome.std / outcome.unhedged_std) ** 2


def _rms_between_dates(outcome: Outcome) -> float | None:
    if outcome.pnl_by_date is None:
        return None
    return float(np.sqrt(np.mean(np.diff(outcome.pnl_by_date) ** 2)))


def _drawdown(outcome: Outcome) -> float | None:
    if outcome.pnl_by_date is None:
        return None
    peaks = np.maximum.accumulate(np.maximum(outcome.pnl_by_date, 0.0))
    return float((peaks - outcome.pnl_by_date).max())


def _tail(level: float) -> tuple[Statistic, Statistic]:
    digits = f"{100 * level:g}"
    suffix = digits.replace(".", "")
    return (
        Statistic(f"var_{suffix}", Unit.OF_NOTIONAL, f"VaR {digits}%", lambda o: o.tails[level][0]),
        Statistic(f"es_{suffix}", Unit.OF_NOTIONAL, f"ES {digits}%", lambda o: o.tails[level][1]),
    )


def _mean_of(cause: str) -> Statistic:
    return Statistic(f"mean_{cause}", Unit.OF_NOTIONAL, f"mean {cause}", lambda o: o.mean(cause))


def _share_of(cause: str, sign: float = 1.0) -> Statistic:
    def share(outcome: Outcome) -> float | None:
        return outcome.share(sign * outcome.by_path[cause])

    return Statistic(f"share_{cause}", Unit.SHARE, f"share {cause}", share)


def _at_end(column: str, heading: str) -> Statistic:
    return Statistic(column, Unit.OF_NOTIONAL, heading, lambda o: o.at_end[column])


def _risk_of(source: str) -> Statistic:
    return Statistic(f"risk_{source}", Unit.SHARE, f"{source} risk", lambda o: o.split.get(source))


STATISTICS = (
    Statistic("paths", Unit.COUNT, "paths", lambda o: len(o.error)),
    Statistic("mean", Unit.OF_NOTIONAL, "mean", lambda o: o.mean("error")),
    Statistic("mean_se", Unit.OF_NOTIONAL, "", lambda o: o.sample.error_of_mean(o.error)),
    Statistic("std", Unit.OF_NOTIONAL, "std", lambda o: o.std),
    Statistic("rmse", Unit.OF_NOTIONAL, "RMS error", lambda o: o.rmse),
    Statistic("rmse_se", Unit.OF_NOTIONAL, "", lambda o: o.sample.error_of_rms(o.error)),
    _at_end("predicted_rmse", "if continuous"),
    Statistic("cost", Unit.OF_NOTIONAL, "cost", lambda o: o.mean("cost")),
    *_tail(0.95),
    *_tail(0.99),
    Statistic("worst", Unit.OF_NOTIONAL, "worst", lambda o: float(o.error.min())),
    Statistic("turnover", Unit.MULTIPLE, "turnover", lambda o: o.mean("turnover")),
    *map(_mean_of, CAUSES),
    *map(_share_of, CAUSES),
    _share_of("cost", sign=-1.0),
    Statistic("fallbacks", Unit.COUNT, "fallbacks per path", lambda o: o.mean("fallbacks")),
    Statistic(
        "effective_paths",
        Unit.COUNT,
        "effective paths",
        lambda o: o.sample.paths_behind_rms(o.error),
    ),
    Statistic("variance_removed", Unit.SHARE, "variance removed", _variance_removed),
    Statistic("notional", Unit.PLAIN, "notional", lambda o: o.notional),
    Statistic("rmse_amount", Unit.PLAIN, "RMS amount", lambda o: o.notional * o.rmse),
    Statistic("daily_pnl_rms", Unit.OF_NOTIONAL, "RMS P&L, date to date", _rms_between_dates),
    Statistic(
        "downside_rms",
        Unit.OF_NOTIONAL,
        "downside RMS",
        lambda o: o.sample.rms(np.minimum(o.error, 0.0)),
    ),
    Statistic(
        "fallback_share",
        Unit.SHARE,
        "borne by fallbacks",
        lambda o: o.share(o.by_path["fallback_pnl"]),
    ),
    Statistic("expected_paths", Unit.COUNT, "expected", lambda o: o.expected_paths),
    Statistic(
        "independent_paths", Unit.COUNT, "independent paths", lambda o: float(o.sample.independent)
    ),
    _at_end("exact_rmse", "exact, before costs"),
    _at_end("exact_bound", "states left out"),
    Statistic(
        "gross_rmse", Unit.OF_NOTIONAL, "RMS before costs", lambda o: o.sample.rms(o.before_costs)
    ),
    Statistic(
        "gross_rmse_se", Unit.OF_NOTIONAL, "", lambda o: o.sample.error_of_rms(o.before_costs)
    ),
    *map(_risk_of, SOURCES),
    *_tail(0.999),
    Statistic("drawdown", Unit.OF_NOTIONAL, "worst drawdown", _drawdown),
)
"""In the order of the table's columns. A standard error is printed with its figure."""
