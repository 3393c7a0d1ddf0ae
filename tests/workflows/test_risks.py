"""The risk report against repricing with changed inputs."""

import numpy as np
import polars as pl
import pytest
from helpers import shared
from pytest import approx
from scipy.stats import binom

import backtest

QUOTES = np.array([[300, 340], [150, 200], [90, 95], [40, 60], [20, 35]]) / 1e4
RECOVERY = np.array([0.4, 0.2, 0.4, 0.3, 0.4])


def scenario(quotes=QUOTES, recovery=RECOVERY, shift=0.0, stress=()):
    columns = {"Name": list("ABCDE"), "3Y": quotes[:, 0], "5Y": quotes[:, 1], "Recovery": recovery}
    pl.DataFrame(columns).write_csv("names.csv")
    data = {
        "market": {"rate": 0.03},
        "pool": {"file": "names.csv", "unit": "decimal"},
        "model": {
            "kind": "gaussian-copula",
            "correlation": {"5%": 0.3 + shift, "21%": 0.4 + shift},
        },
        "tranche": [{"attach": 0.05, "detach": 0.21, "coupon": 0.02, "notional": 1000}],
        "stress": list(stress),
    }
    return backtest.Scenario(data)


def value(**changes):
    return -1000 * backtest.price(scenario(**changes))["upfront"][0]


def test_sensitivities_equal_bump_and_reprice():
    risks, second = backtest.risk(scenario()), np.eye(5)[1]
    names, tranche = risks["names"].row(1, named=True), risks["tranches"].row(0, named=True)
    by_tenor = [
        (value(quotes=QUOTES + bump) - value(quotes=QUOTES - bump)) * 50
        for bump in 1e-6 * np.eye(2)[:, None] * second[:, None]
    ]
    assert risks["tenors"].filter(name="B")["spread_delta"].to_list() == approx(
        by_tenor, abs=1e-6 * abs(sum(by_tenor))
    )
    assert names["spread_delta"] == approx(sum(by_tenor), rel=1e-6)
    rise = value(recovery=RECOVERY + 0.005 * second) - value(recovery=RECOVERY - 0.005 * second)
    assert names["recovery_delta"] == approx(rise, rel=0.01)
    assert tranche["value"] == approx(value())
    assert tranche["correlation_delta"] == approx(
        value(shift=0.005) - value(shift=-0.005), rel=1e-3
    )


def test_the_hedge_notional_of_the_whole_pool_is_its_own():
    whole = scenario().set({"tranche": [{"attach": 0, "detach": 1, "notional": 1000}]})
    risks = backtest.risk(whole.set({"pool": {"size": 5, "spread": "100bp"}}))
    assert risks["tranches"]["hedge_notional"][0] == approx(1000, rel=1e-5)
    assert risks["names"]["hedge_notional"].to_list() == approx([200] * 5, rel=1e-5)
    assert risks["names"]["jump_to_default"].to_list() == approx([-120] * 5, rel=1e-5)


def test_index_risks_of_the_whole_pool_in_closed_form():
    """With r = 0 and continuous premium, the seller has (c − s) (1 − exp(−λT)) / λ at s = 0.6 λ."""
    whole = {"attach": 0, "detach": 1, "notional": 1000, "coupon": 0.02}
    keys = {"pool": {"size": 5, "spread": "300bp"}, "market": {"premium": "continuous"}}
    risks = backtest.risk(scenario().set(keys | {"tranche": [whole]}))
    spreads = np.array([0.0299, 0.03, 0.0301])
    annuity = -np.expm1(-5 * spreads / 0.6) / (spreads / 0.6)
    down, now, up = 1000 * (0.02 - spreads) * annuity
    found = risks["tranches"].row(0, named=True)
    assert found["value"] == approx(now, rel=1e-5)
    assert found["index_delta"] == approx((up - down) / 2, rel=1e-5)
    assert found["index_gamma"] == approx(up - 2 * now + down, rel=1e-4)
    assert risks["names"]["spread"].to_list() == approx([0.03] * 5)
    assert risks["names"]["spread_delta"].to_list() == approx([(up - down) / 10] * 5, rel=1e-5)
    bought = backtest.risk(scenario().set(keys | {"tranche": [whole | {"side": "buy"}]}))
    assert bought["tranches"]["index_delta"][0] == approx((down - up) / 2, rel=1e-5)


def test_the_skew_and_the_loss_distribution():
    risks = backtest.risk(scenario())
    assert risks["skew"].filter("quoted").rows() == [(0.05, 0.3, True), approx((0.21, 0.4, True))]
    assert risks["tranches"].select("^.*ach_correlation$").row(0) == approx((0.3, 0.4))
    keys = {"pool": {"size": 5, "hazard": 0.04}, "model.correlation": 0}
    losses = backtest.risk(scenario().set(keys))["losses"]
    assert losses["loss"].to_numpy() == approx(0.12 * np.arange(6))
    assert losses["probability"].to_numpy() == approx(binom.pmf(range(6), 5, 1 - np.exp(-0.2)))
    nearly_flat = keys | {"model.correlation": {"5%": 0, "50%": 1e-9}}
    implied = backtest.risk(scenario().set(nearly_flat))["losses"]
    assert implied.to_numpy() == approx(losses[:4].to_numpy(), abs=1e-5)


def test_stress_tests_equal_repricing():
    moved = {
        "spread_factor": 2,
        "spread_shift": "10bp",
        "recovery_shift": -0.1,
        "correlation_shift": 0.1,
    }
    stress = [{"name": "moved", **moved}, {"name": "widest", "defaults": 1}]
    stress.append({"name": "named", "defaults": ["B", "C"]})
    risks = backtest.risk(scenario(stress=stress))
    after = value(quotes=2 * QUOTES + 0.001, recovery=RECOVERY - 0.1, shift=0.1)
    wanted = [
        after - value(),
        risks["names"]["jump_to_default"][0],
        -1000 - value(),
    ]  # two defaults wipe it out
    assert risks["stress"]["pnl"].to_list() == approx(wanted, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "names", "tranches"),
    [("copula-desk", 125, 5), ("history", 20, 3), ("scenarios/common-shock-cdx9.toml", 125, 5)],
)
def test_the_command_saves_what_it_prints_and_names_add_up_to_the_index(
    cli, source, names, tranches
):
    source = shared(source) if "/" in source else source
    status, out, _ = cli("risk", source, "--out", "out", "--format", "csv")
    table = pl.read_csv(out.encode())
    assert (status, len(table)) == (0, names * tranches)
    assert table.equals(pl.read_parquet("out/names.parquet"))
    # The index moves by 1 bp when each name moves by its spread's multiple of the index's. That
    # takes curves as flat and annuities as equal, which is good to a fifth on these pools.
    in_proportion = pl.col("spread_delta") * pl.col("spread") / pl.col("spread").mean()
    summed = table.group_by("tranche", maintain_order=True).agg(in_proportion.sum())
    by_index = pl.read_parquet("out/tranches.parquet")["index_delta"]
    assert summed["spread_delta"].to_numpy() == approx(by_index.to_numpy(), rel=0.2)
