"""A user's class as a family of models, one for each value of its `parameters`."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from backtest.arrays import Array
from backtest.errors import InputError
from backtest.models.custom.protocol import CustomWorld

_EDGE = 0.01  # of a range: a search that started on a bound could never leave it


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


@dataclass(frozen=True)
class Range:
    """These are one parameter's bounds, and a coordinate that covers the inside of them.

    The coordinate is the logit of the share of the range, which is on a logarithmic scale if the
    lower bound is above zero.
    """

    low: float
    high: float

    def value(self, coordinate: float) -> float:
        """Return the parameter's value at a coordinate."""
        share = (1 + math.tanh(coordinate / 2)) / 2
        if self.low > 0:
            return min(self.low * math.pow(self.high / self.low, share), self.high)
        return min(self.low + share * (self.high - self.low), self.high)

    def coordinate(self, value: float) -> float:
        """Return the coordinate from which to search for a parameter that starts at `value`."""
        share = min(max(self._share(value), _EDGE), 1 - _EDGE)
        return math.log(share / (1 - share))

    def bound_near(self, value: float, within: float) -> float | None:
        """Return the bound, if any, that a `value` is `within` so great a share of the range of."""
        share = self._share(value)
        return self.low if share < within else self.high if share > 1 - within else None

    def _share(self, value: float) -> float:
        if self.low > 0:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


@dataclass(frozen=True, eq=False)
class Family:
    """`make` turns keywords into a model, and `first` (parameters,) is where a search starts."""

    make: Callable[[Mapping[str, Any]], CustomWorld]
    options: Mapping[str, Any]
    ranges: Mapping[str, Range]
    first: Array

    @classmethod
    def of(
        cls,
        own: type[CustomWorld],
        options: Mapping[str, Any],
        make: Callable[[Mapping[str, Any]], CustomWorld],
    ) -> Self:
        """Check the class's `parameters`.

        Each starts at its option, or else at its default, or else in the middle of its range.
        """
        ranges = _ranges(own)
        keywords = inspect.signature(own).parameters
        takes_any = any(keyword.kind is keyword.VAR_KEYWORD for keyword in keywords.values())
        first = []
        for name, bounds in ranges.items():
            if name not in keywords and not takes_any:
                raise InputError(
                    f"{own.__name__}.parameters has {name!r}, which is no keyword of it"
                )
            default = keywords[name].default if name in keywords else None
            value = options.get(name, None if default is inspect.Parameter.empty else default)
            if value is not None and not (_is_number(value) and bounds.low <= value <= bounds.high):
                raise InputError(
                    f"{name} starts at {value!r}, and {own.__name__}.parameters wants a number "
                    f"from {bounds.low:g} to {bounds.high:g}"
                )
            first.append(0.0 if value is None else bounds.coordinate(value))
        return cls(make, options, ranges, np.array(first))

    def values(self, point: Array) -> dict[str, float]:
        """Return the parameters' values at a `point` (parameters,) of their coordinates."""
        pairs = zip(self.ranges.items(), point.tolist(), strict=True)
        return {name: bounds.value(coordinate) for (name, bounds), coordinate in pairs}

    def at(self, point: Array) -> CustomWorld:
        """Return a new model, with the parameters of a `point`."""
        return self.make({**self.options, **self.values(point)})


def _ranges(own: type[CustomWorld]) -> dict[str, Range]:
    example = 'as in parameters = {"hazard": (0.001, 0.5)}'
    if not isinstance(own.parameters, Mapping) or not own.parameters:
        raise InputError(
            f"to be fitted, the class {own.__name__} must list the keywords that may change, "
            f"with their bounds, {example}"
        )
    ranges = {}
    for name, bounds in own.parameters.items():
        is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
        if not (is_pair and all(map(_is_number, bounds)) and bounds[0] < bounds[1]):
            raise InputError(
                f"{own.__name__}.parameters gives {name!r} the bounds {bounds!r}; it needs two "
                f"finite numbers, the lower first, {example}"
            )
        ranges[name] = Range(*map(float, bounds))
    return ranges
