"""Each contract that is held, with its mark, where that came from and how old it is."""

from collections.abc import Mapping
from datetime import date

import polars as pl

from backtest.contracts.instruments import Cds, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.market.quote import Quote
from backtest.workflows.morning.index_level import index_mark, index_spread, index_upfront
from backtest.workflows.morning.opening import Morning
from backtest.workflows.morning.unit_risks import as_contracts

_POSITIONS = {
    "contract": pl.String,
    "series": pl.Int64,
    "maturity_date": pl.Date,
    **dict.fromkeys(("notional", "mark", "value"), pl.Float64),
    "mark_source": pl.String,
    "last_quoted": pl.Date,
    "age_days": pl.Int64,
    "level": pl.Float64,
    "quoted_as": pl.String,
    **dict.fromkeys(("coupon", "factor"), pl.Float64),
}


def position_table(morning: Morning, held: Mapping[Cds | Tranche, float]) -> pl.DataFrame:
    """Return a row for each contract, whose clean `value` is `notional` × `factor` × `mark`."""
    today = morning.world.today()
    rows = []
    for contract in morning.in_order(held):
        alone = as_contracts([contract])
        legs = morning.world.value(alone, today).legs
        upfront = legs.upfront(contract.coupon).item()
        factor = alone.exposure(today.credit)[1].item()
        last_quoted, stands = _last_quoted(morning, contract)
        level, quoted_as = _level(morning, contract, upfront / factor, legs.par_spread.item())
        figures = {
            "notional": held[contract],
            "mark": upfront / factor,
            "value": held[contract] * upfront,
            "mark_source": _source(morning, contract, last_quoted, stands),
            "last_quoted": last_quoted,
            "age_days": None if last_quoted is None else (morning.date - last_quoted).days,
            "level": level,
            "quoted_as": quoted_as,
            "coupon": contract.coupon,
            "factor": factor,
        }
        rows.append(morning.identity(contract) | figures)
    return pl.DataFrame(rows, schema=_POSITIONS)


def _is_index(contract: Cds | Tranche) -> bool:
    if isinstance(contract, Cds):
        return not contract.is_single_name
    return contract.width == 1 and not contract.portfolio


def _source(
    morning: Morning, contract: Cds | Tranche, last_quoted: date | None, stands: bool
) -> str:
    if morning.asked.index_level is not None:
        if _is_index(contract):
            return "live"
        return "carried" if stands else "modelled"  # its correlations are as old as they were
    if not stands:
        return "modelled"
    return "quoted" if last_quoted == morning.date else "carried"


def _own_quote(morning: Morning, contract: Cds | Tranche, row: int) -> Quote | None:
    """Return the contract's own quote on which its mark of that date rests, if it rests on one."""
    world = morning.world
    since = contract.since if isinstance(contract, Cds) else 0.0
    follower = world.follower(contract.maturity, since)
    if not _is_index(contract):
        assert isinstance(contract, Tranche)
        return world.tranche_quote(contract, row) if follower.marked(row).is_own else None
    mark = follower.index(row)
    if mark is None or mark.is_copied:
        return None
    is_own = abs(mark.pillar.maturity - contract.maturity) < SAME_TIME
    return mark.pillar.quote if is_own or world.record.is_held_throughout else None


def _last_quoted(morning: Morning, contract: Cds | Tranche) -> tuple[date | None, bool]:
    """Return the date of the contract's last quote, and whether today's mark rests on it."""
    if isinstance(contract, Cds) and contract.is_single_name:
        day = morning.names_quoted.get(morning.label(contract))
        return day, day is not None
    today = int(morning.world.start[0, 0])
    for row in range(today, -1, -1):
        if (quote := _own_quote(morning, contract, row)) is not None:
            return quote.date, row == today
    return None, False


def _level(
    morning: Morning, contract: Cds | Tranche, mark: float, par_spread: float
) -> tuple[float, str]:
    """Return the mark in the market's own form, and that form. A price is per unit of par."""
    world = morning.world
    if _is_index(contract):
        index = index_mark(world, contract)
        if index is None or not index.pillar.quote.is_upfront:
            return index_spread(world, contract), "spread"
        form = index.pillar.quote.convention
        mark = index_upfront(world, index, contract.maturity)
    elif isinstance(contract, Cds):
        form = "spread"
    else:
        quote = world.tranche_quote(contract, int(world.start[0, 0]))
        form = "upfront" if quote is None else quote.convention
    if form == "spread":
        return par_spread, form
    return (1 - mark, form) if form == "price" else (mark, "upfront")
