"""What correlated factors add to a tranche's legs, as a polynomial in a summary of the state."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Ints, dense, quotient
from backtest.compiled import kernel
from backtest.contracts.instruments import Tranche
from backtest.pricing.legs import Legs

POWERS = np.array([powers for powers in itertools.product(range(4), repeat=4) if sum(powers) <= 3])


class PoolSummary(NamedTuple):
    """This is all that a correction reads of the pool. Each array is (scenarios, states).

    A scenario is the present state, or the state after one shock. A name's chance is that of its
    own shock by maturity, and is zero once it has defaulted.
    """

    loss: Array
    recovered: Array
    loss_to_come: Array  # by those chances
    mean_chance: Array
    mean_square_chance: Array

    def variables(self, tranche: Tranche, protection: Array) -> tuple[Array, Array]:
        """Return a scale (scenarios, states), and four numbers between zero and one: (4, ·, ·).

        They say how much of a tranche is expected to be lost, how the pool's expected loss compares
        with the room left below its detachment, how much of that room has gone, and how evenly
        the risk is spread among the names. `protection` is the leg under independent factors.
        """
        outstanding = tranche.outstanding(self.loss, self.recovered)
        room = np.maximum(tranche.detach - self.loss, 0.0)
        expected = np.cbrt(quotient(protection, outstanding).clip(0.0, 1.0))
        pressure = quotient(self.loss_to_come, self.loss_to_come + room).clip(0.0, 1.0)
        used = 1 - room / tranche.detach
        evenness = quotient(self.mean_chance**2, self.mean_square_chance).clip(0.0, 1.0)
        return outstanding * np.sqrt(pressure), np.stack([expected, pressure, used, evenness])

    def features(self, tranche: Tranche, protection: Array) -> Array:
        """Return the polynomial's terms in the first scenario: (features, states)."""
        scale, variables = self.variables(tranche, protection)
        by_power = variables[:, 0] ** np.arange(4)[:, None, None]
        return scale * by_power[POWERS, np.arange(4)].prod(axis=1)


class Corrections(NamedTuple):
    """This is what correlation adds to the two legs of some tranches of one maturity."""

    tranches: Sequence[Tranche]
    times: Array  # (steps + 1,)
    coefficients: Array  # of the features: (steps + 1, 2, tranches, features)

    def added(self, row: int, time: Array, pool: PoolSummary, independent: Legs) -> Legs:
        """Return what is added to one tranche's `independent` legs: (scenarios, states).

        The coefficients are linear in time.
        """
        fractional_step = np.interp(time, self.times, np.arange(len(self.times)))
        earlier = np.minimum(fractional_step.astype(np.int64), len(self.times) - 2)
        share = (fractional_step - earlier)[:, None, None]
        by_step = self.coefficients[:, :, row]
        by_state = (1 - share) * by_step[earlier] + share * by_step[earlier + 1]
        scale, variables = pool.variables(self.tranches[row], independent.protection)
        protection, annuity = scale * _polynomials(dense(by_state), POWERS, dense(variables))
        # Far from the pilot's states a regression could overshoot, and give a leg below zero.
        return Legs(
            np.maximum(protection, -independent.protection),
            np.maximum(annuity, -independent.annuity / 2),
        )


@kernel
def _polynomials(coefficients: Array, powers: Ints, variables: Array) -> Array:
    """Return both legs' polynomials: (2, scenarios, states).

    `coefficients` is (states or one, 2, features), and `variables` (4, scenarios, states).
    """
    _, scenarios, states = variables.shape
    sums = np.empty((2, scenarios, states))
    raised = np.ones((4, 4))
    for scenario in range(scenarios):
        for state in range(states):
            for variable in range(4):
                value = variables[variable, scenario, state]
                for power in range(1, 4):
                    raised[variable, power] = raised[variable, power - 1] * value
            row = min(state, len(coefficients) - 1)
            protection = 0.0
            annuity = 0.0
            for feature in range(len(powers)):
                term = 1.0
                for variable in range(4):
                    term *= raised[variable, powers[feature, variable]]
                protection += coefficients[row, 0, feature] * term
                annuity += coefficients[row, 1, feature] * term
            sums[0, scenario, state] = protection
            sums[1, scenario, state] = annuity
    return sums
