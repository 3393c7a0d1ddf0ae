"""`risk`: today's sensitivities under the Gaussian copula, whatever the scenario's world.

Every figure is the change in value to the holder, in units of its notional amount.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.contracts.instruments import Contracts, Tranche
from backtest.errors import InputError
from backtest.models.capabilities import CopulaMarks, Pillars, Recorded
from backtest.models.history.world import HistoryWorld
from backtest.models.world import World
from backtest.notes import Note, Topic
from backtest.pricing.copula.basket import Basket, Correlations
from backtest.pricing.copula.bespoke import per_correlation
from backtest.pricing.copula.cds_sensitivities import CdsSensitivities
from backtest.pricing.copula.correlations import ImpliedSkew
from backtest.pricing.copula.market import CopulaMarket
from backtest.pricing.copula.search import HIGHEST
from backtest.pricing.copula.sensitivities import Sensitivities
from backtest.pricing.copula.skew import Skew, implied_tail
from backtest.scenario.as_of import AsOf
from backtest.scenario.event_schema import StressKeys
from backtest.scenario.names import name_indices, widest_first
from backtest.scenario.setup import Setup
from backtest.scenario.worlds.copula import (
    warn_of_arbitrage,
    warn_of_unfitted,
)
from backtest.workflows.today.bespokes import mapped_strikes
from backtest.workflows.today.holdings import HedgedBook, as_held, cds_label, hedged_books

_BP = 1e-4
_POINT = 0.01


class _OneMaturity(NamedTuple):
    bumps: Sensitivities
    tenors: tuple[float, ...]
    skew: Skew


def _labelled(day: AsOf) -> AsOf:
    """Trades may be in several tranches of one label, and the tables go by labels."""
    tranches: list[Tranche] = []
    for tranche_index, tranche in enumerate(day.tranches):
        is_taken = tranche.label in [earlier.label for earlier in tranches]
        tranches.append(
            replace(tranche, name=f"{tranche.label} #{tranche_index}") if is_taken else tranche
        )
    return replace(day, tranches=tuple(tranches))


def _by_maturity(setup: Setup, day: AsOf, hedged: Sequence[HedgedBook]) -> Iterator[_OneMaturity]:
    world = day.world
    in_use = {*day.held, *(row for book in hedged for row in book.tranches)}
    held = tuple(day.tranches[row] for row in sorted(in_use))
    for maturity, rows in Contracts(held).tranches_by_maturity.items():
        quoted = [tranche for tranche in setup.tranches if tranche.maturity == maturity]
        market = world.copula_market(world.today(), maturity, quoted)
        skew = _todays_skew(world, market, setup.notes)
        market, pillars = _cut_at_pillars(world, market.with_a_curve_for_each_name())
        for portfolio in dict.fromkeys(held[row].portfolio for row in rows):
            tranches = tuple(held[row] for row in rows if held[row].portfolio == portfolio)
            bumps = Sensitivities(market, tranches, pillars.maturities, world.coupons_for)
            yield _OneMaturity(bumps, pillars.tenors, skew)


def _of_cds(day: AsOf, hedged: Sequence[HedgedBook], like: _OneMaturity) -> Iterator[_OneMaturity]:
    """Yield the CDS hedges of each series and maturity, on that one's curves.

    They need no skew of their own, and keep that of the tranches that they are `like`.
    """
    held = tuple(dict.fromkeys(cds for book in hedged for cds in book.cds))
    today = day.world.today()
    for (maturity, since), _, some in Contracts(cds=held).cds_by_entry:
        marks = day.world.value(some, today).legs.upfront(some.coupons)[:, 0]
        world = day.world.must(HistoryWorld).entering({maturity: since}) if since else day.world
        curves = world.quoted_curves(today, maturity)
        basket = Basket.at(*world.assumptions(today), curves, maturity, today, world.copula)
        market = replace(like.bumps.market, basket=basket).with_a_curve_for_each_name()
        market, pillars = _cut_at_pillars(world, market)
        labels = tuple(map(cds_label, some.cds))
        bumps = CdsSensitivities(
            market, (), pillars.maturities, world.coupons_for, some.cds, labels, marks
        )
        yield _OneMaturity(bumps, pillars.tenors, like.skew)


def sensitivities(setup: Setup, day: AsOf, hedged: Sequence[HedgedBook]) -> list[Sensitivities]:
    """Return what bumps each market in which the date's books, or the `hedged`, hold anything."""
    of_tranches = list(_by_maturity(setup, day, hedged))
    return [one.bumps for one in (*of_tranches, *_of_cds(day, hedged, of_tranches[0]))]


def _cut_at_pillars(world: World, market: CopulaMarket) -> tuple[CopulaMarket, Pillars]:
    """Return the same market with a piece of each curve for each quoted tenor, and those tenors."""
    maturity = market.basket.maturity
    if record := world.can(Recorded):
        return market, record.todays_pillars(maturity)
    curves = market.basket.curves
    tenors = world.quoted_tenors
    if tenors and np.isin(curves.steps, tenors[:-1]).all():
        market = market.with_curves(curves.on_steps(np.array(tenors[:-1])))
    else:
        tenors = (*curves.steps.tolist(), max([maturity, *(curves.steps + 1)]))
    return market, Pillars(tenors, tenors)


def _todays_skew(world: World, market: CopulaMarket, notes: list[Note]) -> Skew:
    """Return the market's base correlations. If they had to be implied, say so in the `notes`."""
    maturity = market.basket.maturity
    if not isinstance(market.skew, ImpliedSkew):
        return world.must(CopulaMarks).todays_surface(maturity).skew(maturity)
    warn_of_unfitted(market.skew, notes)
    method = "Risks are the Gaussian copula's, at base correlations from the model's prices."
    notes.append(Note(Topic.METHOD, method))
    warn_of_arbitrage(market.basket, market.skew.first_skew, notes)
    return market.skew.first_skew


def _by_name(
    bumps: Sensitivities, labels_of_pillars: Sequence[float]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The tables `names` and `tenors`, for a seller of a unit notional."""
    risks = bumps.by_name()
    pool = bumps.basket.pool
    labels = bumps.labels
    names = pl.DataFrame(
        {
            "tranche": np.repeat(labels, pool.size),
            "name": np.tile(pool.names, len(labels)),
            "spread": np.tile(risks.spread, len(labels)),
            "spread_delta": -_BP * risks.by_tenor.sum(axis=2).ravel(),
            "hedge_notional": risks.hedge.ravel(),
            "jump_to_default": -risks.jump.ravel(),
            "recovery_delta": -_POINT * risks.recovery.ravel(),
        }
    )
    if pool.portfolios:
        own = pool.of(bumps.tranches[0].portfolio if bumps.tranches else "").weights
        weights = {"weight": own, "index_weight": pool.weights}
        names = names.with_columns(
            pl.Series(k, np.tile(w, len(labels))) for k, w in weights.items()
        )
    tenors = names.select("tranche", "name").join(
        pl.DataFrame({"tenor": np.array(labels_of_pillars, dtype=float)}),
        how="cross",
        maintain_order="left_right",
    )
    return names, tenors.with_columns(spread_delta=pl.Series(-_BP * risks.by_tenor.ravel()))


def _by_tranche(bumps: Sensitivities) -> pl.DataFrame:
    """Return each tranche's value and risks, for a seller of a unit notional."""
    risks = bumps.by_index()
    attach: list[float | None] = [None] * len(bumps.labels)
    detach = attach.copy()
    for row, tranche in enumerate(bumps.tranches):
        attach[row] = bumps.correlations.attach[row, 0] if tranche.attach else None
        detach[row] = bumps.correlations.detach[row, 0]
    return pl.DataFrame(
        {
            "tranche": bumps.labels,
            "value": -risks.value,
            "index_delta": -_BP * risks.delta,
            "hedge_notional": risks.hedge,
            "index_gamma": -(_BP**2) * risks.gamma,
            "correlation_delta": -_POINT * risks.correlation,
            "attach_correlation": attach,
            "detach_correlation": detach,
        },
        schema_overrides={"attach_correlation": pl.Float64, "detach_correlation": pl.Float64},
    )


def _by_strike(bumps: Sensitivities, held: Sequence[Tranche]) -> pl.DataFrame:
    """Return each quoted strike's correlation risk and its hedge, for a seller of a bespoke.

    The index tranches that cancel them all have the coupons of any that are `held`, or else par.
    """
    basket = bumps.basket
    skews = bumps.market.skew.as_skews
    knots = skews.knots[:, 0].tolist()
    slices = [Tranche(*ends, basket.maturity) for ends in pairwise([0.0, *knots])]
    ends = skews.at(np.array([[0.0, *knots]]).T)
    correlations = Correlations(ends[:-1], ends[1:], np.ones((len(knots), 1), dtype=bool))
    par = basket.legs(slices, correlations).par_spread[:, 0].tolist()
    coupons = {Tranche(t.attach, t.detach, t.maturity): t.coupon for t in held if not t.portfolio}
    slices = [replace(t, coupon=coupons.get(t, own)) for t, own in zip(slices, par, strict=True)]
    at_attach, at_detach = per_correlation(basket, slices, correlations)[:, :, 0]
    of_slices = np.diag(at_detach) + np.diag(at_attach[1:], 1)  # (knots, slices)
    of_bespoke = bumps.by_strike()
    hedge = np.linalg.pinv(of_slices, rtol=1e-6) @ of_bespoke.T
    labels = [tranche.label for tranche in bumps.tranches]
    return pl.DataFrame(
        {
            "tranche": np.repeat(labels, len(knots)),
            "strike": np.tile(knots, len(labels)),
            "index_tranche": np.tile([tranche.label for tranche in slices], len(labels)),
            "correlation_delta": -_POINT * of_bespoke.ravel(),
            "hedge_notional": hedge.T.ravel(),
        }
    )


def stressed(bumps: Sensitivities, stress: StressKeys, key: str) -> pl.DataFrame:
    """Return each tranche's P&L under the stress, for a seller of a unit notional."""
    basket = bumps.basket
    pool = replace(basket.pool, recoveries=basket.pool.recoveries + stress.recovery_shift)
    spreads = bumps.spreads(basket.curves) * stress.spread_factor + stress.spread_shift
    least = basket.copula.recovery_floor or 0.0
    if spreads.min() < 0:
        raise InputError(f"{key} would give a spread below zero")
    if pool.recoveries.min() < least or pool.recoveries.max() >= 1:
        raise InputError(f"{key} would give a recovery outside {least:.0%} to 100%")
    if bumps.tranches:
        # An extrapolated correlation keeps itself within the limits, so it is not checked.
        flat = bumps.market.with_extrapolation("flat").correlations(bumps.tranches)
        correlations = np.stack([flat.attach, flat.detach]) + stress.correlation_shift
        if correlations.min() < 0 or correlations.max() > HIGHEST:
            raise InputError(f"{key} would give a correlation outside 0 to {HIGHEST}")
    if isinstance(stress.defaults, int):
        if stress.defaults > basket.alive.sum():
            raise InputError(f"{key} would give more defaults than there are names")
        par = np.where(basket.alive, bumps.name_legs(basket.curves).par_spread, -1)
        dying = widest_first(par[:, 0])[: stress.defaults]
    else:
        dying = np.array(name_indices(pool, stress.defaults, f"{key}.defaults"))
    dies = basket.alive[:, 0] & np.isin(np.arange(pool.size), dying)
    gain = bumps.stressed(pool, spreads, stress.correlation_shift, dies)
    return pl.DataFrame({"stress": stress.name, "tranche": bumps.labels, "pnl": -gain})


def _shape(bumps: Sensitivities, skew: Skew) -> dict[str, pl.DataFrame]:
    """The skew, and the distribution of losses that it implies."""
    quoted = (
        [tranche.detach for tranche in bumps.tranches] if len(skew.strikes) == 1 else skew.strikes
    )
    strikes = np.union1d(np.linspace(0.0, max(quoted), 101)[1:], quoted)
    curve = {
        "strike": strikes,
        "base_correlation": skew.at(strikes, bumps.basket.copula.extrapolation),
        "quoted": np.isin(strikes, quoted),
    }
    if len(set(skew.correlations)) == 1:
        further, probability = bumps.basket.distribution(skew.correlations[0])
        loss = bumps.basket.pool.past_loss + further
    else:
        edges, tail = implied_tail(bumps.basket, skew)
        loss = edges[:-1]
        probability = -np.diff(tail, prepend=1.0)
    return {
        "skew": pl.DataFrame(curve),
        "losses": pl.DataFrame({"loss": loss, "probability": probability}),
    }


def risk_tables(setup: Setup, asked: date | str | None = None) -> dict[str, pl.DataFrame]:
    setup = setup.for_date(asked)
    with setup.scenario.errors_prefixed():
        day = setup.desk.on(asked)
        hedged = hedged_books(day, (*setup.desk.books, *setup.desk.lone))
        day = _labelled(day)
        maturities = list(_by_maturity(setup, day, hedged))
        longest = max(maturities, key=lambda one: one.bumps.basket.maturity)
        maturities += _of_cds(day, hedged, longest)
        ladders = [maturity.bumps for maturity in maturities]
        names, tenors = zip(
            *(_by_name(maturity.bumps, maturity.tenors) for maturity in maturities), strict=True
        )
        stresses = [
            as_held(
                pl.concat(stressed(bumps, stress, f"stress[{number}]") for bumps in ladders),
                day,
                ["stress"],
                hedged=hedged,
            )
            for number, stress in enumerate(setup.spec.stress, 1)
        ]
    empty = pl.DataFrame(schema={"stress": pl.String, "tranche": pl.String, "pnl": pl.Float64})
    correlations = ["attach_correlation", "detach_correlation"]
    levels = [name for name in ("spread", "weight", "index_weight") if name in names[0].columns]
    tables = {
        "names": as_held(pl.concat(names), day, ["name"], levels, hedged),
        "tenors": as_held(pl.concat(tenors), day, ["name", "tenor"], hedged=hedged),
        "tranches": as_held(pl.concat(map(_by_tranche, ladders)), day, [], correlations, hedged),
        "stress": pl.concat([empty, *stresses]),
    } | _shape(longest.bumps, longest.skew)
    if by_strike := [_by_strike(one, day.tranches) for one in ladders if one.is_mapped]:
        tables["strikes"] = as_held(
            pl.concat(by_strike), day, ["strike", "index_tranche"], hedged=hedged
        )
        mapped_strikes(day.world, day.tranches, setup.notes)
    if day.date is not None:
        tables["tranches"] = tables["tranches"].with_columns(date=day.date)
    return tables
