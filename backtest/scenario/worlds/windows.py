"""This module cuts a history into rolling windows."""

import math
from dataclasses import replace
from datetime import date

import numpy as np

from backtest.contracts.schedule import SAME_TIME, Conventions
from backtest.errors import InputError
from backtest.inputs.limits import MOST_WINDOWS, MOST_YEARS
from backtest.models.history.world import HistoryWorld
from backtest.scenario.model_schema import HistoryKeys
from backtest.scenario.worlds.common import Context, Windows, struck


def maturity_on(
    conventions: Conventions,
    maturity: float | date,
    start: float,
    of_index: bool,
    tranche_index: int,
) -> float:
    """Return the maturity, as a time, of a tranche entered at `start`.

    A date stands as it is, and a number of years means the standard contract of that tenor.
    """
    if not isinstance(maturity, date):
        return conventions.tranche_maturity(start, maturity, of_index)
    key = f"tranche[{tranche_index + 1}].maturity"
    if conventions.time_of(maturity) <= start:
        raise InputError(f"{key}: {maturity} is not after the start, {conventions.date_of(start)}")
    if conventions.time_of(maturity) > MOST_YEARS:
        raise InputError(
            f"{key}: {maturity} is over the limit of {MOST_YEARS} years from the start"
        )
    return conventions.time_of(maturity)


def rolling_windows(world: HistoryWorld, model: HistoryKeys, context: Context) -> Windows:
    """Return the windows. Each enters the tranches anew, on the first date from its step on."""
    assert model.window is not None
    times = world.record.times
    step = model.window_step or model.window
    count = math.floor((times[-1] - model.window) / step + SAME_TIME) + 1
    if count < 1:
        raise InputError(f"model.window is longer than the {times[-1]:.3g} years of data")
    firsts = np.unique(np.searchsorted(times, step * np.arange(count) - SAME_TIME))
    if len(firsts) > MOST_WINDOWS:
        raise InputError(
            f"model.window_step: {len(firsts):,} windows are over the limit of {MOST_WINDOWS:,}"
        )
    windows = Windows([], fresh_share=min(step / model.window, 1.0))
    for first in firsts.tolist():
        last = int(np.searchsorted(times, times[first] + model.window + SAME_TIME)) - 1
        if last == first:
            since = world.conventions.date_of(times[first])
            raise InputError(f"model.window: the one from {since} holds one date only")
        view = world.window(first, last)
        bare = []
        for tranche_index, keys in enumerate(context.spec.tranche):
            maturity = maturity_on(
                world.conventions, keys.maturity, times[first], world.has_index_rolls, tranche_index
            )
            bare.append(replace(context.tranches[tranche_index], maturity=maturity))
        windows.each.append((view, struck(context.spec.tranche, bare, view.opening_legs(bare))))
    return windows
