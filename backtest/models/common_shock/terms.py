"""Conditioning on which groups have defaulted.

Given the union of the groups that have fired, its names are dead and the rest are independent, so
an expectation is a sum of terms, one per union. Nested groups have m + 1 unions, and one recursion
passes through them all if it adds the outermost names first. Overlapping groups have up to 2^m,
each with a recursion of its own.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools, Ints
from backtest.models.single_names import Groups


class Recursion(NamedTuple):
    """One recursion: after adding the first `stops[j]` of its `names`, it has `terms[j]`."""

    names: Ints
    stops: Ints
    terms: Ints


class Terms(NamedTuple):
    dead: Bools  # (terms, names); term zero is the empty union
    joined: Ints  # (groups, terms): the term reached when one more group fires
    recursions: tuple[Recursion, ...]

    def probabilities(self, fired: Array) -> Array:
        """Return each term's probability: (terms, ...).

        `fired` (groups, ...) is each group's chance of having fired.
        """
        chance = np.zeros((len(self.dead), *fired.shape[1:]))
        chance[0] = 1.0
        for joined, odds in zip(self.joined, fired, strict=True):
            moved = chance * odds
            chance -= moved
            np.add.at(chance, joined, moved)
        return chance


def are_nested(groups: Groups) -> bool:
    return all(small <= large for small, large in pairwise(sorted(map(set, groups), key=len)))


@lru_cache(maxsize=64)
def terms_of(groups: Groups, size: int) -> Terms:
    term_of_union: dict[frozenset[int], int] = {frozenset(): 0}
    for group in groups:
        for union in list(term_of_union):
            term_of_union.setdefault(union.union(group), len(term_of_union))
    dead = np.array([np.isin(np.arange(size), list(union)) for union in term_of_union])
    joined = [[term_of_union[union.union(group)] for union in term_of_union] for group in groups]
    if are_nested(groups):
        order = np.argsort(-dead.sum(axis=1), kind="stable")
        names = np.argsort(dead.sum(axis=0), kind="stable")
        recursions = (Recursion(names, size - dead.sum(axis=1)[order], order),)
    else:
        recursions = tuple(  # type: ignore[assignment]
            Recursion(np.flatnonzero(~gone), np.array([size - gone.sum()]), np.array([term]))
            for term, gone in enumerate(dead)
        )
    return Terms(dead, np.array(joined, dtype=np.int64).reshape(-1, len(term_of_union)), recursions)
