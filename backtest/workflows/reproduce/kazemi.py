"""Kazemi's six tables and the data of his two figures."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
import polars as pl

from backtest.arrays import Array
from backtest.contracts.instruments import Contracts
from backtest.models.cir.world import CirWorld
from backtest.models.paths import Block, Sampling
from backtest.scenario.document import Document, read
from backtest.scenario.setup import Setup
from backtest.workflows.reproduce.rows import Reason, Row, compare, ratios

_YEARS = (1.0, 3.0, 5.0, 10.0)
_COLUMNS = tuple(f"T = {years:g}" for years in _YEARS)
_SAMPLED = "his Monte Carlo noise and truncated Euler steps"
_EXACT = Reason("his rounding, or his finite difference", 2e-4)
_MOST_ERRORS = 4  # standard errors that noise can explain

# He gives no standard errors for tables 5 and 6. A correlation from his 100,000 draws has about
# 1/√100,000.
_NOISY_CORRELATION = Reason("the noise of his 100,000 draws", _MOST_ERRORS / 100_000**0.5)

# At this volatility the intensities often reach zero. His Euler steps of 0.01 years set a negative
# one to zero, and that scheme gives 0.171 ± 0.001 where the model has 0.184.
_HIGH_VOLATILITY = 0.34
_DISCRETISED = Reason(
    "his discretisation: Euler steps that set a negative intensity to zero",
    0.012 + _NOISY_CORRELATION.explains,
)

# Each row holds the figure at each maturity and, for his Monte Carlo, its standard error.
_Published = dict[str, tuple[tuple[float, ...], tuple[float, ...]]]
_PRICES: dict[float, _Published] = {
    0.8: {
        "equity price": ((0.8963, 0.723, 0.588, 0.3593), (7.01e-4, 9.98e-4, 0.0011, 9.43e-4)),
        "senior price": ((0.9504, 0.8523, 0.7586, 0.5603), (8.97e-5, 2.68e-4, 3.91e-4, 5.09e-4)),
        "equity slope": ((-0.7861, -1.4504, -1.5111, -1.0835), (0.0025, 0.0056, 0.007, 0.0066)),
        "senior slope": ((-0.0273, -0.1656, -0.3004, -0.4082), (0.0025, 0.0056, 0.007, 0.0066)),
    },
    0.0: {
        "equity price": ((0.896, 0.7221, 0.5854, 0.3515), ()),
        "senior price": ((0.9504, 0.8546, 0.765, 0.572), ()),
        "equity slope": ((-0.7895, -1.4801, -1.5703, -1.1353), ()),
        "senior slope": ((-0.0239, -0.1358, -0.241, -0.3561), ()),
        "bond price": ((0.9232, 0.7884, 0.6752, 0.4617), ()),
    },
}
_HEDGES: dict[float, _Published] = {
    0.8: {
        "equity, 2y CDS": ((1.4744, 0.2605, -0.1654, -0.2833), (0.0034, 0.0069, 0.0085, 0.0079)),
        "equity, 5y CDS": ((-0.5781, 0.4625, 0.7534, 0.6426), (0.0031, 0.0066, 0.0082, 0.0077)),
        "senior, 2y CDS": ((0.0408, -0.0195, -0.1214, -0.2039), (0.0029, 0.0064, 0.008, 0.0076)),
        "senior, 5y CDS": ((-0.0136, 0.0834, 0.2048, 0.3025), (0.0028, 0.0064, 0.008, 0.0076)),
    },
    0.0: {
        "equity, 2y CDS": ((1.4699, 0.2243, -0.2397, -0.363), ()),
        "equity, 5y CDS": ((-0.5739, 0.4978, 0.8251, 0.7144), ()),
        "senior, 2y CDS": ((0.0446, 0.0206, -0.0368, -0.1138), ()),
        "senior, 5y CDS": ((-0.0174, 0.0457, 0.1266, 0.2241), ()),
    },
}
_SIXTH_TABLE = {
    "reversion": {0.15: 0.139, 0.25: 0.0961, 1.25: 0.0102},
    "volatility": {0.085: 0.0262, 0.17: 0.0961, 0.34: 0.1712},
}


def _case(years: float, **model: float) -> Document:
    return read("cir", {"tranche.maturity": years} | {f"model.{k}": v for k, v in model.items()})


@lru_cache(maxsize=8)
def _setup(years: float, **model: float) -> tuple[CirWorld, Contracts]:
    setup = Setup.of(_case(years, **model))
    assert isinstance(setup.world, CirWorld)
    return setup.world, Contracts(setup.tranches)


def _prices(years: float, correlation: float) -> Array:
    """Both tranches' prices, their slopes in the first intensity, and a bond's price."""
    world, contracts = _setup(years, correlation=correlation)
    valuation = world.value(contracts, world.today(), shocks=True)
    assert valuation.shocks is not None
    prices = world.conventions.curve.discount(years) - valuation.legs.protection[:, 0]
    return np.array([*prices, *-valuation.shocks.tranche[2, :, 0], prices.mean()])


def _hedges(years: float, correlation: float) -> Array:
    held = ratios(_case(years, correlation=correlation), "two-maturity").to_numpy()
    return held.reshape(2, 2, 2)[:, 0].ravel()  # the two names are alike


def _table(name: str, published: _Published, computed: list[Array]) -> Iterator[Row]:
    for (row, (figures, errors)), ours in zip(
        published.items(), np.transpose(computed), strict=False
    ):
        reasons = [
            Reason(
                f"{_SAMPLED}: {abs(value - figure) / error:.1f} of his standard errors",
                _MOST_ERRORS * error,
            )
            for value, figure, error in zip(ours, figures, errors, strict=False)
        ]
        yield from compare(name, row, _COLUMNS, figures, ours, 2e-4, reasons or _EXACT)


def rows() -> Iterator[Row]:
    for number, rho in ((1, 0.8), (2, 0.0)):
        name = f"{number}: prices, correlation {rho:g}"
        yield from _table(name, _PRICES[rho], [_prices(years, rho) for years in _YEARS])
    for number, rho in ((3, 0.8), (4, 0.0)):
        name = f"{number}: hedge ratios, correlation {rho:g}"
        yield from _table(name, _HEDGES[rho], [_hedges(years, rho) for years in _YEARS])
    correlations = [
        _setup(years, correlation=0.8)[0].default_correlation(years) for years in _YEARS
    ]
    published = (0.0115, 0.0336, 0.0643, 0.0961)
    yield from compare(
        "5: default correlation",
        "by maturity",
        _COLUMNS,
        published,
        correlations,
        2e-4,
        _NOISY_CORRELATION,
    )
    for key, figures in _SIXTH_TABLE.items():
        correlations = [
            _setup(10.0, **{key: value})[0].default_correlation(10.0) for value in figures
        ]
        name, columns = "6: default correlation at 10 years", [f"{value:g}" for value in figures]
        reasons = [
            _DISCRETISED if (key, value) == ("volatility", _HIGH_VOLATILITY) else _NOISY_CORRELATION
            for value in figures
        ]
        yield from compare(name, key, columns, list(figures.values()), correlations, 2e-4, reasons)


def figure_data() -> dict[str, pl.DataFrame]:
    """One draw of the two intensities, and the 3-year prices against the second intensity."""
    times = np.arange(521) / 52
    drawn = _setup(10.0, correlation=0.8)[0].draw(Block(Sampling(), 0, 1, 10.0), times).factor
    world, contracts = _setup(3.0, correlation=0.0)
    second = np.linspace(0.0, 0.1, 51)
    states = world.today().at(np.zeros(len(second), dtype=np.int64))
    states = replace(states, factor=np.stack([states.factor[0], second]))
    equity, senior = (
        world.conventions.curve.discount(3.0) - world.value(contracts, states).legs.protection
    )
    return {
        "intensities": pl.DataFrame(
            {"time": times, "first": drawn[:, 0, 0], "second": drawn[:, 1, 0]}
        ),
        "prices": pl.DataFrame({"intensity": second, "equity": equity, "senior": senior}),
    }
