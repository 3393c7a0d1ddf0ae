"""Numbers with their units, and tables as rows of text, for the terminal and the page alike."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import polars as pl

from backtest.accounting.measures import STATISTICS, Unit
from backtest.accounting.statistics import quantile_95

Style = Callable[[Any], str]

_RANKED = ("ranked_rmse", "ranked_rmse_se", "ranked_low", "ranked_high")
_OF_SPARSE_QUOTES = ("period_days", "longest_period_days", "marked_pnl_rms", "modelled_share")
_NAME = "name:"
_VISIBLE_BOUND = 5e-4  # as a share of an exact figure, which is printed to three digits

LEAST_NEEDED = (
    *("predicted_rmse", "exact_rmse", "mean", "fallbacks", "variance_removed"),
    *("period_days", "modelled_share", "longest_period_days", "marked_pnl_rms"),
    *("periods", "drawdown", "es_99", "yardstick_ratio", "cost"),
)
"""The order in which a narrow terminal drops the columns of a `comparison`."""


def figure(value: float, digits: int = 3, least: int = 6) -> str:
    """Format a value to so many significant digits, but no more than `least` decimals."""
    if abs(value) < 0.5 * 10**-least:
        return "0"
    return f"{value:,.{min(max(digits - 1 - math.floor(math.log10(abs(value))), 0), least)}f}"


def percent(value: float) -> str:
    return figure(100 * value, least=4) + "%"


def _bp(value: float) -> str:
    return f"{1e4 * value:,.2f} bp"


def _fixed(value: float) -> str:
    return f"{round(value, 4) + 0.0:.4f}"


def _points(value: float) -> str:
    return f"{round(100 * value, 3) + 0.0:.3f}%"


def key_unit(key: str) -> tuple[float, str]:
    """What to multiply a swept key's values by for people to read, and the unit they then have."""
    return (1e4, "bp") if key.endswith("spread") else (1, "")


def share(value: float) -> str:
    digits = 2 if 0.999 < value < 1 else 1
    return f"{round(100 * value, digits) + 0.0:.{digits}f}%"


_STYLES: dict[Style, str] = {
    _bp: "par_spread coupon quoted_coupon spread market model error par_spread_se",
    _points: "upfront upfront_se relative_error",
    _fixed: "ratio base_correlation compound_correlation compound_correlation_high "
    "attach_correlation detach_correlation published computed difference",
    percent: "rmse_difference low_95 high_95 parts_rmse parts_cost parts_rmse_summed "
    "marked_pnl_rms switch_cost hindsight_daily_pnl_rms "
    "mean_miss worst_miss failed worst_rmse index_volatility name_volatility "
    "spread_correlation correlation_volatility equivalent_attach equivalent_detach strike",
    share: "modelled_share",
    lambda value: f"{value:.2f}": "hedge_slope spearman",
    lambda value: f"{value:.3f}": "ks",
    lambda value: f"{value:.5f}": "price price_se",
    lambda value: f"{value:.4g}y": "maturity tenor",
}
_STYLE_OF_UNIT: dict[Unit, Style] = {
    Unit.OF_NOTIONAL: percent,
    Unit.SHARE: share,
    Unit.MULTIPLE: lambda value: figure(value, least=2) + "×",
    Unit.COUNT: lambda value: figure(value, least=2),
    Unit.PLAIN: lambda value: figure(value, 4, 10),
}
_STYLE_OF = {column: style for style, columns in _STYLES.items() for column in columns.split()}
_STYLE_OF["parts_turnover"] = _STYLE_OF["yardstick_ratio"] = _STYLE_OF_UNIT[Unit.MULTIPLE]
_STYLE_OF["noise_share"] = share
_STYLE_OF |= {statistic.column: _STYLE_OF_UNIT[statistic.unit] for statistic in STATISTICS}
_STYLE_OF["period_days"] = _STYLE_OF["longest_period_days"] = lambda value: f"{value:g}"
_STYLE_OF_QUOTE: dict[str, Style] = {
    "spread": _bp,
    "upfront": _points,
    "price": lambda value: f"{100 * value:.3f}",
    "base_correlation": _fixed,
    "rate": _points,
}
_HEADINGS = {statistic.column: statistic.heading for statistic in STATISTICS} | {
    "rmse_difference": "RMS difference",
    "parts_rmse": "parts: RMS error",
    "parts_cost": "parts: cost",
    "parts_turnover": "parts: turnover",
    "parts_rmse_summed": "parts: RMS errors summed",
    "low_95": "95% interval from",
    "high_95": "to",
    "compound_correlation_high": "second root",
    "spread_delta": "per 1 bp",
    "index_delta": "per 1 bp of index",
    "index_gamma": "gamma per bp²",
    "recovery_delta": "per 1% recovery",
    "correlation_delta": "per 1% correlation",
    "pnl": "P&L",
    "spearman": "Spearman",
    "ks": "KS",
    "pla_zone": "PLA zone",
    "best_set": "in the best set",
    "hindsight_daily_pnl_rms": "in hindsight",
    "worst_rmse": "worst case",
    "period_days": "median days",
    "longest_period_days": "most days",
    "marked_pnl_rms": "daily RMS on marks",
    "modelled_share": "marks modelled",
    "yardstick_ratio": "against optimal",
}


class Grid(NamedTuple):
    columns: list[str]
    headings: list[str]
    numeric: list[bool]
    rows: list[list[str]]


def _cell(row: dict[str, Any], column: str) -> str:
    value = row[column]
    if value is None:
        return ""
    if column == "best_set":
        return "yes" if value else "no"
    if not isinstance(value, float):
        return f"{value:,}" if type(value) is int else str(value)
    style = _STYLE_OF.get(column, _STYLE_OF_UNIT[Unit.PLAIN])
    style = _points if row.get("quote") == "upfront" and style is _bp else style
    if column in ("market_quote", "lowest", "highest"):
        style = _STYLE_OF_QUOTE[row["quoted_as"]]
    noise = row.get(f"{column}_se")
    is_rounding = style is not percent or style(value) == style(0.0)
    if noise is None or (style(noise) == style(0.0) and is_rounding):
        return style(value)
    return (
        f"{style(value)} ± {figure(100 * noise, 2, 4) + '%' if style is percent else style(noise)}"
    )


def _is_numeric(column: pl.Series) -> bool:
    """Numbers, or percentages and amounts that are already text."""
    if column.dtype == pl.String:
        is_label = column.name.strip() in ("tranche", "strategy", "reference", "name", "instrument")
        return not is_label and column.str.contains(r"^(-?[\d,.]+%?( ± [\d,.]+)?)?$").all()
    return column.dtype.is_numeric()


def named(name: str) -> str:
    """Return a column's name that is headed by the user's `name`, and is never read for meaning."""
    return _NAME + name


def _heading(column: str) -> str:
    if column.startswith(_NAME):
        return column.removeprefix(_NAME)
    return _HEADINGS.get(column, column if "." in column else column.replace("_", " ").strip())


def _is_standard_error(column: pl.Series) -> bool:
    is_named = column.name.startswith(_NAME)
    return column.name.endswith("_se") and column.dtype != pl.String and not is_named


def grid(table: pl.DataFrame) -> Grid:
    """Standard errors join their figures, and columns with nothing in them are left out."""
    columns = [column.name for column in table if not _is_standard_error(column) and column.count()]
    own = {"daily_pnl_rms": period_measure(table)} if "daily_pnl_rms" in columns else {}
    return Grid(
        columns,
        [own.get(column) or _heading(column) for column in columns],
        [_is_numeric(table[column]) for column in columns],
        [[_cell(row, column) for column in columns] for row in table.iter_rows(named=True)],
    )


def as_pnl(table: pl.DataFrame, column: str) -> pl.DataFrame:
    """Return the table with `column`, a share of notional, as text headed P&L."""
    shown = pl.Series([percent(value) for value in table[column]], dtype=pl.String)
    return table.with_columns(shown.alias("P&L")).drop(column)


def has_exact(summary: pl.DataFrame) -> bool:
    """A run saved by an earlier release has no such column."""
    return "exact_rmse" in summary.columns and summary["exact_rmse"].count() > 0


def has_split(summary: pl.DataFrame) -> bool:
    return "risk_default" in summary.columns and summary["risk_default"].count() > 0


def as_ranked(summary: pl.DataFrame) -> pl.DataFrame:
    """Return the summary with the ranking figure in `rmse` and `rmse_se`, and its 95% interval.

    The ± in `rmse_se` is the standard error plus the solver's own bound.
    A run saved by an earlier release has no such figure, and takes the nearest that it has.
    """
    is_exact = pl.lit(False)
    if has_exact(summary):
        is_exact = pl.col("exact_rmse").is_not_null() & (pl.col("cost") == 0)
    lacking = dict.fromkeys(("exact_rmse", "exact_bound", *_RANKED), pl.lit(None, pl.Float64))
    summary = summary.with_columns(
        is_exact=is_exact, **{name: lacking[name] for name in lacking if name not in summary}
    )
    rmse = pl.coalesce("daily_pnl_rms", pl.when("is_exact").then("exact_rmse"), "rmse")
    noise = pl.when(~pl.col("is_exact")).then("rmse_se")
    independent = summary.get_column("independent_paths", default=summary["paths"])
    quantiles = pl.Series(map(quantile_95, independent.fill_null(summary["paths"])))
    margin = pl.when("is_exact").then(0.0).otherwise(noise * quantiles)
    earlier = (rmse, noise, (rmse - margin).clip(0), rmse + margin)
    is_earlier = pl.col("ranked_rmse").is_null()
    summary = summary.with_columns(
        pl.when(is_earlier).then(figure).otherwise(name).alias(name)
        for name, figure in zip(_RANKED, earlier, strict=True)
    )
    bound = pl.col("exact_bound").fill_null(0.0)
    alone = pl.when(bound > _VISIBLE_BOUND * pl.col("ranked_rmse")).then(bound)
    return summary.with_columns(
        rmse="ranked_rmse", rmse_se=pl.coalesce(pl.col("ranked_rmse_se") + bound, alone)
    )


def as_shown(summary: pl.DataFrame) -> pl.DataFrame:
    """Return the summary `as_ranked`, with the solver's bound added to each ± that it bears on.

    A bound that is too small to reach a figure's third digit gives an exact figure no ±.
    """
    summary = as_ranked(summary)
    if "exact_bound" not in summary:
        return summary
    bound = pl.when(pl.col("exact_rmse").is_not_null()).then("exact_bound")
    visible = pl.when(bound > (_VISIBLE_BOUND * pl.col("exact_rmse")).clip(5e-7)).then(bound)
    sampled = pl.col("ranked_rmse_se") + bound.fill_null(0)
    noise = pl.when("is_exact").then(visible).otherwise(sampled)
    return summary.with_columns(rmse_se=noise, ranked_rmse_se=noise, exact_rmse_se=visible)


def has_bound(summary: pl.DataFrame) -> bool:
    """Return whether the solver's bound is large enough to show in any ±."""
    return "exact_bound" in summary and as_shown(summary)["exact_rmse_se"].count() > 0


def plus_or_minus(summary: pl.DataFrame) -> str:
    """Return what a ± stands for, or nothing if no figure has one."""
    parts = ["one standard error"] if as_ranked(summary)["ranked_rmse_se"].count() else []
    if has_bound(summary):
        parts.append("the solver's bound")
    return " plus ".join(parts)


def is_sparse(summary: pl.DataFrame) -> bool:
    """Return whether any mark of a history is no real quote. Earlier releases did not say."""
    if "marked_pnl_rms" not in summary or "modelled_share" not in summary:
        return False
    gap = (pl.col("marked_pnl_rms") - pl.col("daily_pnl_rms").fill_null(0)).abs()
    return bool(summary.select(((gap > 1e-12) | (pl.col("modelled_share") > 0)).any()).item())


def period_measure(summary: pl.DataFrame) -> str:
    """Return what a history's RMS P&L is called, which depends on what its periods run between."""
    if not is_sparse(summary):
        return _HEADINGS["daily_pnl_rms"]
    is_never_quoted = (summary["modelled_share"] == 1) & summary["daily_pnl_rms"].is_not_null()
    return "RMS P&L per period" if is_never_quoted.any() else "RMS P&L between real quotes"


def with_noise_error(evidence: pl.DataFrame) -> pl.DataFrame:
    """Return the table `evidence` with the standard error of its noise share, if it has one."""
    if "noise_share" not in evidence:
        return evidence
    error = pl.when(pl.col("noise_share").is_not_null()).then(2 / pl.col("periods").sqrt())
    return evidence.with_columns(noise_share_se=error)


def tracking_errors(dates: pl.DataFrame, summary: pl.DataFrame) -> pl.DataFrame:
    """Return `dates` with the error to draw in `rmse`, which ends at each hedge's key figure.

    Earlier points are exact if they were solved for and nothing is paid. `plain_rmse` ends as it
    began, without the control variate that only the last date has.
    """
    hedge = ["tranche", "strategy"]
    ranked = as_ranked(summary).select(*hedge, "cost", key_figure="rmse")
    table = dates.join(ranked, hedge, maintain_order="left")
    plain = pl.col("rmse")
    if has_exact(dates):
        is_solved = pl.col("exact_rmse").is_not_null().all().over(hedge) & (pl.col("cost") == 0)
        plain = pl.when(is_solved).then("exact_rmse").otherwise("rmse")
    is_last = pl.col("time") == pl.col("time").max().over(hedge)
    return table.with_columns(
        plain_rmse=plain, rmse=pl.when(is_last).then("key_figure").otherwise(plain)
    )


def before_costs(summary: pl.DataFrame) -> pl.DataFrame:
    """Return the summary with the error before costs in `rmse`: exact where it can be."""
    return summary.with_columns(rmse=pl.coalesce("exact_rmse", "gross_rmse"))


def measure(summary: pl.DataFrame) -> str:
    """What the figure that ranks the strategies is called, in a figure."""
    is_history = summary["daily_pnl_rms"].count() == len(summary)
    if is_history and is_sparse(summary):
        return period_measure(summary)
    return "RMS date-to-date P&L" if is_history else "RMS hedge error"


def caption(summary: pl.DataFrame) -> str:
    """The units of the `comparison`."""
    margin = plus_or_minus(summary)
    text = f"in % of tranche notional, ± {margin}" if margin else "in % of tranche notional"
    return text + _lower_after_costs(as_ranked(summary))


def _lower_after_costs(ranked: pl.DataFrame) -> str:
    """Return a footnote for the hedges whose risk, as printed, is lower after costs than before."""
    for row in ranked.filter(pl.col("cost") > 0, pl.col("paths") > 1).iter_rows(named=True):
        before = row["exact_rmse"] or row.get("gross_rmse")
        if before and row["rmse"] < before and percent(row["rmse"]) != percent(before):
            return (
                f". Where a risk is lower after costs than before, as for {row['strategy']} on "
                f"{row['tranche']}, costs fell on paths that gained; that is no saving"
            )
    return ""


def own_statistics(summary: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    columns = (name + ending for name in names for ending in ("", "_se"))
    return summary.select("tranche", "strategy", *columns)


def comparison(summary: pl.DataFrame, *extra: str) -> pl.DataFrame:
    """The summary's main columns. One path has a P&L, and no distribution."""
    paid = [column for column in ("cost", "fallbacks") if summary[column].abs().sum() > 0]
    if summary["paths"].max() == 1 and not has_exact(summary):
        columns = ["P&L", "daily_pnl_rms", "periods"]
        columns += [*(_OF_SPARSE_QUOTES if is_sparse(summary) else ()), "drawdown"]
        summary = as_pnl(summary, "mean")
    else:
        columns = ["rmse", "yardstick_ratio", *["exact_rmse"] * ("cost" in paid)]
        columns += ["predicted_rmse", "variance_removed", "mean"]
        summary = as_shown(summary)
    names = (name + ending for name in (*columns, *extra, *paid) for ending in ("", "_se"))
    return summary.select("tranche", "strategy", *(name for name in names if name in summary))
