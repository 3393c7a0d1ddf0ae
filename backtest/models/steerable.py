"""A world whose factor can be inferred from spreads."""

from dataclasses import replace

import numpy as np

from backtest.arrays import AnyArray, Array, Bools, quotient
from backtest.models.states import States
from backtest.models.world import World


class Steerable(World):
    """Its factor can be set to give some spreads, by a script or by a hedger who believes in it."""

    def factor_levels(self, maturity: float) -> AnyArray:
        """Return the values that a whole-number factor may take until `maturity`: (levels,)."""
        raise NotImplementedError

    def lowest_factor(self, maturity: float) -> float:
        """Return the value below which `infer` does not take a real-valued factor."""
        return 0.0

    def factor_quotes(self, world: World, states: States, maturity: float) -> Array:
        """Return the spreads in `world` that reveal this world's factor, one row a factor."""
        if len(self.start) == 1:
            return world.index_spread(states, maturity)[None]
        return world.name_spreads(states, maturity)

    def first_guess(self, states: States, maturity: float, spreads: Array) -> AnyArray:
        """Return the factor from which `infer` starts.

        `infer` leaves alone any rows beyond those of the `spreads`.
        """
        return np.tile(self.start, (1, len(states)))

    def infer(self, states: States, maturity: float, spreads: Array) -> tuple[States, Bools]:
        """Return `states` with the factor at which this world shows the `factor_quotes` given.

        Also which states it can match; in the others the factor is at its nearest limit.
        """
        if self.start.dtype.kind != "f":
            return self._nearest_level(states, maturity, spreads)
        factor = self.first_guess(states, maturity, spreads)
        lowest = self.lowest_factor(maturity)

        def miss(trial: Array) -> Array:
            gaps = self.factor_quotes(self, replace(states, factor=trial), maturity) - spreads
            return np.pad(gaps, ((0, len(trial) - len(gaps)), (0, 0)))

        at_factor = miss(factor)
        slope = (miss(factor + 1e-4) - at_factor) / 1e-4
        for _ in range(30):  # a secant search; spreads are nearly linear in the factor
            step = np.maximum(factor - quotient(at_factor, slope), lowest) - factor
            if np.abs(step).max() < 1e-12:
                break
            factor = factor + step
            at_last, at_factor = at_factor, miss(factor)
            slope = np.where(np.abs(step) > 1e-9, quotient(at_factor - at_last, step), slope)
        return replace(states, factor=factor), np.abs(at_factor).max(axis=0) < 1e-8

    def _nearest_level(
        self, states: States, maturity: float, spreads: Array
    ) -> tuple[States, Bools]:
        """Return the states at the level whose index spread is nearest, and which of them match.

        A state matches if its quote is among the levels' spreads.
        """
        levels = self.factor_levels(maturity)
        trials = (replace(states, factor=np.full((1, len(states)), level)) for level in levels)
        misses = np.array([self.index_spread(trial, maturity) for trial in trials]) - spreads
        slack = 1e-9 * spreads[0]
        among = (misses.min(axis=0) <= slack) & (misses.max(axis=0) >= -slack)
        return replace(states, factor=levels[np.abs(misses).argmin(axis=0)][None]), among
