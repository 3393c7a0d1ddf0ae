"""The contracts that matter to a book on a date, and their marks."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from backtest.contracts.book import Book
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.errors import InputError
from backtest.models.history.world import HistoryWorld
from backtest.models.world import World
from backtest.scenario.as_of import AsOf
from backtest.scenario.dated_worlds.one_pool import OnePoolMarket
from backtest.scenario.setup import Setup


def upfront_of(world: World, contract: Cds | Tranche) -> float:
    """Return what a unit of protection is worth on a world's today, at the contract's coupon."""
    if isinstance(contract, Tranche):
        legs = world.opening_legs([contract])
    else:
        legs = world.value(Contracts(cds=(contract,)), world.today()).legs
    return float((legs.protection - contract.coupon * legs.annuity).item())


def _terms(tranche: Tranche) -> tuple[float, float, float]:
    return tranche.attach, tranche.detach, tranche.maturity


def _is_slice(tranche: Tranche) -> bool:
    """Return whether a tranche's mark says something of the index's correlation."""
    return tranche.width < 1 and not (tranche.portfolio or tranche.funded)


def _is_implied(tranche: Tranche, slices: Collection[Tranche]) -> bool:
    """Return whether a tranche is the top of a ladder, and so the index less the other slices.

    No model can give it a value of its own, and a fit that tried would spoil the others.
    """
    ladder = sorted(_terms(one) for one in slices if one.maturity == tranche.maturity)
    is_unbroken = all(below[1] == above[0] for below, above in pairwise(ladder))
    return tranche.detach == 1 and len(ladder) > 1 and ladder[0][0] == 0 and is_unbroken


@dataclass(frozen=True, eq=False)
class Marks:
    """These are the history's own contracts, in its own time."""

    market: OnePoolMarket
    labels: dict[Tranche, str]  # of all that is held, tradable or quoted
    targets: frozenset[Tranche]  # those to which a model is fitted
    indices: tuple[Cds, ...]  # one for each maturity, from the shortest
    names: tuple[Cds, ...]  # the single names that are held

    @classmethod
    def of(cls, setup: Setup, as_of: AsOf, book: Book, needs_ladders: bool) -> Self:
        """Gather the contracts.

        If it `needs_ladders`, each maturity's targets run from 0% up with no gap or overlap.
        """
        if not book.holdings:
            raise InputError(f"nothing is held of {book.name} on {as_of.date}")
        history = as_of.world.must(HistoryWorld)
        today = history.today()
        now = float(today.time[0])

        def is_live(tranche: Tranche) -> bool:
            is_launched = history.launch_time(tranche.maturity) <= now + SAME_TIME
            is_running = is_launched and tranche.maturity > now + SAME_TIME
            return is_running and today.outstanding(tranche).item() > 0

        is_named = book.name in {own.name for own in as_of.books}
        hedges = [
            contract
            for name, held in as_of.hedges.items()
            if name == book.name or not is_named
            for contract in held
        ]
        tradable = {label for keys in setup.spec.strategy for label in keys.tranches}
        own = [as_of.tranches[row] for row, _ in book.holdings]
        own += [contract for contract in hedges if isinstance(contract, Tranche)]
        own += [one for one in setup.tranches if one.label in tradable and is_live(one)]
        own = list(dict.fromkeys(own))
        cds = [contract for contract in hedges if isinstance(contract, Cds)]
        indices = {one.maturity: one for one in cds if not (one.is_single_name or one.portfolio)}
        slices: dict[tuple[float, float, float], Tranche] = {}
        for maturity in sorted({tranche.maturity for tranche in own}):
            index = indices.setdefault(maturity, _index(history, maturity))
            quoted = history.quoted_tranches(today, maturity)
            ladder = [one for one in own if one.maturity == maturity]
            ladder += [replace(one, coupon=quoted[one] or index.coupon) for one in quoted]
            ladder = list(filter(_is_slice, ladder))
            if needs_ladders or not ladder:
                ladder = _unbroken(
                    ladder, index, history.todays_surface(maturity).skew(maturity).strikes
                )
            for tranche in filter(is_live, ladder):
                slices.setdefault(_terms(tranche), tranche)
        market = OnePoolMarket(history, indices)
        return cls(
            market=market,
            labels=_labels(history, own, list(slices.values())),
            targets=frozenset(
                one for one in slices.values() if not _is_implied(one, slices.values())
            ),
            indices=tuple(indices[maturity] for maturity in sorted(indices)),
            names=tuple(dict.fromkeys(one for one in cds if one.is_single_name)),
        )

    def upfront(self, contract: Cds | Tranche) -> float:
        """Return a contract's mark, per unit of its initial notional."""
        return upfront_of(self.market.history, contract)

    def label(self, contract: Cds | Tranche) -> str:
        """Return what the tables call a contract."""
        if isinstance(contract, Tranche):
            return self.labels[contract]
        history = self.market.history
        reference = contract.reference
        name = history.pool.names[reference] if isinstance(reference, int) else reference
        return f"{name} {history.conventions.date_of(contract.maturity)}"


def _index(history: HistoryWorld, maturity: float) -> Cds:
    """Return the index of a maturity's own series, at its standard coupon."""
    today = history.today()
    index = Cds("index", maturity, since=min(history.launch_time(maturity), float(today.time[0])))
    spread = history.value(Contracts(cds=(index,)), today).legs.par_spread
    return replace(index, coupon=float(history.coupons_for(np.asarray(spread)).item()))


def _unbroken(ladder: Sequence[Tranche], index: Cds, strikes: Sequence[float]) -> list[Tranche]:
    """Return the slices between all the strikes, using those of the `ladder` where they fit."""
    known = {_terms(tranche): tranche for tranche in reversed(ladder)}
    edges = {edge for tranche in ladder for edge in (tranche.attach, tranche.detach)}
    edges |= {strike for strike in strikes if strike < 1}
    ends = pairwise(sorted({0.0, *(edges or {0.03})}))
    slices = (Tranche(*pair, index.maturity, index.coupon) for pair in ends)
    return [known.get(_terms(tranche), tranche) for tranche in slices]


def _labels(
    history: HistoryWorld, own: Sequence[Tranche], slices: Sequence[Tranche]
) -> dict[Tranche, str]:
    """Label each tranche once. One that the scenario does not name gets its maturity if need be."""
    tranches = list(dict.fromkeys([*own, *slices]))
    has_several = len({tranche.maturity for tranche in tranches}) > 1
    labels: dict[Tranche, str] = {}
    for tranche in tranches:
        dated = f"{tranche.label} {history.conventions.date_of(tranche.maturity)}"
        choices = [tranche.label, dated, f"{dated} at {1e4 * tranche.coupon:g}bp"]
        choices += [f"{dated} ({len(labels) + 1})"]
        if tranche.label == "index":
            choices = [f"0-100%{label.removeprefix('index')}" for label in choices[1:]]
        elif has_several and tranche not in own:
            choices = choices[1:]
        labels[tranche] = next(label for label in choices if label not in labels.values())
    return labels
