"""`simulate`: a run's paths and gains as arrays, for a hedge that is worked out elsewhere."""

from dataclasses import dataclass

import numpy as np

from backtest.accounting.ledger import Ledger
from backtest.arrays import AnyArray, Array, Ints
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.plan.clock import Clock, cds_schedule
from backtest.engine.plan.passes import plan
from backtest.engine.plan.study import Study
from backtest.engine.step.chunks import Simulation
from backtest.engine.view.strategy import Strategy
from backtest.errors import InputError
from backtest.models.paths import Paths
from backtest.models.states import States
from backtest.notes import Note
from backtest.runtime.machine import free_memory
from backtest.runtime.parallel import workers
from backtest.scenario.document import Document
from backtest.scenario.hedgers import Strategies
from backtest.scenario.setup import Setup
from backtest.scenario.studies import studies

_PLAIN = "plain index hedger"  # who trades on the dates of `simulation.rebalance`


@dataclass(frozen=True, eq=False)
class Simulated:
    """The paths of a run. Gains are a protection buyer's, per unit, discounted and cumulative.

    So a seller of tranche k, who has bought `held` (dates − 1, paths) of the index from each date
    to the next, is left with `(held * np.diff(instrument_gains[0], axis=0)).sum(axis=0)` less
    `tranche_gains[k, -1]`, before costs.
    """

    times: Array  # (dates,), in years
    weight: Array  # (paths,): all one, unless the sampling is by importance
    defaults: Ints  # (dates, paths)
    index_spread: Array  # (dates, paths), to the last tranche's maturity
    tranche_gains: Array  # (tranches, dates, paths)
    instrument_gains: Array  # (instruments, dates, paths)
    tranches: tuple[Tranche, ...]
    instruments: tuple[Cds, ...]  # the index first, then all other CDS that any strategy trades
    factor: AnyArray  # (dates, factors, paths): the world's own, which a real hedger cannot see
    name_spreads: Array | None  # (dates, names, paths), if asked for; zero for the dead


def simulate(scenario: Document, name_spreads: bool = False) -> tuple[Simulated, list[Note]]:
    """Simulate the scenario's paths, and return them with the warnings."""
    setup = Setup.of(scenario)
    with scenario.errors_prefixed():
        if setup.built.windows is not None:
            raise InputError("model.window: each window has its own dates; simulate one at a time")
        study = studies(setup, Strategies(scenario, {_PLAIN: Strategy()})).each[0]
        start = float(study.world.today().time[0])
        maturities = {tranche.maturity for tranche in study.tranches}
        schedules = {
            end: cds_schedule(study.world, study.hedgers[-1], start, end) for end in maturities
        }
        clock = Clock.of(study, study.hedgers[-1], schedules)
        kept = np.append(np.flatnonzero(clock.rebalance), len(clock.dates) - 1)
        instruments = _instruments(study)
        simulated = _allocated(study, clock.dates[kept], tuple(instruments), name_spreads)
    simulation = Simulation(study)

    def fill(chosen: Ints) -> None:
        paths = simulation.draw(clock.dates, chosen)
        simulated.weight[chosen] = paths.weight
        for row, date in enumerate(kept):
            states, state_of_path = _states(paths, date).distinct()
            spread = study.world.index_spread(states, study.horizon)
            simulated.defaults[row, chosen] = state_of_path.take(states.defaults)
            simulated.index_spread[row, chosen] = state_of_path.take(spread)
            simulated.factor[row][:, chosen] = paths.factor[date]
            if simulated.name_spreads is not None:
                spreads = study.world.name_spreads(states, study.horizon) * states.alive
                simulated.name_spreads[row][:, chosen] = state_of_path.take(spreads)
        gains = _gains(study, Contracts(study.tranches), paths, kept)
        gains[:, 1:] += simulation.opening_gap[:, None]
        simulated.tranche_gains[..., chosen] = gains
        for entered in set(instruments.values()):
            rows = np.flatnonzero([time == entered for time in instruments.values()])
            contracts = Contracts(cds=tuple(simulated.instruments[row] for row in rows))
            first = clock.date_of(entered)
            is_later = kept > first
            gains = _gains(study, contracts, paths, np.append(first, kept[is_later]))
            simulated.instrument_gains[np.ix_(rows, is_later, chosen)] = gains[:, 1:]

    with workers("simulate") as pool:
        list(pool.map(fill, simulation.batches(clock.dates)))
    return simulated, setup.notes


def _instruments(study: Study) -> dict[Cds, float]:
    """Return each CDS with the time at which it is first traded."""
    entered: dict[Cds, float] = {}
    for one_pass in plan(study.lone):
        for date, period in one_pass.periods.items():
            for cds in period.contracts.cds:
                time = float(one_pass.clock.dates[date])
                entered[cds] = min(time, entered.get(cds, time))

    def order(cds: Cds) -> tuple[bool, bool, float]:
        return cds.reference != "index", cds.maturity != study.horizon, entered[cds]

    return {cds: entered[cds] for cds in sorted(entered, key=order)}


def _allocated(
    study: Study, times: Array, instruments: tuple[Cds, ...], name_spreads: bool
) -> Simulated:
    shape = (len(times), study.paths)
    start = study.world.today().factor
    names = study.world.pool.size if name_spreads else 0
    arrays = 2 + len(study.tranches) + len(instruments) + len(start) + names
    size = 8 * arrays * len(times) * study.paths
    if size > (free := free_memory()) / 2:
        raise InputError(
            f"{study.paths:,} paths on {len(times):,} dates take {size / 2**30:.3g} GB, and "
            f"{free / 2**30:.3g} GB is free, of which half is needed to work in; ask for fewer "
            "paths, dates or instruments"
        )
    return Simulated(
        times=times,
        weight=np.empty(study.paths),
        defaults=np.empty(shape, dtype=np.int64),
        index_spread=np.empty(shape),
        tranche_gains=np.empty((len(study.tranches), *shape)),
        instrument_gains=np.zeros((len(instruments), *shape)),
        tranches=study.tranches,
        instruments=instruments,
        factor=np.empty((len(times), len(start), study.paths), dtype=start.dtype),
        name_spreads=np.empty((len(times), names, study.paths)) if name_spreads else None,
    )


def _states(paths: Paths, date: int) -> States:
    time = paths.dates[date : date + 1]
    return States(time, paths.factor[date], paths.credit, paths.pattern_at(time.item()))


def _gains(study: Study, contracts: Contracts, paths: Paths, dates: Ints) -> Array:
    """Return the gains since the first of the `dates`: (contracts, dates, paths)."""
    ledger = Ledger(study.world, contracts, paths.credit, paths.dates[0])
    totals = np.zeros((len(contracts), len(dates), len(paths)))
    step = np.searchsorted(paths.dates[dates], paths.defaults.time - SAME_TIME)
    np.add.at(totals.T, (paths.defaults.path, step), ledger.flows(paths.defaults).T)
    totals = totals.cumsum(axis=1)
    for row, date in enumerate(dates):
        states, state_of_path = _states(paths, date).distinct()
        legs = study.world.value(contracts, states).legs
        totals[:, row] += state_of_path.take(ledger.worth(states, legs))
    return totals - totals[:, :1]
