"""The risk report against repricing with changed inputs."""

import numpy as np
import polars as pl
import pytest
from helpers import shared
from pytest import approx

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
    assert risks["tranches"]["index_gamma"][0] > 0


def test_stress_tests_equal_repricing():
    moved = {
        "spread_factor": 2,
        "spread_shift": "10bp",
        "recovery_shift": -0.1,
        "correlation_shift": 0.1,
    }
    stress = [{"name": "moved", **moved}, {"name": "widest", "defaults": 1}]
    risks = backtest.risk(scenario(stress=stress))
    after = value(quotes=2 * QUOTES + 0.001, recovery=RECOVERY - 0.1, shift=0.1)
    wanted = [after - value(), risks["names"]["jump_to_default"][0]]
    assert risks["stress"]["pnl"].to_list() == approx(wanted, rel=1e-6)


@pytest.mark.parametrize("source", ["copula-desk", "history", "scenarios/common-shock-cdx9.toml"])
def test_the_command(cli, source):
    source = shared(source) if "/" in source else source
    status, out, _ = cli("risk", source, "--out", "out", "--format", "csv")
    names = pl.read_csv(out.encode())
    assert (status, len(names)) in ((0, 625), (0, 60))
    assert names[0, "spread_delta"] < 0 < names[0, "hedge_notional"]
    assert names.equals(pl.read_parquet("out/names.parquet"))
    assert pl.read_parquet("out/skew.parquet")["quoted"].sum() in (1, 3, 5)
