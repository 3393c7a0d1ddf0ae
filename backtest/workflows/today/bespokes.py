"""What `price` says of bespoke strikes, and the warnings that any command gives of them."""

from collections.abc import Iterator, Sequence

import numpy as np

from backtest.contracts.instruments import Contracts, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.inputs.values import listed
from backtest.models.capabilities import CopulaMarks
from backtest.models.world import World
from backtest.notes import Note, Topic
from backtest.pricing.copula.bespoke import Bespoke, strikes_of
from backtest.pricing.copula.implied import most_loss
from backtest.pricing.copula.skew import arbitrage

MAPPED = ("equivalent_attach", "equivalent_detach", "attach_correlation", "base_correlation")

_MOST_THIN_TRANCHES = 40
_ROUNDING = 1e-9  # of a strike


def _todays_bespokes(
    world: World, tranches: Sequence[Tranche]
) -> Iterator[tuple[Bespoke, list[int]]]:
    """Yield each bespoke with the rows of its tranches.

    There are none unless the world marks by mapping.
    """
    marks = world.can(CopulaMarks)
    today = world.today()
    for (portfolio, maturity), rows in Contracts(tuple(tranches)).ladders.items():
        if portfolio and marks is not None and maturity > today.time[0] + SAME_TIME:
            yield world.copula_market(today, maturity).bespoke(portfolio), rows


def mapped_strikes(
    world: World, tranches: Sequence[Tranche], notes: list[Note]
) -> dict[int, dict[str, float | None]]:
    """The `MAPPED` columns, by the place of each bespoke tranche. Doubts go to the `notes`.

    A strike of zero, or one that no loss can reach, needs no correlation and is left empty.
    """
    columns: dict[int, dict[str, float | None]] = {}
    for bespoke, rows in _todays_bespokes(world, tranches):
        strikes, ends = strikes_of([tranches[row] for row in rows])
        mapping = bespoke.mapping(strikes)
        past = bespoke.basket.loss
        matters = ((strikes > past) & (strikes < past + most_loss(bespoke.basket)))[:, 0]
        for row, own in zip(rows, ends.T, strict=True):
            values = np.append(mapping.equivalent[own], mapping.correlations[own]).tolist()
            shown = zip(MAPPED, values, np.tile(matters[own], 2), strict=True)
            columns[row] = {name: value if flag else None for name, value, flag in shown}
        if not bespoke.skews.is_flat and matters.any():
            pairs = np.hstack([strikes, mapping.equivalent])[matters]
            notes += [
                Note(Topic.MODELLED_MARK, text)
                for text in _outside_the_quotes(bespoke, pairs.tolist())
            ]
            notes += [Note(Topic.FIT, text) for text in _arbitrage(bespoke, float(pairs[-1, 0]))]
    return columns


def _outside_the_quotes(bespoke: Bespoke, pairs: list[list[float]]) -> Iterator[str]:
    """`pairs` has each strike with its equivalent."""
    lowest, highest = bespoke.skews.knots[[0, -1], 0]
    outside = [
        f"{100 * strike:.4g}% to {100 * equivalent:.3g}%"
        for strike, equivalent in pairs
        if not lowest - _ROUNDING <= equivalent <= highest + _ROUNDING
    ]
    rule = "is that of the nearest quoted strike"
    if bespoke.skews.is_linear:
        rule = "follows the line through the first two below them, and is the last one's above"
    if outside:
        yield (
            f"On {bespoke.portfolio}, the mapping takes {listed(outside)}, outside the index's "
            f"quoted strikes of {100 * lowest:.4g}% to {100 * highest:.4g}%. The correlation there "
            f"{rule}, which the market does not confirm."
        )


def _arbitrage(bespoke: Bespoke, top: float) -> Iterator[str]:
    """Thin tranches are a whole number of average defaults thick, up to the `top` strike."""
    basket = bespoke.basket
    past = float(basket.loss[0])
    step = float(basket.pool.alone.losses.mean())
    step *= np.ceil((top - past) / step / _MOST_THIN_TRANCHES)
    strikes = np.arange(past, top + step - _ROUNDING, step)[:, None]
    losses = basket.base_losses(strikes, bespoke.mapping(strikes).correlations)[:, 0]
    if slices := arbitrage(strikes[:, 0], np.diff(losses) / step):
        named = ", ".join(f"{100 * low:.3g}-{100 * high:.3g}%" for low, high in slices)
        yield (
            f"On {bespoke.portfolio}, the mapped prices allow arbitrage in {named}: a thin tranche "
            "there has a negative expected loss, or more than the one below it."
        )
