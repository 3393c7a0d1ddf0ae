"""This module defines the `[model]` table of each kind of world."""

from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, model_validator

from backtest.inputs import limits, values
from backtest.inputs.values import (
    Correlation,
    Day,
    Keys,
    Label,
    Labels,
    MappingRule,
    PerName,
    Recovery,
    Spread,
    Years,
    choice,
    each,
    number,
    whole,
)
from backtest.market.files.keys import QuotesKeys

Intensities = Annotated[PerName, PlainValidator(each(values.intensity))]
Reversion = Annotated[PerName, PlainValidator(each(number(0, 20)))]
Volatility = Annotated[PerName, PlainValidator(each(values.quantity(0, 3)))]
SignedCorrelation = Annotated[float, PlainValidator(values.quantity(-1, 1))]
PricingPaths = Annotated[int, PlainValidator(whole(100, limits.MOST_PRICING_PATHS))]
NameCount = Annotated[int, PlainValidator(whole(1, limits.MOST_NAMES))]


class ModelKeys(Keys):
    kind: Annotated[str, PlainValidator(values.plain)]
    calibrate: bool = False


class MappingKeys(ModelKeys):
    """These keys belong to every world that takes bespoke portfolios."""

    mapping: MappingRule = "tlp"
    extrapolation: values.Extrapolation = "flat"


class CustomKeys(ModelKeys):
    """These keys describe a user's world. The `options` go to its class."""

    kind: Label
    options: dict[str, Any] = {}


TRAILING = "trailing"
_spread_volatility = choice(TRAILING, otherwise=values.quantity(0, 3))


class FactorKeys(ModelKeys):
    """These keys describe the spread factor of a chain on the default count."""

    factor_levels: Annotated[list[float], PlainValidator(each(values.intensity, False))] = [0.005]
    factor_start: Annotated[float, PlainValidator(values.intensity)] | None = None
    factor_jump_rate: Annotated[float, PlainValidator(number(0, 1000))] | None = None
    spread_volatility: Annotated[Any, PlainValidator(_spread_volatility)] = None
    spread_reversion: Annotated[float, PlainValidator(values.quantity(0, 20))] | None = None

    @model_validator(mode="after")
    def _consistent_factor(self) -> Self:
        if self.spread_volatility is not None:
            reason = "with spread_volatility, which makes the factor"
            self.refuse(reason, "factor_levels", "factor_jump_rate")
            if self.factor_start == 0:
                raise ValueError("factor_start must be above zero, to move in proportion")
            return self
        levels = self.factor_levels
        if len(levels) > limits.MOST_FACTOR_LEVELS:
            raise ValueError(f"factor_levels: over the limit of {limits.MOST_FACTOR_LEVELS} levels")
        if levels != sorted(set(levels)):
            raise ValueError("factor_levels must rise from each to the next")
        if len(levels) > 1 and (self.factor_start is None or self.factor_jump_rate is None):
            raise ValueError("several factor_levels need factor_start and factor_jump_rate")
        if self.factor_start is not None and abs(levels[self.start] - self.factor_start) > 1e-12:
            raise ValueError(f"factor_start = {self.factor_start:g} is not among the factor_levels")
        if self.spread_reversion is not None:
            self._check_reversion(self.spread_reversion)
        return self

    def _check_reversion(self, reversion: float) -> None:
        """Refuse given levels on which the factor's logarithm cannot revert at this rate."""
        levels = self.factor_levels
        if len(levels) == 1:
            raise ValueError("spread_reversion needs a spread_volatility, or several factor_levels")
        ratios = [high / low for low, high in pairwise(levels) if low > 0]
        if levels[0] == 0 or max(ratios) > min(ratios) * (1 + 1e-4):
            raise ValueError(
                "spread_reversion needs factor_levels above zero and in equal ratios, like 1, 2, 4"
            )
        least = reversion * max(self.start, len(levels) - 1 - self.start) / 2
        if (self.factor_jump_rate or 0.0) < least:
            raise ValueError(
                f"spread_reversion = {reversion:g} needs a factor_jump_rate of {least:g} or more "
                "on these factor_levels"
            )

    @property
    def start(self) -> int:
        """Return the position in `factor_levels` of the level at which the factor starts."""
        gaps = [abs(level - (self.factor_start or 0.0)) for level in self.factor_levels]
        return gaps.index(min(gaps))


class ContagionKeys(FactorKeys):
    lambda0: Annotated[float, PlainValidator(number(0, 1e6))] = 0.9
    lambda1: Annotated[float, PlainValidator(number(0, 1e3))] = 0.1
    lambda2: Annotated[float, PlainValidator(number(0, limits.MOST_CONVEXITY))] = 30.0
    threshold_spread: Spread | None = None
    fit_threshold: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.calibrate:
            self.refuse("without calibrate = true", "fit_threshold")
            needed = ("lambda0", "lambda1", "lambda2", "factor_levels", "spread_volatility")
            if len(self.given(*needed)) < 4:
                raise ValueError(
                    "give lambda0, lambda1, lambda2 and factor_levels, or set calibrate = true"
                )
        return self


def _knots(most: float) -> Any:
    def check(value: object) -> list[float]:
        knots = each(number(0, most), False)(value)
        if knots != sorted(set(knots)):
            raise ValueError("must rise from each to the next")
        return list(knots)

    return PlainValidator(check)


class LocalIntensityKeys(FactorKeys):
    defaults: Annotated[list[float], _knots(limits.MOST_NAMES)] = [0.0]
    times: Annotated[list[float], _knots(limits.MOST_YEARS)] = [0.0]
    intensity: Annotated[Any, PlainValidator(each(each(values.quantity(0, 1e6))))] = None
    interpolation: Annotated[str, PlainValidator(choice("linear", "log-linear"))] = "linear"

    @property
    def table(self) -> list[list[float]]:
        """Return the intensity by time, then by defaults."""
        rows = self.intensity if isinstance(self.intensity, list) else [self.intensity]
        return rows if all(isinstance(row, list) for row in rows) else [rows]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.factor_levels[self.start] == 0:
            raise ValueError("the factor scales the intensity, so it cannot start at zero")
        if self.intensity is None:
            self.refuse("without an intensity", "defaults", "times", "interpolation")
            if not self.calibrate:
                raise ValueError("give an intensity, or set calibrate = true")
            return self
        table = self.table
        is_ragged = any(isinstance(cell, list) for row in table for cell in row)
        if is_ragged or [len(row) for row in table] != [len(self.defaults)] * len(self.times):
            raise ValueError(
                f"intensity needs a value for each of the {len(self.defaults)} defaults, in a list "
                f"for each of the {len(self.times)} times"
            )
        if self.interpolation == "log-linear" and min(map(min, table)) == 0:
            raise ValueError("a log-linear intensity must be above zero")
        return self


class CirKeys(ModelKeys):
    start: Intensities | None = None
    mean: Intensities
    reversion: Reversion
    volatility: Volatility
    correlation: SignedCorrelation = 0.0
    method: Annotated[str, PlainValidator(choice("exact", "monte-carlo"))] = "exact"
    pricing_paths: PricingPaths = 100_000

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.method == "exact":
            self.refuse('without method = "monte-carlo"', "pricing_paths")
        return self


_jump_rate = number(0, 50)


def _check_jumps(keys: Keys) -> None:
    if len(keys.given("jump_rate", "jump_mean")) == 1:
        raise ValueError("jumps need both a jump_rate and a jump_mean")


class GroupKeys(Keys):
    names: Labels | None = None
    riskiest: NameCount | None = None
    intensity: Intensities | None = None
    volatility: Annotated[float, PlainValidator(values.quantity(0, 3))] | None = None
    jump_rate: Annotated[float, PlainValidator(_jump_rate)] | None = None
    jump_mean: Annotated[float, PlainValidator(values.intensity)] | None = None
    recovery: Annotated[Any, PlainValidator(choice("fit", otherwise=values.recovery))] = None

    @property
    def moves(self) -> bool:
        return bool(self.given("volatility", "jump_rate"))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.given("names", "riskiest")) != 1:
            raise ValueError("a group needs either names or riskiest")
        _check_jumps(self)
        return self


class CommonShockKeys(MappingKeys):
    own_intensity: Annotated[Any, PlainValidator(each(each(values.intensity)))] | None = None
    groups: Annotated[list[GroupKeys], Field(max_length=limits.MOST_GROUPS)] = []
    steps: Annotated[list[float], PlainValidator(each(values.years, False))] | None = None
    exact_curves: Annotated[int, PlainValidator(whole(0, limits.MOST_NAMES))] | None = None
    exact_quotes: Annotated[int, PlainValidator(whole(0, limits.MOST_TRANCHES))] = 0
    search_sizes: bool = False
    volatility: Volatility | None = None
    reversion: Reversion = 0.25
    mean: Intensities | None = None
    correlation: SignedCorrelation = 0.0
    jump_rate: Annotated[PerName, PlainValidator(each(_jump_rate))] | None = None
    jump_mean: Intensities | None = None

    @property
    def groups_move(self) -> bool:
        return any(group.moves for group in self.groups)

    @property
    def moves(self) -> bool:
        return self.groups_move or bool(self.given("volatility", "jump_rate"))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_jumps(self)
        if not self.moves:
            self.refuse("without a volatility", "reversion", "mean", "correlation")
        if self.groups_move or self.jump_rate is not None:
            self.refuse("with jumps or moving groups, which are independent", "correlation")
        if self.groups_move:
            self.refuse("with moving groups, whose factors are fitted", "mean")
            if isinstance(self.reversion, list):
                raise ValueError("reversion: with moving groups, it is one number for all")
        if self.steps is not None and self.steps != sorted(set(self.steps)):
            raise ValueError("steps must rise from each to the next")
        if self.own_intensity is not None:
            self.refuse("with own_intensity, which fits no curve", "exact_curves")
        elif self.mean is not None:
            raise ValueError("mean needs own_intensity as the start; fitted factors have their own")
        if not self.calibrate:
            self.refuse("without calibrate = true", "exact_quotes", "search_sizes")
            if any(group.recovery == "fit" for group in self.groups):
                raise ValueError('a group\'s recovery = "fit" needs calibrate = true')
            if any(group.intensity is None for group in self.groups):
                raise ValueError("each group needs an intensity, unless calibrate = true")
        elif self.own_intensity is not None:
            raise ValueError("calibration needs the pool's curves, in the place of own_intensity")
        if self.search_sizes and any(group.riskiest is None for group in self.groups):
            raise ValueError("search_sizes needs every group to be given by riskiest")
        return self


def _correlation(value: object) -> Any:
    if isinstance(value, dict):
        return values.table(values.fraction, values.correlation)(value)
    return choice("base", "compound", otherwise=values.correlation)(value)


class CopulaKeys(MappingKeys):
    correlation: Annotated[Any, PlainValidator(_correlation)] = "base"
    correlation_matrix: Annotated[Any, PlainValidator(each(each(number(-1, 1), False), False))] = (
        None
    )
    default_correlation: Correlation | None = None
    recovery_floor: Recovery | None = None
    method: Annotated[str, PlainValidator(choice("recursion", "large-pool", "monte-carlo"))] = (
        "recursion"
    )
    degrees: Annotated[float, PlainValidator(number(1, 1e4))] | None = None
    pricing_paths: PricingPaths = 100_000

    @property
    def is_sampled(self) -> bool:
        return self.method == "monte-carlo" or bool(self.given("degrees", "correlation_matrix"))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("correlation", "correlation_matrix")
        if self.kind == "gaussian-copula":
            self.refuse('to a Gaussian copula; use kind = "student-copula"', "degrees")
        elif self.degrees is None:
            raise ValueError("a Student copula needs its degrees of freedom: degrees = 4, say")
        single = isinstance(self.correlation, float) or self.correlation_matrix is not None
        if single:
            self.refuse("where one correlation also draws the defaults", "default_correlation")
        if self.is_sampled:
            if self.given("method") and self.method != "monte-carlo":
                raise ValueError(
                    "a Student copula or a correlation matrix is priced by monte-carlo"
                )
            self.refuse("to Monte Carlo pricing", "recovery_floor")
        else:
            self.refuse('without method = "monte-carlo"', "pricing_paths")
        if self.method == "large-pool":
            self.refuse("to the large-pool form", "recovery_floor")
        if self.is_sampled or self.method == "large-pool":
            if not single:
                raise ValueError("this method needs one number as its correlation")
            if self.calibrate:
                raise ValueError("only the Gaussian copula's recursion can be calibrated")
        return self


class CreditEvent(Keys):
    name: Label
    date: Day
    recovery: Annotated[float, PlainValidator(values.fraction)]


class HistoryKeys(MappingKeys):
    start: Day | None = None
    end: Day | None = None
    correlation: Correlation | None = None
    recovery_floor: Recovery | None = None
    quotes: QuotesKeys | None = None
    scale_to_index: bool = True
    events: list[CreditEvent] = []
    cds_coupon: Spread | None = None
    window: Years | None = None
    window_step: Years | None = None
    warm_up: Years | None = None
    stale_after: Annotated[int, PlainValidator(whole(1, 10_000))] = 10
    spike_ratio: Annotated[float, PlainValidator(number(1, 1e6, open_low=True))] = 2.0
    spikes: Annotated[str, PlainValidator(choice("keep", "hold"))] = "keep"
    confirm_after: Annotated[int, PlainValidator(whole(1, 10_000))] = 1

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.calibrate:
            raise ValueError(
                "history has no parameters to calibrate; `calibrate --world KIND` fits a world "
                "to its marks"
            )
        if self.spikes == "keep":
            self.refuse('without spikes = "hold"', "confirm_after")
        if self.window is None:
            self.refuse("without a window", "window_step")
        if self.quotes is None:
            self.refuse("without a quotes file", "scale_to_index")
        if self.start and self.end and self.end < self.start:
            raise ValueError(f"end ({self.end}) must come after start ({self.start})")
        return self


class ResampledKeys(HistoryKeys):
    block: Annotated[float, PlainValidator(number(1, 10_000))] | None = None
    scale_volatility: bool = False
    draw_defaults: bool = False

    @property
    def follows_each_series(self) -> bool:
        """Return whether each maturity has moves of its own, without the noise of its prints."""
        return self.scale_volatility or self.draw_defaults

    @model_validator(mode="after")
    def _has_no_windows(self) -> Self:
        self.refuse("to a resampled history, whose paths all start on its last date", "window")
        self.refuse("to a resampled history", "warm_up")
        return self
