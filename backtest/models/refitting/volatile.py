"""A hedger's chain whose factor is made from a volatility, given or as realised so far."""

from dataclasses import dataclass, replace

import numpy as np

from backtest.contracts.instruments import Tranche
from backtest.models.capabilities import Recorded
from backtest.models.chain.adjoint import COARSE, ChainPricer
from backtest.models.chain.backward import ByLevel, Factor
from backtest.models.chain.misfit import Misfit
from backtest.models.chain.volatility import OF_A_HEDGER, with_volatility
from backtest.models.chain_world import factor_moves
from backtest.models.refitting.chains import AtLevel, ChainFitter
from backtest.models.refitting.fitter import QuotedMarket, Refit


@dataclass(frozen=True)
class VolatileFitter(ChainFitter):
    """It matches the volatility of the moment, since it is fitted afresh as the market moves."""

    fitter: ChainFitter
    centre: float  # the factor's level now
    volatility: float | None  # None for the trailing one
    reversion: float = 0.0

    @property
    def levels(self) -> int:
        return 2 * OF_A_HEDGER.half + 1

    def with_factor(self, factor: Factor) -> ChainFitter:
        return self.fitter.with_factor(factor)

    def fit(self, quoted: QuotedMarket) -> list[Refit]:
        """Return each state's fit, at the given volatility or else the trailing one.

        Until a trailing volatility can be told, the model has none, which counts as a fallback.
        """
        if self.volatility is not None:
            return super().fit(quoted)
        history = quoted.world.must(Recorded)
        trailing = history.trailing_volatility(quoted.states, quoted.tranches[0].maturity)
        fits = replace(self, volatility=trailing or 0.0).fit(quoted)
        return [fit._replace(is_fallback=trailing is None) for fit in fits]

    def search(self, misfit: Misfit) -> Refit:
        assert self.volatility is not None
        maturity = misfit.prices[0].tranche.maturity

        def fit(factor: Factor) -> tuple[Refit, float]:
            refit = self.with_factor(factor).search(misfit)
            return refit, _volatility(misfit, refit.parameters, maturity)

        life = maturity - misfit.survivors.time
        return with_volatility(
            self.volatility, life, self.centre, OF_A_HEDGER, fit, self.reversion
        )[0]


def _volatility(misfit: Misfit, model: AtLevel, maturity: float) -> float:
    """Return the volatility of the index spread, from the factor's next move."""
    chain, level = model
    index = [Tranche(0.0, 1.0, maturity, coupon) for coupon in (0.0, 1.0)]
    pricer = ChainPricer(misfit.conventions, misfit.survivors, index, COARSE)
    local = chain.local(misfit.survivors.shares_dead, pricer.times[:, :, None])
    protection, at_unit_coupon = pricer.stages(ByLevel.of(chain), local).now[0].T
    logs = np.log(protection / (protection - at_unit_coupon))
    moves = factor_moves(chain.factor, np.array([level]))
    return float(
        np.sqrt(sum(rate * (logs[moved] - logs[level]) ** 2 for moved, rate in moves)).item()
    )
