"""What a strategy may look at."""

import numpy as np

from backtest.arrays import Array, Bools, Ints
from backtest.contracts.instruments import Cds, Tranche
from backtest.contracts.pool import Pool
from backtest.engine.view.ahead import Ahead
from backtest.engine.view.copula import CopulaView
from backtest.engine.view.copula_fit import Correlation
from backtest.engine.view.exposures import Exposures
from backtest.engine.view.query import Query
from backtest.errors import StrategyError
from backtest.inputs.values import EXTRAPOLATIONS, MAPPINGS
from backtest.models.capabilities import FiniteChain, Recorded
from backtest.pricing.least_squares.hedge import hedge_broadly


class Market:
    """A batch of market states. States are the last axis of every array, and none can be changed.

    Values are the protection buyer's, per unit of a contract's initial notional.
    """

    def __init__(self, query: Query) -> None:
        self._query = query
        self._snapshot = query.snapshot
        self._mandate = query.mandate
        self._borne = query.snapshot.states.borne_by(query.mandate.maturity)

    def __len__(self) -> int:
        return len(self._query.states)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Return the shape of a position: (tranches, instruments, states)."""
        return len(self.tranches), len(self.instruments), len(self)

    @property
    def purpose(self) -> str:
        """Why the strategy is asked: `"run"` for the run's own paths, each of which comes once.

        The others are `"opening"`, for today's table of positions; `"pilot"`, for rarer paths that
        check the run; `"trace"`, for a few of its paths again; and `"exact"`, for a chain's states.
        A strategy that looks back is also asked for `"warm-up"`, on the dates before a history.
        """
        return self._mandate.purpose

    @property
    def pool(self) -> Pool:
        """The names, with their weights and recoveries."""
        return self._snapshot.world.assumptions(self._snapshot.states).pool

    @property
    def tranches(self) -> tuple[Tranche, ...]:
        """The tranches to hedge, each on its own. They share one maturity."""
        return self._mandate.tranches

    @property
    def instruments(self) -> tuple[Cds | Tranche, ...]:
        """What to hedge with: CDS, reference by reference, and then any tranches."""
        return self._mandate.instruments

    @property
    def tradable(self) -> Bools:
        """False for what is gone, for the lone tranche itself and for others' names: `shape`."""
        return self._query.show(self._mandate.tradable(self._snapshot))

    @property
    def sold(self) -> Array:
        """+1 where the tranche's protection was sold and −1 where bought: (tranches, 1, 1)."""
        return self._mandate.sold

    @property
    def time(self) -> Array:
        """Return the time in years: (states,)."""
        states = self._snapshot.states
        return self._query.show(np.broadcast_to(states.time, len(states)))

    @property
    def alive(self) -> Bools:
        """Who has not defaulted: (names, states)."""
        return self._query.show(self._borne.alive)

    @property
    def defaults(self) -> Ints:
        """How many names have defaulted, in any portfolio: (states,)."""
        return self._query.show(self._borne.defaults)

    @property
    def loss(self) -> Array:
        """The share of the pool lost so far: (states,)."""
        return self._query.show(self._borne.loss)

    @property
    def index_spread(self) -> Array:
        """The par spread to the tranches' maturity: (states,)."""
        return self._query.show(self._snapshot.index_spread(self._mandate.maturity))

    @property
    def name_spreads(self) -> Array:
        """Par spreads to the tranches' maturity, zero for the dead: (names, states)."""
        return self._query.show(self._snapshot.name_spreads(self._mandate.maturity))

    @property
    def tranche_values(self) -> Array:
        """Upfronts at the tranches' coupons: (tranches, states)."""
        return self._query.show(self._snapshot.upfronts[self._mandate.tranche_rows])

    @property
    def is_quoted(self) -> Bools:
        """False on a history's dates on which a tranche's mark was carried: (tranches, states)."""
        record = self._snapshot.world.can(Recorded)
        if record is None:
            return np.broadcast_to(True, self.shape[::2])
        return np.array([record.quoted_on(tranche, self.time) for tranche in self.tranches])

    @property
    def cds_values(self) -> Array:
        """Upfronts at the instruments' coupons, be they CDS or tranches: (instruments, states)."""
        return self._query.show(self._snapshot.upfronts[list(self._mandate.instrument_rows)])

    def copula(
        self,
        correlation: Correlation = "base",
        mapping: str | None = None,
        extrapolation: str | None = None,
    ) -> CopulaView:
        """The Gaussian copula at `"base"` or `"compound"` implied correlations, or at a number.

        A bespoke's base correlations come from the index's by the `mapping`, or by the world's.
        Below the first quoted strike they follow the `extrapolation`, or the world's.
        """
        if mapping not in (None, *MAPPINGS):
            raise StrategyError(f"the mapping {mapping!r} is not one of {', '.join(MAPPINGS)}")
        if extrapolation not in (None, *EXTRAPOLATIONS):
            known = ", ".join(EXTRAPOLATIONS)
            raise StrategyError(f"the extrapolation {extrapolation!r} is not one of {known}")
        references = [
            instrument.reference for instrument in self.instruments if isinstance(instrument, Cds)
        ]
        if len(set(references)) < len(references):
            raise StrategyError("the copula hedges with one maturity per reference")
        return CopulaView(self._query, correlation, mapping, extrapolation)

    @property
    def shocks(self) -> Exposures:
        """The model's view of what can happen next. Set `needs_shocks` to use it."""
        model_view = self._query.model_view()
        shocks = self._snapshot.shocks if model_view is None else model_view.shocks
        if shocks is None:
            raise StrategyError("this world has quotes only, and no model of its shocks")
        return Exposures(self._query, shocks)

    @property
    def ahead(self) -> Ahead:
        """The best hedges for the hedger's own dates. Set `needs_chain` to use it."""
        model_view = self._query.model_view()
        snapshot = self._snapshot
        if model_view is not None:
            chains = model_view.chains()
        else:
            chain = snapshot.world.can(FiniteChain)
            chains = None if chain is None else chain.chains(snapshot.states)
        if chains is None:
            raise StrategyError("only a contagion or local-intensity model can look ahead")
        return Ahead(self._query, chains)

    def match(self, tranche_gains: Array, instrument_gains: Array) -> Array:
        """The position whose gains come nearest the tranches' over some equally likely cases.

        The gains are a protection buyer's, (cases, tranches, states) and (cases, instruments,
        states). The answer has the holder's sign, and is damped as the built-in hedges are.
        """
        is_tranche = np.array([isinstance(instrument, Tranche) for instrument in self.instruments])
        limits = self._mandate.limits
        hedge = hedge_broadly(tranche_gains, instrument_gains, self.tradable, is_tranche, limits)
        self._query.fallbacks.append(hedge.damped)
        return self.sold * hedge.position
