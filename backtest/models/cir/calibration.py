"""Fitting the two intensities' starts to their CDS, and their correlation to tranches."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from backtest.arrays import Array
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.market.quote import Quote
from backtest.models.cir.world import CirWorld
from backtest.models.quote_errors import relative_errors
from backtest.models.square_root import SquareRoot


def fit_starts(
    conventions: Conventions, pool: Pool, process: SquareRoot, maturity: float, spreads: Array
) -> SquareRoot | None:
    """Return the process with its starts fitted to the par `spreads` (names,).

    Return None if even a start of zero gives wider spreads.
    """
    world = CirWorld(conventions, pool, replace(process, correlation=0.0), maturity)
    states, matched = world.infer(world.today(), maturity, spreads[:, None])
    return replace(process, start=states.factor) if matched.all() else None


def fit_correlation(
    conventions: Conventions,
    pool: Pool,
    process: SquareRoot,
    horizon: float,
    quotes: Sequence[Quote],
) -> SquareRoot:
    def misfit(correlation: float) -> float:
        world = CirWorld(conventions, pool, replace(process, correlation=correlation), horizon)
        legs = world.opening_legs([quote.contract for quote in quotes])
        return float(np.square(relative_errors(quotes, legs)).sum())

    best = minimize_scalar(misfit, bounds=(-1, 1), options={"xatol": 1e-4})
    return replace(process, correlation=float(best.x))
