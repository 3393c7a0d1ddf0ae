"""What a reader of a run's summary should know."""

import polars as pl

from backtest.inputs.values import listed
from backtest.workflows.expected_paths import FEW_PATHS, NEGLIGIBLE
from backtest.workflows.parts import Parts

_LARGE_SHARE = 0.25  # of the mean square error

IS_THIN = ((pl.col("effective_paths") < FEW_PATHS) & (pl.col("rmse") > NEGLIGIBLE)) | (
    pl.col("expected_paths") < FEW_PATHS
).fill_null(False)


def _hedges(rows: pl.DataFrame) -> list[str]:
    return [f"{row['strategy']} on {row['tranche']}" for row in rows.iter_rows(named=True)]


def _thin_sample(parts: Parts, summary: pl.DataFrame) -> list[str]:
    thin = _hedges(summary.filter(IS_THIN))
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


def cautions(parts: Parts, summary: pl.DataFrame) -> list[str]:
    study = parts.study
    notes = _thin_sample(parts, summary) + _fallbacks(summary)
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
