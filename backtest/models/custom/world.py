"""A user's model as a world: legs from its law of losses, and shocks by valuing it again."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from backtest.arrays import AnyArray, Array, dense, read_only
from backtest.contracts.instruments import Cds, Contracts
from backtest.contracts.pool import CreditStates, Pool
from backtest.contracts.schedule import Conventions
from backtest.errors import InputError
from backtest.models.capabilities import ListsShocks, TrueShocks
from backtest.models.custom.answers import AfterShock, CheckedWorld
from backtest.models.custom.protocol import CustomWorld, WorldState
from backtest.models.exact.tabulated import as_layer
from backtest.models.paths import Block, Draw, Sampling
from backtest.models.shocks import Kind, Pattern, Shocks
from backtest.models.states import States, Valuation
from backtest.models.steerable import Steerable
from backtest.models.world import World
from backtest.pricing.estimates import deaths
from backtest.pricing.legs import Legs, integrate, time_grid

_UNKNOWN = -1  # a whole factor that was not given; any other is NaN
_MOST_STATES = 500  # in one call, which bounds the size of the user's arrays
_PILOT_PATHS = 2000  # which show what values the factor takes
_PILOT_DATES = 41
_PILOT_SEED = 2**63  # which no scenario can have
_MOST_SHOCKS = 50  # in a row, that are followed to find levels which the pilot has missed


class AdaptedWorld(Steerable, TrueShocks):
    block = 500
    chunk = 5000

    def __init__(self, conventions: Conventions, pool: Pool, own: CustomWorld) -> None:
        own.pool = pool
        self.own = own
        self._checked = CheckedWorld(own)
        super().__init__(conventions, pool, self._checked.start)
        self._visited: dict[float, AnyArray] = {}
        self.exchangeable = bool(own.names_alike)
        if self.exchangeable and not pool.is_uniform:
            raise InputError(
                f"pool: the names of {type(own).__name__} are alike, so they need one notional "
                "and one recovery"
            )
        if self._checked.shocks(self._shown(self.today())) is None:
            self.lacks = (ListsShocks, TrueShocks)

    def draw(self, block: Block, dates: Array) -> Draw:
        rng = block.stream(0)
        factor, times, at_default, recoveries = self._checked.draw(rng, dates, block.size)
        path, time, name = deaths(times, block.horizon)
        if at_default is not None:
            then = at_default[:, name, path]
        elif (factor == self.start).all():
            then = np.tile(self.start, (1, len(path)))
        else:
            unknown = np.nan if factor.dtype.kind == "f" else _UNKNOWN
            then = np.full((len(self.start), len(path)), unknown, factor.dtype)
        draw = Draw(factor, path, time, name, then, np.ones(block.size))
        if recoveries is None:
            return draw
        return draw._replace(extra_loss=self.pool.recoveries[name] - recoveries[name, path])

    def _shown(self, states: States) -> WorldState:
        factor = states.factor
        if (np.isnan(factor) if factor.dtype.kind == "f" else factor == _UNKNOWN).any():
            raise InputError(
                f"world {type(self.own).__name__!r}: to trade on defaults, draw must give "
                "factor_at_default"
            )
        time = np.broadcast_to(states.time, len(states))
        return WorldState(*map(read_only, (time, factor, states.alive)))

    def _legs(self, contracts: Contracts, states: States) -> Legs:
        legs = np.zeros((2, len(contracts), len(states)))
        for start in range(0, len(states), _MOST_STATES):
            chosen = np.arange(start, min(start + _MOST_STATES, len(states)))
            for maturity in np.unique(contracts.maturities).tolist():
                rows = np.flatnonzero(contracts.maturities[:, 0] == maturity)
                some = Contracts(
                    tuple(t for t in contracts.tranches if t.maturity == maturity),
                    tuple(cds for cds in contracts.cds if cds.maturity == maturity),
                )
                legs[:, rows[:, None], chosen] = self._of_maturity(some, states.at(chosen))
        return Legs(*legs)

    def _of_maturity(self, contracts: Contracts, states: States) -> Array:
        """Return both legs of contracts that share one maturity: (2, contracts, states)."""
        maturity = contracts.all[0].maturity
        states = replace(states, time=np.minimum(states.time, maturity))
        grid = time_grid(self.conventions, maturity, states.time)
        state = self._shown(states)
        times = read_only(np.broadcast_to(grid.times, (len(grid.times), len(states))))
        further, recovered, chance = self._checked.losses(state, times)
        loss = np.round(states.loss + further, 13)
        recovered = np.round(states.recovered + recovered, 13)
        survival = None
        legs = np.empty((2, len(contracts), len(states)))
        for row, contract in enumerate(contracts.all):
            if isinstance(contract, Cds) and isinstance(name := contract.reference, int):
                if survival is None:
                    survival = self._checked.survival(state, times)
                outstanding = survival[:, name] * state.alive[name]
                lost = (1 - self.pool.recoveries[name]) * (state.alive[name] - outstanding)
            else:
                layer = as_layer(contract)
                lost = np.einsum("tcs,cs->ts", chance, layer.loss(loss) - layer.loss(states.loss))
                outstanding = np.einsum("tcs,cs->ts", chance, layer.outstanding(loss, recovered))
            legs[0, row] = integrate(grid.settlement(bool(contracts.funded[row, 0])), lost)
            legs[1, row] = integrate(grid.annuity, outstanding)
        return legs

    def value(self, contracts: Contracts, states: States, shocks: bool = False) -> Valuation:
        legs = self._legs(contracts, states)
        listed = self._checked.shocks(self._shown(states)) if shocks else None
        if listed is None:
            return Valuation(legs)
        today = self.conventions.curve.discount(states.time)
        delay = contracts.settlement(self.conventions, states.time) / today
        lost = contracts.exposure(states.credit)[0][:, states.pattern]
        gains = np.empty((len(listed), len(contracts), len(states)))
        for shock_index, shock in enumerate(listed):
            credit = self._credit_after(shock, states)
            after = States(states.time, shock.factor, credit, np.arange(len(states)))
            gains[shock_index] = self._legs(contracts, after).upfront(contracts.coupons)
            gains[shock_index] += delay * (contracts.exposure(credit)[0] - lost)
        gains -= legs.upfront(contracts.coupons)
        on_tranches, on_cds = np.split(gains, [len(contracts.tranches)], axis=1)
        kinds = tuple(Kind.DEFAULT if shock.is_default else Kind.SPREAD for shock in listed)
        is_moved = (on_cds != 0).any(axis=2) | (contracts.name_of_cds < 0)
        pattern = shock_pattern(kinds, is_moved.tobytes())
        rate = np.array([shock.rate for shock in listed])
        on_cds = dense(on_cds).reshape(-1, len(states))
        return Valuation(legs, Shocks(rate, dense(on_tranches), on_cds, pattern))

    def _credit_after(self, shock: AfterShock, states: States) -> CreditStates:
        """Return a pattern for each state after the shock. Past defaults keep what they paid."""
        past = states.credit
        extra = None if past.extra_loss is None else past.extra_loss[:, states.pattern]
        so_far = CreditStates(past.pool, states.alive, extra).assuming(self.pool)
        extra = so_far.extra_loss
        if shock.recovery is not None:
            more = (self.pool.recoveries[:, None] - shock.recovery) * (states.alive & ~shock.alive)
            extra = more if extra is None else extra + more
        return CreditStates(self.pool, shock.alive, extra)

    def factor_levels(self, maturity: float) -> AnyArray:
        return self._factor_values(maturity)

    def lowest_factor(self, maturity: float) -> float:
        return -np.inf if self._factor_values(maturity)[0] < 0 else 0.0

    def _factor_values(self, maturity: float) -> AnyArray:
        """Return the values that the factor is seen to take until `maturity`, in rising order."""
        if maturity not in self._visited:
            block = Block(Sampling(_PILOT_SEED), 0, _PILOT_PATHS, maturity)
            dates = np.linspace(0.0, maturity, _PILOT_DATES)
            values = np.unique(self._checked.draw(block.stream(0), dates, block.size)[0])
            if values.dtype.kind != "f":
                values = np.union1d(values, self._levels_reached())
            self._visited[maturity] = values
        return self._visited[maturity]

    def _levels_reached(self) -> AnyArray:
        """Return the levels to which shocks can lead from today's, however rarely."""
        state = self._shown(self.today())
        levels = state.factor[0]
        for _ in range(_MOST_SHOCKS):
            shocks = self._checked.shocks(state)
            if shocks is None:
                break
            can_happen = np.concatenate([shock.rate > 0 for shock in shocks])
            factor = np.hstack([shock.factor for shock in shocks])
            alive = np.hstack([shock.alive for shock in shocks])
            is_new = can_happen & ~np.isin(factor[0], levels)
            new, first = np.unique(factor[0, is_new], return_index=True)
            if not len(new):
                break
            levels = np.union1d(levels, new)
            state = WorldState(np.zeros(len(new)), new[None], alive[:, is_new][:, first])
        return levels

    def factor_quotes(self, world: World, states: States, maturity: float) -> Array:
        if len(self.start) not in (1, self.pool.size):
            raise InputError(
                f"spreads do not tell the {len(self.start)} factors of {type(self.own).__name__}; "
                "a script or a hedger's model needs one factor, or one for each name"
            )
        return super().factor_quotes(world, states, maturity)


@lru_cache(maxsize=64)
def shock_pattern(kinds: tuple[Kind, ...], is_moved: bytes) -> Pattern:
    """Return the pattern of which shock moves which CDS, from the flags (shocks, cds)."""
    flags = np.frombuffer(is_moved, dtype=bool).reshape(len(kinds), len(is_moved) // len(kinds))
    pairs = np.argwhere(flags).tolist()
    entries = [(shock, cds, shock * flags.shape[1] + cds) for shock, cds in pairs]
    return Pattern.of(list(kinds), entries)
