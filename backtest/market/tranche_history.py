"""One tranche's quotes on each date of a history.

A date with no quote has the last one, which keeps its own date, so that marks can tell it is stale.
"""

import math
from collections.abc import Iterator

import numpy as np
import polars as pl

from backtest.arrays import Array
from backtest.contracts.instruments import Tranche
from backtest.errors import InputError
from backtest.market.cleaning import CORRELATIONS_CARRIED, carried
from backtest.market.files.keys import QuotesKeys
from backtest.market.quote import Convention, Quote
from backtest.market.timeline import HeldContracts, QuotedContract, Timeline
from backtest.market.versions import Unsettled
from backtest.notes import Note, Topic

_CONVENTIONS: tuple[Convention, ...] = ("upfront", "spread", "base_correlation")


def tranche_quotes(
    contract: QuotedContract,
    version: Unsettled | None,
    keys: QuotesKeys,
    holder: HeldContracts,
    timeline: Timeline,
) -> Iterator[tuple[int, Quote]]:
    """An upfront whose coupon is known comes first, then a spread, then a base correlation."""
    cleaner = timeline.cleaner
    quotes = contract.quotes.with_columns(is_price=pl.col("kind") == "price")
    quotes = quotes.sort("is_price", maintain_order=True).with_columns(
        pl.col("kind").replace("price", "upfront")
    )
    by_kind = {
        kind: quotes.filter(kind=kind).unique("date", keep="first")
        for kind in _CONVENTIONS
        if kind in quotes["kind"]
    }
    coupon = _coupon(contract, by_kind, keys, holder, timeline)
    present = np.array([~np.isnan(timeline.column(rows, "level")) for rows in by_kind.values()])
    chosen = carried(np.where(present.any(axis=0), present.argmax(axis=0), np.nan))
    attach, detach = quotes.select("attach", "detach").row(0)
    tranche = Tranche(attach, detach, contract.maturity or math.inf)
    if (is_inferred := timeline.column(quotes, "is_inferred") == 1).any():
        cleaner.report("inferred", contract.label, is_inferred, "strikes told from its price")
    for kind_index, (kind, rows) in enumerate(by_kind.items()):
        label = f"{contract.label} {kind}"
        used = (chosen == kind_index) & contract.is_current
        as_read = timeline.column(rows, "level")
        levels = cleaner.clean(
            label, as_read, used, positive=kind == "spread", carrying=CORRELATIONS_CARRIED
        )
        if kind_index:
            cleaner.report(
                "other quote", label, used, f"used for want of the {next(iter(by_kind))}"
            )
        half = carried(timeline.column(rows, "half"))
        own_row = timeline.column(rows, pl.int_range(pl.len()))
        quoted_on = carried(np.where(levels == as_read, np.arange(len(levels)), np.nan))
        terms = rows.select("date", "source", "is_price", "reference").rows()
        if version is not None and is_inferred.any():  # a payment is per unit of initial notional
            accrued = timeline.column(rows, "accrued")
            paid = levels - accrued * timeline.column(rows, "outstanding")
            per_unit = version.per_unit_left(tranche, paid) + accrued
            levels = per_unit[np.nan_to_num(quoted_on).astype(np.int64)]
        upfronts = levels if kind == "upfront" else np.zeros(len(levels))
        is_pending = np.zeros(len(levels), dtype=bool)
        if version is not None and kind != "base_correlation":
            is_pending = version.is_pending
            upfronts = version.of_survivors(tranche, upfronts)
        for row in np.flatnonzero(used & ~np.isnan(levels)).tolist():
            then = int(quoted_on[row])
            day, source, is_price, reference = terms[int(own_row[then])]
            convention: Convention = "price" if is_price else kind
            level = float(levels[row])
            running = float(coupon[row]) if kind == "upfront" else 0.0
            if is_pending[then]:  # a spread is then an upfront of nothing at that coupon
                running = level if kind == "spread" else running
                convention = "price" if is_price else "upfront"
                level = float(upfronts[then])
            quote = Quote(
                contract=Tranche(attach, detach, tranche.maturity, running),
                convention=convention,
                level=level,
                reference=reference or None,
                half_spread=float(half[row]),
                date=day,
                source=source,
            )
            yield row, quote


def _coupon(
    contract: QuotedContract,
    by_kind: dict[Convention, pl.DataFrame],
    keys: QuotesKeys,
    holder: HeldContracts,
    timeline: Timeline,
) -> Array:
    """The running coupon of a tranche's upfronts. Without one, they are taken out of `by_kind`."""
    if "upfront" not in by_kind:
        return np.zeros(len(timeline.times))
    upfronts = by_kind["upfront"]
    ends = upfronts.select("attach", "detach").row(0)
    stated = keys.upfront_coupon
    if stated is None and "spread" not in by_kind:
        stated = holder.coupons.get(ends)
    if stated is None and (usual := upfronts["usual_coupon"][0]) is not None:
        stated = usual
        timeline.notes.append(
            Note(
                Topic.ASSUMPTION,
                f"Took upfronts to go with {1e4 * usual:g} bp; see model.quotes.upfront_coupon.",
            )
        )
    coupon = carried(timeline.column(contract.quotes.drop_nulls("coupon"), "coupon"))
    coupon = np.nan_to_num(coupon, nan=np.nan if stated is None else stated)
    if np.isnan(coupon[~np.isnan(timeline.column(upfronts, "level"))]).any():
        label = f"{contract.label} upfront"
        if "spread" not in by_kind:
            raise InputError(
                f"the {label} needs its running coupon; set model.quotes.upfront_coupon"
            )
        del by_kind["upfront"]
        timeline.notes.append(
            Note(
                Topic.ASSUMPTION,
                f"Used the spread, not the {label}; see model.quotes.upfront_coupon.",
            )
        )
    return coupon
