"""The common-shock model of Bielecki, Cousin, Crépey and Herbertsson, as a world.

A name defaults at the first of its own shock and the shocks of the groups that it belongs to. The
factor is each name's square-root process, and each group's if any moves; without spread risk, one
multiple of all intensities, which only a script moves. Values here take the factors as
independent; `correlated.py` adds what their correlation changes.
"""

from dataclasses import replace

import numpy as np

from backtest.arrays import AnyArray, Array, quotient
from backtest.caching import cached_property
from backtest.contracts.instruments import Contracts, Tranche
from backtest.contracts.pool import CreditStates, Pool
from backtest.contracts.schedule import Conventions
from backtest.models.capabilities import ImportanceSampling, Portfolios, TrueShocks
from backtest.models.common_shock.intensities import Factors, Intensities
from backtest.models.common_shock.terms import terms_of
from backtest.models.common_shock.tranches import TABLE_BYTES, SurvivalGrid, value_tranches
from backtest.models.paths import Block, Draw, constant_factor
from backtest.models.shocks import Shocks
from backtest.models.single_names import NameValues, SpreadShock
from backtest.models.square_root import brownian_steps
from backtest.models.states import States, Valuation
from backtest.models.steerable import Steerable
from backtest.pricing.curves import TODAY, Curves
from backtest.pricing.estimates import deaths
from backtest.pricing.legs import Legs, integrate, time_grid

_BOOSTS = (1.0, 3.0, 10.0)
_BYTES_PER_JUMP = 200


class CommonShockWorld(Steerable, TrueShocks, ImportanceSampling, Portfolios):
    def __init__(
        self,
        conventions: Conventions,
        pool: Pool,
        intensities: Intensities,
        factors: Factors | None = None,
    ) -> None:
        start = np.ones((1, 1)) if factors is None else factors.process.start
        super().__init__(conventions, pool, start)
        self.intensities, self.factors = intensities, factors
        self.terms = terms_of(intensities.groups, pool.size)
        self.chunk = self.block * min(max(1250 // pool.size, 1), 100)
        self._groups_move = factors is not None and len(start) > pool.size

    def draw(self, block: Block, dates: Array) -> Draw:
        size = self.pool.size
        shared = self.intensities.shared
        premium = block.sampling.risk_premium
        own = block.stream(0).standard_exponential((block.size, size)).T * premium
        clocks = block.stream(4).standard_exponential((len(shared.hazard), block.size))
        clocks *= premium / block.boosts(_BOOSTS)
        fired = shared.time_to_reach(clocks)
        room = shared.cumulative(TODAY, TODAY[None] + block.horizon)[0]
        if self.factors is None:
            times = self.intensities.own.time_to_reach(own)
        else:
            process = self.factors.process
            nodes, normals, at_dates = brownian_steps(block, dates, len(self.start))
            clock = self.factors.read(nodes)[0].T
            jumps = process.draw_jumps(block.stream(5), clock, block.size)
            paths = process.evolve(process.correlate(normals), clock, jumps)
            times = paths.default_times(nodes, np.vstack([own, clocks])[: len(self.start)])
            if self._groups_move:
                times, fired = np.split(times, [size])
                room = paths.integral[-1, size:]
        exposure = np.minimum(clocks, room).sum(axis=0) / premium
        weight = block.weights(_BOOSTS, (clocks < room).sum(axis=0), exposure)
        for group, time in zip(self.intensities.groups, fired, strict=True):
            times[list(group)] = np.minimum(times[list(group)], time)
        path, time, name = deaths(times, block.horizon)
        if self.factors is None:
            factor, then = constant_factor(self.start, len(dates), block.size, len(path))
        else:
            factor, then = paths.level[at_dates], paths.between(nodes, path, time, block.stream(3))
        if (shortfalls := self.intensities.shortfalls) is None:
            return Draw(factor, path, time, name, then, weight)
        extra = (shortfalls.extra[:, name] * (fired[:, path] == time)).max(axis=0)
        return Draw(factor, path, time, name, then, weight, extra)

    def working_bytes(self, states: int, years: float) -> int:
        plain = super().working_bytes(states, years) + TABLE_BYTES
        if self.factors is None:
            return plain
        process = self.factors.process
        rates = np.broadcast_to(process.jump_rate, process.start.shape)
        clock = self.factors.read(np.array([years]))[0]
        jumps = float(np.sum(rates * clock.reshape(rates.shape))) * self.block
        by_node = plain * process.nodes_per_year // 4 * (2 + self._own_moves) // 3
        return by_node + int(_BYTES_PER_JUMP * jumps)

    def _multiple(self, states: States) -> Array:
        """Return the multiple of the deterministic intensities: (states,), or one for all."""
        if self.factors is not None:
            return np.ones(1)
        return states.factor[0] if np.ptp(states.factor) else states.factor[0, :1]

    def outlook(self, maturity: float, states: States) -> SurvivalGrid:
        size = self.pool.size
        per_year = 4 if self.factors is None else self.factors.process.nodes_per_year
        grid = time_grid(self.conventions, maturity, states.time, per_year)
        now = grid.times[0]
        multiple = self._multiple(states)
        shared = self.intensities.shared.cumulative(now, grid.times) * multiple
        if self.factors is None:
            hazard = self.intensities.own.cumulative(now, grid.times) * multiple
            moves = (grid.times - now)[None, :, None].repeat(size, axis=2)
        else:
            clock = self.factors.read(grid.times)[0]
            hazard, duration = self.factors.process.exponents(clock - clock[0])
            hazard = hazard + duration * states.factor
            moves = self.factors.responses(duration)
            if self._groups_move:
                hazard, shared = np.split(hazard, [size], axis=1)
        own_moves, group_moves = np.split(moves, [size], axis=2)
        return SurvivalGrid(
            grid,
            np.exp(-hazard),
            shared,
            own_moves[: self._own_moves],
            group_moves[: len(group_moves) * self._groups_move],
            self.intensities.shortfalls,
        )

    @cached_property
    def _own_moves(self) -> int:
        """Return the number of moves of a name's own intensity.

        They are a diffusion, and each size of jump if any name's own intensity has jumps.
        """
        if self.factors is None or not self.factors.jump_sizes[1][:, : self.pool.size].any():
            return 1
        return 1 + len(self.factors.jump_sizes[1])

    def _name_legs(self, outlook: SurvivalGrid, shocks: bool) -> list[Legs]:
        """Return each name's CDS and, if asked, what each spread shock would add to it."""
        grid = outlook.grid
        shared = np.einsum("gn,kgs->kns", self.intensities.members, outlook.group_hazard)
        survival = outlook.survival * np.exp(-shared)
        severity = 1 - self.pool.recoveries[:, None]
        protection = severity * integrate(grid.protection, 1 - survival)
        if outlook.shortfalls is not None:
            extra = outlook.shortfalls.of_names(survival, outlook.group_hazard)
            protection = protection + integrate(grid.protection, extra)
        by_move = [Legs(protection, integrate(grid.annuity, survival))]
        for response in outlook.own_moves if shocks else ():
            lost = survival * response
            protection = severity * integrate(grid.protection, lost)
            by_move.append(Legs(protection, -integrate(grid.annuity, lost)))
        if shocks and self._groups_move:
            responses = np.concatenate(outlook.group_moves.transpose(0, 2, 1, 3))
            weights = np.stack([grid.protection, -grid.annuity])[:, None] * responses
            if weights.shape[-1] == 1:  # one product serves all the states
                sums = np.tensordot(weights[..., 0], survival, axes=1)
            else:
                sums = np.einsum("lmks,kns->lmns", weights, survival)
            lost = severity[None]
            if outlook.shortfalls is not None:
                lost = (
                    lost
                    + np.tile(outlook.shortfalls.extra, (len(outlook.group_moves), 1))[..., None]
                )
            by_move += map(Legs, lost * sums[0], sums[1])
        return by_move

    def value(self, contracts: Contracts, states: States, shocks: bool = False) -> Valuation:
        cds_ends = contracts.cds_maturities[0]
        ends = {*contracts.tranches_by_maturity, *cds_ends}
        outlooks = {end: self.outlook(end, states) for end in ends}
        rates = self._rates(states) if shocks else np.empty((0, len(states)))
        legs = np.empty((2, len(contracts.tranches), len(states)))
        gains = np.empty((len(rates), *legs.shape[1:]))
        for (portfolio, end), rows in contracts.ladders.items():
            pool = self.pool.of(portfolio)
            tranches = [contracts.tranches[row] for row in rows]
            priced, gains[:, rows] = value_tranches(
                pool, self.terms, tranches, states.of(portfolio), outlooks[end], shocks
            )
            legs[:, rows] = priced.protection, priced.annuity
        by_name = [self._name_legs(outlooks[end], shocks) for end in cds_ends]
        names = NameValues(
            contracts, self.pool, states.alive, [legs_by_move[0] for legs_by_move in by_name]
        )
        cds = names.cds_legs()
        if not shocks:
            return Valuation(Legs.stack(Legs(*legs), cds))
        moves = [
            SpreadShock(group, [legs_by_move[move_index] for legs_by_move in by_name])
            for move_index, group in enumerate(self._moved, 1)
        ]
        shortfalls = self.intensities.shortfalls
        extra = None if shortfalls is None else shortfalls.extra
        if extra is not None and contracts.tranches:
            of_groups = slice(self.pool.size, self.pool.size + len(extra))
            gains[of_groups] = self._revalued(contracts.tranches, states, Legs(*legs), extra)
        on_cds = names.gains(cds, self.intensities.groups, moves, extra)
        return Valuation(Legs.stack(Legs(*legs), cds), Shocks(rates, gains, *on_cds))

    def _revalued(
        self, tranches: tuple[Tranche, ...], states: States, legs: Legs, extra: Array
    ) -> Array:
        """Return the gains on each group's default: (groups, tranches, states).

        One that comes now meets all its live names first, and so loses more than a later one.
        """
        contracts = Contracts(tranches)
        today = self.conventions.curve.discount(states.time)
        delay = contracts.settlement(self.conventions, states.time) / today
        lost = np.array([tranche.loss(states.of(tranche.portfolio).loss) for tranche in tranches])
        by_pattern = states.credit.extra_loss
        so_far = 0.0 if by_pattern is None else by_pattern[:, states.pattern]
        gains = []
        for members, more in zip(self.intensities.members > 0, extra, strict=True):
            alive = states.alive & ~members[:, None]
            credit = CreditStates(self.pool, alive, so_far + more[:, None] * states.alive)
            after = replace(states, credit=credit, pattern=np.arange(len(states)))
            value = self.value(contracts, after).legs.upfront(contracts.coupons)
            paid = delay * (contracts.exposure(credit)[0] - lost)
            gains.append(value - legs.upfront(contracts.coupons) + paid)
        return np.array(gains)

    @cached_property
    def _moved(self) -> list[int | None]:
        """Return the group that each spread shock moves.

        It is None for a shock to each name's own intensity.
        """
        moved: list[int | None] = [None] * self._own_moves
        if self.factors is not None and self._groups_move:
            moved += [*range(len(self.intensities.groups))] * (1 + len(self.factors.jump_sizes[0]))
        return moved

    def _rates(self, states: States) -> Array:
        """Return each shock's rate: (shocks, states).

        Without spread risk, spread shocks are parallel rises that never happen.
        """
        size = self.pool.size
        alive = states.alive
        multiple = self._multiple(states)
        shared = self.intensities.shared.rate(states.time) * multiple * np.ones(len(states))
        if self.factors is None:
            own = self.intensities.own.rate(states.time) * multiple * alive
            return np.concatenate([own, shared, 0.0 * alive])
        pace = self.factors.read(states.time)[1] * np.ones(len(states))
        pace[:size] *= alive
        intensity = pace * states.factor
        variance = self.factors.process.volatility**2 * intensity
        moves = np.concatenate([variance[None], self.factors.jump_sizes[1] * pace])
        shared = intensity[size:] if self._groups_move else shared
        own_moves = moves[: self._own_moves, :size]
        return np.concatenate([intensity[:size], shared, *own_moves, *moves[:, size:]])

    def first_guess(self, states: States, maturity: float, spreads: Array) -> AnyArray:
        """Return the factor from which `infer` starts.

        Quotes do not tell the groups' factors, so they go in proportion to the spreads.
        """
        factor = super().first_guess(states, maturity, spreads)
        if self._groups_move:
            at_start = self.name_spreads(replace(states, factor=factor), maturity)
            factor[self.pool.size :] *= quotient(spreads.sum(axis=0), at_start.sum(axis=0))
        return factor

    def quoted_curves(self, states: States, maturity: float) -> Curves:
        if self.factors is not None or self.intensities.shortfalls is not None:
            return super().quoted_curves(states, maturity)
        total = self.intensities.total
        is_equal = self.pool.is_uniform and np.ptp(total.hazard, axis=0).max() < 1e-15
        hazard = total.hazard[:1] if is_equal else total.hazard  # one row is far quicker to price
        return total.with_hazard(hazard * self._multiple(states))

    def loss_distribution(self, maturity: float) -> tuple[Array, Array]:
        """Return pool losses one average default apart, and their chances by `maturity`."""
        pool = self.pool.alone
        step = float(pool.losses.mean())
        losses = pool.past_loss + step * np.arange(pool.size + 1, dtype=float)
        thin = [Tranche(low, low + step, maturity, funded=True) for low in losses[:-1].tolist()]
        batches = (thin[start : start + 25] for start in range(0, len(thin), 25))
        tail = np.concatenate([self.opening_legs(batch).protection[:, 0] for batch in batches])
        tail /= self.conventions.curve.discount(maturity)
        # Rounding leaves a few chances of −1e-16.
        return losses, np.maximum(-np.diff(tail, prepend=1.0, append=0.0), 0.0)
