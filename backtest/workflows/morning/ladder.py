"""What positions would gain at once, over a grid of moves and under the scenario's stresses."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from backtest.contracts.instruments import Cds, Tranche
from backtest.notes import Note, Topic
from backtest.pricing.copula.search import HIGHEST
from backtest.pricing.copula.skew import Skew
from backtest.workflows.morning.opening import Morning
from backtest.workflows.morning.unit_risks import as_contracts, upfronts
from backtest.workflows.today.risks import stressed

_SPREAD_FACTORS = (0.5, 0.75, 0.9, 1.0, 1.1, 1.25, 1.5, 2.0)
_CORRELATION_SHIFTS = (-0.05, 0.0, 0.05)
_LADDER = {
    "stress": pl.String,
    **dict.fromkeys(("spread_factor", "correlation_shift", "pnl"), pl.Float64),
}


def ladder_table(morning: Morning, held: Mapping[Cds | Tranche, float]) -> pl.DataFrame:
    """Return the grid, whose rows have no `stress`, and then a row for each `[[stress]]`."""
    return pl.DataFrame(_grid(morning, held) + _stresses(morning, held), _LADDER, orient="row")


def _shifted(shift: float, skew: Skew) -> Skew:
    correlations = np.clip(np.array(skew.correlations) + shift, 0.0, HIGHEST)
    return Skew(skew.strikes, tuple(correlations.tolist()))


def _grid(morning: Morning, held: Mapping[Cds | Tranche, float]) -> list[tuple[Any, ...]]:
    world = morning.world
    contracts = as_contracts(held)
    bought = np.array([held[contract] for contract in contracts.all])
    today = upfronts(world, contracts)
    rows = []
    for shift in _CORRELATION_SHIFTS:
        skew = partial(_shifted, shift) if shift else None
        for factor in _SPREAD_FACTORS:
            gains = upfronts(world.moved(factor, skew), contracts) - today
            is_still = factor == 1 and not shift
            rows.append((None, factor, shift, 0.0 if is_still else float(bought @ gains)))
    skews = (world.todays_surface(end).skew(end) for end in contracts.tranches_by_maturity)
    widest = max(_CORRELATION_SHIFTS)
    if any(not widest <= own <= HIGHEST - widest for one in skews for own in one.correlations):
        text = f"In the ladder's grid, a base correlation stops at 0 or at {HIGHEST}."
        morning.notes.append(Note(Topic.METHOD, text))
    return rows


def _stresses(morning: Morning, held: Mapping[Cds | Tranche, float]) -> list[tuple[Any, ...]]:
    stresses = morning.scenario.spec.stress
    markets = list(morning.unit_risks.bumps(list(held))) if stresses else []
    rows = []
    for number, stress in enumerate(stresses, 1):
        pnl = 0.0
        for contracts, bumps in markets:
            to_seller = stressed(bumps, stress, f"stress[{number}]")["pnl"].to_numpy()
            pnl -= float(to_seller @ [held[contract] for contract in contracts.all])
        rows.append((stress.name, stress.spread_factor, stress.correlation_shift, pnl))
    return rows
