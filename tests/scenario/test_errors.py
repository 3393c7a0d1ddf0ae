"""Bad scenarios get one line that names the file, the key and the cause, and exit 2."""

from pathlib import Path

import pytest
from helpers import python, small

from backtest.workflows.execution import chunks as parts

CASES = [
    ("itraxx", "pool.sprad=1", "pool: unknown key 'sprad'; did you mean 'spread'?"),
    ("itraxx", "tranche.2.detach=0.01", "tranche[2]: detach (1%) must lie above attach (3%)"),
    (
        "itraxx",
        "pool.spread=36",
        'pool.spread: a bare number is a decimal, so 36 means 3600%; write "36bp"',
    ),
    ("itraxx", "simulation.paths=-5", "simulation.paths: must be at least 1"),
    ("itraxx", "simulation.paths=true", "simulation.paths: True is not a number"),
    ("itraxx", "market.rate=nan", "market.rate: nan is not a finite number"),
    ("itraxx", "model.kind=contagon", "did you mean 'contagion'?"),
    ("itraxx", "strategy.1.kind=vdo", "strategy[1]: kind 'vdo' is not known; did you mean 'vod'?"),
    ("itraxx", "strategy.1.kind=vod", "two are labelled 'vod'"),
    ("itraxx", "strategy.vod.correlation=0.3", "correlation does not apply to vod"),
    ("itraxx", "strategy.1.kind=none.py:Mine", "none.py: no such file"),
    ("itraxx", "model.factor_start=0.0051", "is not among the factor_levels"),
    ("itraxx", "tranche.9.side=buy", "numbered from 1 to 5"),
    ("itraxx-copula", "strategy.1.kind=vod", "the gaussian-copula world has quotes only"),
    ("history", "strategy.1.kind=risk-minimizing", "the history world has quotes only"),
    ("history", "simulation.seed=1", "simulation.seed does not apply to history"),
    ("history", "model.events.1.name=N99", "model.events: the pool has no name 'N99'"),
    ("history", "model.correlation=", "needs model.correlation"),
    ("history", "model.start=2030-01-01", "the data runs from 2024-03-20"),
    ("cir", "strategy.4.maturities=[5, 5]", "CDS of equal maturity are one contract"),
    ("cir", "pool.size=3", "the cir world has two names"),
    ("common-shock", 'model.groups=[{names=["N001", "ACME"]}]', "the pool has no name 'ACME'"),
    ("common-shock", "pool.file=none.csv", "none.csv: no such file"),
    ("itraxx", "simulation.paths=1e9", "over the limit of 50,000,000"),
    ("itraxx", "simulation.rebalance=20000", "100,000 dates are over the limit of 50,000"),
    ("itraxx", "pool.size=6000", "over the limit of 5,000"),
    ("itraxx", f"model.factor_levels={[n / 1e4 for n in range(300)]}", "over the limit of 201"),
    ("common-shock", f"model.groups=[{'{riskiest=2},' * 101}]", "over the limit of 100"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "setting", "message"), CASES, ids=[c[1][:30] for c in CASES])
def test_bad_input(cli, name, setting, message):
    status, out, err = cli("run", name, "--set", setting, "--out", "out")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not list(Path().glob("out/[!.]*"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"[pool]\nspread = 36bp", 'needs quotes, as in "36bp"'),
        (b'[pool]\nfile = "C:\\data\\names.csv"', "'single quotes'"),
        (b"\x00\x01\x02" + bytes(range(32, 127)), "is not a text file"),
        (b"#" * 11_000_000, "over the limit of 10 MB"),
    ],
    ids=["empty", "unit", "windows", "binary", "huge"],
)
def test_files_that_are_no_scenario(cli, content, message):
    Path("bad.toml").write_bytes(content)
    status, _, err = cli("price", "bad.toml")
    assert status == 2
    assert "bad.toml" in err
    assert message in err


def test_a_run_too_large_for_memory_is_refused(cli, saved, monkeypatch):
    monkeypatch.setattr(parts, "free_memory", lambda: 2**30)
    status, _, err = cli("run", saved(small(simulation__paths=50_000_000)))
    assert status == 2
    assert "GB of memory, and 1 GB is free" in err


@pytest.mark.parametrize("words", [["--help"], ["run", "itraxx", "--set", "pool.sprad=1"]])
def test_help_and_schema_errors_load_nothing_heavy(words):
    imports = python("-X", "importtime", "-m", "backtest", *words).stderr
    loaded = {line.split("|")[-1].strip() for line in imports.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "numba", "polars", "scipy", "matplotlib"}
