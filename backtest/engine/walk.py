"""The event loop: one desk, one batch of paths, from the first date to the last."""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from backtest.accounting.accounts import Accounts, Item, SharedAccounts
from backtest.accounting.ledger import Ledger, Moves
from backtest.arrays import Array, Ints, pick
from backtest.compiled import kernel
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.cohorts import Cohorts
from backtest.engine.desk import Desk
from backtest.engine.dispatch import Dispatch
from backtest.engine.marks import Marks
from backtest.engine.seat import Seat
from backtest.engine.study import Study
from backtest.engine.trace import Trace
from backtest.models.paths import Defaults, Paths
from backtest.models.states import States

_CAUSES = slice(Item.SPREAD, Item.CARRY + 1)

# Two threads in steps of many tiny calls would pass the GIL to and fro at each one. They get on
# faster by taking turns, one stepping while the other draws or adds up.
_PYTHON = threading.Lock()


class Walk:
    def __init__(self, study: Study, desk: Desk, paths: Paths, trace: Trace | None = None) -> None:
        self.study, self.desk, self.paths, self.trace = study, desk, paths, trace
        hedgers = [study.hedgers[place] for place in desk.hedgers]
        self.cohorts = Cohorts(paths, apart=desk.remembers or trace is not None)
        self.seats = [
            Seat(hedger, access, len(desk.tranches), self.cohorts.count)
            for hedger, access in zip(hedgers, desk.phases[0].access, strict=True)
        ]
        self.pattern = np.full(len(paths), paths.opening)
        self.ledger = Ledger(study.world, desk.phases[0].book, paths.credit, paths.dates[0])
        self.sold = np.array([[tranche.sold] for tranche in self.ledger.book.tranches])
        self.dispatch = Dispatch(study, self.seats, len(paths), trace)
        kind = SharedAccounts if self.cohorts.shared else Accounts
        self.accounts = kind(paths.weight, len(self.seats) * len(self.sold), len(paths.dates))

    def run(self, tick: Callable[[], None], entry: Array) -> tuple[Array, Array]:
        """As `Accounts.close`. `entry` is what each tranche's first mark exceeds its price by."""
        paths, clock = self.paths, self.desk.clock
        is_light = self.cohorts.shared and self.study.world.is_tabulated
        step = np.searchsorted(paths.dates[1:-1], paths.defaults.time - SAME_TIME) + 1
        short = step.astype(np.min_scalar_type(len(paths.dates)))  # which numpy sorts by radix
        order = np.argsort(short, kind="stable")
        bounds = np.searchsorted(step[order], np.arange(len(paths.dates) + 1))

        self.marks = self._mark(0, np.zeros(1, np.int64) if self.cohorts.shared else None)
        self.origin: Ints | None = self.marks.where if self.marks.merged else None
        items = self._page(self.cohorts.count)
        self.dispatch.start(self.marks, items)
        for date in range(len(paths.dates)):
            if date > 0:
                with _PYTHON if is_light else nullcontext():
                    events = order[bounds[date] : bounds[date + 1]]
                    items = self._step(date, paths.defaults.at(events))
            if date == 1:
                items[Item.CARRY] -= self.sold * entry
            self.accounts.post(self.cohorts.move_of_path)
            if self.trace is not None:  # its paths go singly, so their page is their totals
                self.trace.close_date(self.marks, self.seats, items)
            if clock.rebalance[date] and self.cohorts.shared and self.marks.merged:
                self._merge()
            tick()
        return self.accounts.close()

    def _page(self, moves: int) -> Array:
        return self.accounts.page(moves).reshape(len(Item), len(self.seats), len(self.sold), moves)

    def _mark(self, date: int, chosen: Ints | None) -> Marks:
        paths, pattern = self.paths, pick(self.pattern, chosen).copy()
        factor = pick(paths.factor[date], chosen)
        states = States(paths.dates[date : date + 1], factor, paths.credit, pattern)
        return Marks(self.ledger, self.study.costs, states)

    def _step(self, date: int, defaults: Defaults) -> Array:
        """Book the step that ends on `date` and trade on it. Gives its page of the accounts."""
        paths, last, end = self.paths, self.marks, float(self.paths.dates[date])
        first = np.flatnonzero(np.diff(defaults.path, prepend=-1))
        self.pattern[defaults.path] = defaults.after
        chosen, cohort = self.cohorts.split(date, defaults.path[first])
        origin = self.origin
        if cohort is not None:
            origin = cohort if origin is None else origin[cohort]
            for seat in self.seats:
                seat.regroup(cohort)

        self.marks = self._mark(date, chosen)
        struck = self.cohorts.move_of_path[defaults.path].astype(np.int64)
        flows = self.ledger.flows(defaults) if len(first) else np.empty((len(last.worth), 0))
        moves = Moves(
            origin=origin,
            factor=pick(paths.factor[date], chosen),
            worth=self.marks.spread_out(self.marks.worth),
            hit=struck[first],
            flows=np.add.reduceat(flows, first, axis=1) if len(first) else flows,
        )
        gains = self.ledger.gains(last.states, last.worth, moves, end)
        items = self._page(gains.shape[-1])
        fell_back = {
            place: (seat.fell_back.copy(), items[_CAUSES, place].sum(axis=0))
            for place, seat in enumerate(self.seats)
            if seat.fell_back is not None
        }
        for place, seat in enumerate(self.seats):
            _book(items, place, gains, moves.hit, self.sold, seat.held, seat.columns)
        self.dispatch.note_gains(gains)

        moved = None if cohort is not None else (paths.factor[date] != paths.factor[date - 1])
        if len(first) and self.dispatch.trades_on_default:
            self._trade_on_defaults(defaults, struck, flows, moves, items, moved)
        else:
            self.dispatch.spread_move(self.marks, moved, items)
        for place, (flags, earlier) in fell_back.items():
            items[Item.FALLBACK_PNL, place] += flags * (items[_CAUSES, place].sum(axis=0) - earlier)
        before = [seat.variance for seat in self.seats]
        self._trade_on_date(date, items)
        span = end - paths.dates[date - 1]
        for place, (seat, variance) in enumerate(zip(self.seats, before, strict=True)):
            if variance is not None:
                then = now = pick(variance, origin)  # a matured tranche has none of its own
                if date < len(paths.dates) - 1 and seat.variance is not None:
                    now = self.marks.spread_out(seat.variance)
                _add_mean(items, place, span, then, now)
        self.origin = self.marks.where if self.marks.merged else None
        return items

    def _trade_on_defaults(
        self,
        defaults: Defaults,
        struck: Ints,
        flows: Array,
        moves: Moves,
        items: Array,
        moved: np.ndarray | None,
    ) -> None:
        """Trade at the defaults' own times, and book those lots to the step's end."""
        states = States(defaults.time, defaults.factor, self.paths.credit, defaults.after)
        marks, end = Marks(self.ledger, self.study.costs, states), float(self.marks.states.time[0])
        early = defaults.time < end - SAME_TIME
        lots = self.dispatch.defaults(marks, defaults, np.flatnonzero(early), struck, items)
        self.dispatch.spread_move(self.marks, moved, items)
        self.dispatch.defaults(marks, defaults, np.flatnonzero(~early), struck, items)

        last = np.searchsorted(defaults.path, defaults.path, side="right") - 1
        followed = np.flatnonzero(last > np.arange(len(last)))
        so_far = np.cumsum(flows, axis=1)
        rest = replace(
            moves,
            origin=None,
            factor=pick(moves.factor, struck),
            worth=pick(moves.worth, struck),
            hit=followed,
            flows=so_far[:, last[followed]] - so_far[:, followed],
        )
        gains = self.ledger.gains(marks.states, marks.worth, rest, end)[:, len(self.sold) :]
        first = np.flatnonzero(np.diff(struck, prepend=-1))
        for place, bought in lots.items():
            booked = np.einsum("tie,cie->cte", bought, gains[:, self.seats[place].columns])
            items[_CAUSES, place][..., moves.hit] += np.add.reduceat(booked, first, axis=-1)

    def _trade_on_date(self, date: int, items: Array) -> None:
        clock = self.desk.clock
        if clock.coupon[date]:
            self.dispatch.coupon(self.marks, items)
        if date == len(clock.dates) - 1:
            self.dispatch.close(self.marks, items)
            return
        if (phase := self.desk.phases.get(date)) is not None:
            expired = (
                self.ledger.book.maturities[len(self.sold) :, 0] <= clock.dates[date] + SAME_TIME
            )
            for seat, access in zip(self.seats, phase.access, strict=True):
                seat.held[:, expired[seat.columns]] = 0.0
                seat.access = access
            self.ledger = replace(self.ledger, book=phase.book)
            self.marks = Marks(
                self.ledger, self.study.costs, self.marks.states.at(self.marks.where)
            )
        self.dispatch.rebalance(self.marks, items, trade=bool(clock.rebalance[date]))

    def _merge(self) -> None:
        one = np.empty(len(self.marks.states), dtype=np.int64)
        one[self.marks.where] = np.arange(len(self.marks.where))
        for seat in self.seats:
            seat.regroup(one)
        self.cohorts.merge(self.marks.where)
        self.origin = None


@kernel
def _book(
    items: Array, seat: int, gains: Array, hit: Ints, sold: Array, held: Array, columns: Ints
) -> None:
    """Enter by cause what each tranche and its hedge have gained. Only moves `hit` see defaults."""
    tranches = len(held)
    for tranche in range(tranches):
        sign, sizes = sold[tranche, 0], held[tranche]
        for cause in (Item.SPREAD.value, Item.CARRY.value):
            into, own = items[cause, seat, tranche], gains[cause, tranche]
            size, gain = sizes[0], gains[cause, tranches + columns[0]]
            for move in range(len(into)):
                into[move] += size[move] * gain[move] - sign * own[move]
            for each in range(1, len(columns)):
                size, gain = sizes[each], gains[cause, tranches + columns[each]]
                for move in range(len(into)):
                    into[move] += size[move] * gain[move]
        into, jumps = items[Item.DEFAULT.value, seat, tranche], gains[Item.DEFAULT.value]
        for move in hit:
            into[move] -= sign * jumps[tranche, move]
        for each, column in enumerate(columns):
            for move in hit:
                into[move] += sizes[each, move] * jumps[tranches + column, move]


@kernel
def _add_mean(items: Array, seat: int, span: float, start: Array, end: Array) -> None:
    """Integrate the predicted variance over a step, by the trapezoid rule."""
    for tranche in range(len(start)):
        into = items[Item.PREDICTED_VARIANCE.value, seat, tranche]
        for move in range(len(into)):
            into[move] += span * (start[tranche, move] + end[tranche, move]) / 2
