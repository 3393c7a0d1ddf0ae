"""`risk`: today's sensitivities under the Gaussian copula, whatever the scenario's world.

Every figure is the change in value to the tranche's holder, in units of its notional amount.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from backtest.arrays import Array, quotient
from backtest.contracts.instruments import Book, Tranche
from backtest.errors import InputError
from backtest.models.copula import CopulaWorld, Surface
from backtest.models.history.world import HistoryWorld
from backtest.pricing.copula.basket import Basket, Correlations
from backtest.pricing.copula.implied import HIGHEST, gaps
from backtest.pricing.copula.skew import Skew, implied_tail
from backtest.pricing.curves import TODAY, Curves, bootstrap, pool_legs
from backtest.scenario import schema
from backtest.scenario.names import places, widest_first
from backtest.scenario.setup import Setup
from backtest.scenario.worlds.copula import (
    base_skew,
    surface_of_prices,
    warn_of_arbitrage,
    with_fillers,
)

_BP, _POINT = 1e-4, 0.01
_BUMP = 1e-6


@dataclass(frozen=True, eq=False)
class Position:
    """The tranches of one maturity in today's market, with a curve for each name."""

    basket: Basket
    tranches: tuple[Tranche, ...]
    correlations: Correlations
    skew: Skew
    tenors: tuple[float, ...]

    @cached_property
    def size(self) -> Array:
        """What turns a buyer's value per unit into the holder's: (tranches, 1)."""
        return np.array([[-each.sold * each.notional] for each in self.tranches])

    def value(self, basket: Basket, shift: float | Array = 0.0) -> Array:
        moved = replace(
            self.correlations,
            attach=self.correlations.attach + shift,
            detach=self.correlations.detach + shift,
        )
        bought = basket.legs(self.tranches, moved).upfront(Book(self.tranches).coupons)
        return (self.size * bought)[:, 0]

    def spreads(self, curves: Curves) -> Array:
        """Par spreads (names, tenors)."""
        conventions, severity = self.basket.conventions, 1 - self.basket.pool.recoveries
        ends = (conventions.maturity_after(0.0, tenor) for tenor in self.tenors)
        return np.hstack(
            [curves.legs(conventions, end, TODAY, severity).par_spread for end in ends]
        )

    @cached_property
    def hazard_per_spread(self) -> Array:
        """The inverse of the bootstrap's Jacobian: (names, pieces, tenors)."""
        curves = self.basket.curves
        bumps = _BUMP * np.eye(len(self.tenors))[:, :, None]
        moved = [
            [self.spreads(curves.with_hazard(curves.hazard + s * b)) for s in (1, -1)]
            for b in bumps
        ]
        return np.linalg.pinv(np.stack([(up - down) / (2 * _BUMP) for up, down in moved], axis=2))


def _positions(setup: Setup) -> list[Position]:
    world, context, today = setup.world, setup.context, setup.world.today()
    names, found = context.names, []
    for maturity, rows in Book(setup.tranches).tranches_by_maturity.items():
        tranches = tuple(setup.tranches[row] for row in rows)
        curves, tenors = names.curves, names.tenors
        if curves is None:
            curves = world.quoted_curves(today, maturity)
            tenors = (*curves.steps.tolist(), max([maturity, *(curves.steps + 1)]))
        copies = world.pool.size // len(curves.hazard)
        curves = curves.with_hazard(curves.hazard.repeat(copies, axis=0))
        basket = Basket.at(world.conventions, world.pool, curves, maturity, today, world.copula)
        if isinstance(world, HistoryWorld):
            marking = world.marking(0, maturity)
            correlations, skew = marking.correlations(tranches), marking.skew
        else:
            surface = _surface(setup, basket, rows)
            correlations, skew = surface.correlations(basket, tranches), surface.skew(maturity)
        found.append(Position(basket, tranches, correlations, skew, tenors))
    return found


def _surface(setup: Setup, basket: Basket, rows: list[int]) -> Surface:
    """Base correlations from the market's quotes if they form a ladder, or from the model's."""
    if isinstance(setup.world, CopulaWorld):
        return setup.world.surface
    quotes = [quote for row in rows if (quote := setup.context.quotes[row])]
    if quotes and not gaps([quote.tranche for quote in quotes]):
        source = "quotes"
        surface = Surface({basket.maturity: base_skew(basket, quotes, setup.notes)})
    else:
        ladder = with_fillers([setup.tranches[row] for row in rows])
        upfronts = setup.world.opening_legs(ladder).upfront(Book(ladder).coupons)[:, 0]
        source = "model's prices"
        surface = surface_of_prices(lambda _: basket, ladder, upfronts, setup.notes)
    setup.notes.append(f"Risks are the Gaussian copula's, at base correlations from the {source}.")
    warn_of_arbitrage(basket, surface.skew(basket.maturity), setup.notes)
    return surface


def _by_name(position: Position) -> tuple[pl.DataFrame, pl.DataFrame]:
    basket, pool, tranches = position.basket, position.basket.pool, position.tranches
    if pool.size == 1:  # one row would otherwise stand for a pool of equal names
        basket = replace(basket, copula=replace(basket.copula, loading=basket.inputs.loading))
    risks, size = basket.risks(tranches, position.correlations, recovery=True), position.size
    assert risks.recovery is not None
    by_tenor = size[:, None] * np.einsum(
        "tnp,npk->tnk", risks.hazard[..., 0], position.hazard_per_spread
    )
    severity, spreads = 1 - pool.recoveries, position.spreads(basket.curves)
    own = basket.curves.legs(basket.conventions, basket.maturity, TODAY, severity)
    rise = _BUMP * position.hazard_per_spread.sum(axis=2, keepdims=True)
    up, down = (
        basket.curves.with_hazard(basket.curves.hazard + sign * rise)
        .legs(basket.conventions, basket.maturity, TODAY, severity)
        .upfront(own.par_spread)[:, 0]
        for sign in (1, -1)
    )
    # With spreads held, a higher recovery means a higher hazard.
    recovery = size * risks.recovery[..., 0] + (by_tenor * spreads / severity[:, None]).sum(axis=2)
    labels = [tranche.label for tranche in tranches]
    names = pl.DataFrame(
        {
            "tranche": np.repeat(labels, pool.size),
            "name": np.tile(pool.names, len(labels)),
            "spread": np.tile(own.par_spread[:, 0], len(labels)),
            "spread_delta": _BP * by_tenor.sum(axis=2).ravel(),
            "hedge_notional": -quotient(by_tenor.sum(axis=2), (up - down) / (2 * _BUMP)).ravel(),
            "jump_to_default": (size * risks.jump[..., 0]).ravel(),
            "recovery_delta": _POINT * recovery.ravel(),
        }
    )
    tenors = names.select("tranche", "name").join(
        pl.DataFrame({"tenor": np.array(position.tenors, dtype=float)}),
        how="cross",
        maintain_order="left_right",
    )
    return names, tenors.with_columns(spread_delta=pl.Series(_BP * by_tenor.ravel()))


def _by_tranche(position: Position) -> pl.DataFrame:
    """The index moves by one multiple of all hazards."""
    basket, pool = position.basket, position.basket.pool
    step, weights = 1e-3, (pool.weights[:, None] * basket.alive)
    direction = basket.curves.hazard + 1e-9
    moved = [
        basket.curves.with_hazard(basket.curves.hazard + x * direction) for x in (-step, 0, step)
    ]
    values = np.array([position.value(replace(basket, curves=curves)) for curves in moved])
    severity = 1 - pool.recoveries
    legs = [
        pool_legs(c.legs(basket.conventions, basket.maturity, TODAY, severity), weights)
        for c in moved
    ]
    index = np.array([each.par_spread.item() for each in legs])
    slopes = np.diff(values, axis=0) / np.diff(index)[:, None]
    on_index = (legs[2].upfront(index[1]) - legs[0].upfront(index[1])).item()
    ends = np.stack([position.correlations.attach, position.correlations.detach])
    up, down = np.minimum(HIGHEST - ends.max(axis=0), 1e-3), np.minimum(ends.min(axis=0), 1e-3)
    by_correlation = quotient(
        position.value(basket, up) - position.value(basket, -down), (up + down)[:, 0]
    )
    return pl.DataFrame(
        {
            "tranche": [tranche.label for tranche in position.tranches],
            "value": values[1],
            "index_delta": _BP * (values[2] - values[0]) / (index[2] - index[0]),
            "hedge_notional": -(values[2] - values[0]) / on_index,
            "index_gamma": _BP**2 * 2 * (slopes[1] - slopes[0]) / (index[2] - index[0]),
            "correlation_delta": _POINT * by_correlation,
            "attach_correlation": ends[0, :, 0],
            "detach_correlation": ends[1, :, 0],
        }
    ).with_columns(
        pl.when(pl.Series([each.attach > 0 for each in position.tranches])).then(
            "attach_correlation"
        )
    )


def _stressed(position: Position, stress: schema.Stress, key: str) -> pl.DataFrame:
    basket, pool, tranches = position.basket, position.basket.pool, position.tranches
    spreads = position.spreads(basket.curves)
    pool = replace(pool, recoveries=pool.recoveries + stress.recovery_shift)
    moved = spreads * stress.spread_factor + stress.spread_shift
    ends = np.stack([position.correlations.attach, position.correlations.detach])
    ends += stress.correlation_shift
    least, recoveries = basket.copula.recovery_floor or 0.0, pool.recoveries
    count = stress.defaults if isinstance(stress.defaults, int) else 0
    checks = {
        "a spread below zero": moved.min() < 0,
        f"a recovery outside {least:.0%} to 100%": recoveries.min() < least
        or recoveries.max() >= 1,
        f"a correlation outside 0 to {HIGHEST}": not 0 <= ends.min() <= ends.max() <= HIGHEST,
        "more defaults than there are names": count > basket.alive.sum(),
    }
    for what in (what for what, failed in checks.items() if failed):
        raise InputError(f"{key} would give {what}")
    if isinstance(stress.defaults, int):
        own = basket.curves.legs(basket.conventions, basket.maturity, TODAY, 1 - pool.recoveries)
        dying = widest_first(np.where(basket.alive, own.par_spread, -1)[:, 0])[: stress.defaults]
    else:
        dying = np.array(places(pool, stress.defaults, f"{key}.defaults"))
    dies = basket.alive[:, 0] & np.isin(np.arange(pool.size), dying)
    after = replace(
        basket,
        pool=pool,
        curves=bootstrap(basket.conventions, pool, position.tenors, moved),
        alive=basket.alive & ~dies[:, None],
        loss=np.round(basket.loss + pool.losses[dies].sum(), 13),
        recovered=np.round(basket.recovered + (pool.weights * pool.recoveries)[dies].sum(), 13),
    )
    paid = np.array([each.loss(after.loss) - each.loss(basket.loss) for each in tranches])
    paid *= position.size * Book(tranches).settlement(basket.conventions, TODAY)
    change = position.value(after, stress.correlation_shift) + paid[:, 0] - position.value(basket)
    return pl.DataFrame(
        {"stress": stress.name, "tranche": [t.label for t in tranches], "pnl": change}
    )


def _shape(position: Position) -> dict[str, pl.DataFrame]:
    """The skew, and the distribution of losses that it implies."""
    basket, skew = position.basket, position.skew
    quoted = [each.detach for each in position.tranches] if len(skew.strikes) == 1 else skew.strikes
    strikes = np.union1d(np.linspace(0.0, max(quoted), 101)[1:], quoted)
    curve = {
        "strike": strikes,
        "base_correlation": skew.at(strikes),
        "quoted": np.isin(strikes, quoted),
    }
    if len(set(skew.correlations)) == 1:
        loss, probability = basket.distribution(skew.correlations[0])
    else:
        loss, tail = implied_tail(basket, skew)
        loss, probability = loss[:-1], -np.diff(tail, prepend=1.0)
    return {
        "skew": pl.DataFrame(curve),
        "losses": pl.DataFrame({"loss": loss, "probability": probability}),
    }


def risk_tables(setup: Setup) -> dict[str, pl.DataFrame]:
    with setup.scenario._blamed():
        positions = _positions(setup)
        names, tenors = zip(*map(_by_name, positions), strict=True)
        stresses = [
            _stressed(position, stress, f"stress[{place}]")
            for place, stress in enumerate(setup.context.spec.stress, 1)
            for position in positions
        ]
    empty = pl.DataFrame(schema={"stress": pl.String, "tranche": pl.String, "pnl": pl.Float64})
    return {
        "names": pl.concat(names),
        "tenors": pl.concat(tenors),
        "tranches": pl.concat(map(_by_tranche, positions)),
        "stress": pl.concat([empty, *stresses]),
    } | _shape(max(positions, key=lambda each: each.basket.maturity))
