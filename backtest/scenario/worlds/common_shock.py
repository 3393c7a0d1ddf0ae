"""This module builds the common-shock world."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from backtest.arrays import Array, Ints
from backtest.contracts.instruments import Tranche
from backtest.errors import InputError
from backtest.inputs.limits import MOST_OVERLAPPING_GROUPS
from backtest.inputs.values import listed
from backtest.models.capabilities import Recorded
from backtest.models.common_shock.calibration import Fit, repricing, search_recovery, search_sizes
from backtest.models.common_shock.correlated import CorrelatedShockWorld
from backtest.models.common_shock.dynamics import dynamics
from backtest.models.common_shock.intensities import Intensities, membership
from backtest.models.common_shock.ranking import RiskOrder
from backtest.models.common_shock.recoveries import Shortfalls
from backtest.models.common_shock.terms import are_nested
from backtest.models.common_shock.world import CommonShockWorld
from backtest.models.refitting.common_shock import CommonShockFitter
from backtest.models.single_names import Groups
from backtest.models.world import World
from backtest.notes import Note, Topic
from backtest.pricing.copula.basket import Copula
from backtest.pricing.copula.implied import index_slices
from backtest.pricing.curves import TODAY, Curves
from backtest.scenario.model_schema import CommonShockKeys
from backtest.scenario.names import last_used, name_indices, per_name, widest_first
from backtest.scenario.worlds.common import CalibratedWorld, Context, fit_table
from backtest.scenario.worlds.shock_factors import factors_of

_REPRICES = 1e-7  # a thousandth of a basis point


def build(model: CommonShockKeys, context: Context) -> CalibratedWorld:
    conventions, names, pool = context.conventions, context.names, context.names.pool
    fitted: dict[str, Any] = {}
    tables: dict[str, pl.DataFrame] = {}
    if model.own_intensity is not None:
        if names.curves is not None:
            raise InputError("give model.own_intensity or the pool's spreads, not both")
        own = _own_curves(model, pool.size)
        hazards = own.cumulative(TODAY, np.array([[context.horizon]]))[0, :, 0]
        ranking = RiskOrder.of(pool, widest_first(hazards))
        groups = _groups(model, context, ranking)
        shortfalls = _shortfalls(context, groups, _recoveries(model))
        intensities = Intensities(own, groups, _shared(model, own.steps), shortfalls)
    else:
        total = names.each_curve.on_steps(np.union1d(names.each_curve.steps, model.steps or []))
        ranking = RiskOrder.of(pool, widest_first(names.spreads(conventions, context.horizon)))
        groups = _groups(model, context, ranking)
        if (model.exact_curves or 0) > pool.size:
            raise InputError(f"model.exact_curves: the pool has only {pool.size} names")
        bound = ranking.riskiest(model.exact_curves)
        if model.calibrate:
            groups, shared, fitted = _calibrate(model, context, total, groups, ranking)
        else:
            steps = np.array(model.steps or names.each_curve.steps)
            shared = _shared(model, steps).on_steps(total.steps).hazard[:, :, 0]
        recoveries = [group.get("recovery") for group in fitted.get("groups", ())]
        shortfalls = _shortfalls(context, groups, recoveries or _recoveries(model))
        intensities = Intensities.splitting(total, groups, shared, shortfalls)
        needed = total
        if shortfalls is not None:
            last = max(names.tenors, default=context.horizon)
            needed, intensities = repricing(conventions, pool, total, intensities, last)
        _check_bound(context, needed, intensities, bound)
        tables |= _mispriced(context, total, intensities)
    factors = factors_of(model, context, intensities)
    world = CommonShockWorld(conventions, pool, intensities, factors)
    price = None
    if factors is not None and model.correlation:
        if pool.portfolios:
            raise InputError(
                "model.correlation does not apply with a [[portfolio]], as the marks under "
                "correlated factors know one pool; let the groups move instead"
            )
        world = CorrelatedShockWorld(conventions, pool, intensities, factors)
        price = world.opening_estimate(context.tranches)
        error = price.upfront_error(np.zeros(len(context.tranches)))
        context.notes.append(
            Note(
                Topic.METHOD,
                "The names' factors are correlated: tranches are entered at a Monte Carlo price "
                f"(standard error up to {1e4 * error.max():.1f} bp of notional), and marked later "
                "by regression on a pilot of paths. Hedge ratios and predicted errors follow those "
                "marks. Any calibration takes the factors as independent.",
            )
        )
    world.copula = Copula(mapping=model.mapping, extrapolation=model.extrapolation)
    if model.calibrate:
        tables["fit"] = fit_table(context.targets(), world, context.notes)
    return CalibratedWorld(world, fitted, tables, price)


def tables(built: CalibratedWorld, context: Context) -> dict[str, pl.DataFrame]:
    """Return the loss distribution after a calibration, and the moves that any factors give."""
    world = built.world.must(CommonShockWorld)
    tables = {}
    if "fit" in built.tables:
        loss, probability = world.loss_distribution(context.horizon)
        tables["losses"] = pl.DataFrame({"loss": loss, "probability": probability})
    if world.factors is not None and not world.factors.process.correlation:
        detach = min(tranche.detach for tranche in context.tranches)
        moves = dynamics(world, Tranche(0.0, detach, context.horizon))
        tables["dynamics"] = pl.DataFrame(
            [moves._asdict()], dict.fromkeys(moves._fields, pl.Float64)
        )
    return tables


def fitter(model: CommonShockKeys, world: World, context: Context) -> CommonShockFitter:
    """Return the fitter of a hedger's common-shock model.

    If the keys give no groups, each tranche above the equity gets one, of as many of the riskiest
    names as wipe it out. A last group holds the whole index.
    """
    for key in sorted(model.model_fields_set - {"kind", "calibrate", "groups"}):
        raise InputError(f"{key} does not apply to a hedger's model, which takes groups alone")
    if model.groups_move or any(group.recovery is not None for group in model.groups):
        raise InputError("groups: those of a hedger's model take no volatility, jumps or recovery")
    pool = world.pool
    widest = widest_first(
        np.broadcast_to(world.name_spreads(world.today(), context.horizon)[:, 0], pool.size)
    )
    if world.exchangeable:  # there the first names are the first to die, and would empty a group
        widest = widest[::-1]
    ranking = RiskOrder.of(pool, widest)
    if model.groups:
        return CommonShockFitter(_groups(model, context, ranking))
    quoted = list(index_slices(context.tranches))
    if record := world.can(Recorded):
        quoted += record.quoted_tranches(world.today(), context.horizon)
    tops = sorted({tranche.detach for tranche in quoted if tranche.attach > pool.past_loss})
    reached = pool.past_loss + np.cumsum(pool.losses[ranking.order[ranking.in_index]])
    sizes = {min(int(np.searchsorted(reached, top - 1e-12)) + 1, len(reached)) for top in tops}
    return CommonShockFitter(
        tuple(tuple(ranking.riskiest(size).tolist()) for size in sorted(sizes | {len(reached)}))
    )


def _recoveries(model: CommonShockKeys) -> tuple[float | None, ...]:
    """Return each group's stated recovery, or None where it is unstated or to be fitted."""
    return tuple(None if group.recovery == "fit" else group.recovery for group in model.groups)


def _shortfalls(
    context: Context, groups: Groups, recoveries: Sequence[float | None]
) -> Shortfalls | None:
    pool = context.names.pool
    shortfalls = Shortfalls.of(pool, membership(groups, pool.size), recoveries)
    for group, name in np.argwhere(shortfalls.extra < 0)[:1] if shortfalls is not None else ():
        raise InputError(
            f"model.groups[{group + 1}].recovery: {recoveries[group]:.0%} is above the "
            f"{pool.recoveries[name]:.0%} that {pool.names[name]} recovers on its own"
        )
    return shortfalls


def _by_piece(value: float | list[float], steps: Array, key: str) -> Array:
    if isinstance(value, list) and len(value) != len(steps) + 1:
        raise InputError(
            f"{key} lists {len(value)} rates, but the steps {steps.tolist()} make "
            f"{len(steps) + 1} piece(s); see model.steps"
        )
    return np.broadcast_to(value, len(steps) + 1).astype(float)


def _own_curves(model: CommonShockKeys, size: int) -> Curves:
    given, steps = model.own_intensity, np.array(model.steps or [])
    given = given if isinstance(given, list) else [given] * size
    per_name([0.0] * len(given), size, "model.own_intensity")
    rates = [
        _by_piece(group, steps, f"model.own_intensity[{n}]") for n, group in enumerate(given, 1)
    ]
    return Curves(steps, np.array(rates)[:, :, None])


def _shared(model: CommonShockKeys, steps: Array) -> Curves:
    rates = [
        _by_piece(group.intensity or 0.0, steps, f"model.groups[{number}].intensity")
        for number, group in enumerate(model.groups, 1)
    ]
    return Curves(steps, np.reshape(rates, (len(rates), len(steps) + 1, 1)))


def _groups(model: CommonShockKeys, context: Context, ranking: RiskOrder) -> Groups:
    pool, groups = context.names.pool, []
    for number, group in enumerate(model.groups, 1):
        if (group.riskiest or 0) > pool.size:
            raise InputError(
                f"model.groups[{number}].riskiest: the pool has only {pool.size} names"
            )
        named = name_indices(pool, group.names or (), f"model.groups[{number}].names")
        groups.append(tuple(named or ranking.riskiest(group.riskiest).tolist()))
    if len(groups) > MOST_OVERLAPPING_GROUPS and not are_nested(tuple(groups)):
        raise InputError(
            f"model.groups: {len(groups)} groups that are not nested are over the limit of "
            f"{MOST_OVERLAPPING_GROUPS}"
        )
    return tuple(groups)


def _calibrate(
    model: CommonShockKeys, context: Context, total: Curves, groups: Groups, ranking: RiskOrder
) -> tuple[Groups, Array, dict[str, Any]]:
    """Return the fitted groups, their intensities (groups, pieces) and the keys that state them."""
    if not groups:
        raise InputError("model.groups: calibration needs some")
    targets, bound = context.targets(), ranking.riskiest(model.exact_curves)
    if model.exact_quotes > len(targets):
        raise InputError(f"model.exact_quotes: there are only {len(targets)} quotes")
    if any(group.intensity is not None for group in model.groups):
        context.notes.append(
            Note(Topic.METHOD, "Calibration replaces the groups' given intensities.")
        )
    pool = context.names.pool
    recoveries = _recoveries(model)
    _shortfalls(context, groups, recoveries)
    fit = Fit(
        context.conventions, pool, total, groups, targets, bound, model.exact_quotes, recoveries
    )
    if free := [
        group_index for group_index, group in enumerate(model.groups) if group.recovery == "fit"
    ]:
        fit = search_recovery(fit, free)
    fit = search_sizes(fit, ranking) if model.search_sizes else fit
    shared = fit.solve()[0]
    entries = [
        ({"names": spec.names} if spec.names else {"riskiest": ranking.size_of(group)})
        | {"intensity": rates}
        | {key: getattr(spec, key) for key in spec.given("volatility", "jump_rate", "jump_mean")}
        for spec, group, rates in zip(model.groups, fit.groups, shared.tolist(), strict=True)
    ]
    for entry, recovery in zip(entries, fit.recoveries, strict=True):
        entry.update({} if recovery is None else {"recovery": recovery})
    gone = {"exact_quotes": None, "search_sizes": None}
    return fit.groups, shared, {"groups": entries, "steps": total.steps.tolist() or None} | gone


def _check_bound(context: Context, total: Curves, intensities: Intensities, bound: Ints) -> None:
    """Refuse groups that take more hazard than the curve of a `bound` name has."""
    excess = (intensities.total.hazard - total.hazard)[bound, :, 0]
    excess[:, np.append(0.0, total.steps) >= last_used(context.spec, context.horizon)] = 0.0
    for row, piece in zip(*np.nonzero(excess > 1e-12), strict=True):
        since, name = np.append(0.0, total.steps)[piece], context.names.pool.names[bound[row]]
        raise InputError(
            f"model.groups: from year {since:g} the groups of {name} take "
            f"{1e4 * excess[row, piece]:.3g} bp more hazard than its curve has; lower them, "
            "or free the name with exact_curves"
        )


def _mispriced(
    context: Context, total: Curves, intensities: Intensities
) -> dict[str, pl.DataFrame]:
    """Return a table of the names whose spreads the model misses, and warn if there are any."""
    pool, frames = context.names.pool, []
    for tenor in context.names.tenors:
        market, model = (
            curves.legs(context.conventions, tenor, TODAY, 1 - pool.recoveries).par_spread[:, 0]
            for curves in (total, intensities.total)
        )
        if intensities.shortfalls is not None:
            world = CommonShockWorld(context.conventions, pool, intensities)
            model = world.name_spreads(world.today(), tenor)[:, 0]
        columns = {"market": market, "model": model, "error": model - market}
        frames.append(pl.DataFrame({"name": pool.names, "tenor": float(tenor), **columns}))
    table = pl.concat(frames).filter(pl.col("error").abs() > _REPRICES).sort("name", "tenor")
    if table.is_empty():
        return {}
    worst = table.sort("error", descending=True)["name"].unique(maintain_order=True).to_list()
    context.notes.append(
        Note(
            Topic.FIT,
            f"{len(worst)} names outside exact_curves no longer reprice, by up to "
            f"{1e4 * table['error'].to_numpy().max():.1f} bp: {listed(worst)}. "
            "The table 'mispriced' lists each.",
        )
    )
    return {"mispriced": table}
