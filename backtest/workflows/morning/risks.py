"""The risks of any positions on the sheet's date, and the limits on them."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from backtest.arrays import Array, Bools
from backtest.contracts.instruments import Cds, Tranche
from backtest.notes import Note, Topic
from backtest.workflows.morning.opening import Morning, combined

_SUMMED = ("cs01", "gamma", "correlation_01", "theta")
_RISK = {
    "contract": pl.String,
    "series": pl.Int64,
    "maturity_date": pl.Date,
    **dict.fromkeys(("cs01", "gamma", "jump_to_default", "correlation_01", "theta"), pl.Float64),
    "worst_name": pl.String,
}
_STRIKES = {"maturity_date": pl.Date, "strike": pl.Float64, "correlation_01": pl.Float64}
_LIMITS = {
    "limit": pl.String,
    **dict.fromkeys(("allowed", "now", "after_trades"), pl.Float64),
    **dict.fromkeys(("is_breached", "is_breached_after"), pl.Boolean),
}


def risk_table(morning: Morning, held: Mapping[Cds | Tranche, float]) -> pl.DataFrame:
    """Return each contract's risks, and then their total.

    The total's jump to default nets the contracts name by name, and then takes the worst name.
    """
    contracts = morning.in_order(held)
    jumps = np.zeros(morning.world.pool.size)
    is_exposed = np.zeros(len(jumps), dtype=bool)
    rows = []
    for contract, risk in zip(contracts, morning.unit_risks.of(contracts), strict=True):
        bought = held[contract]
        amounts = {name: bought * getattr(risk, name) + 0.0 for name in _SUMMED}
        worst = _worst(morning, bought * risk.jumps, risk.is_exposed)
        rows.append(morning.identity(contract) | amounts | worst)
        jumps += bought * risk.jumps
        is_exposed |= risk.is_exposed
    total = {name: float(sum(row[name] for row in rows)) for name in _SUMMED}
    rows.append({"contract": "total"} | total | _worst(morning, jumps, is_exposed))
    return pl.DataFrame(rows, schema=_RISK)


def _worst(morning: Morning, jumps: Array, is_exposed: Bools) -> dict[str, Any]:
    """Return the least of the `jumps` (names,), and its name unless all names are alike."""
    if not is_exposed.any():
        return {"jump_to_default": 0.0, "worst_name": None}
    worst = int(np.where(is_exposed, jumps, np.inf).argmin())
    are_alike = is_exposed.sum() > 1 and np.allclose(jumps[is_exposed], jumps[worst], rtol=1e-9)
    name = None if are_alike else morning.world.pool.names[worst]
    return {"jump_to_default": float(jumps[worst]), "worst_name": name}


def strike_table(morning: Morning, held: Mapping[Cds | Tranche, float]) -> pl.DataFrame:
    """Return the gain from a point more of base correlation, at each maturity and strike."""
    by_strike: defaultdict[tuple[Any, float], float] = defaultdict(float)
    for contract, risk in zip(held, morning.unit_risks.of(list(held)), strict=True):
        for strike, gain in risk.by_strike.items():
            by_strike[morning.maturity_date(contract), strike] += held[contract] * gain
    rows = [(*key, gain) for key, gain in sorted(by_strike.items())]
    return pl.DataFrame(rows, schema=_STRIKES, orient="row")


def limit_table(morning: Morning, bought: Mapping[Cds | Tranche, float]) -> pl.DataFrame:
    """Return each limit beside the total risk, now and after the ticket has `bought` more.

    A limit is on the absolute amount. Each breach is also added to the notes.
    """
    limits = morning.scenario.spec.limits.model_dump(exclude_none=True)
    before, after = (
        risk_table(morning, held).row(-1, named=True)
        for held in (morning.held, combined(morning.held, bought))
    )
    rows = []
    for limit, allowed in limits.items():
        is_breached, stays_breached = (abs(total[limit]) > allowed for total in (before, after))
        rows.append((limit, allowed, before[limit], after[limit], is_breached, stays_breached))
        if is_breached or stays_breached:
            now, then = ("breached" if flag else "met" for flag in (is_breached, stays_breached))
            text = (
                f"The limit on {limit}, {allowed:,.0f}, is {now} now, at {before[limit]:z,.0f}, "
                f"and {then} after the ticket, at {after[limit]:z,.0f}."
            )
            morning.notes.append(Note(Topic.BOOKING, text))
    return pl.DataFrame(rows, schema=_LIMITS, orient="row")
