"""Users' statistics. Each is a function of one hedge's paths, and a column of the summary."""

import math
from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np
import polars as pl

from backtest.errors import InputError

OwnStatistic = Callable[[pl.DataFrame], float | None]

_SECTIONS = 20
_FEWEST_IN_SECTION = 20  # paths


def own_columns(
    statistics: Mapping[str, OwnStatistic], paths: pl.DataFrame, are_independent: bool
) -> dict[str, float | None]:
    """Each statistic, and its standard error from how it varies over sections of the paths."""
    columns: dict[str, float | None] = {}
    size = len(paths) // _SECTIONS
    for name, statistic in statistics.items():
        columns[name] = _value(name, statistic, paths)
        columns[f"{name}_se"] = None
        if are_independent and size >= _FEWEST_IN_SECTION and columns[name] is not None:
            sections = (paths.slice(size * number, size) for number in range(_SECTIONS))
            values = np.array([_value(name, statistic, rows, False) for rows in sections], float)
            if np.isfinite(values).all():
                columns[f"{name}_se"] = float(values.std(ddof=1)) / math.sqrt(_SECTIONS)
    return columns


def _value(
    name: str, statistic: OwnStatistic, paths: pl.DataFrame, is_shown: bool = True
) -> float | None:
    """One that `is_shown` must be a finite number, or None. A section may be too small for one."""
    try:
        value = statistic(paths.with_columns(pl.col("weight") / pl.col("weight").sum()))
    except MemoryError:
        raise
    except Exception as error:
        if not is_shown:
            return None
        raise InputError(f"statistic {name!r} raised {type(error).__name__}: {error}") from error
    if isinstance(value, Real) and math.isfinite(value):
        return float(value)
    if value is not None and is_shown:
        raise InputError(f"statistic {name!r} gave {value!r:.40}, not a finite number or None")
    return None
