"""The level of each contract's own index, and the market at a live one."""

from collections.abc import Collection
from contextlib import suppress

import numpy as np

from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.errors import InputError
from backtest.inputs.values import quantity
from backtest.market.files.names import USUAL_TENOR
from backtest.models.history.following import IndexMark
from backtest.models.history.world import HistoryWorld
from backtest.notes import Note, Topic
from backtest.pricing.upfronts import quoted_spread, settlement_upfront

_FURTHEST = 5.0  # the multiple of the close beyond which a level must be mistyped
_LEAST_PRICE = 0.3  # per unit of par; a smaller decimal is a spread


def index_mark(world: HistoryWorld, contract: Cds | Tranche) -> IndexMark | None:
    """Return today's mark of the index of a contract's series, if any index is quoted."""
    since = contract.since if isinstance(contract, Cds) else 0.0
    return world.follower(contract.maturity, since).index(int(world.start[0, 0]))


def index_upfront(world: HistoryWorld, mark: IndexMark, maturity: float) -> float:
    """Return the index's upfront as it is quoted: at its coupon, and per unit outstanding."""
    today = world.today()
    conventions, pool = world.assumptions(today)
    legs = mark.curve.legs(conventions, maturity, today.time, np.array([pool.severity]))
    coupon = mark.pillar.quote.contract.coupon
    return settlement_upfront(conventions, maturity, legs, coupon, today.time).item()


def index_spread(world: HistoryWorld, contract: Cds | Tranche) -> float:
    """Return the spread at which the index of a contract's series and maturity is quoted.

    Where only names are quoted, it is their par spread as a pool.
    """
    today = world.today()
    maturity = contract.maturity
    mark = index_mark(world, contract)
    if mark is None:
        return world.value(Contracts(cds=(Cds("index", maturity),)), today).legs.par_spread.item()
    if mark.pillar.is_par or not len(mark.curve.steps):
        return world.replay.par_spread(mark.curve, maturity, int(world.start[0, 0]))
    conventions, pool = world.assumptions(today)
    upfront = np.full((1, 1), index_upfront(world, mark, maturity))
    coupon = np.full((1, 1), mark.pillar.quote.contract.coupon)
    severity = np.array([pool.severity])
    return quoted_spread(conventions, maturity, today.time, upfront, coupon, severity).item()


def at_level(
    world: HistoryWorld, written: str | float, held: Collection[Cds | Tranche], notes: list[Note]
) -> HistoryWorld:
    """Return the world with one index at a live level, and all else moved in proportion.

    It is the index of the longest tranche that is `held`, or with none the newest series'.
    """
    from scipy.optimize import brentq  # slow to import

    by_series = world.record.days[int(world.start[0, 0])].series
    quoted = [series for series in by_series if by_series[series].index]
    if not quoted:
        raise InputError("--index-level needs quotes of the index, in model.quotes")
    pillar = min(by_series[max(quoted)].index, key=lambda one: abs(one.tenor - USUAL_TENOR))
    index = Cds("index", pillar.maturity, since=world.launch_time(pillar.maturity))
    if maturities := [contract.maturity for contract in held if isinstance(contract, Tranche)]:
        index = Cds("index", max(maturities))
    level, is_price = _read_level(written, pillar.quote.is_upfront)

    def level_at(multiple: float) -> float:
        moved = world.moved(multiple)
        mark = index_mark(moved, index)
        assert mark is not None
        if is_price:
            return 1 - index_upfront(moved, mark, index.maturity)
        return index_spread(moved, index)

    def shown(value: float) -> str:
        return f"a price of {100 * value:.3f}" if is_price else f"{1e4 * value:,.2f} bp"

    close = shown(level_at(1.0))
    if (level_at(1 / _FURTHEST) - level) * (level_at(_FURTHEST) - level) > 0:
        raise InputError(
            f"--index-level: {shown(level)} is too far from the close, {close}, to be right: "
            f"spreads would move by a factor of more than {_FURTHEST:g}"
        )
    multiple = brentq(lambda own: level_at(own) - level, 1 / _FURTHEST, _FURTHEST, xtol=1e-13)
    text = (
        f"The index to {world.conventions.date_of(index.maturity)} is live at {shown(level)}, "
        f"from a close of {close}. All other spreads move in proportion, and correlations stay."
    )
    notes.append(Note(Topic.ASSUMPTION, text))
    return world.moved(multiple)


def _read_level(written: str | float, is_priced: bool) -> tuple[float, bool]:
    """Return a spread or a price per unit of par, and whether it is a price."""
    try:
        level: float = quantity(-1e9, 1e9)(written)
    except ValueError as error:
        raise InputError(f"--index-level: {error}") from None
    if level <= 0:
        raise InputError(f"--index-level: must be above zero, not {written}")
    if level < _LEAST_PRICE or "b" in str(written).casefold():
        return level, False
    if not is_priced:
        hint = ""
        with suppress(ValueError):
            hint = f', as in "{float(written):g}bp"'
        raise InputError(f"--index-level: the index is quoted as a spread; write it in bp{hint}")
    return (level / 100 if level > 2 else level), True
