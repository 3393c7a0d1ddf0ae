"""What a run's manifest says of what was run, which is all that its report knows of that."""

from typing import Any

from backtest.inputs.values import plain
from backtest.models.history.world import HistoryWorld
from backtest.scenario.seasoning import dead_count
from backtest.workflows.execution.chunks import RunChunks


def _modelled(parts: RunChunks) -> list[str]:
    """On history, the books that hold a tranche which is never quoted."""
    study = parts.study
    if (history := study.world.can(HistoryWorld)) is None:
        return []
    return [
        book.name
        for book in study.books
        if not all(history.is_ever_quoted(study.tranches[held.tranche]) for held in book.holdings)
    ]


def describe(parts: RunChunks) -> dict[str, Any]:
    study, spec = parts.study, parts.setup.context.spec
    is_random = not study.abilities.is_recorded and study.script is None
    return {
        "model": spec.model.kind,
        "recorded": study.abilities.is_recorded,
        "names": study.world.pool.size + dead_count(spec.pool.defaulted),
        "paths": parts.count,
        "horizon": spec.simulation.horizon,
        "seed": spec.simulation.seed if is_random else None,
        "sampling": spec.simulation.sampling if is_random else None,
        "currency": spec.market.currency,
        "modelled": _modelled(parts),
        "tranches": [
            {
                "label": tranche.label,
                "side": tranche.side,
                "coupon": tranche.coupon,
                "funded": tranche.funded,
                "portfolio": tranche.portfolio,
            }
            for tranche in (study.tranches[book.holdings[0].tranche] for book in study.lone.books)
        ],
        "books": [
            {"label": book.name, "holds": book.holds}
            for book in spec.book
            if book.name in parts.tranches
        ],
        "bespokes": [
            book.name
            for book in study.books
            if any(study.tranches[holding.tranche].portfolio for holding in book.holdings)
        ],
        "strategies": [
            {
                "label": hedger.name,
                "kind": plain(keys.kind),
                "instruments": ", ".join(keys.instruments),
                "references": len(hedger.references),
                "rebalance": hedger.per_year,
                "rebalance_on_default": hedger.on_default,
                "no_trade_band": hedger.rules.band,
            }
            for hedger, keys in zip(study.hedgers, parts.strategies.specs, strict=True)
        ],
    }
