"""Every sentence of the verdict, from tables written by hand."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

from backtest.reports import cells, style, terminal, verdict
from backtest.store.run import SavedRun

ROW = {"variance_removed": None, "daily_pnl_rms": None, "downside_rms": 0.01, "es_99": 0.02}


def results(rows, high=-0.01, paths=1000, days=1, rebalance=52, **about):
    """`high` is the top of every pair's interval."""
    summary = pl.DataFrame([ROW | {"tranche": "0-3%", "paths": paths} | row for row in rows])
    about = {"model": "cir", "names": 1250, "seed": None, "sampling": None, "title": "T"} | about
    about["paths"] = paths
    about["tranches"] = [{"label": t} for t in summary["tranche"].unique(maintain_order=True)]
    about["strategies"] = [{"label": s, "rebalance": rebalance} for s in set(summary["strategy"])]
    about["files"] = ["summary.parquet", "pairs.parquet", "dates.parquet"]
    made = SavedRun(Path(), about | {"books": [], "recorded": about["model"] == "history"})
    versus = summary.select(versus=pl.col("strategy").unique())
    made.loaded["summary"] = summary
    made.loaded["pairs"] = summary.join(versus, how="cross").with_columns(high_95=high)
    made.loaded["dates"] = pl.DataFrame({"time": np.arange(9) * days / 365})
    return made


TWO = [
    {"strategy": "b", "rmse": 0.05, "daily_pnl_rms": 0.001},
    {"strategy": "a", "rmse": 0.0312, "daily_pnl_rms": 0.002, "variance_removed": 0.8765},
]
FIRST = "leaves an RMS error of 3.12% of notional, removing 87.6% of the variance; next is b at "


@pytest.mark.parametrize(
    ("keys", "ending", "headline"),
    [
        ({"high": -0.001}, "The gap is beyond noise.", "a leaves the least risk"),
        ({"high": 0.0}, "The gap is within noise.", "a and b tie for the least risk"),
        (
            {"high": None, "model": "history", "paths": 2},
            "So few windows cannot tell whether that is luck.",
            "Too few windows to rank the hedges",
        ),
    ],
)
def test_the_gap_and_its_noise(keys, ending, headline):
    made = results(TWO, **keys)
    assert verdict.by_tranche(made) == [("0-3%", "a", f"{FIRST}5.00%. {ending}")]
    assert verdict.headline(made) == headline


def test_level_hedges_and_a_lone_one():
    level = results([TWO[1], {"strategy": "b", "rmse": 0.0312001}])
    assert verdict.by_tranche(level)[0].rest == f"{FIRST}3.12%. The two are level."
    assert verdict.headline(level) == "a and b tie for the least risk"
    alone = results(TWO[:1])
    assert verdict.by_tranche(alone)[0].rest == "leaves an RMS error of 5.00% of notional."
    assert verdict.headline(alone) == "What b leaves"


@pytest.mark.parametrize(
    ("days", "measure", "rebalanced"),
    [(1, "daily", "252 times per year"), (21, "date-to-date", "on dates 21 days apart on average")],
)
def test_one_history_is_ranked_by_its_steps_and_says_how_long_they_are(days, measure, rebalanced):
    made = results(TWO, paths=1, model="history", days=days, rebalance=252)
    assert verdict.by_tranche(made)[0][1:] == (
        "b",
        f"leaves an RMS {measure} P&L of 0.100% of notional; next is a at 0.200%. "
        "One path cannot tell whether that is luck.",
    )
    assert verdict.setting(made) == f"history world, 1,250 names, one path, rebalanced {rebalanced}"
    assert verdict.headline(made) == "b leaves the least risk"


@pytest.mark.parametrize(
    ("exact", "ending"),
    [
        (0.04, "4.00%. Both figures are exact."),
        (0.0305, "3.05%. The two are level."),  # states left out could close the gap
        (None, "4.50%. The gap is beyond noise."),
    ],
)
def test_beside_an_exact_error_every_figure_is_before_costs(exact, ending):
    paid = {"rmse": 0.09, "gross_rmse": 0.045, "gross_rmse_se": 0.001, "cost": 0.01}
    rows = [
        paid | {"strategy": "a", "exact_rmse": 0.03, "exact_bound": 0.001},
        paid | {"strategy": "b", "exact_rmse": exact, "exact_bound": 0.001},
    ]
    assert verdict.by_tranche(results(rows))[0].rest == (
        f"leaves an RMS error before costs of 3.00% of notional; next is b at {ending}"
    )


def test_a_script_is_ranked_by_its_result():
    made = results([{"strategy": "a", "rmse": 0.2}, {"strategy": "b", "rmse": 0.1}], paths=1)
    assert verdict.by_tranche(made)[0].rest.startswith("leaves an absolute P&L of 10.0% ")


def test_the_setting():
    monthly = results(TWO, model="history", days=7, rebalance=12, paths=8)
    assert verdict.setting(monthly).endswith("8 windows, rebalanced 12 times per year")
    assert verdict.setting(results(TWO, sampling="importance", seed=0)) == (
        "cir world, 1,250 names, 1,000 paths, importance sampling, seed 0, "
        "rebalanced 52 times per year"
    )


@pytest.mark.parametrize(
    ("second", "third", "sentence"),
    [
        ({"es_99": 0.019}, {"es_99": 0.019}, ""),
        ({"es_99": 0.7}, {"es_99": 0.14}, "c has less ES 99% than b, 14.0% against 70.0%."),
        (
            {"es_99": 0.7, "downside_rms": 0.007},
            {"es_99": 0.14},
            "b has less downside RMS than a, 0.700% against 1.00%.",
        ),
    ],
)
def test_a_ranking_that_losses_reverse_is_named_and_the_leaders_first(second, third, sentence):
    rows = [TWO[1], TWO[0] | second, {"strategy": "c", "rmse": 0.4} | third]
    after = verdict.by_tranche(results(rows))[0].rest.partition("beyond noise.")[2]
    assert after == (f" Losses alone rank them otherwise: {sentence}" if sentence else "")


@pytest.mark.parametrize(
    ("winners", "headline"),
    [
        ("aa", "a leaves the least risk on every tranche"),
        ("abb", "b leaves the least risk on 2 of 3 tranches"),
        ("ab", "The best hedge depends on the tranche"),
    ],
)
def test_the_headline_counts_the_tranches(winners, headline):
    rows = [
        {"tranche": str(tranche), "strategy": each, "rmse": 0.1 if each == winner else 0.2}
        for tranche, winner in enumerate(winners)
        for each in "ab"
    ]
    assert verdict.headline(results(rows)) == headline


FIGURES = {"rmse_se": 0.00123, "predicted_rmse": 0.02, "mean": -0.004, "mean_se": 0.0005}


def test_the_terminal_shows_each_figure_in_its_unit(capsys):
    terminal.comparison(results([TWO[1] | FIGURES | {"cost": 0.0025, "fallbacks": 1.5}]))
    _, caption, headings, _, cells_, *_, sentence = capsys.readouterr().out.splitlines()
    assert caption.endswith("; in % of tranche notional, ± one standard error")
    assert " ".join(headings.split()) == (
        "tranche strategy RMS error if continuous variance removed mean ES 99% cost "
        "fallbacks per path"
    )
    assert " ".join(cells_.split()) == (
        "0-3% a 3.12% ± 0.12% 2.00% 87.6% -0.400% ± 0.050% 2.00% 0.250% 1.50"
    )
    assert sentence.startswith("0-3%: a leaves an RMS error of 3.12%")


def test_one_path_has_a_pnl_and_no_standard_error(capsys):
    figures = FIGURES | {"rmse_se": None, "cost": 0.0, "fallbacks": 0.0, "es_99": None}
    terminal.comparison(results([TWO[0] | figures], paths=1, model="history"))
    out = capsys.readouterr().out
    assert "standard error" not in out
    assert "0-3% b -0.400% 0.100%" in " ".join(out.split())


def test_prices_and_risks_are_shown_in_their_units():
    columns = {"par_spread": 0.00365, "upfront": 0.26, "ratio": 15.51, "maturity": 5.0}
    columns |= {"turnover": 31.26, "price": 0.59108, "index_delta": -12.3456}
    assert cells.grid(pl.DataFrame(columns)).rows == [
        ["36.50 bp", "26.000%", "15.5100", "5y", "31.3×", "0.59108", "-12.35"]
    ]


def test_error_bars_widen_on_few_windows():
    rows = pl.DataFrame({"paths": [9, 10**6], "independent_paths": [3, None], "rmse_se": 0.01})
    assert style.error_bars(rows) == pytest.approx([4.303, 1.960], abs=1e-3)
