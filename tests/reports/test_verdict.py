"""Every sentence of the verdict, from tables written by hand."""

import polars as pl
import pytest
from by_hand import results

from backtest.reports.findings import model_risk, verdict
from backtest.reports.pages import comparison

A = {"strategy": "a", "rmse": 0.0312}
B = {"strategy": "b", "rmse": 0.05}
C = {"strategy": "c", "rmse": 0.4}
DELTA = {"strategy": "delta", "kind": "copula-delta", "rmse": 0.066}
OPTIMAL = {"strategy": "best", "kind": "variance-optimal", "rmse": 0.03, "is_yardstick": True}
LEADS = "On 0-3%, a leaves the least risk, an RMS error of 3.12% of notional against 5.00% for b; "
TIE = "On 0-3%, b and a tie for the least risk: an RMS error of 3.12% of notional each."
OPEN = "data cannot tell which of b and a leaves the least risk"
CLOSE = f"On 0-3%, the {OPEN}: an RMS error of 3.12% of notional for a and 5.00% for b."


def exact(row, bound=0.0):
    return row | {"exact_rmse": row["rmse"], "rmse": 0.9, "exact_bound": bound}


@pytest.mark.parametrize(
    ("rows", "keys", "finding", "headline"),
    [
        ([B, A], {}, LEADS + "the gap is beyond noise.", "a leaves the least risk"),
        ([B, A], {"high": 0.0}, CLOSE, f"The {OPEN}"),
        (
            [B, A],
            {"high": None, "model": "history", "paths": 2},
            "On 0-3%, there are too few windows to choose among b and a.",
            "Too few windows to rank the hedges",
        ),
        (
            [B, A | {"expected_paths": 30.0}],
            {"high": 0.01},
            "On 0-3%, there are too few paths to choose among b and a.",
            "Too few paths to rank the hedges",
        ),
        (
            [B | {"rmse": 0.0312001}, A],
            {},
            TIE,
            "b and a tie for the least risk",
        ),
        ([B], {}, "On 0-3%, b leaves an RMS error of 5.00% of notional.", "What b leaves"),
        ([exact(B), exact(A)], {}, LEADS + "both figures are exact.", "a leaves the least risk"),
        ([B, exact(A)], {}, LEADS + "the gap is beyond noise.", "a leaves the least risk"),
        ([exact(B, 0.01), exact(A, 0.01)], {}, CLOSE, f"The {OPEN}"),
    ],
)
def test_the_lead_and_its_evidence(rows, keys, finding, headline):
    run = results(rows, **keys)
    assert verdict.findings(run) == [finding]
    assert verdict.headline(run) == headline


@pytest.mark.parametrize(("low", "headline"), [(0.01, "a leaves"), (-0.01, f"The {OPEN}")])
def test_an_earlier_release_may_list_a_pair_the_other_way_round(low, headline):
    pair = {"tranche": "0-3%", "strategy": "b", "versus": "a", "low_95": low, "high_95": 0.05}
    run = results([B, A], tables={"pairs": pl.DataFrame(pair)})
    assert verdict.headline(run).startswith(headline)


def test_a_winner_must_beat_every_rival_and_not_the_next_alone():
    run = results([A, B, C], high={"a": 0.0, "b": -0.01, "c": 0.01})
    assert verdict.headline(run) == "The data cannot tell which of a and c leaves the least risk"


def test_figures_after_costs_rank_and_are_never_called_exact():
    paid = {"cost": 0.001, "ranked_rmse_se": 0.0001}
    rows = [
        A | paid | {"exact_rmse": 0.0311, "ranked_rmse": 0.0312},
        B | paid | {"exact_rmse": 0.01, "ranked_rmse": 0.05, "rmse": 0.02},
    ]
    finding = LEADS.replace("error", "error after costs") + "the gap is beyond noise."
    assert verdict.findings(results(rows)) == [finding]


@pytest.mark.parametrize(
    ("days", "measure", "rebalanced"),
    [(1, "daily", "252 times per year"), (21, "date-to-date", "on dates 21 days apart on average")],
)
def test_one_history_is_ranked_by_its_steps_and_says_how_long_they_are(days, measure, rebalanced):
    rows = [B | {"daily_pnl_rms": 0.001}, A | {"daily_pnl_rms": 0.002}]
    run = results(rows, paths=1, model="history", days=days, terms={"rebalance": 252})
    assert verdict.findings(run) == [
        f"On 0-3%, b leaves the least risk, an RMS {measure} P&L of 0.100% of notional against "
        "0.200% for a; one path cannot tell whether that is luck."
    ]
    assert verdict.setting(run) == f"history world, 1,250 names, one path, rebalanced {rebalanced}"
    assert verdict.headline(run) == "On this one path, b leaves the least risk"


def test_a_script_is_ranked_by_its_result():
    assert "an absolute P&L of 3.12% " in verdict.findings(results([A, B], paths=1))[0]


def test_the_setting():
    monthly = results([A, B], model="history", days=7, terms={"rebalance": 12}, paths=8)
    assert verdict.setting(monthly).endswith("8 windows, rebalanced 12 times per year")
    assert verdict.setting(results([A, B], sampling="importance", seed=0)) == (
        "cir world, 1,250 names, 1,000 paths, importance sampling, seed 0, "
        "rebalanced 52 times per year"
    )


def test_an_optimal_hedge_is_a_yardstick_and_is_not_ranked():
    run = results([OPTIMAL, DELTA, A])
    assert verdict.findings(run) == [
        "On 0-3%, a leaves the least risk (the optimal hedge aside), an RMS error of "
        "3.12% of notional against 6.60% for delta; the gap is beyond noise.",
        "On 0-3%, the market's delta (delta) leaves 2.2 times the risk of the optimal hedge, and "
        "the leader 1.04 times.",
    ]
    assert verdict.findings(results([OPTIMAL, A, B]))[1] == (
        "On 0-3%, the leader leaves 1.04 times the risk of the optimal hedge."
    )
    assert verdict.findings(results([DELTA, A]))[1] == (
        "On 0-3%, the market's delta (delta) leaves 2.1 times the leader's risk."
    )
    assert len(verdict.findings(results([DELTA | {"effective_paths": 9.0}, A]))) == 1
    unhedged = C | {"kind": "unhedged"}
    assert verdict.headline(results([OPTIMAL, unhedged])) == "best leaves the least risk"


SPLIT = {"risk_waiting": 0.0, "risk_spread": 0.1, "risk_default": 0.0}
SOONER = "90% of a's variance comes from waiting between dates"
TRY = "; to see whether trading {} helps, run again with --set strategy.1.{}."


@pytest.mark.parametrize(
    ("figures", "terms", "finding"),
    [
        (
            {"risk_waiting": 0.9},
            {},
            SOONER + TRY.format("on each default", "rebalance_on_default=true"),
        ),
        (
            {"risk_waiting": 0.9},
            {"rebalance_on_default": True},
            SOONER + TRY.format("more often", "rebalance=104"),
        ),
        (
            {"risk_waiting": 0.9},
            {"rebalance_on_default": True, "rebalance": 252},
            SOONER + ".",
        ),
        ({"risk_default": 1.1}, {}, "over 99% of a's variance comes from defaults; it would "),
        ({"risk_spread": 0.6}, {}, "60% of a's variance comes from spread moves; it would "),
        (
            {"cost": 0.02, "gross_rmse": 0.0156, "risk_waiting": 0.9},
            {},
            "75% of a's mean square error comes from the cost of trading; to see ",
        ),
        ({"risk_waiting": 0.45, "risk_default": 0.45}, {}, None),
        ({"risk_waiting": 0.9, "turnover": 0.0}, {}, None),
        ({"risk_waiting": 0.9, "effective_paths": 9.0}, {}, None),
    ],
)
def test_where_the_leaders_risk_comes_from(figures, terms, finding):
    others = verdict.findings(results([A | SPLIT | figures, B], terms=terms))[1:]
    wanted = [] if finding is None else [f"On 0-3%, {finding}"]
    assert [text[: len(f"On 0-3%, {finding}")] for text in others] == wanted


def test_on_history_the_source_is_the_part_that_moves_with_the_pnl():
    parts = dict.fromkeys(
        ("index_move", "dispersion", "defaults", "basis", "recovery", "cost"), 0.0
    )
    parts |= {"correlation": [0.03, -0.03], "convexity": [0.0, -0.01], "pnl": [0.03, -0.04]}
    explain = pl.DataFrame({"tranche": "0-3%", "strategy": "a"} | parts)
    run = results([A | {"daily_pnl_rms": 0.01}], paths=1, tables={"explain": explain})
    assert verdict.findings(run)[1].startswith(  # (9 + 12) / (9 + 16)
        "On 0-3%, 84% of a's variance from date to date comes from moves in correlation."
    )
    run.loaded["explain"] = explain.with_columns(correlation=0.0, cost=-0.75 * pl.col("pnl"))
    assert "75% of a's variance from date to date comes from the cost" in verdict.findings(run)[1]


def test_a_ranking_that_losses_reverse_beyond_noise_is_named():
    def findings(second, third):
        return verdict.findings(results([A, B | second, C | third]))

    plain = [LEADS + "the gap is beyond noise."]
    assert findings({"es_99": 0.019}, {"es_99": 0.019}) == plain
    assert findings({"es_99": 0.01, "es_99_se": 0.006}, {}) == plain
    assert findings({"es_99": None, "es_99_se": None}, {}) == plain
    assert findings({"downside_rms": 0.007}, {}) == [
        plain[0][:-1] + ", but b has less downside RMS than a, 0.700% against 1.00%."
    ]
    assert findings({"es_99": 0.7}, {"es_99": 0.14})[1] == (
        "On 0-3%, losses alone rank the others otherwise: c has less ES 99% than b, 14.0% against "
        "70.0%."
    )


def test_tranches_that_share_a_finding_share_its_sentence_and_none_has_over_three():
    rows = [
        row | SPLIT | {"tranche": tranche, "rmse": size * row["rmse"], "risk_waiting": waiting}
        for tranche, size, waiting in (("x", 1, 0.9), ("y", 2, 0.6), ("z", 0.5, 0.1))
        for row in (A, DELTA | {"es_99": 0.7}, C)
    ]
    lead, delta, source, losses = verdict.findings(results(rows))
    assert lead == (
        "On every tranche, a leaves the least risk, an RMS error of 1.56% to 6.24% of notional; "
        "each gap is beyond noise."
    )
    assert delta.startswith("On every tranche, the market's delta (delta) leaves 2.1 times ")
    assert source.startswith("On x and y respectively, 90% and 60% of a's variance")
    assert losses.startswith("On z, losses alone")


@pytest.mark.parametrize(
    ("winners", "headline"),
    [
        (["a", "a"], "a leaves the least risk on every tranche"),
        (["a", "b", "b"], "b leaves the least risk on 2 of 3 tranches"),
        (["a", "b"], "The best hedge depends on the tranche"),
        (["a", "ab"], "a is among the best on every tranche"),
    ],
)
def test_the_headline_counts_the_tranches(winners, headline):
    rows = [
        {"tranche": str(tranche), "strategy": name, "rmse": 0.1 if name in best else 0.2}
        for tranche, best in enumerate(winners)
        for name in "ab"
    ]
    assert verdict.headline(results(rows)) == headline


@pytest.mark.parametrize(
    ("second", "ending"),
    [(0.05, "notional."), (0.035, "notional, but its interval meets that of b in two.")],
)
def test_runs_side_by_side_differ_only_where_their_intervals_do_not_meet(second, ending):
    table = results([A | {"run": "one"}, B | {"run": "two", "rmse": second}]).summary
    assert comparison.findings(table) == [
        f"On 0-3%, a in one has the least RMS hedge error, 3.12% of {ending}"
    ]


@pytest.mark.parametrize(
    ("elsewhere", "high", "best_set"),
    [(0.02, -0.001, ["a"]), (0.02, 0.001, ["a", "b"]), (0.049, -0.001, ["a", "b"])],
)
def test_a_least_worst_case_must_be_beyond_noise_in_every_world(elsewhere, high, best_set):
    """b is worst in `one`, where a met the same paths; in `two` only the intervals can tell."""
    errors = {("one", "a"): 0.0495, ("one", "b"): 0.05, ("two", "a"): elsewhere, ("two", "b"): 0.01}
    rows = [{"model": w, "strategy": name, "rmse": rmse} for (w, name), rmse in errors.items()]
    pair = {"model": "one", "tranche": "0-3%", "strategy": "a", "versus": "b", "high_95": high}
    worst = model_risk.worst_cases(results(rows).summary, pl.DataFrame(pair))
    assert worst.select("worst_rmse", "least").rows() == [(0.0495, True), (0.05, False)]
    assert worst.filter("best_set")["strategy"].to_list() == best_set
    opening = (
        "a has the least worst case" if best_set == ["a"] else "the data cannot tell a and b apart"
    )
    assert [text.partition(":")[0] for text in model_risk.findings(worst)] == [
        f"On 0-3%, {opening}"
    ]
