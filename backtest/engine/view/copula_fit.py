"""A hedger fits the Gaussian copula to the marks of all the tranches of one maturity."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from backtest.arrays import Array
from backtest.caching import Memo, cached_property
from backtest.contracts.instruments import Tranche
from backtest.engine.view.snapshot import Snapshot
from backtest.models.capabilities import CopulaMarks
from backtest.pricing.copula.basket import Correlations, Risks
from backtest.pricing.copula.correlations import CorrelationSource, ImpliedSkew, Pricer
from backtest.pricing.copula.market import CopulaMarket
from backtest.pricing.copula.skews import Skews
from backtest.pricing.legs import Legs

Correlation = Literal["base", "compound"] | float


@dataclass(frozen=True, eq=False)
class _Ladder:
    """It holds the tranches of one portfolio, and the market in which the hedger values them."""

    market: CopulaMarket
    tranches: tuple[Tranche, ...]
    _bumped: Memo = field(default_factory=lambda: Memo(2), init=False)  # a bump at each end

    @cached_property
    def correlations(self) -> Correlations:
        """Return the correlations. Mapped ones fit only where the index's whole ladder does."""
        found = self.market.correlations(self.tranches)
        skew = self.market.skew
        if self.market.is_mapped(self.tranches) and isinstance(skew, ImpliedSkew):
            return replace(found, fitted=found.fitted & skew.fitted)
        return found

    @cached_property
    def risks(self) -> Risks:
        return self.market.risks(self.tranches)

    def upfronts(self, attach: Array, detach: Array) -> Array:
        """Return the upfronts at other correlations. All three are (tranches, states)."""
        key = (attach.tobytes(), detach.tobytes())
        moved = Correlations(attach, detach, self.correlations.fitted)
        return self._bumped.get(key, lambda: self.market.upfronts(self.tranches, moved))

    @cached_property
    def default_risks(self) -> Risks:
        if self.market.is_mapped(self.tranches):
            return replace(self.risks, jump=self.market.jumps(self.tranches))
        return self.risks


class CopulaFit:
    """Its arrays have a row for each tranche of the maturity. `basket` is the index's."""

    def __init__(
        self,
        snapshot: Snapshot,
        maturity: float,
        correlation: Correlation,
        mapping: str | None,
        extrapolation: str | None,
    ) -> None:
        self._snapshot = snapshot
        contracts = snapshot.contracts
        every = contracts.tranches_by_maturity[maturity]
        tranches = [contracts.tranches[row] for row in every]
        market = snapshot.once(
            ("copula market", maturity),
            lambda: snapshot.world.copula_market(snapshot.states, maturity, tranches),
        )
        if extrapolation is not None:
            market = market.with_extrapolation(extrapolation)
        self._market = market if mapping is None else market.with_mapping(mapping)
        self.basket = self._market.basket
        ladders = [rows for (_, end), rows in contracts.ladders.items() if end == maturity]

        def fitted() -> list[_Ladder]:
            return [self._ladder(rows, correlation) for rows in ladders]

        if self.basket.has_equal_names:  # a fit to unequal names is too large to keep for each date
            key = ("copula fit", *tranches, correlation, mapping, extrapolation)
            self._ladders = snapshot.world.once(snapshot.states, maturity, key, fitted)
        else:
            self._ladders = fitted()
        self._positions = [[every.index(row) for row in rows] for rows in ladders]
        self._order = np.argsort(np.concatenate(self._positions))

    def _ladder(self, rows: list[int], correlation: Correlation) -> _Ladder:
        """Map a bespoke from the world's skew, unless it is to have correlations of its own."""
        tranches = tuple(self._snapshot.contracts.tranches[row] for row in rows)
        portfolio = tranches[0].portfolio
        marks = self._snapshot.world.can(CopulaMarks)
        is_published = marks is not None and marks.publishes_skews
        if correlation == "base" and (portfolio or is_published):
            return _Ladder(self._market, tranches)
        skew: CorrelationSource
        if isinstance(correlation, str):
            basket = self._market.basket_of(portfolio)
            skew = ImpliedSkew(basket, tranches, self._marks_of(rows), correlation == "compound")
        else:
            skew = Skews.flat(correlation, self.basket.states)
        return _Ladder(self._market.unmapped(portfolio, skew), tranches)

    def _marks_of(self, rows: list[int]) -> Pricer:
        """Return a pricer of these contracts, which are marked already, and of any after them."""
        world = self._snapshot.world
        states = self._snapshot.states
        marked = self._snapshot.upfronts[rows]

        def price(ladder: tuple[Tranche, ...]) -> Array:
            if fillers := ladder[len(rows) :]:
                return np.concatenate([marked, world.upfronts(fillers, states)])
            return marked

        return price

    def _joined(self, by_ladder: Sequence[np.ndarray]) -> np.ndarray:
        return by_ladder[0] if len(by_ladder) == 1 else np.concatenate(by_ladder)[self._order]

    @cached_property
    def correlations(self) -> Correlations:
        by_ladder = [ladder.correlations for ladder in self._ladders]
        return Correlations(
            self._joined([own.attach for own in by_ladder]),
            self._joined([own.detach for own in by_ladder]),
            self._joined([own.fitted for own in by_ladder]),
        )

    def risks(self, with_defaults: bool = False) -> Risks:
        """Return the risks. A bespoke's jumps take long, and are mapped only `with_defaults`."""
        by_ladder = [own.default_risks if with_defaults else own.risks for own in self._ladders]
        if len(by_ladder) == 1:
            return by_ladder[0]
        by_ladder = [risks.by_name(self.basket.alive) for risks in by_ladder]
        legs = Legs(
            self._joined([risks.legs.protection for risks in by_ladder]),
            self._joined([risks.legs.annuity for risks in by_ladder]),
        )
        hazard = self._joined([risks.hazard for risks in by_ladder])
        return Risks(legs, hazard, self._joined([risks.jump for risks in by_ladder]), None)

    def upfronts(self, ends: Array) -> Array:
        """Return the upfronts (tranches, states) at other correlations (2, tranches, states)."""
        upfronts = []
        for ladder, positions in zip(self._ladders, self._positions, strict=True):
            upfronts.append(ladder.upfronts(*ends[:, positions]))
        return self._joined(upfronts)
