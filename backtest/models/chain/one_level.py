"""The two sweeps of `adjoint` where the factor has one level, as in most fits.

With no system to solve across levels, a step's two stages go through the counts together, and each
lane of a vector takes a tranche.
"""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.compiled import kernel
from backtest.models.chain.backward import SECOND_STAGE, STAGE
from backtest.pricing.vectors import LANES, in_every_lane, load, store


class Flows(NamedTuple):
    """The last axis is the tranches, `padded`."""

    payment: Array  # (counts, tranches): on the next default
    coupon: Array  # (counts, tranches)
    discount: Array  # (steps, 2, tranches)
    premium: Array  # (steps, tranches)


def padded(by_tranche: Array) -> Array:
    """Return the array padded with zeros along the last axis, to whole vectors."""
    *others, tranches = by_tranche.shape
    whole = np.zeros((*others, tranches + -tranches % LANES))
    whole[..., :tranches] = by_tranche
    return whole


@kernel
def backward(lengths: Array, base: float, scale: float, local: Array, flows: Flows) -> Array:
    """Return the values at every stage: (steps, 2, counts, 1, tranches)."""
    counts, tranches = flows.payment.shape
    stages = np.empty((len(lengths), 2, counts, 1, tranches))
    for first in range(0, tranches, LANES):
        for step in range(len(lengths)):
            length = STAGE * lengths[step]
            premium = length * load(flows.premium, (step, first))
            early = late = in_every_lane(0.0)  # the two stages, with one more default
            store(stages, (step, 0, counts - 1, 0, first), early)
            store(stages, (step, 1, counts - 1, 0, first), late)
            for count in range(counts - 2, -1, -1):
                exposure = length * (counts - 1 - count)
                payment = load(flows.payment, (count, first))
                paid = premium * load(flows.coupon, (count, first))
                last = load(stages, (step - 1, 1, count, 0, first)) if step else in_every_lane(0.0)

                rate = exposure * (base + scale * local[step, 0, count])
                on_default = early + payment * load(flows.discount, (step, 0, first))
                early = (last - paid + rate * on_default) * (1 / (1 + rate))
                store(stages, (step, 0, count, 0, first), early)

                rate = exposure * (base + scale * local[step, 1, count])
                on_default = late + payment * load(flows.discount, (step, 1, first))
                start = last + SECOND_STAGE * (early - last)
                late = (start - paid + rate * on_default) * (1 / (1 + rate))
                store(stages, (step, 1, count, 0, first), late)
    return stages


@kernel
def forward(
    lengths: Array,
    base: float,
    scale: float,
    local: Array,
    flows: Flows,
    stages: Array,
    bumps: Array,
) -> tuple[Array, Array]:
    """Sweep forward, and return the values' derivatives as the fields of `ValueSlopes`."""
    counts, tranches = flows.payment.shape
    by_local = np.zeros((len(lengths), 2, counts, tranches))
    by_base = np.zeros(tranches)
    law = np.zeros(counts)
    law[0] = 1.0
    at_stage = np.empty((2, counts))
    for step in range(len(lengths) - 1, -1, -1):
        length = STAGE * lengths[step]
        into_early = into_late = 0.0  # from one default fewer
        for count in range(counts - 1):
            exposure = length * (counts - 1 - count)
            rate = exposure * (base + scale * local[step, 1, count])
            late = (law[count] + into_late) * (1 / (1 + rate))
            into_late = rate * late
            rate = exposure * (base + scale * local[step, 0, count])
            early = (SECOND_STAGE * late + into_early) * (1 / (1 + rate))
            into_early = rate * early
            law[count] = early + (1 - SECOND_STAGE) * late
            at_stage[0, count] = exposure * early
            at_stage[1, count] = exposure * late
        for stage in range(2):
            for first in range(0, tranches, LANES):
                discount = load(flows.discount, (step, stage, first))
                total = in_every_lane(0.0)
                for count in range(counts - 1):
                    gain = load(stages, (step, stage, count + 1, 0, first))
                    gain -= load(stages, (step, stage, count, 0, first))
                    gain += load(flows.payment, (count, first)) * discount
                    gain *= at_stage[stage, count]
                    total += gain
                    rise = scale * bumps[step, stage, count]
                    store(by_local, (step, stage, count, first), gain * rise)
                store(by_base, first, load(by_base, first) + base * total)
    return by_local, by_base
