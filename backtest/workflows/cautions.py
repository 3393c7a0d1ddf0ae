"""What a reader of a run's summary should know."""

import polars as pl

from backtest.engine.step import exact
from backtest.inputs.values import listed
from backtest.workflows.expected_paths import FEW_PATHS, NEGLIGIBLE
from backtest.workflows.parts import Parts

_SCHEME_ERROR = 0.01  # of an exact error, from its time steps
_LARGE_SHARE = 0.25  # of the mean square error

IS_THIN = ((pl.col("effective_paths") < FEW_PATHS) & (pl.col("rmse") > NEGLIGIBLE)) | (
    pl.col("expected_paths") < FEW_PATHS
).fill_null(False)


def _hedges(rows: pl.DataFrame) -> list[str]:
    return [f"{row['strategy']} on {row['tranche']}" for row in rows.iter_rows(named=True)]


def _thin_sample(parts: Parts, summary: pl.DataFrame) -> list[str]:
    thin = _hedges(summary.filter(IS_THIN, pl.col("exact_rmse").is_null()))
    if not thin or parts.count == 1:
        return []
    note = (
        f"The RMS error, its standard error and the tail figures rest on fewer than {FEW_PATHS} "
        f"effective paths, and may be well off, for {listed(thin)}."
    )
    if parts.study.abilities.has_importance_sampling and not parts.study.sampling.importance:
        note += ' Use more paths, or simulation.sampling = "importance".'
    return [note]


def _fallbacks(summary: pl.DataFrame) -> list[str]:
    rows = summary.filter(pl.col("fallback_share").abs() > _LARGE_SHARE)
    if rows.is_empty():
        return []
    shares = zip(_hedges(rows), rows["fallback_share"], strict=True)
    named = listed([f"{hedge} ({share:.0%})" for hedge, share in shares])
    return [f"Positions set by a fallback rule bear much of the mean square error of {named}."]


def _not_solved(parts: Parts, summary: pl.DataFrame) -> list[str]:
    unsolved = summary.filter(pl.col("exact_rmse").is_null())["strategy"]
    by_reason: dict[str | None, list[str]] = {}
    for hedger in parts.study.hedgers:
        if hedger.name in unsolved:
            by_reason.setdefault(exact.obstacle(parts.study, hedger), []).append(hedger.name)
    return [f"No exact error for {listed(names)}: {why}." for why, names in by_reason.items()]


def _contradictions(summary: pl.DataFrame) -> list[str]:
    """A thin sample is expected to fall short, and its standard error is no guide to how far."""
    solved = pl.col("exact_rmse")
    gap = pl.col("gross_rmse") - solved
    allowed = 4 * pl.col("gross_rmse_se") + _SCHEME_ERROR * solved + pl.col("exact_bound")
    is_off = (gap.abs() > allowed + NEGLIGIBLE) & ((gap > 0) | ~IS_THIN)
    hedges = _hedges(summary.filter(is_off))
    note = (
        f"The paths contradict the exact error of {listed(hedges)}, by over four standard errors. "
        "Does the strategy's target depend on anything but the market?"
    )
    return [note] if hedges else []


def cautions(parts: Parts, summary: pl.DataFrame) -> list[str]:
    study = parts.study
    notes = _thin_sample(parts, summary) + _fallbacks(summary)
    if parts.setup.spec.simulation.exact:
        notes += _not_solved(parts, summary) + _contradictions(summary)
    if (caution := parts.setup.spec.world.caution) is not None:
        notes.append(caution)
    if study.sampling.risk_premium != 1:
        notes.append(
            "Paths follow real-world default rates, so mean errors include a risk premium, and no "
            "error is predicted for continuous trading."
        )
    if len(parts.simulations) > 1:
        counts = summary.select("paths", "independent_paths").unique(maintain_order=True)
        for count, worth in counts.iter_rows():
            if worth < count:
                notes.append(
                    f"Standard errors count {count} windows as {worth:.3g} independent ones."
                )
    return notes
