"""Every scenario key changes some output. Where it would not, the schema refuses it."""

import re
from functools import cache
from pathlib import Path

import polars as pl
import pytest
from helpers import ROOT, changed, kinds, small

import backtest
from backtest.inputs.values import Keys
from backtest.market.files.keys import QuotesKeys
from backtest.scenario import hedge_schema, model_schema, schema

FILES = {
    "names.csv": "Name,3Y,5Y\nA,200,250\nB,100,120\nC,50,80\n",
    "other.csv": "Name,3Y,5Y\nA,300,350\nB,100,120\nC,50,80\n",
    "days.csv": "Date,A,B\n"
    + "".join(f"2024-01-{n:02},{100 + n * n % 17},{500 if n == 9 else 80}\n" for n in range(2, 20)),
    "quotes.csv": "Date,Index,0-30 upfront\n2024-01-02,85,4\n2024-01-10,99,5\n",
    "mine.py": "import backtest\nclass Mine(backtest.Strategy):\n"
    "    def __init__(self, size=1): self.size = size\n"
    "    def target(self, market): return self.size\n",
}
ONE = [{"attach": 0, "detach": 0.3, "maturity": 1}]
QUICK = {"tranche": ONE, "simulation": {"paths": 50, "rebalance": 2}}
COPULA = QUICK | {
    "pool": {"size": 3, "spread": [0.1, 0.2, 0.3]},
    "model": {"kind": "gaussian-copula", "correlation": 0.3},
    "strategy": kinds("copula-delta", instruments="names"),
    "stress": [{"name": "stress"}],
}
CIR = COPULA | {
    "pool": {"size": 2},
    "model": {"kind": "cir", "mean": 0.1, "reversion": 0.5, "volatility": 0.2},
}
SHOCK = COPULA | {"model": {"kind": "common-shock", "groups": [{"riskiest": 2, "intensity": 0.02}]}}
HISTORY = {
    "pool": {"file": "days.csv"},
    "model": {
        "kind": "history",
        "correlation": 0.3,
        "events": [{"name": "A", "date": "2024-01-15", "recovery": 0.2}],
    },
    "tranche": ONE,
    "strategy": kinds("copula-delta"),
}
FITTED = {
    "model.calibrate": True,
    "model.groups": [{"riskiest": 2}],
    "pool.size": 6,
    "pool.spread": "3%",
}
FITTED["tranche"] = [
    ONE[0] | {"spread": "5%"},
    {"attach": 0.3, "detach": 0.5, "maturity": 1, "spread": "1%"},
]

# A scenario, what is set in it first, and the keys to change one at a time.
CASES = [
    (
        small(simulation__paths=50, strategy=kinds("vod")).to_dict(),
        {"market.rate": 0.02},
        {
            "title": "Another",
            "market.rate": 0.01,
            "market.premium": "continuous",
            "pool.size": 21,
            "pool.recovery": 0.3,
            **{f"model.lambda{n}": 0.5 for n in range(3)},
            "model.threshold_spread": "50bp",
            "model.factor_levels": [0.02, 0.04],
            "model.factor_start": 0.01,
            "model.factor_jump_rate": 1,
            "tranche.1.attach": 0.01,
            "tranche.1.detach": 0.2,
            "tranche.1.maturity": 1,
            "tranche.1.side": "buy",
            "tranche.1.notional": 10,
            "tranche.1.coupon": 0,
            "tranche.1.name": "equity",
            "tranche.2.funded": True,
            "tranche.2.spread": "1%",
            "strategy.kind": "spread-delta",
            "strategy.name": "mine",
            "strategy.instruments": "names",
            "strategy.maturities": [1],
            "strategy.rebalance": 2,
            "strategy.rebalance_on_default": True,
            "strategy.no_trade_band": 0.2,
            "strategy.max_position": 1,
            "strategy.model": {"lambda1": 0},
            "simulation.paths": 51,
            "simulation.seed": 2,
            "simulation.rebalance": 2,
            "simulation.rebalance_on_default": True,
            "simulation.no_trade_band": 0.2,
            "simulation.risk_premium": 2,
            "simulation.sampling": "importance",
            "simulation.exact": True,
            "simulation.horizon": 1,
            "simulation.trace": [1, 2, 3],
            "costs.index_half_spread": "1bp",
        },
    ),
    (
        COPULA,
        {},
        {
            "pool.names": ["A", "B", "C"],
            "pool.spread": 0.1,
            "pool.tenor": 5,
            "pool.notional": [1, 2, 3],
            "pool.loading": [1, 0.5, 1],
            "pool.index_spread": "10%",
            "model.correlation": 0.5,
            "model.recovery_floor": 0.1,
            "model.method": "large-pool",
            "strategy.riskiest": 1,
            "strategy.correlation": 0.5,
            "strategy.correlation_slope": 0.1,
            "costs.name_half_spread": "1bp",
            "stress.name": "other",
            "stress.spread_factor": 2,
            "stress.spread_shift": "1%",
            "stress.correlation_shift": 0.1,
            "stress.recovery_shift": 0.1,
            "stress.defaults": 1,
        },
    ),
    (
        small(simulation__paths=50, strategy=kinds("vod", instruments="0-10%")).to_dict(),
        {"book": [{"name": "book", "holds": {"10-30%": 1}}], "pool.defaulted": [{"recovery": 0.5}]},
        {
            "book.name": "other",
            "book.holds": {"10-30%": 2},
            "book.notional": 2,
            "costs.tranche_half_spread": "1bp",
            "pool.defaulted.recovery": 0.1,
            "pool.defaulted.count": 2,
            "pool.defaulted.notional": 2,
        },
    ),
    (
        COPULA,
        {
            "pool": {"size": 3},
            "model": {"kind": "local-intensity", "defaults": [0, 2], "times": [0, 1]},
            "model.intensity": [[0.1, 0.5], [0.2, 0.6]],
            "strategy": kinds("vod", model={"kind": "local-intensity"}),
        },
        {
            "model.defaults": [0, 1],
            "model.times": [0, 2],
            "model.intensity": [[0.2, 0.5], [0.2, 0.6]],
            "model.interpolation": "log-linear",
            "strategy.refit": "never",
        },
    ),
    (
        COPULA,
        {"model": {"kind": "contagion", "factor_levels": [0.03]}}
        | {key: value for key, value in FITTED.items() if key != "model.groups"},
        {"model.fit_threshold": True},
    ),
    (
        small(simulation__paths=50, strategy=kinds("cost-optimal", risk_aversion=1)).to_dict(),
        {"costs.index_half_spread": "5bp"},
        {"strategy.risk_aversion": 2},
    ),
    (COPULA, {}, {"market.zero_rates": {"1Y": 0.01}}),
    (COPULA, {"model.correlation": {"60%": 0.3, "80%": 0.35}}, {"model.extrapolation": "linear"}),
    (COPULA, {"pool.spread": None, "pool.hazard": 0.1}, {"pool.hazard": 0.2}),
    (COPULA, {"pool": {"file": "names.csv"}}, {"pool.file": "other.csv"}),
    (COPULA, {"pool": {"file": "days.csv", "date": "2024-01-02"}}, {"pool.date": "2024-01-03"}),
    (
        COPULA,
        {"model.kind": "student-copula", "model.degrees": 4, "model.pricing_paths": 500},
        {"model.degrees": 3, "model.pricing_paths": 600},
    ),
    (
        COPULA,
        {"model.correlation": None, "tranche.coupon": 0, "tranche.upfront": 0.4},
        {
            "tranche.upfront": 0.38,
            "model.default_correlation": 0.9,
            "model.correlation_matrix": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
            "model.calibrate": True,
        },
    ),
    (
        COPULA,
        {"simulation": {"rebalance": 2}, "script": [{"time": 0.2, "defaults": 1}]},
        {"script.time": 0.3, "script.spread_factor": 2, "script.defaults": ["1"]}
        | {"script.name_factors": {"1": 2}, "script.correlation_shift": 0.1},
    ),
    (COPULA, {"strategy": kinds("mine.py:Mine")}, {"strategy.options": {"size": 2}}),
    (
        CIR,
        {},
        {f"model.{k}": 0.3 for k in ("start", "mean", "reversion", "volatility", "correlation")},
    ),
    (
        CIR,
        {"model.method": "monte-carlo", "model.pricing_paths": 200},
        {"model.pricing_paths": 300},
    ),
    (
        SHOCK,
        {},
        {"model.groups.1.riskiest": 3, "model.groups.1.intensity": 0.01, "model.volatility": 0.2},
    ),
    (
        SHOCK,
        {"model.groups": [{"names": [1, 2], "intensity": 0.02}]},
        {"model.groups.1.names": [1, 3]},
    ),
    (
        SHOCK,
        {"model.steps": [0.5], "model.groups.1.intensity": [0.01, 0.02]},
        {"model.steps": [0.25]},
    ),
    (
        SHOCK,
        {"pool.spread": None, "model.own_intensity": 0.1, "model.volatility": 0.2},
        {f"model.{key}": 0.3 for key in ("own_intensity", "mean", "reversion", "correlation")},
    ),
    (
        SHOCK,
        {
            f"model{where}.jump_{key}": 0.05
            for where in ("", ".groups.1")
            for key in ("rate", "mean")
        },
        {
            f"model{where}.jump_{key}": 0.06
            for where in ("", ".groups.1")
            for key in ("rate", "mean")
        }
        | {"model.groups.1.volatility": 0.1},
    ),
    (SHOCK, FITTED, {"model.exact_quotes": 1, "model.search_sizes": True}),
    (
        SHOCK,
        # A quote that needs more hazard than the names' curves have.
        FITTED | {"model.groups": [{"riskiest": 6}], "tranche": [ONE[0] | {"spread": "20%"}]},
        {"model.exact_curves": 0},
    ),
    (
        HISTORY,
        {},
        {
            "model.start": "2024-01-03",
            "model.end": "2024-01-17",
            "model.correlation": 0.4,
            "model.recovery_floor": 0.1,
            "model.cds_coupon": "500bp",
            "model.window": 0.02,
            "model.stale_after": 3,
            "model.spike_ratio": 10,
            "model.spikes": "hold",
            "model.events.1.name": "B",
            "model.events.1.date": "2024-01-16",
            "model.events.1.recovery": 0.3,
        },
    ),
    (HISTORY, {"model.spikes": "hold", "model.spike_ratio": 1.05}, {"model.confirm_after": 3}),
    (HISTORY, {"model.window": 0.02}, {"model.window_step": 0.01}),
    (HISTORY, {"strategy": kinds("regression")}, {"strategy.window": 5}),
    (
        HISTORY,
        {"strategy": kinds("regression"), "model.start": "2024-01-10"},
        {"model.warm_up": "1M"},
    ),
    (
        HISTORY,
        {"model.quotes": {"file": "quotes.csv", "upfront_coupon": "1%"}},
        {
            "model.scale_to_index": False,
            "model.quotes.upfront_unit": "bp",
            "model.quotes.upfront_coupon": "2%",
        },
    ),
]


def outputs(scenario):
    results = backtest.run(scenario)
    tables = [*map(results.table, results.tables), backtest.price(scenario)]
    tables += [backtest.risk(scenario)["stress"]] if "stress" in scenario.to_dict() else []
    return results.title, [each.write_json() for each in tables]


@cache
def unchanged(case):
    return outputs(changed(CASES[case][0], **CASES[case][1]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "key"), [(place, key) for place, case in enumerate(CASES) for key in case[2]]
)
def test_the_key_changes_some_output(case, key):
    for name, text in FILES.items():
        Path(name).write_text(text)
    data, first, keys = CASES[case]
    assert outputs(changed(data, **first).set({key: keys[key]})) != unchanged(case)


def test_a_sheet_and_an_encoding_choose_what_is_read():
    import xlsxwriter

    with xlsxwriter.Workbook("book.xlsx") as book:
        for name in ("one", "two"):
            pl.DataFrame({"Name": [name], "5Y": [100]}).write_excel(book, name)
    Path("greek.csv").write_bytes("Name,5Y\nΔ,100".encode("cp1253"))
    for pool, name in (
        ({"file": "book.xlsx", "sheet": "Two"}, "two"),
        ({"file": "greek.csv", "encoding": "cp1253"}, "Δ"),
    ):
        assert backtest.hedge(changed(COPULA, pool=pool))["reference"].to_list() == [name]


def schema_keys():
    modules = (*vars(schema).values(), *vars(model_schema).values(), *vars(hedge_schema).values())
    sections = [each for each in modules if isinstance(each, type) and issubclass(each, Keys)]
    return {key for section in sections for key in section.model_fields}


def test_no_key_is_left_untried():
    tried = {part for case in CASES for key in case[2] for part in key.split(".")}
    elsewhere = {
        "format_version",
        "sweep",
        "roll",
        "statistic",
        *("portfolio", "mapping", "block", "spread_volatility", "spread_reversion"),
        *("trades", "sides", "trust_levels", "scale", "lag", "trigger", "lot"),
        "currency",
        *("forward", "world"),  # see test_forward
        *("scale_volatility", "draw_defaults"),  # see test_resampled_weather
        *("limits", "cs01", "jump_to_default", "correlation_01"),  # see test_morning_risks
        *QuotesKeys.model_fields,
    }  # see test_tables, test_rolls, test_desk, test_bespokes
    assert schema_keys() - tried - elsewhere == set()


def test_every_key_is_in_the_manual():
    prose = re.sub(r"(?s)```.*?```", "", (ROOT / "docs/scenarios.md").read_text("utf-8"))
    quoted = " ".join(re.findall(r"`[^`]+`", prose))
    assert schema_keys() - set(re.findall(r"\w+", quoted)) == set()
