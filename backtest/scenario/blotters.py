"""Read a file of trades, and find the contracts that they are in."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import polars as pl

from backtest.contracts.book import Trade
from backtest.contracts.instruments import Cds, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.errors import InputError
from backtest.inputs.limits import MOST_TRADED_CONTRACTS, MOST_YEARS
from backtest.inputs.text import matching
from backtest.inputs.values import nearest, tidy
from backtest.market.files.keys import TradesKeys
from backtest.market.files.labels import read_label
from backtest.market.files.table import open_tables
from backtest.market.files.trades import read_trades
from backtest.models.history.world import HistoryWorld
from backtest.notes import Note, Topic
from backtest.scenario.worlds.common import CalibratedWorld, Context

_USUAL_TENOR = 5.0


class Blotters:
    """Reads trades against one history. `tranches` are the scenario's, with their coupons."""

    def __init__(
        self, context: Context, built: CalibratedWorld, tranches: Sequence[Tranche]
    ) -> None:
        self._context = context
        self._built = built
        self._world = built.world.must(HistoryWorld)
        self._conventions = self._world.conventions
        self._tranches = tranches
        self._days = set(built.days)
        self._names = {
            name.casefold(): name_index for name_index, name in enumerate(self._world.pool.names)
        }

    def of_book(self, keys: TradesKeys, key: str) -> list[Trade]:
        """Its tranche rows, in money. With `where`, the index is the tranche from 0 to 100%."""
        rows = self._rows(keys, key, wants_tranches=True)
        trades = []
        for trade in self._trades(rows, key, usual_maturity=None):
            contract = trade.contract
            if isinstance(contract, Cds):
                if contract.is_single_name:
                    raise InputError(f"{key}: {trade.source}: a book cannot hold a single name")
                contract = Tranche(0.0, 1.0, contract.maturity, contract.coupon, name="index")
            trades.append(trade._replace(contract=contract))
        return trades

    def of_hedges(
        self, keys: TradesKeys, key: str, maturities: Sequence[float], is_shared: bool
    ) -> list[Trade]:
        """Return the hedge trades, in money.

        The book has these `maturities`, and takes the tranches of a shared file.
        """
        rows = self._rows(keys, key, wants_tranches=False if is_shared else None)
        return self._trades(rows, key, maturities[0] if len(maturities) == 1 else None)

    def _rows(self, keys: TradesKeys, key: str, wants_tranches: bool | None) -> pl.DataFrame:
        notes = self._context.notes
        paths = matching(self._context.folder, keys.file)
        rows = read_trades([t for path in paths for t in open_tables(path, keys, key, notes)])
        if keys.where is None and wants_tranches is not None:
            labels = rows.unique("contract", keep="first").select("contract", "source").rows()
            wanted = [
                label
                for label, source in labels
                if isinstance(self._reference(label, f"{key}: {source}"), Tranche) == wants_tranches
            ]
            rows = rows.filter(pl.col("contract").is_in(wanted))
        is_later = (pl.col("date") > self._built.days[-1]) & (pl.col("date") <= self._built.span[1])
        if count := len(rows.filter(is_later)):
            notes.append(
                Note(Topic.BOOKING, f"{key}: left out {count:,} trade(s) after model.end.")
            )
        rows = rows.filter(~is_later)
        if rows.is_empty():
            what = {True: "tranche trade", False: "trade of the index or of a name", None: "trade"}
            raise InputError(f"{key}: there is no {what[wants_tranches]} to replay")
        return rows

    def _reference(self, label: str, where: str) -> Tranche | int | None:
        """A tranche, a name's place, or None for the index. Bare strikes have no maturity."""
        text = tidy(label).casefold()
        for tranche in self._tranches:
            if tranche.label.casefold() == text:
                return tranche
        if text in self._names:
            return self._names[text]
        contract = read_label(label)
        if contract is not None and not (contract.series or contract.tenor or contract.maturity):
            if contract.strikes is None:
                return None
            alike = [t for t in self._tranches if (t.attach, t.detach) == contract.strikes]
            alike = [tranche for tranche in alike if not tranche.portfolio]  # those need a label
            return alike[0] if len(alike) == 1 else Tranche(*contract.strikes, maturity=0.0)
        known = ["index", *(tranche.label for tranche in self._tranches), *self._world.pool.names]
        raise InputError(
            f"{where}: {label!r} is no tranche, no name of the pool, and not the index; "
            f"{nearest(label, known)}"
        )

    def _trades(self, rows: pl.DataFrame, key: str, usual_maturity: float | None) -> list[Trade]:
        contracts: dict[tuple[object, ...], Cds | Tranche] = {}
        references: dict[str, Tranche | int | None] = {}
        trades = []
        for row in rows.iter_rows(named=True):
            where = f"{key}: {row['source']}"
            time = self._time(row["date"], where)
            if row["contract"] not in references:
                references[row["contract"]] = self._reference(row["contract"], where)
            reference = references[row["contract"]]
            maturity = self._maturity(row, reference, usual_maturity, where)
            coupon = row["coupon"]
            if coupon is None and isinstance(reference, Tranche):
                coupon = self._tranche_coupon(reference, row, where)
            if (terms := (reference, maturity, coupon)) not in contracts:
                contracts[terms] = self._contract(reference, maturity, coupon, max(time, 0.0))
            if len(contracts) > MOST_TRADED_CONTRACTS:
                raise InputError(f"{where}: over the limit of {MOST_TRADED_CONTRACTS:,} contracts")
            if time < 0:
                if maturity > 0:
                    trades.append(Trade(0.0, contracts[terms], row["bought"], is_opening=True))
                continue
            trade = Trade(
                time, contracts[terms], row["bought"], row["upfront"], source=row["source"]
            )
            if row["spread"] is not None:
                trade = trade._replace(level=row["spread"], convention="spread")
            trades.append(trade)
        if count := sum(trade.is_opening for trade in trades):
            self._context.notes.append(
                Note(
                    Topic.BOOKING,
                    f"{key}: {count:,} trade(s) before model.start open the run, at its first "
                    "marks.",
                )
            )
        self._check_outstanding(trades, key)
        return trades

    def _time(self, day: date, where: str) -> float:
        first, last = self._built.span
        if not first <= day <= last:
            raise InputError(
                f"{where}: {day} cannot be marked; the data runs from {first} to {last}"
            )
        if day >= self._built.days[0] and day not in self._days:
            before = max(known for known in self._days if known < day)
            raise InputError(
                f"{where}: {day} has no quotes to mark it; the date before is {before}"
            )
        return self._conventions.time_of(day)

    def _maturity(
        self, row: dict[str, Any], reference: Tranche | int | None, usual: float | None, where: str
    ) -> float:
        conventions = self._conventions
        time = conventions.time_of(row["date"])
        of_index = self._world.has_index_rolls and not isinstance(reference, int)
        if isinstance(reference, Tranche):
            usual = reference.maturity
        if row["maturity"] is not None:
            maturity = conventions.time_of(row["maturity"])
        elif row["tenor"] is not None or usual is None:
            maturity = conventions.maturity_after(time, row["tenor"] or _USUAL_TENOR, of_index)
        elif usual == 0:
            raise InputError(
                f"{where}: {row['contract']} is no one [[tranche]], so it needs a Maturity"
            )
        else:
            maturity = usual
        if not time + SAME_TIME < maturity <= MOST_YEARS:
            raise InputError(
                f"{where}: its maturity, {conventions.date_of(maturity)}, must come after its "
                f"date and within {MOST_YEARS} years"
            )
        return maturity

    def _tranche_coupon(self, tranche: Tranche, row: dict[str, Any], where: str) -> float:
        """Its `[[tranche]]`'s. If that states none, a trade at a spread runs at that spread."""
        is_listed = tranche in self._tranches
        is_stated = is_listed and self._context.spec.tranche[self._tranches.index(tranche)].given(
            "coupon"
        )
        if row["spread"] is not None and not is_stated:
            return float(row["spread"])
        if not is_listed:
            raise InputError(
                f"{where}: {row['contract']} is no one [[tranche]], so it needs a Coupon"
            )
        return tranche.coupon

    def _contract(
        self, reference: Tranche | int | None, maturity: float, coupon: float | None, time: float
    ) -> Cds | Tranche:
        if isinstance(reference, Tranche):
            assert coupon is not None
            for listed in self._tranches:
                terms = (listed.attach, listed.detach, listed.maturity, listed.coupon)
                is_same = terms == (reference.attach, reference.detach, maturity, coupon)
                if is_same and (listed is reference or maturity != reference.maturity):
                    return listed
            return replace(reference, maturity=maturity, coupon=coupon)
        cds = Cds("index" if reference is None else reference, maturity)
        if reference is None:
            cds = replace(cds, since=min(self._world.launch_time(maturity), time))
        if coupon is None:
            coupon = float(self._world.cds_coupons([cds])[0]) if maturity > 0 else 0.0
        return replace(cds, coupon=coupon)

    def _check_outstanding(self, trades: Sequence[Trade], key: str) -> None:
        last = {trade.contract: trade for trade in trades if not trade.is_opening}
        for contract, trade in last.items():
            state = self._world.on(trade.time).today()
            if isinstance(contract, Tranche):
                is_gone = state.outstanding(contract).item() == 0
            else:
                is_gone = isinstance(name := contract.reference, int) and not state.alive[name, 0]
            if is_gone:
                raise InputError(
                    f"{key}: {trade.source}: defaults have left nothing of it to trade"
                )


def largest_gross(trades: Sequence[Trade]) -> float:
    """The most that is held at the end of any date, with longs and shorts added up."""
    held: defaultdict[Cds | Tranche, float] = defaultdict(float)
    largest = 0.0
    for trade, following in zip(trades, [*trades[1:], None], strict=True):
        held[trade.contract] += trade.bought
        if following is None or following.time > trade.time:
            running = (size for contract, size in held.items() if contract.maturity > trade.time)
            largest = max(largest, sum(map(abs, running)))
    return largest or max(abs(trade.bought) for trade in trades)


def per_unit(trades: Sequence[Trade], notional: float) -> tuple[Trade, ...]:
    return tuple(trade._replace(bought=trade.bought / notional) for trade in trades)
