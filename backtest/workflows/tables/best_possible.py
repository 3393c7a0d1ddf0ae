"""Cost-optimal policies for the report: their exact errors, their bands, and the frontier."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.arrays import Array
from backtest.engine.plan.passes import plan
from backtest.engine.plan.study import Hedger, Study, TradingRules
from backtest.engine.step import exact
from backtest.engine.step.part import Hedge
from backtest.engine.view.ahead import dates_for, kept_policy
from backtest.engine.view.strategy import Strategy
from backtest.errors import InputError
from backtest.models.capabilities import FiniteChain
from backtest.models.exact.policy import Planner, Policy
from backtest.models.exact.tabulated import Tabulated, as_layer
from backtest.runtime.parallel import map_across_cores

_AVERSIONS = (2.5, 6, 20, 80, 500, 1e5)  # in units of the one at which hedging starts to pay
_BAND_COUNTS = 8  # of defaults, in the table


class _LoneHedge(NamedTuple):
    """One lone tranche, hedged with one instrument throughout."""

    book: int
    model: Tabulated
    dates: Array
    on_default: bool
    half_spread: float

    def totals(self, policy: Policy) -> tuple[float, float]:
        """The mean cost, and the variance."""
        start = self.model.chain.factor.start
        return float(policy.cost[0, start]), max(float(policy.variance[0, start]), 0.0)


def _problems(study: Study, hedger: Hedger) -> Iterator[_LoneHedge]:
    lone = replace(study.lone, hedgers=(hedger,))
    for one_pass in plan(lone):
        (mandate,) = one_pass.periods[0].mandates[0].values()
        instrument = as_layer(mandate.instruments[0])
        for row, tranche in enumerate(mandate.tranches):
            if instrument.maturity >= tranche.maturity and mandate.allowed[row].all():
                model = study.world.must(FiniteChain).tabulated((tranche, instrument))
                dates = dates_for(model, mandate.dates)
                half_spread = float(mandate.half_spreads[0])
                yield _LoneHedge(one_pass.books[row], model, dates, hedger.on_default, half_spread)


def _policies(study: Study) -> list[tuple[int, _LoneHedge, Policy]]:
    """Return the policies of the cost-optimal hedgers who have the world's own model."""
    cases = [
        (hedger_index, problem, aversion)
        for hedger_index, hedger in enumerate(study.hedgers)
        if (aversion := hedger.strategy.policy_aversion) is not None and hedger.belief is None
        for problem in _problems(study, hedger)
    ]

    def solved(case: int) -> tuple[int, _LoneHedge, Policy]:
        hedger_index, problem, aversion = cases[case]
        _, model, dates, on_default, half_spread = problem
        return hedger_index, problem, kept_policy(model, dates, on_default, aversion, half_spread)

    return map_across_cores(solved, range(len(cases)))


def solve_policies(study: Study) -> None:
    """Side by side, before the hedgers ask for them one by one. They are kept."""
    with suppress(InputError):  # the hedger meets it again, and is then named
        _policies(study)


def policy_variances(study: Study) -> dict[Hedge, float]:
    """Return each policy's variance, where nothing keeps the hedger from following it."""
    variances = {}
    for hedger_index, problem, policy in _policies(study):
        hedger = study.hedgers[hedger_index]
        is_free = exact.obstacle(study, replace(hedger, strategy=Strategy())) is None
        if is_free and hedger.rules == TradingRules():
            variances[Hedge(problem.book, hedger_index)] = problem.totals(policy)[1]
    return variances


def band_table(study: Study) -> pl.DataFrame:
    """Return the no-trade bands at the factor's starting level.

    An edge is empty where no trade is worth its cost.
    """
    frames = []
    for hedger_index, problem, policy in _policies(study):
        band = policy.band[:, :_BAND_COUNTS, problem.model.chain.factor.start]
        low, high = np.sort(problem.model.layers[0].sold * band, axis=2).reshape(-1, 2).T
        columns = {
            "tranche": study.books[problem.book].name,
            "strategy": study.hedgers[hedger_index].name,
            "time": np.repeat(problem.dates[:-1], band.shape[1]),
            "defaults": np.tile(np.arange(band.shape[1]), len(band)),
            "low": np.where(np.isfinite(low), low, np.nan),
            "high": np.where(np.isfinite(high), high, np.nan),
        }
        frames.append(pl.DataFrame(columns, nan_to_null=True))
    return pl.concat(frames) if frames else pl.DataFrame()


def frontier_table(study: Study) -> pl.DataFrame:
    """The least RMS error for each mean cost, with the index, trading as often as any does."""
    hedger = Hedger(
        name="",
        strategy=Strategy(),
        per_year=max(hedger.per_year for hedger in study.hedgers),
        on_default=any(hedger.on_default for hedger in study.hedgers),
    )
    if not study.costs.index or exact.obstacle(study, hedger) is not None:
        return pl.DataFrame()
    problems = list(_problems(study, hedger))

    def one(problem_index: int) -> list[tuple[str, float, float, float]]:
        problem = problems[problem_index]
        planner = Planner(problem.model, problem.dates, problem.on_default)
        unhedged, unit = planner.scales(problem.half_spread)
        name = study.books[problem.book].name
        rows = [(name, 0.0, 0.0, unhedged**0.5)]
        for aversion in unit * np.array(_AVERSIONS) if unhedged else ():
            cost, variance = problem.totals(planner.policy(aversion, problem.half_spread))
            rows.append((name, float(aversion), cost, variance**0.5))
        return rows

    rows = [row for result in map_across_cores(one, range(len(problems))) for row in result]
    return pl.DataFrame(rows, ["tranche", "risk_aversion", "cost", "rmse"], orient="row")
