"""How much spreads and implied correlation move today, for setting the factors from data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, quotient
from backtest.contracts.instruments import Tranche
from backtest.models.common_shock.world import CommonShockWorld

_INSTANT = 1e-3  # years of diffusion, which stand for its derivative


class Dynamics(NamedTuple):
    """These figures say how much the market moves per year, with jumps and without defaults.

    Spreads' moves are relative to the spreads themselves.
    """

    index_volatility: float
    name_volatility: float  # the median name's
    spread_correlation: float | None  # the mean over pairs of names that move
    correlation_volatility: float | None  # of the equity tranche's implied correlation
    correlation_slope: float | None  # its move per unit of the index spread's relative one


def _moves(world: CommonShockWorld) -> tuple[Array, Array]:
    """Return the factor now and after each move (factors, 1 + moves), and the moves' rates."""
    assert world.factors is not None
    process = world.factors.process
    pace = world.factors.read(np.zeros(1))[1]
    jump_sizes, jump_rates = world.factors.jump_sizes
    diffusion = process.volatility * np.sqrt(process.start * pace * _INSTANT)
    sizes = np.concatenate([diffusion[None], jump_sizes])[:, :, 0]
    rates = np.concatenate([np.full((1, *pace.shape), 1 / _INSTANT), jump_rates * pace])[:, :, 0]
    move, row = np.nonzero(sizes * rates)
    factor = np.tile(process.start, 1 + len(row))
    factor[row, 1 + np.arange(len(row))] += sizes[move, row]
    return factor, rates[move, row]


def dynamics(world: CommonShockWorld, equity: Tranche) -> Dynamics:
    factor, rates = _moves(world)
    states = replace(world.today().at(np.zeros(factor.shape[1], np.int64)), factor=factor)
    maturity = equity.maturity
    spreads = np.vstack(
        [world.index_spread(states, maturity), world.name_spreads(states, maturity)]
    )
    relative = quotient(spreads[:, 1:] - spreads[:, :1], spreads[:, :1]) * np.sqrt(rates)
    volatility = np.linalg.norm(relative, axis=1)
    moving = quotient(relative, volatility[:, None])[1:][volatility[1:] > 1e-9]
    pairs = len(moving) * (len(moving) - 1)
    together = float(np.square(moving.sum(axis=0)).sum() - len(moving)) / pairs if pairs else None

    implied = world.copula_market(states, maturity, [equity]).correlations([equity])
    shifts = (implied.detach[0, 1:] - implied.detach[0, 0]) * np.sqrt(rates)
    is_known = implied.fitted[0, 0] and volatility[0] > 0
    return Dynamics(
        index_volatility=float(volatility[0]),
        name_volatility=float(np.median(volatility[1:])),
        spread_correlation=together,
        correlation_volatility=float(np.linalg.norm(shifts)) if is_known else None,
        correlation_slope=float(shifts @ relative[0] / volatility[0] ** 2) if is_known else None,
    )
