"""This module reads the level of a trade as the market's own quotes are read, and checks it."""

from functools import cache
from typing import NamedTuple

import numpy as np

from backtest.contracts.book import Trade
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.engine.step.blotter import clean_value
from backtest.errors import InputError
from backtest.inputs.values import listed
from backtest.market.versions import Unsettled, unsettled
from backtest.models.history.world import HistoryWorld
from backtest.models.states import States
from backtest.notes import Note, Topic
from backtest.pricing.curves import flat_curves, index_scale
from backtest.pricing.upfronts import accrued_coupon
from backtest.scenario.blotter_terms import BlotterRow
from backtest.scenario.worlds.history import DatedContext

_FACTOR_ROUNDING = 0.0025  # one name of 125 is 0.008
_CASH_ROUNDING = 0.001  # of the notional: a desk's curve converts a spread a little otherwise


class _Distance(NamedTuple):
    """This is a distance from a mark: a share of its protection leg and a spread, with a cap."""

    share: float
    spread: float
    most_points: float


_FAR = _Distance(0.15, 2e-4, 0.04)
_MISREAD = _Distance(0.5, 5e-4, 0.15)
_MISREAD_IF_MODELLED = _Distance(3.0, 50e-4, 0.4)


class _Mark(NamedTuple):
    """This is a contract on one date, per unit of its initial notional."""

    today: States
    protection: float
    annuity: float
    upfront: float
    outstanding: float
    is_quoted: bool

    def allows(self, distance: _Distance) -> float:
        """Return a distance as an upfront."""
        relative = distance.share * self.protection + distance.spread * self.annuity
        return min(relative, distance.most_points * self.outstanding)


class TradeLevels:
    """This class gives trades their levels, against the marks of one history."""

    def __init__(self, context: DatedContext, world: HistoryWorld) -> None:
        self._context = context
        self._world = world
        self._mark = cache(self._marked)
        self._versions = cache(self._versions_of)

    def checked(self, booked: list[tuple[Trade, BlotterRow]], is_trusted: bool) -> list[Trade]:
        """Return the trades, in money, with their levels. Warn of any that is far from its mark."""
        trades = []
        far = []
        for trade, row in booked:
            if not trade.is_opening:
                trade = self._with_level(trade, row)
            if trade.level is not None and self._is_far(trade, row, is_trusted):
                far.append(f"{trade.source} ({self._against_mark(trade)})")
            trades.append(trade)
        if far:
            text = (
                f"{booked[0][1].key}: {len(far):,} trade(s) were done far from the mark, and the "
                f"distance counts as a cost: {listed(far)}."
            )
            self._context.notes.append(Note(Topic.SUSPECT_QUOTE, text))
        return trades

    def _marked(self, contract: Cds | Tranche, time: float) -> _Mark:
        world = self._world
        today = world.on(time).today()
        is_quoted = True
        if isinstance(contract, Tranche):
            contracts = Contracts((contract,))
            is_quoted = world.is_ever_quoted(contract) and world.quoted_on(contract, today.time)[0]
            is_quoted = is_quoted or contract.width == 1
        else:
            contracts = Contracts(cds=(contract,))
        legs = world.value(contracts, today).legs
        protection = legs.protection.item()
        annuity = legs.annuity.item()
        outstanding = contracts.exposure(today.credit)[1].item()
        upfront = protection - contract.coupon * annuity
        return _Mark(today, protection, annuity, upfront, outstanding, is_quoted)

    def _versions_of(self, series: int | None) -> Unsettled | None:
        held = self._context.held
        if series is None or series not in held.defaults:
            return None
        return unsettled(held.defaults[series], held.events, self._context.timeline)

    def _with_level(self, trade: Trade, row: BlotterRow) -> Trade:
        cells = row.cells
        if cells["spread"] is not None:
            trade = trade._replace(level=cells["spread"], convention="spread")
        else:
            trade = trade._replace(level=cells["upfront"])
        trade = self._in_its_version(trade, row)
        if cells["cash"] is not None and trade.level is None:
            return self._from_cash(self._at_reference(trade, row), row)
        if cells["cash"]:
            self._check_cash(trade, row)
        return trade if trade.level is None else self._at_reference(trade, row)

    def _at_reference(self, trade: Trade, row: BlotterRow) -> Trade:
        """Give a tranche trade the move in its mark between its `Ref` and the index's close.

        Correlations are held, and all hazards move in proportion.
        """
        tranche = trade.contract
        if not row.cells["reference"] or not isinstance(tranche, Tranche) or tranche.width == 1:
            return trade
        world = self._world
        today = self._mark(tranche, trade.time).today
        market = world.copula_market(today, tranche.maturity)
        basket = market.basket
        severity = 1 - basket.pool.recoveries
        weights = basket.pool.weights * basket.alive[:, 0]
        legs = basket.curves.legs(basket.conventions, basket.maturity, basket.now, severity)
        par = (weights * legs.protection[:, 0]).sum() / (weights * legs.annuity[:, 0]).sum()
        wanted = par * self._reference_ratio(tranche, today, row)
        curves = basket.curves
        scale = index_scale(
            basket.conventions, curves, severity, weights, basket.maturity, wanted, trade.time
        )
        moved = market.with_hazards_times(scale)
        close, then = (one.legs([tranche]) for one in (market, moved))
        running = trade.level if trade.convention == "spread" else tranche.coupon
        assert running is not None
        return trade._replace(index_move=(close.upfront(running) - then.upfront(running)).item())

    def _reference_ratio(self, tranche: Tranche, today: States, row: BlotterRow) -> float:
        """Return the index's spread at a row's `Ref` over that at the close.

        The `Ref` is in basis points or is a price, whichever lies nearer the close.
        """
        follower = self._world.follower(tranche.maturity)
        quoted = follower.index(int(today.factor[0, 0]))
        coupon = 0.0 if quoted is None else quoted.pillar.quote.contract.coupon
        since = min(self._world.launch_time(tranche.maturity), float(today.time[0]))
        index = Cds("index", tranche.maturity, coupon, since)
        mark = self._mark(index, float(today.time[0]))
        conventions, pool = self._world.assumptions(today)
        written = row.cells["reference"]
        traded = self._in_its_version(Trade(float(today.time[0]), index, 1.0), None)
        readings = [traded._replace(level=written / 1e4, convention="spread")]
        if quoted is not None:
            readings.append(traded._replace(level=1 - written / 100))
        gap = min((self._gap(reading) for reading in readings), key=abs)
        if not abs(gap) <= mark.allows(_MISREAD):
            raise InputError(
                f"{row.where}: its Ref, {written:g}, is near the index neither as basis points "
                f"nor as a price; the index is at {1e4 * mark.protection / mark.annuity:,.4g} bp"
            )
        values = np.array([[mark.upfront + gap, mark.upfront]]) / mark.outstanding
        now = np.repeat(today.time, 2)
        coupons = np.full((1, 2), coupon or mark.protection / mark.annuity)
        values = values + (coupon - coupons) * mark.annuity / mark.outstanding
        severity = np.array([pool.severity])
        flat = flat_curves(conventions, tranche.maturity, now, coupons, severity, values)
        then, close = flat.legs(conventions, tranche.maturity, now, severity).par_spread[0]
        return float(then / close)

    def _in_its_version(self, trade: Trade, row: BlotterRow | None) -> Trade:
        """Give a trade any default that its version still has, and check the row's factor."""
        contract = trade.contract
        if isinstance(contract, Cds) and contract.is_single_name:
            return trade
        index = Tranche(0.0, 1.0, contract.maturity)
        layer = contract if isinstance(contract, Tranche) else index
        since = contract.since if isinstance(contract, Cds) else 0.0
        today = self._world.on(trade.time).today()
        factors = [] if layer.portfolio else [today.outstanding(index).item()]
        factors.append(today.outstanding(layer).item())
        series = self._world.follower(contract.maturity, since).series
        version = None if layer.portfolio else self._versions(series)
        day = self._context.timeline.cleaner.first + int(today.factor[0, 0])
        if version is not None and version.is_pending[day]:
            quoted = version.quoted
            factors = [
                float(part.outstanding(quoted.loss, quoted.recovered)[day])
                for part in (index, layer)
            ] + factors
            due = layer.loss(version.actual.loss) - layer.loss(quoted.loss)
            trade = trade._replace(version_outstanding=factors[1], payment_due=float(due[day]))
        if row is None or (factor := row.cells["factor"]) is None:
            return trade
        if min(abs(factor - own) for own in factors) > _FACTOR_ROUNDING:
            raise InputError(
                f"{row.where}: its factor is {factor:g}, but the history's on {row.day} is "
                f"{factors[0]:.4g}; list each default in model.events, or each before the start "
                "in pool.defaulted"
            )
        return trade

    def _cash_readings(self, trade: Trade, row: BlotterRow) -> tuple[list[float], float]:
        """Return the clean upfronts that the row's cash may stand for, and the accrued coupon."""
        contract = trade.contract
        mark = self._mark(contract, trade.time)
        conventions = self._world.assumptions(mark.today).conventions
        accrued = accrued_coupon(conventions, contract.maturity, mark.today.time, contract.coupon)
        notional = trade.bought * (trade.version_outstanding or mark.outstanding)
        sign = row.cells["cash_sign"]
        paid = {way * row.cells["cash"] for way in ((1, -1) if sign is None else (sign,))}
        return [cash / notional + accrued.item() for cash in sorted(paid)], accrued.item()

    def _from_cash(self, trade: Trade, row: BlotterRow) -> Trade:
        readings = [trade._replace(level=level) for level in self._cash_readings(trade, row)[0]]
        if len(readings) == 1:
            return readings[0]
        allowed = self._mark(trade.contract, trade.time).allows(_FAR)
        near = [reading for reading in readings if abs(self._gap(reading)) <= allowed]
        if len(near) != 1:
            raise InputError(
                f"{row.where}: nothing says whether its cash was paid or received, and "
                f"{'both readings are' if near else 'neither reading is'} near the mark; add a "
                "column Premium Direction, with Pay or Receive"
            )
        return near[0]

    def _check_cash(self, trade: Trade, row: BlotterRow) -> None:
        """Refuse cash that is not what the row's level comes to, with its accrued or without."""
        levels, accrued = self._cash_readings(trade, row)
        levels += [level - accrued for level in levels]
        gaps = (self._gap(trade._replace(level=level, convention="upfront")) for level in levels)
        if min(abs(gap - self._gap(trade)) for gap in gaps) > _CASH_ROUNDING:
            raise InputError(
                f"{row.where}: its cash, {row.cells['cash']:,.0f}, is not what its level comes "
                f"to; correct one, or name the other in {row.key}.ignore_columns"
            )

    def _gap(self, trade: Trade) -> float:
        """Return what the buyer of a unit paid above the mark, at any `Ref`."""
        mark = self._mark(trade.contract, trade.time)
        paid = clean_value(trade, self._world, mark.today, mark.annuity, mark.outstanding)
        return paid - mark.upfront + trade.index_move

    def _against_mark(self, trade: Trade) -> str:
        assert trade.level is not None
        mark = self._mark(trade.contract, trade.time)
        if trade.convention == "spread":
            par = mark.protection / mark.annuity
            return f"a spread of {1e4 * trade.level:,.4g} bp against {1e4 * par:,.4g} bp"
        left = trade.version_outstanding or mark.outstanding
        upfront = (mark.upfront - trade.index_move + trade.payment_due) / left
        return f"an upfront of {trade.level:.2%} against {upfront:.2%}"

    def _is_far(self, trade: Trade, row: BlotterRow, is_trusted: bool) -> bool:
        """Return whether a level is far from the mark. Refuse one that must be a misreading."""
        mark = self._mark(trade.contract, trade.time)
        gap = self._gap(trade)
        if abs(gap) <= mark.allows(_FAR):
            return False
        is_blank = row.cells["cash"] == 0 or trade.level == 0
        limit = mark.allows(_MISREAD if mark.is_quoted else _MISREAD_IF_MODELLED)
        if np.isnan(gap) or (not is_trusted and (is_blank or abs(gap) > limit)):
            raise InputError(
                f"{row.where}: its level is too far from the mark to be right: "
                f"{self._against_mark(trade)}. {self._likely_cause(trade, row, is_blank)}. If it "
                f"is true, set {row.key}.trust_levels = true"
            )
        return True

    def _likely_cause(self, trade: Trade, row: BlotterRow, is_blank: bool) -> str:
        """Name the other reading of the row's level that lies near the mark, if one does."""
        assert trade.level is not None
        if is_blank:
            return "A 0 may stand for no level; leave the cell empty to trade at the mark"
        level = trade.level
        if row.cells["spread"] is None and row.cells["upfront"] is None:
            return "Check the direction and the unit of its cash, and the unit of its notional"
        upfront = trade._replace(convention="upfront")
        spread = trade._replace(convention="spread")
        points = "an upfront in points, which belongs in a column Upfront (%)"
        basis_points = "a spread in basis points, which belongs in a column Spread (bp)"
        price = "a price, which belongs in a column Price"
        if trade.convention == "spread":
            readings = [
                (points, upfront._replace(level=100 * level)),
                (price, upfront._replace(level=1 - 100 * level)),
            ]
        else:
            readings = [
                (f"{points}, or {price}", upfront._replace(level=1 - level)),
                (basis_points, spread._replace(level=level / 100)),
                (basis_points, spread._replace(level=(1 - level) / 100)),
                ("signed from the other side", upfront._replace(level=-level)),
            ]
        readings += [
            ("in another unit; put the unit in its header", trade._replace(level=level * scale))
            for scale in (100, 0.01, 1e4, 1e-4)
        ]
        allowed = self._mark(trade.contract, trade.time).allows(_FAR)
        for cause, reading in readings:
            is_possible = reading.convention == "upfront" or 0 < (reading.level or 0) < 1
            if is_possible and abs(self._gap(reading)) <= allowed:
                return f"It may be {cause}"
        return "Check its column and its unit, and the row's contract and coupon"
