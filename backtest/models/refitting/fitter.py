"""What a model must do to hedge in a world that is not its own."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

from backtest.arrays import Array
from backtest.contracts.instruments import Contracts, Tranche
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.market.quote import Quote
from backtest.models.chain.misfit import FitTarget
from backtest.models.exact.tabulated import ChainStates
from backtest.models.shocks import Shocks
from backtest.models.states import States
from backtest.models.world import World

FAILED_FIT = 0.05
"""A fit that misses a quote by more than this share still hedges, and counts as a fallback."""


@dataclass(frozen=True, eq=False)
class QuotedMarket:
    """All that a fit may see, in a batch of states: past defaults, and what is quoted.

    The index is among the `tranches`, as the one from 0 to 100%. The world is there for its rates,
    its recoveries and its names' quoted curves.
    """

    world: World
    states: States
    tranches: tuple[Tranche, ...]
    protection: Array  # (tranches, states)
    annuity: Array  # zero for one that is gone
    upfront_coupons: tuple[float | None, ...]  # of each that is quoted so; None for a par spread
    recovery: float | None = None  # of future defaults, if the hedger assumes its own

    @property
    def conventions(self) -> Conventions:
        return self.world.assumptions(self.states).conventions

    @property
    def pool(self) -> Pool:
        """Return the pool, with the recoveries that the hedger assumes."""
        pool = self.world.assumptions(self.states).pool
        return pool if self.recovery is None else pool.recovering(self.recovery)

    def prices(self, state: int) -> tuple[FitTarget, ...]:
        """Return the live quotes of one state, each in the form in which the market gives it.

        Only that form is free of the model behind the marks: another would bring in its annuity.
        """
        prices = []
        for row, coupon in enumerate(self.upfront_coupons):
            protection = max(float(self.protection[row, state]), 0.0)
            annuity = float(self.annuity[row, state])
            if annuity <= 0:
                continue
            tranche = replace(self.tranches[row], coupon=coupon or 0.0)
            if coupon is None:
                quote = Quote(tranche, "spread", _rounded(protection / annuity))
            else:
                left = tranche.outstanding(self.states.loss, self.states.recovered)[state].item()
                upfront = _rounded(protection - coupon * annuity)
                quote = Quote(tranche, "upfront", upfront / left, left)
            prices.append(FitTarget(quote, scale=_rounded(protection)))
        return tuple(prices)


def _rounded(quote: float) -> float:
    """Round a quote, so that states which differ by rounding alone share a fit."""
    return float(f"{quote:.9g}")


class Refit(NamedTuple):
    """A model as fitted in one state."""

    parameters: Any  # None where no tranche is left to hedge
    miss: float  # the largest relative error in a quote's protection leg
    is_fallback: bool = False  # for any other reason than its miss


class Fitter(Hashable, Protocol):
    """Each state's fit depends on that state alone: no fit starts from another's result."""

    tells_names_apart: bool

    def fit(self, quoted: QuotedMarket) -> list[Refit]: ...

    def shocks(self, quoted: QuotedMarket, contracts: Contracts, fits: Sequence[Refit]) -> Shocks:
        """Return the shocks of the `contracts`, in each state by its own fit.

        That fit may be from an earlier date.
        """

    def chains(self, quoted: QuotedMarket, fits: Sequence[Refit]) -> Sequence[ChainStates] | None:
        """Return each state's fit as a finite chain, if it is one."""
