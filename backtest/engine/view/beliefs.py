"""The models that a hedger may have in the place of the world's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from backtest.arrays import Bools, PathIndex
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.view.mandate import Mandate, ModelView
from backtest.engine.view.snapshot import Snapshot
from backtest.models.capabilities import FiniteChain, Recorded
from backtest.models.exact.tabulated import ChainStates
from backtest.models.refitting.fitter import FAILED_FIT, Fitter, QuotedMarket, Refit
from backtest.models.refitting.other_recovery import from_survivors
from backtest.models.steerable import Steerable
from backtest.pricing.copula.implied import index_slices


def _failed(fits: Sequence[Refit]) -> Bools:
    return np.array([fit.miss > FAILED_FIT or fit.is_fallback for fit in fits])


@dataclass(frozen=True, eq=False)
class FixedBelief:
    """A model with given parameters, at the factor that gives the quoted spreads."""

    model: Steerable

    def read(self, snapshot: Snapshot, mandate: Mandate) -> ModelView:
        quotes = self.model.factor_quotes(snapshot.world, snapshot.states, mandate.maturity)
        credit = snapshot.states.credit.assuming(self.model.pool)
        states = replace(snapshot.states, credit=credit)
        states, matched = self.model.infer(states, mandate.maturity, quotes)
        if (solved := from_survivors(self.model, snapshot.contracts, states)) is not None:
            return ModelView(solved.shocks, ~matched, chains=solved.chains)
        shocks = self.model.value(snapshot.contracts, states, shocks=True).shocks
        assert shocks is not None
        if (chain := self.model.can(FiniteChain)) is None:
            return ModelView(shocks, ~matched)
        return ModelView(shocks, ~matched, chains=partial(chain.chains, states))


@dataclass(frozen=True)
class Refitting:
    """A model that is fitted to the quotes: at every decision, unless `per_year` is finite."""

    fitter: Fitter
    quoted_upfront: frozenset[str]  # the labels of the tranches that trade at a fixed coupon
    per_year: float = math.inf
    unlisted: frozenset[Tranche] = frozenset()  # those that only a blotter's trades bring in
    recovery: float | None = None  # of future defaults, if it is not the market's

    def read(self, snapshot: Snapshot, mandate: Mandate) -> ModelView:
        quoted = quoted_market(snapshot, mandate, self)
        fits = self.fitter.fit(quoted)
        miss = np.array([fit.miss for fit in fits])
        shocks = self.fitter.shocks(quoted, snapshot.contracts, fits)
        return ModelView(shocks, _failed(fits), miss, partial(self.fitter.chains, quoted, fits))


class KeptFits:
    """Each path's last fit, for a model that is refitted less often than it trades."""

    def __init__(self, belief: Refitting, paths: int) -> None:
        self._fitter = belief.fitter
        self._per_year = belief.per_year
        self._belief = belief
        self._fits: list[Refit] = []
        self._fit_of_path = np.zeros(paths, dtype=np.int64)
        self._start = math.nan
        self._period = -1

    def read(
        self,
        snapshot: Snapshot,
        mandate: Mandate,
        paths: PathIndex,
        states: PathIndex,
        may_refit: bool,
    ) -> ModelView:
        """Return the model's view, with a state for each of the `paths`.

        The paths are in these `states` of the snapshot.
        """
        quoted = quoted_market(snapshot, mandate, self._belief)
        now = float(snapshot.states.time[0])
        if not self._fits:
            self._start = now
        period = math.floor((now - self._start + SAME_TIME) * self._per_year)
        is_fresh = may_refit and period > self._period
        if is_fresh:
            self._period = period
            self._fits = self._fitter.fit(quoted)
            self._fit_of_path[paths] = states
        pairs, pair_of_path = np.unique(
            [self._fit_of_path[paths], states], axis=1, return_inverse=True
        )
        fits: Sequence[Refit] = [self._fits[fit_index] for fit_index in pairs[0]]
        by_pair = replace(quoted, states=quoted.states.at(pairs[1]))
        by_state = self._fitter.shocks(by_pair, snapshot.contracts, fits)
        miss = np.array([fit.miss for fit in fits])[pair_of_path]

        def chains() -> list[ChainStates] | None:
            placed = self._fitter.chains(by_pair, fits)
            if placed is None:
                return None
            return [
                chain._replace(states=np.flatnonzero(pair_of_path == chain.states[0]))
                for chain in placed
            ]

        shocks = by_state.at(pair_of_path)
        return ModelView(shocks, _failed(fits)[pair_of_path], miss if is_fresh else None, chains)


def quoted_market(snapshot: Snapshot, mandate: Mandate, belief: Refitting) -> QuotedMarket:
    """The tranches and the index, at the mandate's maturity and at those of what it trades.

    An unlisted tranche may come from a later trade, so its modelled mark is used only where the
    maturity has no other tranche.
    """
    world = snapshot.world
    record = world.can(Recorded)
    states = snapshot.states
    traded = [
        instrument
        for instrument in mandate.instruments
        if not (isinstance(instrument, Cds) and instrument.is_single_name)
    ]
    with_tranches = [
        mandate.maturity,
        *(contract.maturity for contract in traded if isinstance(contract, Tranche)),
    ]
    slices: dict[Tranche, float | None] = {}  # with the coupon of each one's upfront
    for maturity in with_tranches:
        rows = snapshot.contracts.tranches_by_maturity[maturity]
        valued = [snapshot.contracts.tranches[row] for row in rows]
        quoted = {} if record is None else record.quoted_tranches(states, maturity)
        known = [tranche for tranche in valued if tranche not in belief.unlisted]
        for tranche in index_slices(known if known or quoted else valued):
            coupon = tranche.coupon if tranche.label in belief.quoted_upfront else None
            slices.setdefault(Tranche(tranche.attach, tranche.detach, maturity), coupon)
        slices |= quoted
    slices = {tranche: coupon for tranche, coupon in slices.items() if tranche.width < 1}
    indices = {maturity: Cds("index", maturity) for maturity in with_tranches}
    indices |= {
        e.maturity: Cds("index", e.maturity, since=e.since) for e in traded if isinstance(e, Cds)
    }
    listed = Contracts(tuple(slices), tuple(indices.values()))
    legs = world.value(listed, states).legs
    is_live = listed.maturities > states.time + SAME_TIME
    needs_hedge = snapshot.is_live[mandate.tranche_rows].any(axis=0)
    is_live = is_live & needs_hedge
    whole = tuple(Tranche(0.0, 1.0, maturity) for maturity in indices)
    index_coupons = (
        None if record is None else record.index_upfront_coupon(index, states)
        for index in listed.cds
    )
    return QuotedMarket(
        world=world,
        states=states.borne_by(mandate.maturity),
        tranches=listed.tranches + whole,
        protection=legs.protection,
        annuity=legs.annuity * is_live,
        upfront_coupons=(*slices.values(), *index_coupons),
        recovery=belief.recovery,
    )
