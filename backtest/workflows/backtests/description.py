"""What a run's manifest says of what was run, which is all that its report knows of that."""

from collections.abc import Iterable, Mapping
from typing import Any

from backtest.engine.plan.study import Hedger, Study
from backtest.inputs.values import plain
from backtest.scenario.document import Document
from backtest.scenario.hedgers import Strategies
from backtest.scenario.seasoning import dead_count
from backtest.store.manifest import Role, RunManifest, SavedBook, SavedStrategy, SavedTranche, Story
from backtest.strategies.copula_delta import CopulaDelta
from backtest.strategies.copula_vod import CopulaVod
from backtest.workflows.backtests.provenance import Origins
from backtest.workflows.execution.chunks import RunChunks
from backtest.workflows.tables.dates import modelled_books


def _tranches(study: Study) -> tuple[SavedTranche, ...]:
    """Return the terms of the tranches that are studied alone."""
    alone = (study.tranches[book.holdings[0].tranche] for book in study.lone.books)
    return tuple(
        SavedTranche(
            label=tranche.label,
            side=tranche.side,
            coupon=tranche.coupon,
            funded=tranche.funded,
            portfolio=tranche.portfolio,
        )
        for tranche in alone
    )


def _bespokes(study: Study) -> tuple[str, ...]:
    """Return the books that hold a tranche on a portfolio of its own."""
    return tuple(
        book.name
        for book in study.books
        if any(study.tranches[holding.tranche].portfolio for holding in book.holdings)
    )


def _role(hedger: Hedger) -> Role:
    if hedger.replay is not None:
        return "recorded"
    if hedger.strategy.never_trades:
        return "unhedged"
    is_copula = isinstance(hedger.strategy, CopulaDelta)
    return "market-delta" if is_copula and not isinstance(hedger.strategy, CopulaVod) else "hedge"


def _strategies(study: Study, strategies: Strategies) -> tuple[SavedStrategy, ...]:
    return tuple(
        SavedStrategy(
            label=hedger.name,
            kind=plain(keys.kind),
            role=_role(hedger),
            instruments=", ".join(keys.instruments),
            references=len(hedger.references),
            rebalance=hedger.per_year,
            rebalance_on_default=hedger.on_default,
            no_trade_band=hedger.rules.band,
        )
        for hedger, keys in zip(study.hedgers, strategies.specs, strict=True)
    )


def describe(
    scenario: Document,
    chunks: RunChunks,
    origins: Origins,
    worst_paths: Iterable[Mapping[str, Any]],
    statistics: Iterable[str],
) -> RunManifest:
    """Return the manifest of a run, as yet without its notes and its files."""
    study, spec = chunks.study, scenario.spec
    is_random = not study.is_history and study.script is None
    return RunManifest(
        title=scenario.title,
        folder=origins.folder,
        inputs=origins.inputs,
        passed=origins.passed,
        seed=spec.simulation.seed if is_random else None,
        model=spec.model.kind,
        recorded=study.is_history,
        names=study.world.pool.size + dead_count(spec.pool.defaulted),
        paths=chunks.count,
        horizon=spec.simulation.horizon,
        sampling=spec.simulation.sampling if is_random else None,
        currency=spec.market.currency,
        tranches=_tranches(study),
        books=tuple(
            SavedBook(label=book.name, holds=book.holds)
            for book in spec.book
            if book.name in chunks.tranches
        ),
        modelled=tuple(modelled_books(study)),
        bespokes=_bespokes(study),
        strategies=_strategies(study, chunks.strategies),
        stories=tuple(Story(**row) for row in worst_paths),
        statistics=tuple(statistics),
    )
