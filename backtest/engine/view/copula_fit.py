"""The Gaussian copula of all the tranches of one maturity, as a hedger fits it to their marks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from backtest.arrays import Array, column
from backtest.caching import cached_property
from backtest.contracts.instruments import Contracts, Tranche
from backtest.engine.view.snapshot import Snapshot
from backtest.models.capabilities import CopulaMarks
from backtest.pricing.copula.basket import Basket, Correlations, Risks
from backtest.pricing.copula.bespoke import Bespoke
from backtest.pricing.copula.implied import gaps, implied_correlations, index_slices
from backtest.pricing.copula.skews import Skews
from backtest.pricing.legs import Legs

Correlation = Literal["base", "compound"] | float


def _index_basket(snapshot: Snapshot, maturity: float) -> Basket:
    world = snapshot.world
    curves = world.quoted_curves(snapshot.states, maturity)
    conventions, pool = world.assumptions(snapshot.states)
    return Basket.at(conventions, pool, curves, maturity, snapshot.states, world.copula)


class _Ladder:
    """The tranches of one portfolio, whose correlations are given or implied by their own marks."""

    def __init__(
        self, snapshot: Snapshot, basket: Basket, rows: list[int], correlation: Correlation
    ) -> None:
        self.basket = basket
        self.tranches = tuple(snapshot.contracts.tranches[row] for row in rows)
        self._snapshot = snapshot
        self._rows = rows
        self._correlation = correlation

    @cached_property
    def correlations(self) -> Correlations:
        count = len(self.tranches)
        if not isinstance(self._correlation, str):
            return Correlations.flat(self._correlation, count, self.basket.states)
        snapshot = self._snapshot
        is_compound = self._correlation == "compound"
        marks = snapshot.world.can(CopulaMarks)
        if marks is not None and marks.publishes_skews and not is_compound:
            return marks.skews(snapshot.states, self.basket).of_tranches(self.tranches)
        upfronts = snapshot.upfronts[self._rows]
        fillers = () if is_compound else gaps(self.tranches)
        if fillers:
            quoted = snapshot.world.value(Contracts(fillers), snapshot.states).legs.protection
            upfronts = np.concatenate([upfronts, quoted])
        implied = implied_correlations(self.basket, self.tranches + fillers, upfronts, is_compound)
        return Correlations(implied.attach[:count], implied.detach[:count], implied.fitted[:count])

    @cached_property
    def risks(self) -> Risks:
        return self.basket.risks(self.tranches, self.correlations)

    @property
    def default_risks(self) -> Risks:
        return self.risks


class _MappedLadder:
    """The tranches of a bespoke, whose correlations are mapped from the index's."""

    def __init__(self, bespoke: Bespoke, tranches: tuple[Tranche, ...], fitted: np.ndarray) -> None:
        self.basket = bespoke.basket
        self.tranches = tranches
        self._bespoke = bespoke
        mapped = bespoke.correlations(tranches)
        self.correlations = replace(mapped, fitted=mapped.fitted & fitted)

    @cached_property
    def risks(self) -> Risks:
        return self._bespoke.risks(self.tranches)

    @cached_property
    def default_risks(self) -> Risks:
        return replace(self.risks, jump=self._bespoke.jumps(self.tranches))


class CopulaFit:
    """Its arrays have a row for each tranche of the maturity. `basket` is the index's."""

    def __init__(
        self, snapshot: Snapshot, maturity: float, correlation: Correlation, mapping: str | None
    ) -> None:
        self._snapshot = snapshot
        self.basket = snapshot.once(("basket", maturity), lambda: _index_basket(snapshot, maturity))
        if mapping is not None:
            self.basket = replace(self.basket, copula=replace(self.basket.copula, mapping=mapping))
        contracts = snapshot.contracts
        every = contracts.tranches_by_maturity[maturity]
        self._tranches = [contracts.tranches[row] for row in every]
        by_portfolio = {
            name: rows for (name, end), rows in contracts.ladders.items() if end == maturity
        }
        self._ladders = [self._ladder(*pair, correlation) for pair in by_portfolio.items()]
        self._places = [[every.index(row) for row in rows] for rows in by_portfolio.values()]
        self._order = np.argsort(np.concatenate(self._places))

    def _ladder(
        self, portfolio: str, rows: list[int], correlation: Correlation
    ) -> _Ladder | _MappedLadder:
        snapshot = self._snapshot
        if not portfolio:
            return _Ladder(snapshot, self.basket, rows, correlation)
        borne = snapshot.states.of(portfolio)
        if correlation != "base":
            pool = self.basket.pool.of(portfolio)
            basket = replace(self.basket, pool=pool, loss=borne.loss, recovered=borne.recovered)
            return _Ladder(snapshot, basket, rows, correlation)
        skews, fitted = snapshot.once(("skews", self.basket.maturity), self._index_skews)
        tranches = tuple(snapshot.contracts.tranches[row] for row in rows)
        return _MappedLadder(Bespoke.beside(self.basket, skews, portfolio, borne), tranches, fitted)

    def _index_skews(self) -> tuple[Skews, np.ndarray]:
        """And in which states they fit the index's quotes.

        Where the world marks by a skew, that is what its quotes imply at every strike.
        """
        world, states = self._snapshot.world, self._snapshot.states
        if marks := world.can(CopulaMarks):
            return marks.skews(states, self.basket), np.ones(len(states), dtype=bool)
        slices = index_slices(self._tranches)
        slices += gaps(slices)
        contracts = Contracts(slices)
        upfronts = world.value(contracts, states).legs.upfront(contracts.coupons)
        implied = implied_correlations(self.basket, slices, upfronts, compound=False)
        strikes, first = np.unique([tranche.detach for tranche in slices], return_index=True)
        return Skews.through(strikes, implied.detach[first]), np.asarray(implied.fitted.all(axis=0))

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
        """A bespoke's jumps take long, and have their mapping only `with_defaults`."""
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
        """At other correlations, which are (2, tranches, states)."""
        upfronts = []
        for ladder, places in zip(self._ladders, self._places, strict=True):
            moved = Correlations(ends[0, places], ends[1, places], ladder.correlations.fitted)
            coupons = column(tranche.coupon for tranche in ladder.tranches)
            upfronts.append(ladder.basket.legs(ladder.tranches, moved).upfront(coupons))
        return self._joined(upfronts)
