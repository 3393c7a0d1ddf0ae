"""What a reader of a run's summary should know."""

import polars as pl

from backtest.accounting.statistics import FEW_PATHS, NEGLIGIBLE
from backtest.accounting.tails import FEWEST_IN_TAIL
from backtest.engine.step import exact
from backtest.inputs.values import listed
from backtest.models.capabilities import ImportanceSampling, TrueShocks
from backtest.notes import Note, Topic
from backtest.workflows.execution.chunks import RunChunks

_SCHEME_ERROR = 0.01  # of an exact error, from its time steps
_LARGE_SHARE = 0.25  # of the mean square error
_DRIFT_ERRORS = 5  # standard errors; a run tests many hedges, and their errors are skewed
_UNSEEN_PATHS = 10  # that might each have lost the whole notional, had luck been otherwise
_TAILS = {"var_95": "VaR 95%", "es_95": "ES 95%", "var_99": "VaR 99%", "es_99": "ES 99%"}
_TAILS |= {"var_999": "VaR 99.9%", "es_999": "ES 99.9%"}

IS_THIN = ((pl.col("effective_paths") < FEW_PATHS) & (pl.col("rmse") > NEGLIGIBLE)) | (
    pl.col("expected_paths") < FEW_PATHS
).fill_null(False)


def _hedges(rows: pl.DataFrame) -> list[str]:
    return [f"{row['strategy']} on {row['tranche']}" for row in rows.iter_rows(named=True)]


def _thin_sample(parts: RunChunks, summary: pl.DataFrame) -> list[str]:
    thin = _hedges(summary.filter(IS_THIN, pl.col("exact_rmse").is_null()))
    if not thin or parts.count == 1:
        return []
    return [
        f"The RMS error and its standard error rest on fewer than {FEW_PATHS} effective paths, and "
        f"may be well off, for {listed(thin)}. {_cure(parts, 'more paths')}"
    ]


def _cure(parts: RunChunks, more_paths: str) -> str:
    study = parts.study
    if study.is_history:
        return "Use a longer history, or shorter windows."
    can_steer = study.world.can(ImportanceSampling) and not study.sampling.importance
    can_steer = can_steer and parts.has_scenarios_sampling
    return f"Use {more_paths}" + (', or simulation.sampling = "importance".' if can_steer else ".")


def _thin_tails(parts: RunChunks, summary: pl.DataFrame) -> list[str]:
    """Most runs are too small for the 99.9% figures, so those alone are no cause for a warning."""
    lacking = summary.filter(pl.col("es_95").is_null() | pl.col("es_99").is_null())
    if lacking.is_empty() or parts.count == 1:
        return []
    figures = [heading for column, heading in _TAILS.items() if lacking[column].has_nulls()]
    hedges = "every hedge" if len(lacking) == len(summary) > 1 else listed(_hedges(lacking))
    needed = float(f"{max(lacking['paths_for_tails']):.2g}")
    return [
        f"Tail figures that rest on fewer than {FEWEST_IN_TAIL} paths are left empty: some or all "
        f"of {listed(figures, len(figures))}, for {hedges}. "
        + _cure(parts, f"about {needed:,.0f} paths or more for them all")
    ]


def _fallbacks(summary: pl.DataFrame) -> list[str]:
    """Warn of hedges whose fallback positions bear much of the error.

    Where the other steps cancel their P&L, they have no share, and their own RMS tells.
    """
    is_large = pl.col("fallback_rms") ** 2 > _LARGE_SHARE * pl.col("rmse") ** 2 + NEGLIGIBLE**2
    rows = summary.filter((pl.col("fallback_share") > _LARGE_SHARE).fill_null(is_large))
    if rows.is_empty():
        return []
    named = listed(
        [
            hedge if share is None else f"{hedge} ({share:.0%})"
            for hedge, share in zip(_hedges(rows), rows["fallback_share"], strict=True)
        ]
    )
    return [f"Positions set by a fallback rule bear much of the mean square error of {named}."]


def _not_solved(parts: RunChunks, summary: pl.DataFrame) -> list[str]:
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


def _drifts(parts: RunChunks, summary: pl.DataFrame) -> list[str]:
    """Warn of mean gains that are not zero, in a world whose gains should be martingales.

    A sample that lacks its rare losses has a mean above zero and too small a standard error. So
    the noise is at least what the shocks predict, and some unseen losses are allowed for.
    """
    study = parts.study
    is_fair = study.script is None and study.sampling.risk_premium == 1
    if not (is_fair and parts.has_scenarios_sampling and parts.setup.spec.world.can(TrueShocks)):
        return []
    mean = pl.col("mean") + pl.col("cost")
    noise = pl.max_horizontal("mean_se", pl.col("predicted_rmse") / parts.count**0.5)
    allowed = _DRIFT_ERRORS * noise + _UNSEEN_PATHS / parts.count + _SCHEME_ERROR * pl.col("rmse")
    unhedged = [hedger.name for hedger in study.hedgers if hedger.strategy.never_trades]
    # A hedge may lose many times the notional, so on a thin sample nothing bounds what is unseen.
    can_tell = pl.col("strategy").is_in(unhedged) | ~IS_THIN
    rows = summary.filter(can_tell, mean.abs() > allowed).with_columns(drift=mean)
    if rows.is_empty():
        return []
    named = [
        f"{hedge} ({drift:+.2%})" for hedge, drift in zip(_hedges(rows), rows["drift"], strict=True)
    ]
    return [
        "The paths and the marks disagree: the mean error before costs should be zero in this "
        f"world, and is over {_DRIFT_ERRORS} standard errors from it for {listed(named)}. Do not "
        "rely on the errors or their ranking. In a world of your own, check that draw and losses "
        "describe one model, with the same recoveries."
    ]


def cautions(parts: RunChunks, summary: pl.DataFrame) -> list[Note]:
    """Return the doubts that a reader should have about the figures of this summary."""
    study = parts.study
    notes = _drifts(parts, summary) + _thin_sample(parts, summary)
    notes += _thin_tails(parts, summary) + _fallbacks(summary)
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
    return [Note(Topic.DOUBT, text) for text in notes]
