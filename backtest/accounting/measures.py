"""The summary's statistics. Each is one entry: its column, unit, heading and formula."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from backtest.accounting.evidence import HedgeRecord
from backtest.accounting.ranking import Bounds, RankedError
from backtest.accounting.statistics import NEGLIGIBLE, Sample
from backtest.accounting.tails import FEWEST_IN_TAIL, LEVELS, Tail, TailFigure, tails
from backtest.arrays import Array, Bools
from backtest.caching import cached_property

CAUSES = ("spread", "default", "carry")
SOURCES = ("spread", "default", "waiting")

# A ratio is left empty where its denominator all but vanishes beside its numerator.
_MOST_SHARE = 5.0  # of one cause, which the others then cancel
_LEAST_WAITING = -0.25
_MOST_ADDED_RISK = 10.0  # as a multiple of the unhedged tranche's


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
    reaching_paths: float | None  # on which the tranche should have met a loss
    pnl_by_date: Array | None  # cumulative, where the run is one path
    is_quoted: Bools | None = None  # on which of those dates the marks are real quotes
    days: Array | None = None  # of those dates, in calendar days, on one history
    unhedged_period_rms: float | None = None
    is_modelled: bool = False  # whether it holds something that is never quoted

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
    def periods(self) -> Array | None:
        """The P&L between quoted dates. A carried mark is no evidence for a hedge."""
        if self.pnl_by_date is None or self.is_quoted is None:
            return None
        return np.diff(self.pnl_by_date[self.is_quoted])

    @cached_property
    def record(self) -> HedgeRecord | None:
        return None if self.periods is None else HedgeRecord(self.periods)

    @property
    def bounds(self) -> Bounds:
        """Return the bounds of the figure that ranks it."""
        return self.ranked.bounds if self.record is None else self.record.bounds

    @cached_property
    def ranked(self) -> RankedError:
        """One history is ranked by its P&L from each quoted date to the next."""
        if self.periods is not None and len(self.periods):
            mean_square = np.mean(self.periods**2, keepdims=True)
            return RankedError(self.sample, mean_square)
        controlled = None
        if (exact := self.at_end["exact_rmse"]) is not None:
            cost = self.by_path["cost"]
            bound = self.at_end["exact_bound"]
            controlled = RankedError.controlled(self.sample, self.error, cost, exact, bound)
        return controlled or RankedError.sampled(self.sample, self.error, self.expected_paths)

    @cached_property
    def split(self) -> Mapping[str, float]:
        """The shares of the mean square before costs, where continuous trading has a prediction."""
        total = self.at_end["exact_rmse"] or self.sample.rms(self.before_costs)
        if self.at_end["predicted_rmse"] is None or total < NEGLIGIBLE:
            return {}
        default = (self.at_end["predicted_default_rmse"] / total) ** 2
        continuous = (self.at_end["predicted_rmse"] / total) ** 2
        if 1 - continuous < _LEAST_WAITING:
            return {}
        return {"spread": continuous - default, "default": default, "waiting": 1 - continuous}

    @cached_property
    def shares(self) -> Mapping[str, float]:
        """Return the share of each cause, and of the cost. They sum to one."""
        if self.rmse < NEGLIGIBLE:
            return {}
        shares = {cause: self.share(self.by_path[cause]) for cause in CAUSES}
        shares["cost"] = self.share(-self.by_path["cost"])
        return shares if max(map(abs, shares.values())) <= _MOST_SHARE else {}

    @cached_property
    def std(self) -> float | None:
        return self.sample.std(self.error)

    @cached_property
    def tails(self) -> Mapping[float, Tail]:
        """Return the tail figures of the loss, by level."""
        by_level = tails(self.sample, -self.error, LEVELS, self.reaching_paths)
        return dict(zip(LEVELS, by_level, strict=True))

    @cached_property
    def losses(self) -> Array:
        return np.minimum(self.error, 0.0)

    def mean(self, column: str) -> float:
        return self.sample.mean(self.by_path[column])

    def share(self, part: Array) -> float:
        """E[part × error] / E[error²]."""
        return self.sample.mean(part * self.error) / self.rmse**2


class Statistic(NamedTuple):
    column: str
    unit: Unit
    heading: str
    of: Callable[[Outcome], float | None]


def _variance_removed(outcome: Outcome) -> float | None:
    hedged, unhedged = outcome.at_end["exact_rmse"], outcome.unhedged_exact
    if hedged is None or unhedged is None:
        hedged, unhedged = outcome.std, outcome.unhedged_std
    if hedged is None or unhedged is None or unhedged < max(hedged / _MOST_ADDED_RISK, NEGLIGIBLE):
        return None
    return float(1 - (hedged / unhedged) ** 2)


def _fallback_share(outcome: Outcome) -> float | None:
    """Outside zero to one, the other steps' P&L cancels theirs, and it is no share of anything."""
    if outcome.rmse < NEGLIGIBLE:
        return None
    share = outcome.share(outcome.by_path["fallback_pnl"])
    return min(max(share, 0.0), 1.0) if -1e-9 < share < 1 + 1e-9 else None


def _paths_for_tails(outcome: Outcome) -> float | None:
    """Return the fewest paths that would give every tail figure its support."""
    if len(outcome.error) == 1:
        return None
    fewest = min(figure.paths for tail in outcome.tails.values() for figure in tail)
    return float(math.ceil(len(outcome.error) * FEWEST_IN_TAIL / fewest - 1e-6))


def _rms_between_dates(outcome: Outcome) -> float | None:
    return outcome.ranked.value if _periods(outcome) else None


def _periods(outcome: Outcome) -> int | None:
    return None if outcome.periods is None else len(outcome.periods)


def _period_days(outcome: Outcome, pick: Callable[[Array], Any]) -> float | None:
    if outcome.days is None or not _periods(outcome):
        return None
    return float(pick(np.diff(outcome.days[outcome.is_quoted])))


def _residual_volatility(outcome: Outcome) -> float | None:
    hedged = _rms_between_dates(outcome)
    unhedged = outcome.unhedged_period_rms
    if hedged is None or unhedged is None or unhedged < NEGLIGIBLE:
        return None
    return hedged / unhedged


def _rms_on_marks(outcome: Outcome) -> float | None:
    """Return the RMS P&L from each date of one history to the next, whether quoted or not."""
    if outcome.is_quoted is None or outcome.pnl_by_date is None or len(outcome.pnl_by_date) < 2:
        return None
    return math.sqrt(np.mean(np.diff(outcome.pnl_by_date) ** 2))


def _modelled_share(outcome: Outcome) -> float | None:
    if outcome.is_quoted is None:
        return None
    return 1.0 if outcome.is_modelled else float(np.mean(~outcome.is_quoted))


def _drawdown(outcome: Outcome) -> float | None:
    if outcome.pnl_by_date is None:
        return None
    peaks = np.maximum.accumulate(np.maximum(outcome.pnl_by_date, 0.0))
    return float((peaks - outcome.pnl_by_date).max())


def _tail(level: float) -> tuple[Statistic, ...]:
    """VaR and ES, and then their standard errors."""
    digits = f"{100 * level:g}"
    suffix = digits.replace(".", "")

    def column(name: str, heading: str, which: int, field: str) -> Statistic:
        def of(outcome: Outcome) -> float | None:
            figure: TailFigure = outcome.tails[level][which]
            return getattr(figure, field) if figure.is_supported else None

        return Statistic(name, Unit.OF_NOTIONAL, heading, of)

    return (
        column(f"var_{suffix}", f"VaR {digits}%", 0, "value"),
        column(f"es_{suffix}", f"ES {digits}%", 1, "value"),
        column(f"var_{suffix}_se", "", 0, "standard_error"),
        column(f"es_{suffix}_se", "", 1, "standard_error"),
    )


def _mean_of(cause: str) -> Statistic:
    return Statistic(f"mean_{cause}", Unit.OF_NOTIONAL, f"mean {cause}", lambda o: o.mean(cause))


def _share_of(cause: str) -> Statistic:
    return Statistic(f"share_{cause}", Unit.SHARE, f"share {cause}", lambda o: o.shares.get(cause))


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
    *_tail(0.95)[:2],
    *_tail(0.99)[:2],
    Statistic("worst", Unit.OF_NOTIONAL, "worst", lambda o: float(o.error.min())),
    Statistic("turnover", Unit.MULTIPLE, "turnover", lambda o: o.mean("turnover")),
    *map(_mean_of, CAUSES),
    *map(_share_of, CAUSES),
    _share_of("cost"),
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
    Statistic("downside_rms", Unit.OF_NOTIONAL, "downside RMS", lambda o: o.sample.rms(o.losses)),
    Statistic("fallback_share", Unit.SHARE, "borne by fallbacks", _fallback_share),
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
    *_tail(0.999)[:2],
    Statistic("drawdown", Unit.OF_NOTIONAL, "worst drawdown", _drawdown),
    Statistic("ranked_rmse", Unit.OF_NOTIONAL, "RMS error", lambda o: o.ranked.value),
    Statistic("ranked_rmse_se", Unit.OF_NOTIONAL, "", lambda o: o.ranked.standard_error),
    Statistic("ranked_low", Unit.OF_NOTIONAL, "95% interval from", lambda o: o.bounds.low),
    Statistic("ranked_high", Unit.OF_NOTIONAL, "to", lambda o: o.bounds.high),
    Statistic("downside_rms_se", Unit.OF_NOTIONAL, "", lambda o: o.sample.error_of_rms(o.losses)),
    *(standard_error for level in LEVELS for standard_error in _tail(level)[2:]),
    Statistic("paths_for_tails", Unit.COUNT, "paths needed", _paths_for_tails),
    Statistic(
        "fallback_rms",
        Unit.OF_NOTIONAL,
        "RMS on fallbacks",
        lambda o: o.sample.rms(o.by_path["fallback_pnl"]),
    ),
    Statistic("periods", Unit.COUNT, "periods", _periods),
    Statistic("period_days", Unit.PLAIN, "median days", lambda o: _period_days(o, np.median)),
    Statistic("longest_period_days", Unit.PLAIN, "most days", lambda o: _period_days(o, np.max)),
    Statistic("residual_volatility", Unit.SHARE, "of unhedged", _residual_volatility),
    Statistic("marked_pnl_rms", Unit.OF_NOTIONAL, "RMS P&L on all marks", _rms_on_marks),
    Statistic("modelled_share", Unit.SHARE, "marks modelled", _modelled_share),
)
"""These are in the order of the table's columns. A standard error is printed with its figure."""
