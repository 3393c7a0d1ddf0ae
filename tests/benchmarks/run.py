"""Every benchmark, with its target: `make bench`, or `make bench ONLY="cir copula"`.

Seconds depend on the machine and on its mood; trust the ratios, each taken within one run.
"""

import sys
import tempfile
import time
import timeit
import warnings
from functools import partial
from itertools import pairwise
from pathlib import Path

import fused
import numpy as np
from copula import against_financepy
from daily import daily
from fits import fits, refits
from long_histories import a_year_of_reports, five_years_of_trades
from measure import SHARED, best_time, best_times, command, line, once, settings
from public_price import public_price
from released import released
from solving import exact

import backtest
from backtest.scenario.public import document_of
from backtest.scenario.setup import Setup

CONTAGION = backtest.load("contagion-high")


def _seconds(scenario, repeats=2, **strategies):
    """Of a run that writes its tables and draws nothing."""
    return best_time(lambda: backtest.run(scenario, strategies=strategies), repeats)


def _whole(what, usage, seconds, gigabytes=None):
    line(f"{what}: whole command", usage.seconds, "s", most=seconds)
    line(f"{what}: until the summary", usage.until_printed, "s")
    line(f"{what}: peak memory", usage.gigabytes, "GB", most=gigabytes)


def contagion():
    _whole("100 paths", command("run", "contagion-high", *settings(simulation__paths=100)), None)
    _whole(
        "100,000 paths",
        command("run", "contagion-high", *settings(simulation__paths=100_000)),
        10,
        1,
    )
    setup = Setup.of(document_of(CONTAGION))
    loop = fused.prepared(setup.world, setup.tranches, np.arange(261) / 52)
    runs = [partial(backtest.run, CONTAGION.set({"simulation.paths": n})) for n in (10**5, 500_000)]
    few, many, yardstick = best_times([*runs, partial(loop, 400_000)])
    line("fused loop, per path, date and hedge", yardstick / 400_000 / 260 / 20 * 1e9, "ns")
    line("fused loop's RMS error, risk-minimizing on 0-3%", 100 * loop(100_000)[:, 15].std(), "%")
    line("time for 400,000 more paths over the fused loop's", (many - few) / yardstick, "×", most=2)


def example():
    _whole("itraxx", command("run", "itraxx", repeats=2), 20)
    _whole("best-hedge", command("run", "best-hedge", repeats=2), None)
    with tempfile.TemporaryDirectory() as empty:
        cold = once("run", "best-hedge", environment={"NUMBA_CACHE_DIR": empty})
    line("best-hedge: first run, compiling", cold.seconds, "s", most=90)


def dtcc():
    if SHARED.exists():
        files = SHARED.parent / "market/dtcc/*.zip"
        line("ten daily files, read", best_time(partial(backtest.inspect, files)), "s", most=3)
        with tempfile.TemporaryDirectory() as folder:
            year = a_year_of_reports(files.parent, Path(folder))
            for what, keys in (("one index", settings(index="CDX.NA.IG")), ("all indices", [])):
                peak = once("inspect", year, *keys).gigabytes
                line(f"250 daily files, {what}: peak memory", peak, "GB", most=0.58)


def bespoke():
    skew = {"3%": 0.2, "7%": 0.32, "10%": 0.4, "15%": 0.5, "30%": 0.7}
    tranches = [{"attach": low, "detach": high} for low, high in pairwise((0.03, 0.07, 0.1, 0.15))]
    on_index = {
        "pool": {"size": 100, "spread": np.geomspace(0.002, 0.02, 100).tolist()},
        "model": {"kind": "gaussian-copula", "correlation": skew},
        "tranche": tranches,
    }
    client = {"name": "client", "size": 100, "spread": np.geomspace(0.004, 0.03, 100).tolist()}
    mapped = backtest.Scenario(on_index | {"portfolio": [client]})
    mapped = mapped.set({"tranche.portfolio": "client"})
    for mapping in ("atm", "probability", "tlp"):
        scenarios = (backtest.Scenario(on_index), mapped.set({"model.mapping": mapping}))
        usual, own = best_times([partial(backtest.price, scenario) for scenario in scenarios], 10)
        line(
            f"three tranches by {mapping}, over the index's {1e3 * usual:.0f} ms",
            own / usual,
            "×",
            most=4,
        )


def resampled():
    if SHARED.exists():
        keys = {"model.kind": "resampled-history", "simulation.paths": 2000}
        scenario = backtest.load(
            SHARED / "history-cdx9.toml", keys | {"simulation.horizon": 60 / 241}
        )
        scenario = scenario.set(
            {"tranche.maturity": 5, "strategy": [{"kind": "unhedged"}, {"kind": "copula-delta"}]}
        )
        equity = scenario.set({"tranche": scenario.to_dict()["tranche"][:1]})
        for what, case in (("one tranche", equity), ("three", scenario)):
            seconds = timeit.timeit(partial(backtest.run, case), number=1)
            line(f"2,000 paths of 60 days on 50 names, {what}", seconds, "s", most=60)


def blotter():
    with tempfile.TemporaryDirectory() as folder:
        fixed, traded = five_years_of_trades(Path(folder), 10_000)
        usual, busy = best_times([partial(backtest.run, fixed), partial(backtest.run, traded)])
    line("a fixed book over five years of days", usual, "s")
    line("10,000 trades over that", busy / usual, "×", most=2)


def startup():
    line("--help", command("--help").seconds, "s", most=0.5)
    wrong = command("run", "itraxx", *settings(pool__sprad=1), status=2)
    line("a misspelt key", wrong.seconds, "s", most=0.5)


def copula():
    public_price()
    against_financepy()


def cir():
    _whole(
        "100,000 paths",
        command("run", "cir", *settings(simulation__paths=100_000), repeats=2),
        20,
        1,
    )


def common_shock():
    if SHARED.exists():
        _whole("CDX 9", command("run", SHARED / "common-shock-cdx9.toml", repeats=2), 60, 1.5)
        fit = command("calibrate", SHARED / "common-shock-cdx9.toml", repeats=2)
        line("CDX 9: calibrate", fit.seconds, "s", most=10)
    timings = []
    for size in (125, 1250):
        groups = [{"riskiest": size * k // 125, "intensity": "8bp"} for k in (6, 19, 25, 61, 125)]
        data = backtest.load("common-shock").to_dict() | {
            "pool": {"size": size},
            "model": {
                "kind": "common-shock",
                "groups": groups,
                "own_intensity": np.geomspace(0.03, 0.001, size).tolist(),
            },
            "simulation": {"paths": 200, "rebalance": "monthly"},
            "strategy": [{"kind": "risk-minimizing", "instruments": "names"}],
        }
        timings.append(_seconds(backtest.Scenario(data), repeats=1))
    line("200 paths, 1,250 names", timings[1], "s")
    line("time at ten times the names", timings[1] / timings[0], "×", most=15)


def moving_groups():
    if SHARED.exists():
        keys = settings(
            model__groups__volatility=0.05,
            model__groups__jump_rate=0.005,
            model__groups__jump_mean=0.004,
            strategy='[{kind="risk-minimizing", instruments="names"}]',
        )
        _whole("CDX 9", once("run", SHARED / "common-shock-cdx9.toml", *keys), 60, 1.5)


def history():
    if SHARED.exists():
        _whole("CDX 9, 2007 to 2012", command("run", SHARED / "history-cdx9.toml", repeats=2), 15)


def growth():
    small, large = (
        once("run", "contagion-high", *settings(simulation__paths=n)) for n in (10**5, 10**6)
    )
    line("contagion: time at ten times the paths", large.seconds / small.seconds, "×", most=11)
    line("contagion: 1,000,000 paths, peak memory", large.gigabytes, "GB", most=1.5)
    base = CONTAGION.set({"simulation.paths": 100_000})
    usual = _seconds(base)
    for what, key, value in (("dates", "simulation.rebalance", 520), ("names", "pool.size", 1250)):
        ratio = _seconds(base.set({key: value}), repeats=1) / usual
        line(f"contagion: time at ten times the {what}", ratio, "×", most=11)


class ByHand(backtest.Strategy):
    def target(self, market):
        room = np.array([[max(each.detach, 0.03)] for each in market.tranches]) - market.loss
        return (np.clip(room, 0, 1) * np.sqrt(market.index_spread) * 100)[:, None]


class Remembering(ByHand):
    def on_rebalance(self, event):
        return (event.held + self.target(event.market)) / 2


def own_strategy():
    bare = CONTAGION.set({"simulation.paths": 100_000, "strategy": []})
    built_in = _seconds(bare.set({"strategy": [{"kind": "vod"}]}))
    line(
        "a numpy strategy over a built-in one",
        _seconds(bare, mine=ByHand()) / built_in,
        "×",
        most=2,
    )
    line(
        "one that follows each path", _seconds(bare, 1, mine=Remembering()) / built_in, "×", most=3
    )


def importance():
    """The variance of an estimate times its run time.

    Plain sampling seldom meets the paths that make its variance, and so understates it. Its true
    variance is taken from the weighted paths' fourth moment.
    """
    scenario, runs = CONTAGION.set({"strategy": [{"kind": "vod"}]}), {}
    for sampling in ("plain", "importance"):
        each = scenario.set({"simulation.sampling": sampling, "simulation.paths": 10**6})
        backtest.run(each.set({"simulation.paths": 1000}))
        start, results = time.perf_counter(), backtest.run(each)
        row = results.summary.filter(tranche="9-12%").row(0, named=True)
        runs[sampling] = (row["rmse_se"] ** 2, time.perf_counter() - start)
        what = f"{sampling}: vod RMS error on 9-12%, ± {100 * row['rmse_se']:.4f}"
        line(what, 100 * row["rmse"], "%")
    paths = results.paths.filter(tranche="9-12%")
    second, fourth = ((paths["weight"] * paths["error"] ** n).mean() for n in (2, 4))
    true = (fourth - second**2) / (4 * second * len(paths))
    (stated, quick), (weighted, slow) = runs.values()
    line("variance cut at equal run time", true * quick / (weighted * slow), "×", least=10)
    line("the same, by the plain run's own standard error", stated * quick / (weighted * slow), "×")


ALL = (
    startup,
    released,
    daily,
    contagion,
    example,
    copula,
    cir,
    common_shock,
    moving_groups,
    history,
    dtcc,
    blotter,
    resampled,
    bespoke,
    growth,
    own_strategy,
    importance,
    fits,
    refits,
    exact,
)

if __name__ == "__main__":
    warnings.simplefilter("ignore", backtest.BacktestWarning)
    known = {each.__name__: each for each in ALL}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"no benchmark {', '.join(unknown)}; choose from {', '.join(known)}")
    if not SHARED.exists():
        print("The real CDX files are absent, so their benchmarks are left out.")
    for name in sys.argv[1:] or known:
        print(name)
        known[name]()
