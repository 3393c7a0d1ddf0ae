"""The event loop: one pass over one batch of paths, from the first date to the last.

Each step does four things. It moves the market on to the next date and marks it. It enters what the
books and the positions gained on the way. It trades on any defaults within the step. And it trades
on the date itself.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from backtest.accounting import hedge_error
from backtest.accounting.accounts import PathAccounts, SharedAccounts, Totals
from backtest.accounting.hedge_error import Item
from backtest.accounting.ledger import Ledger, Moves
from backtest.arrays import Array, Lookup, MoveIndex, identity, pick
from backtest.contracts.instruments import Cds, Contracts
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.plan.passes import Pass, Period
from backtest.engine.plan.study import Study
from backtest.engine.step import forecast
from backtest.engine.step.books import HeldBooks
from backtest.engine.step.cohorts import Cohorts, SinglePaths
from backtest.engine.step.dispatch import Dispatch, Targets
from backtest.engine.step.marks import Marks
from backtest.engine.step.misses import CalibrationErrors
from backtest.engine.step.sleeves import Learnt
from backtest.engine.step.trace import Trace
from backtest.engine.step.trader import Trader
from backtest.models.capabilities import FiniteChain
from backtest.models.paths import Defaults, Paths
from backtest.models.states import States, levels
from backtest.runtime.parallel import taking_turns


class _Step(NamedTuple):
    """What the market did from one date to the next."""

    date: int  # on which it ends
    moves: Moves
    gains: Array  # (causes, contracts, moves)
    defaults: Defaults
    move_of_event: MoveIndex
    flows: Array  # (contracts, events)


class Walk:
    def __init__(
        self,
        study: Study,
        plan: Pass,
        paths: Paths,
        misses: CalibrationErrors,
        trace: Trace | None = None,
    ) -> None:
        self._study = study
        self._plan = plan
        self._paths = paths
        self._misses = misses
        self._opening_gap = np.zeros((plan.sold.shape[1], 1))
        self._trace = trace
        self._books = HeldBooks(plan)

        may_share = not plan.remembers and trace is None and len(paths) > 1
        level = levels(paths.factor) if may_share else None
        self._cohorts = SinglePaths(len(paths)) if level is None else Cohorts(level)
        accounts = PathAccounts if level is None else SharedAccounts
        self._accounts = accounts(
            paths.weight, len(plan.hedgers) * len(plan.books), len(paths.dates)
        )
        self._takes_turns = level is not None and study.world.can(FiniteChain) is not None

        self.traders = [
            Trader(study.hedgers[hedger], index, plan, self._books, len(self._cohorts.opening))
            for index, hedger in enumerate(plan.hedgers)
        ]
        self._dispatch = Dispatch(self.traders, trace)
        self._predicts = trace is None and study.predicts(self.traders[0].hedger)
        self._variance_rates: forecast.Rates = {}

        self._pattern_of_path = np.full(len(paths), paths.opening)
        self._ledger = Ledger(study.world, plan.periods[0].contracts, paths.credit, paths.dates[0])
        self._marks = self._mark(0, self._cohorts.opening)
        self._state_of_cohort = self._marks.state_of

    def resume(self, learnt: Mapping[int, Mapping[float, Learnt]]) -> None:
        """Let the hedgers, by their places in the study, go on from what they have learnt."""
        for hedger, trader in zip(self._plan.hedgers, self.traders, strict=True):
            trader.source.resume(learnt.get(hedger, {}))

    def run(self, tick: Callable[[], None], opening_gap: Array) -> Totals:
        """`opening_gap` is what each tranche's first mark exceeds its price by: (tranches, 1)."""
        self._opening_gap = opening_gap
        for _ in self.until(len(self._paths.dates) - 1):
            tick()
        return self._accounts.totals()

    def until(self, last: int) -> Iterator[Marks]:
        """Step to the date `last`, and pause after each date up to it."""
        entries = self._open_date(len(self._cohorts.opening))
        self._trade_book(entries)
        self._close_other_holdings(entries)
        self._forecast(self._dispatch.start(self._marks, entries))
        self._close_date(0, entries)
        yield self._marks
        for date, defaults in enumerate(islice(self._paths.defaults_by_step(), last), 1):
            with taking_turns() if self._takes_turns else nullcontext():
                entries = self._step(date, defaults)
            if date == 1:
                hedge_error.enter_opening_gap(entries, self._books.sold, self._opening_gap)
            self._close_date(date, entries)
            yield self._marks

    def _step(self, date: int, defaults: Defaults) -> Array:
        """Gives the date's entries."""
        start = self._marks
        step = self._move_market(date, defaults)
        entries = self._open_date(len(step.moves.origin))
        with ExitStack() as stack:
            for trader in self.traders:
                own = entries[:, trader.index]
                if trader.position.fell_back is not None and trader.position.fell_back.any():
                    stack.enter_context(
                        hedge_error.noting_fallbacks(own, trader.position.fell_back)
                    )
                hedge_error.enter_gains(
                    own, step.gains, step.moves.hit, self._books.holdings, trader.held, trader.rows
                )
            for trader in self._dispatch.followers:
                trader.source.note_gains(step.gains)
            if self._trace is not None:
                self._trace.note_gains(
                    start, self._marks, step.gains, self._books.sold, self.traders
                )
            self._trade_within(step, entries)

        rates_at_start = self._variance_rates
        self._forecast(self._trade_on_date(date, entries))
        self._state_of_cohort = self._marks.state_of
        forecast.accrue(
            entries,
            span=self._paths.dates[date] - self._paths.dates[date - 1],
            start=rates_at_start,
            origin=step.moves.origin,
            end=self._variance_rates,
            arrival=self._state_of_cohort,
        )
        return entries

    def _mark(self, date: int, paths: Lookup) -> Marks:
        states = States(
            time=self._paths.dates[date : date + 1],
            factor=paths.take(self._paths.factor[date]),
            credit=self._paths.credit,
            pattern=pick(self._pattern_of_path, paths.places),
        )
        return Marks(self._ledger, self._study.costs, states)

    def _move_market(self, date: int, defaults: Defaults) -> _Step:
        """Split the cohorts into moves, mark where those end, and find what each contract gains."""
        first_of_path = np.flatnonzero(np.diff(defaults.path, prepend=-1))
        self._pattern_of_path[defaults.path] = defaults.after
        split = self._cohorts.split(date, defaults.path[first_of_path])
        for trader in self.traders:
            trader.position.regroup(split.cohort)
        start = self._marks
        self._marks = self._mark(date, split.path)

        move_of_event = self._cohorts.move_of_path[defaults.path].astype(np.int64)
        flows = flows_by_move = np.empty((len(start.worth), 0))
        if len(defaults):
            flows = self._ledger.flows(defaults)
            flows_by_move = np.add.reduceat(flows, first_of_path, axis=1)
        moves = Moves(
            origin=split.cohort.then(self._state_of_cohort),
            factor=split.path.take(self._paths.factor[date]),
            worth=self._marks.state_of.take(self._marks.worth),
            hit=move_of_event[first_of_path],
            flows=flows_by_move,
        )
        if self._study.purpose == "opening":  # only positions are wanted, and no account is read
            gains = self._ledger.unsplit_gains(start.worth, moves)
        else:
            gains = self._ledger.gains(start.states, start.worth, moves, self._paths.dates[date])
        return _Step(date, moves, gains, defaults, move_of_event, flows)

    def _trade_within(self, step: _Step, entries: Array) -> None:
        """Trade on defaults before the date, on the move of spreads, then on defaults at it."""
        dispatch = self._dispatch
        factors = self._paths.factor[step.date - 1 : step.date + 1]
        defaults = step.defaults
        if not (len(defaults) and dispatch.trading_on_default):
            dispatch.spread_move(self._marks, factors[0], factors[1], entries)
            return
        states = States(defaults.time, defaults.factor, self._paths.credit, defaults.after)
        marks = Marks(self._ledger, self._study.costs, states)
        is_early = defaults.time < self._paths.dates[step.date] - SAME_TIME
        early = np.flatnonzero(is_early)
        lots = dispatch.defaults(marks, defaults, early, step.move_of_event, entries)
        dispatch.spread_move(self._marks, factors[0], factors[1], entries)
        dispatch.defaults(marks, defaults, np.flatnonzero(~is_early), step.move_of_event, entries)
        gains = self._gains_after_each_default(step, marks)
        for trader, bought in lots.items():
            own = entries[:, trader.index]
            if self._trace is not None:
                self._trace.note_lots(trader, gains[:, trader.rows], bought)
            hedge_error.enter_lots(own, gains[:, trader.rows], bought, step.move_of_event)

    def _gains_after_each_default(self, step: _Step, marks: Marks) -> Array:
        """Return the gains from each default to the date: (causes, contracts, events).

        The `marks` are at the defaults.
        """
        path = step.defaults.path
        last_of_path = np.searchsorted(path, path, side="right") - 1
        followed = np.flatnonzero(last_of_path > np.arange(len(path)))
        flows_so_far = np.cumsum(step.flows, axis=1)
        rest = Moves(
            origin=identity(len(path)),
            factor=pick(step.moves.factor, step.move_of_event),
            worth=pick(step.moves.worth, step.move_of_event),
            hit=followed,
            flows=flows_so_far[:, last_of_path[followed]] - flows_so_far[:, followed],
        )
        return self._ledger.gains(marks.states, marks.worth, rest, self._paths.dates[step.date])

    def _trade_on_date(self, date: int, entries: Array) -> Targets:
        clock = self._plan.clock
        dispatch = self._dispatch
        running = self.traders[0].maturities
        if dispatch.followers:
            dispatch.coupon(self._marks, [m for m in running if clock.coupon[m][date]], entries)
        self._trade_book(entries)
        if date == len(clock.dates) - 1:
            dispatch.maturity(self._marks, running)
            dispatch.close(self._marks, entries)
            if self._trace is not None:
                self._trace.note_last_books(self._books.sold, self._marks)
            return {}
        if date in self._plan.periods:
            self._begin(self._plan.periods[date], entries)
        if clock.rebalance[date]:
            return dispatch.rebalance(self._marks, entries)
        return dispatch.targets(self._marks, "rebalance") if self._predicts else {}

    def _trade_book(self, entries: Array) -> None:
        """Do the date's trades in a book that is made of them. Every hedger bears their cost."""
        fills = self._books.trade(self._marks)
        if fills is None:
            return
        entries[Item.COST] += fills.cost.sum()
        entries[Item.SPREAD] += fills.gains.sum()
        if self._trace is not None:
            self._trace.note_book_trades(fills.cost, fills.gains)
        for trader in self.traders:
            trader.note_book_change()

    def _close_other_holdings(self, entries: Array) -> None:
        """Close, at their cost, the contracts that a hedger starts with and does not trade."""
        for trader in self.traders:
            held = trader.hedger.held
            closed = [contract for contract in held if contract not in trader.instruments]
            if not closed:
                continue
            cds = tuple(contract for contract in closed if isinstance(contract, Cds))
            contracts = Contracts(self._study.tranches, cds)
            ledger = replace(self._ledger, contracts=contracts)
            marks = Marks(ledger, self._study.costs, self._marks.states)
            rows = [contracts.all.index(contract) for contract in closed]
            sizes = np.abs([held[contract] for contract in closed])
            state_of = self._marks.state_of.then(marks.state_of)
            notional, cost = marks.prices
            entries[Item.COST, trader.index] += state_of.take(sizes @ cost[rows])
            entries[Item.TURNOVER, trader.index] += state_of.take(sizes @ notional[rows])

    def _begin(self, period: Period, entries: Array) -> None:
        matured = [
            maturity
            for maturity in self.traders[0].maturities
            if maturity not in period.mandates[0]
        ]
        self._dispatch.maturity(self._marks, matured)
        self._dispatch.change_period(period, self._marks, entries)
        self._ledger = replace(self._ledger, contracts=period.contracts)
        states = self._marks.states.at(self._marks.state_of.places)
        self._marks = Marks(self._ledger, self._study.costs, states)
        if matured:
            self._dispatch.drop_matured(self._marks, entries)

    def _forecast(self, targets: Targets) -> None:
        self._variance_rates = {}
        if self._predicts and targets:
            self._variance_rates = forecast.variance_rates(self._marks, self._books.sold, targets)

    def _open_date(self, moves: int) -> Array:
        """The date's entries: (items, traders, books, moves)."""
        shape = (len(Item), len(self.traders), len(self._plan.books), moves)
        return self._accounts.open_date(moves).reshape(shape)

    def _close_date(self, date: int, entries: Array) -> None:
        move_of_path = self._cohorts.move_of_path
        self._accounts.close_date(move_of_path)
        self._misses.collect(self._plan, date, self.traders, move_of_path, self._paths.weight)
        if self._trace is not None:  # its paths go singly, so their entries are their totals
            self._trace.close_date(self._marks, self.traders, entries)
        can_merge = self._plan.clock.rebalance[date] and not self._marks.state_of.is_identity
        if can_merge and isinstance(self._cohorts, Cohorts):
            move_of_state = self._cohorts.merge(self._marks.state_of)
            for trader in self.traders:
                trader.position.regroup(move_of_state)
            self._state_of_cohort = identity(len(move_of_state))
