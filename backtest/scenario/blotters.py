"""Read a file of trades, and find the contracts that they are in."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import date

from backtest.contracts.book import Trade
from backtest.contracts.identity import ContractId
from backtest.contracts.instruments import Cds, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.errors import InputError
from backtest.inputs.limits import MOST_TRADED_CONTRACTS, MOST_YEARS
from backtest.inputs.values import listed, nearest
from backtest.market.files.keys import TradesKeys
from backtest.market.files.names import USUAL_TENOR
from backtest.models.history.world import HistoryWorld
from backtest.notes import Note, Topic
from backtest.scenario.blotter_terms import BlotterRow, own_labels, read_rows
from backtest.scenario.trade_levels import TradeLevels
from backtest.scenario.worlds.common import CalibratedWorld, Context
from backtest.scenario.worlds.history import DatedContext
from backtest.scenario.worlds.history_tranches import dated_label

_LATEST_TRADE = 180  # days after the last quotes

Booked = list[tuple[Trade, BlotterRow]]
"""Trades in money and without their levels, each with its row."""


class Blotters:
    """This class books trades against one history.

    `tranches` are the scenario's, with their coupons. If it `counts_later_trades`, those after
    the last quotes are booked on the last date, at its marks.
    """

    def __init__(
        self,
        context: Context,
        built: CalibratedWorld,
        tranches: Sequence[Tranche],
        counts_later_trades: bool,
    ) -> None:
        assert isinstance(context, DatedContext)
        self._context = context
        self._built = built
        self._world = built.world.must(HistoryWorld)
        self._conventions = self._world.conventions
        self._tranches = tranches
        self._counts_later_trades = counts_later_trades
        self._unlisted: dict[Tranche, Tranche] = {}  # each with a label of its own
        self._days = set(built.days)
        self._names = {
            name.casefold(): name_index for name_index, name in enumerate(self._world.pool.names)
        }

    def of_book(self, keys: TradesKeys, key: str, is_shared: bool) -> Booked:
        """Return a book's trades, which are its file's tranche rows.

        With a `where` that is not shared with its hedges it takes every row, and the index is the
        tranche from 0 to 100%.
        """
        rows = self._rows(keys, key, True if is_shared or keys.where is None else None)
        booked = []
        for trade, row in self._trades(rows, key, usual_maturity=None):
            contract = trade.contract
            if isinstance(contract, Cds):
                if contract.is_single_name:
                    raise InputError(f"{row.where}: a book cannot hold a single name")
                contract = Tranche(0.0, 1.0, contract.maturity, contract.coupon, name="index")
            booked.append((trade._replace(contract=contract), row))
        return booked

    def of_hedges(
        self, keys: TradesKeys, key: str, maturities: Sequence[float], is_shared: bool
    ) -> Booked:
        """Return the hedge trades.

        The book has these `maturities`, and takes the tranches of rows that are shared.
        """
        rows = self._rows(keys, key, wants_tranches=False if is_shared else None)
        return self._trades(rows, key, maturities[0] if len(maturities) == 1 else None)

    def of_rows(self, rows: list[BlotterRow], key: str, maturities: Sequence[float]) -> Booked:
        """Return the trades of rows that are already read, beside a book of these `maturities`."""
        return self._trades(rows, key, maturities[0] if len(maturities) == 1 else None)

    def levels(self, world: HistoryWorld) -> TradeLevels:
        """Return what checks the trades' levels, in the `world` that follows their contracts."""
        return TradeLevels(self._context, world)

    def _rows(self, keys: TradesKeys, key: str, wants_tranches: bool | None) -> list[BlotterRow]:
        context = self._context
        labels = [*own_labels(context.spec), *self._names]
        rows = read_rows(context.folder, keys, key, labels, context.notes)
        if wants_tranches is not None:
            rows = [r for r in rows if isinstance(self._reference(r), Tranche) == wants_tranches]
        what = {True: "tranche trade", False: "trade of the index or of a name", None: "trade"}
        if not rows:
            raise InputError(f"{key}: there is no {what[wants_tranches]} to replay")
        last = self._built.days[-1]
        if later := [row.cells["source"] for row in rows if row.day > last]:
            is_cut = last < self._built.span[1]
            end = "model.end" if is_cut else f"the last quotes that were read, of {last}"
            counted = f"{len(later):,} trade(s) after {end}"
            if self._counts_later_trades:
                _refuse_distant(rows, last)
                text = f"{key}: counted {counted}, at that date's marks: {listed(later)}."
            else:
                text = f"{key}: left out {counted}."
                # A desk whose first hedge comes later has held none of it so far.
                none_yet = [] if wants_tranches else [_emptied(rows[0])]
                rows = [row for row in rows if row.day <= last] or none_yet
            context.notes.append(Note(Topic.BOOKING, text))
            if not rows:
                raise InputError(
                    f"{key}: {later[0]}: every {what[wants_tranches]} comes after {end}, so there "
                    "is none to replay"
                )
        return list(map(context.terms.dated, rows))

    def _reference(self, row: BlotterRow) -> Tranche | int | None:
        """Return a tranche, a name's index, or None for the index.

        Strikes that are not those of one listed tranche have no maturity yet.
        """
        terms = row.terms
        label = (row.cells["contract"] or "").strip().casefold()
        for tranche in self._tranches:
            if tranche.label.casefold() == (terms.name or label).casefold():
                if terms.disagreements(ContractId(strikes=_strikes(tranche))):
                    raise InputError(f"{row.where}: its strikes are not those of {tranche.label}")
                if terms.name or tranche.portfolio:
                    return tranche
        if terms.name is None:
            if terms.strikes is None:
                return None
            alike = self._alike(Tranche(*terms.strikes, maturity=0.0))
            return alike[0] if len(alike) == 1 else Tranche(*terms.strikes, maturity=0.0)
        if terms.name.casefold() in self._names:
            return self._names[terms.name.casefold()]
        known = ["index", *(tranche.label for tranche in self._tranches), *self._world.pool.names]
        raise InputError(
            f"{row.where}: {terms.name!r} is no tranche, no name of the pool, and not the index; "
            f"{nearest(terms.name, known)}"
        )

    def _alike(self, tranche: Tranche) -> list[Tranche]:
        """Return the listed tranches with the same strikes and portfolio."""
        return [
            other
            for other in self._tranches
            if (_strikes(other), other.portfolio) == (_strikes(tranche), tranche.portfolio)
        ]

    def _trades(self, rows: list[BlotterRow], key: str, usual_maturity: float | None) -> Booked:
        contracts: dict[tuple[object, ...], Cds | Tranche] = {}
        booked = []
        last = self._built.days[-1]
        for row in rows:
            time = self._time(min(row.day, last), row.where)
            reference = self._reference(row)
            maturity = self._maturity(row, reference, usual_maturity)
            coupon = row.terms.coupon
            if isinstance(reference, Tranche):
                reference = self._listed(reference, maturity, coupon)
                if coupon is None:
                    coupon = self._tranche_coupon(reference, maturity, row)
            if (terms := (reference, maturity, coupon)) not in contracts:
                contracts[terms] = self._contract(reference, maturity, coupon, max(time, 0.0))
            if len(contracts) > MOST_TRADED_CONTRACTS:
                raise InputError(
                    f"{row.where}: over the limit of {MOST_TRADED_CONTRACTS:,} contracts"
                )
            trade = Trade(
                time=max(time, 0.0),
                contract=contracts[terms],
                bought=row.cells["bought"],
                is_opening=time < 0 or row.day > last,
                source=row.cells["source"],
            )
            if maturity > 0:
                booked.append((trade, row))
        first = self._built.days[0]
        if not booked:
            raise InputError(f"{key}: all that it trades has matured by the start, {first}")
        if count := sum(row.day < first for _, row in booked):
            start = "model.start" if first > self._built.span[0] else "the first quotes"
            text = f"{key}: {count:,} trade(s) before {start} open the run, at its first marks."
            self._context.notes.append(Note(Topic.BOOKING, text))
        self._check_outstanding([trade for trade, _ in booked], key)
        return booked

    def _time(self, day: date, where: str) -> float:
        if day >= self._built.days[0] and day not in self._days:
            before = max(known for known in self._days if known < day)
            raise InputError(
                f"{where}: {day} has no quotes to mark it; the date before is {before}"
            )
        return self._conventions.time_of(day)

    def _maturity(
        self, row: BlotterRow, reference: Tranche | int | None, usual: float | None
    ) -> float:
        conventions = self._conventions
        terms = row.terms
        time = conventions.time_of(row.day)
        of_index = self._world.has_index_rolls and not isinstance(reference, int)
        if isinstance(reference, Tranche):
            usual = reference.maturity
        if terms.maturity is not None:
            maturity = conventions.time_of(terms.maturity)
        elif terms.tenor is not None or usual is None:
            tenor = terms.tenor or USUAL_TENOR
            maturity = conventions.maturity_after(time, tenor, of_index)
            if isinstance(reference, Tranche):
                maturity = conventions.tranche_maturity(time, tenor, of_index)
        elif usual == 0:
            raise InputError(
                f"{row.where}: {terms} is no one [[tranche]], so it needs a Maturity or a Series"
            )
        else:
            maturity = usual
        if not time + SAME_TIME < maturity <= MOST_YEARS:
            raise InputError(
                f"{row.where}: its maturity, {conventions.date_of(maturity)}, must come after its "
                f"date and within {MOST_YEARS} years"
            )
        return maturity

    def _listed(self, tranche: Tranche, maturity: float, coupon: float | None) -> Tranche:
        """Return the one listed tranche that has these terms, or failing that the `tranche`."""
        fitting = [
            other
            for other in self._alike(tranche)
            if other.maturity == maturity and (coupon is None or abs(other.coupon - coupon) < 1e-12)
        ]
        return fitting[0] if len(fitting) == 1 else tranche

    def _tranche_coupon(self, tranche: Tranche, maturity: float, row: BlotterRow) -> float:
        """Return its `[[tranche]]`'s coupon. If that states none, it runs at its traded spread.

        A tranche that is not listed has the coupon at which it is quoted.
        """
        is_listed = tranche in self._tranches
        listed_keys = self._context.spec.tranche
        is_stated = is_listed and listed_keys[self._tranches.index(tranche)].given("coupon")
        if row.cells["spread"] is not None and not is_stated:
            return float(row.cells["spread"])
        if is_listed:
            return tranche.coupon
        coupon = self._context.terms.coupon(_strikes(tranche), self._conventions.date_of(maturity))
        if coupon is None:
            raise InputError(
                f"{row.where}: {row.terms} is no one [[tranche]], so it needs a Coupon"
            )
        return coupon

    def _contract(
        self, reference: Tranche | int | None, maturity: float, coupon: float | None, time: float
    ) -> Cds | Tranche:
        if isinstance(reference, Tranche):
            assert coupon is not None
            is_same = reference.maturity == maturity and abs(reference.coupon - coupon) < 1e-12
            if is_same:
                return reference
            return self._labelled(replace(reference, maturity=maturity, coupon=coupon))
        cds = Cds("index" if reference is None else reference, maturity)
        if reference is None:
            cds = replace(cds, since=min(self._world.launch_time(maturity), time))
            if coupon is None:
                coupon = self._index_coupon(maturity)
        if coupon is None:
            coupon = float(self._world.cds_coupons([cds])[0]) if maturity > 0 else 0.0
        return replace(cds, coupon=coupon)

    def _index_coupon(self, maturity: float) -> float | None:
        """Return the coupon of a series' quotes, or else the scenario's, or else the family's."""
        context = self._context
        quoted = context.terms.coupon(None, self._conventions.date_of(maturity))
        known = (quoted, context.held.index_coupon, context.index_coupon)
        return next((one for one in known if one is not None), context.terms.standard_coupon)

    def _labelled(self, tranche: Tranche) -> Tranche:
        """Return an unlisted tranche under a label that no other has."""
        terms = Tranche(*_strikes(tranche), tranche.maturity, tranche.coupon)
        terms = replace(terms, funded=tranche.funded, portfolio=tranche.portfolio)
        if terms not in self._unlisted:
            taken = {other.label for other in (*self._tranches, *self._unlisted.values())}
            dated = dated_label(_strikes(tranche), self._conventions.date_of(tranche.maturity))
            dated = f"{tranche.portfolio} {dated}".strip()
            labels = (tranche.label, dated, f"{dated} {1e4 * tranche.coupon:g}bp")
            label = next((label for label in labels if label not in taken), labels[-1])
            self._unlisted[terms] = replace(tranche, name=label)
        return self._unlisted[terms]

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


def _emptied(row: BlotterRow) -> BlotterRow:
    return row._replace(cells={**row.cells, "bought": 0.0})


def _refuse_distant(rows: Sequence[BlotterRow], last: date) -> None:
    """Refuse a trade so long after the `last` quotes that its date must be mistyped."""
    for row in rows:
        if (row.day - last).days > _LATEST_TRADE:
            raise InputError(
                f"{row.where}: {row.day} is over {_LATEST_TRADE} days after the last quotes, of "
                f"{last}; mend its date, or add the quotes since"
            )


def _strikes(tranche: Tranche) -> tuple[float, float]:
    return round(tranche.attach, 12), round(tranche.detach, 12)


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
