"""A date's rates, names and tranches, as the tables of a scenario that needs no file."""

from typing import Any

import numpy as np

from backtest.arrays import Array
from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.pricing.curves import TODAY, Curves
from backtest.scenario.dated_worlds.marks import Marks

Table = dict[str, Any]

_MULTIPLES = (1e-3, 1e3)  # of the names' hazards, between which the index's mark is sought


def percent(share: float) -> str:
    """Write a share with its unit, so that no reader need guess it."""
    return f"{100 * share:.12g}%"


def basis_points(spread: float) -> str:
    """Write a spread with its unit."""
    return f"{1e4 * spread:.12g}bp"


def life(years: float) -> float:
    """Return a maturity as a world with no calendar holds it."""
    return round(years, 12)


def rates_table(conventions: Conventions) -> Table:
    """Return the `[market]` keys that give the date's discount factors."""
    curve = conventions.curve
    if len(curve.starts) == 1:
        return {"rate": percent(curve.forwards[0])}
    times = [*curve.starts[1:], min(curve.starts[-1] + 1, 50.0)]
    rates = -np.log(curve.discount(times)) / times
    pairs = zip(times, rates.tolist(), strict=True)
    return {"zero_rates": {f"{time:.12f}": percent(rate) for time, rate in pairs if time > 1e-4}}


def _spreads(marks: Marks, pool: Pool, are_alike: bool) -> dict[float, Array]:
    """Return the names' par spreads (names,) by maturity, at which each index has its mark.

    From one maturity to the next, all the names' hazards are multiplied by one number.
    """
    from scipy.optimize import brentq  # slow to import

    market = marks.market
    conventions = Conventions(market.conventions.curve, market.conventions.continuous)
    ends = np.array([life(market.restated(index).maturity) for index in marks.indices])
    hazard = np.empty((pool.size, len(ends), 1))
    spreads = {}
    for piece, (index, end) in enumerate(zip(marks.indices, ends.tolist(), strict=True)):
        start = ends[piece - 1] if piece else 0.0
        names = market.names(market.restated(index).maturity)
        shape = names.cumulative(np.array([start]), np.array([[end]]))[0] / (end - start)
        shape = np.full((1, 1), max(shape.mean(), 1e-4)) if are_alike else shape
        wanted = marks.upfront(index) / market.left(index.maturity)

        def legs_at(
            multiple: float, piece: int = piece, shape: Array = shape
        ) -> tuple[Array, Array]:
            hazard[:, piece:] = multiple * shape[:, None]
            curves = Curves(ends[:-1], hazard)
            legs = curves.legs(conventions, float(ends[piece]), TODAY, 1 - pool.recoveries)
            return legs.protection[:, 0], legs.annuity[:, 0]

        def miss(multiple: float, coupon: float = index.coupon, wanted: float = wanted) -> float:
            protection, annuity = legs_at(multiple)
            return float(np.average(protection - coupon * annuity, weights=pool.weights)) - wanted

        low, high = _MULTIPLES
        # An index that no hazard reaches gets the nearest, and its gap is in the misfit.
        best = low if miss(low) > 0 else high if miss(high) < 0 else brentq(miss, low, high)
        protection, annuity = legs_at(best)
        spreads[end] = protection / annuity
    return spreads


def _one_or_each(values: list[Any]) -> Any:
    return values[0] if len(set(values)) == 1 else values


def _pool_table(pool: Pool, spreads: dict[float, Array], has_names: bool) -> Table:
    members = pool.members
    mean = float(pool.weights[members].mean())
    dead = pool.past_loss + pool.past_recovered
    count = max(round(dead / mean), 1) if dead > 0 else 0
    table: Table = {"size": len(members) + count}
    if has_names:
        table["names"] = [pool.names[member] for member in members]
    table["recovery"] = _one_or_each(list(map(percent, pool.recoveries[members].tolist())))
    if np.ptp(pool.weights[members]):
        table["notional"] = (pool.weights[members] / mean).tolist()
    table["spread"] = {
        f"{end:.12f}": _one_or_each(list(map(basis_points, by_name[members].tolist())))
        for end, by_name in spreads.items()
    }
    if count:
        recovery = percent(pool.past_recovered / dead)
        notional = round(dead / mean / count, 10)
        table["defaulted"] = [{"count": count, "recovery": recovery, "notional": notional}]
    return table


def pool_tables(marks: Marks, are_alike: bool, has_names: bool, has_loadings: bool) -> Table:
    """Return `[pool]`, and a `[[portfolio]]` for each bespoke that is held.

    If the names `are_alike`, each has the pool's mean weight, recovery and spread.
    """
    market = marks.market
    pool = market.pool
    if are_alike:
        alone = pool.alone
        weights = np.full(alone.size, alone.weights.mean())
        recoveries = np.full(alone.size, 1 - alone.severity)
        pool = Pool(alone.names, weights, recoveries, pool.past_loss, pool.past_recovered)
    spreads = _spreads(marks, pool, are_alike)
    bespokes = sorted({tranche.portfolio for tranche in marks.labels} - {""})
    has_names |= bool(bespokes)
    tables = {name: _pool_table(pool.of(name), spreads, has_names) for name in ("", *bespokes)}
    if has_loadings and market.copula.loading is not None:
        for name, table in tables.items():
            table["loading"] = market.copula.loading[pool.of(name).members].tolist()
    portfolios = [{"name": name} | tables[name] for name in bespokes]
    return {"pool": tables[""]} | ({"portfolio": portfolios} if portfolios else {})


def tranche_table(marks: Marks, tranche: Tranche, is_dated: bool) -> Table:
    """Return a `[[tranche]]`, with its mark as its quote if a model is to be fitted to it."""
    market = marks.market
    restated = market.restated(tranche)
    assert isinstance(restated, Tranche)
    maturity = restated.maturity
    table: Table = {
        "name": marks.labels[tranche],
        "attach": percent(restated.attach),
        "detach": percent(restated.detach),
        "maturity": market.conventions.date_of(maturity) if is_dated else life(maturity),
        "side": tranche.side,
        "notional": tranche.notional * market.units(tranche),
    }
    table |= {"funded": True} if tranche.funded else {"coupon": basis_points(tranche.coupon)}
    if tranche.portfolio:
        table["portfolio"] = tranche.portfolio
    if tranche in marks.targets and not is_dated:
        outstanding = market.history.today().outstanding(tranche).item()
        table["upfront"] = percent(marks.upfront(tranche) / outstanding)
    return table
