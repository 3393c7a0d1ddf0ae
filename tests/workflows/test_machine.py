"""Containers, stale kernels, files held open, and other things that a machine does to a run."""

import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest
from filelock import FileLock
from helpers import ROOT, python, small

import backtest
from backtest import compiled, digests
from backtest.engine.step.chunks import Simulation
from backtest.runtime import machine
from backtest.workflows.execution import chunks as parts
from backtest.workflows.execution import schedulers as execution

GIGABYTE = 2**30
CGROUPS = {
    "version 2": {
        "proc/self/cgroup": "0::/pod/box\n",
        "sys/fs/cgroup/pod/box/memory.max": "max",
        "sys/fs/cgroup/pod/box/cpu.max": "max 100000",
        "sys/fs/cgroup/pod/memory.max": 65 * GIGABYTE,
        "sys/fs/cgroup/pod/memory.stat": f"anon {65 * GIGABYTE - 1000}\nfile 999999",
        "sys/fs/cgroup/pod/cpu.max": "250000 100000",
    },
    "version 1": {
        "proc/self/cgroup": "4:memory:/docker/box\n3:cpu,cpuacct:/docker/box\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": 65 * GIGABYTE,
        "sys/fs/cgroup/memory/memory.stat": f"total_rss {65 * GIGABYTE - 1000}",
        "sys/fs/cgroup/cpu/docker/box/cpu.cfs_quota_us": 250000,
        "sys/fs/cgroup/cpu/docker/box/cpu.cfs_period_us": 100000,
        "sys/fs/cgroup/cpu/cpu.cfs_quota_us": -1,
    },
}


@pytest.mark.parametrize("version", CGROUPS)
def test_a_containers_limits_are_read(version, tmp_path, monkeypatch):
    for name, content in CGROUPS[version].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(content))
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    assert (machine.free_memory(), machine.most_cores()) == (1000, 3)


def test_no_more_chunks_run_at_once_than_fit(monkeypatch):
    monkeypatch.setattr(execution, "thread_count", lambda: 16)
    monkeypatch.setattr(execution, "free_memory", lambda: 250)
    monkeypatch.setattr(Simulation, "chunk_bytes", 100)
    monkeypatch.setattr(Simulation, "chunk_size", 1000)
    threads = set()
    run_chunk = Simulation.run_chunk

    def noting(*arguments):
        threads.add(threading.get_ident())
        return run_chunk(*arguments)

    monkeypatch.setattr(Simulation, "run_chunk", noting)
    backtest.run(small(simulation__paths=12_000))
    assert len(threads) == 2


def test_a_run_is_refused_only_where_one_chunk_is_unlikely_to_fit(monkeypatch):
    """A million paths of this scenario add under 0.5 GB to a process, one chunk at a time."""

    class OpeningPool(Exception):
        pass

    def start(*arguments):
        raise OpeningPool

    monkeypatch.setattr(Simulation, "run_chunk", start)
    scenario = backtest.load("contagion-high", {"simulation.paths": 1_000_000})
    monkeypatch.setattr(parts, "free_memory", lambda: GIGABYTE)
    with pytest.raises(OpeningPool):
        backtest.run(scenario)
    monkeypatch.setattr(parts, "free_memory", lambda: GIGABYTE // 4)
    with pytest.raises(backtest.InputError, match=r"GB of memory, and 0\.25 GB is free"):
        backtest.run(scenario)


def copy_the_compiler():
    Path("backtest/pricing").mkdir(parents=True)
    for name in ("__init__.py", "compiled.py", "caching.py", "digests.py", "runtime/forking.py"):
        Path("backtest", name).parent.mkdir(exist_ok=True)
        shutil.copy(ROOT / "backtest" / name, Path("backtest", name))


@pytest.mark.slow
def test_a_change_to_a_kernel_reaches_its_callers_in_other_files():
    copy_the_compiler()
    head = "from backtest.compiled import kernel\n"
    Path("backtest/pricing/outer.py").write_text(
        head + "from .inner import inner\n@kernel\ndef outer():\n    return inner()\n"
    )
    code = "from backtest.pricing.outer import outer as f; print(f(), len(f.stats.cache_hits))"
    for value, hits in ((1, 0), (1, 1), (22, 0)):
        Path("backtest/pricing/inner.py").write_text(
            head + f"@kernel\ndef inner():\n    return {value}\n"
        )
        assert python("-c", code).stdout == f"{value} {hits}\n"


RIVAL = """
import pathlib, sys, time
from numba.core import event
from backtest.pricing.one import one

class Slow(event.Listener):
    def on_start(self, event):
        pathlib.Path("compiling").touch()
        while not pathlib.Path("calling").exists():
            time.sleep(0.01)
        time.sleep(0.5)

    def on_end(self, event):
        pass

if sys.argv[1] == "first":
    event.register("numba:compile", Slow())
else:
    while not pathlib.Path("compiling").exists():
        time.sleep(0.01)
    pathlib.Path("calling").touch()
print(one(), len(one.stats.cache_hits))
"""


@pytest.mark.slow
def test_a_kernel_that_another_process_is_compiling_is_waited_for():
    copy_the_compiler()
    Path("backtest/pricing/one.py").write_text(
        "from backtest.compiled import kernel\n@kernel\ndef one():\n    return 1\n"
    )
    with ThreadPoolExecutor(2) as pool:
        rivals = pool.map(lambda role: python("-c", RIVAL, role, timeout=120), ("first", "second"))
        assert [each.stdout for each in rivals] == ["1 0\n", "1 1\n"]


def test_a_kernel_that_fails_to_compile_is_not_left_claimed(monkeypatch):
    def faulty():
        return object()

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(Path.cwd()))
    broken = compiled.kernel(faulty)
    with pytest.raises(numba.TypingError):
        broken()
    (claim,) = Path.cwd().rglob("*faulty*.lock")
    with FileLock(claim, timeout=0) as lock:
        assert lock.is_locked


def contents(folder):
    files = (each for each in Path(folder).rglob("*") if each.is_file())
    return {each: each.read_bytes() for each in files if ".partial" not in each.parts}


@pytest.mark.slow
@pytest.mark.parametrize("held", ["source", "target"])
def test_a_file_that_cannot_be_moved_leaves_the_earlier_results_whole(held, monkeypatch):
    grid = {"simulation.rebalance": [1]}
    backtest.sweep(small(), grid, "out")
    before = contents("out")
    rename = Path.rename

    def refusing(source, target):
        is_new = "out" in source.parts[1:]
        if (
            source.name == "sweep.csv"
            and is_new == (held == "target")
            and "earlier" not in source.parts
        ):
            raise PermissionError(13, "The file is in use", str(source))
        return rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", refusing)
        with pytest.raises(PermissionError):
            backtest.sweep(small(simulation__seed=2), grid, "out")
    assert contents("out") == before
    backtest.sweep(small(simulation__seed=2), grid, "out")
    assert Path("out/.previous/1/sweep.csv").read_bytes() == before[Path("out/sweep.csv")]


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "x = {{ {} = 1 }}"])
def test_a_key_of_thousands_of_parts_is_refused(form):
    Path("long.toml").write_text("\n" + form.format(".".join(["a", '"b"'] * 100_000)))
    with pytest.raises(backtest.InputError, match=r"over 50 parts \(at line 2\)"):
        backtest.load("long.toml")


@pytest.mark.slow
def test_csv_is_utf_8_on_any_console(saved):
    file = saved(small(**{"tranche.1.name": "Δ€"}))
    variables = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = python("-m", "backtest", "price", file, "--format=csv", env=variables, encoding="utf-8")
    assert "\nΔ€," in done.stdout


def test_work_spread_from_within_spread_work_is_all_done():
    """In a process of its own, since threads that wait for one another would never end."""
    code = """
from backtest.runtime.parallel import across_cores, map_across_cores, taking_turns
def outer(place):
    done = []
    with taking_turns():
        across_cores(lambda first, stride: done.extend(range(first, 10, stride)), 10, 1)
    return sum(done)
print(map_across_cores(outer, range(4)))
"""
    variables = os.environ | {"NUMBA_NUM_THREADS": "2"}
    assert python("-c", code, env=variables, timeout=120).stdout == "[45, 45, 45, 45]\n"


def a_kernel(value, more=""):
    """What it gives in a fresh process, and whether it came from the cache."""
    Path("backtest/pricing/rates.py").write_text(f"RATE = {value}\n")
    Path("backtest/pricing/one.py").write_text(
        "from backtest.compiled import kernel\nfrom backtest.pricing import rates\n"
        f"{more}\n@kernel\ndef one():\n    return rates.RATE\n"
    )
    code = "from backtest.pricing.one import one; print(one(), len(one.stats.cache_hits))"
    outcome = python("-B", "-c", code)
    return outcome.stdout.strip() or outcome.stderr


@pytest.mark.slow
def test_only_a_kernel_whose_own_code_or_constants_changed_is_compiled_again():
    copy_the_compiler()
    assert a_kernel(1) == "1 0"
    assert a_kernel(1, more="@kernel\ndef other():\n    return 2\n") == "1 1"
    assert a_kernel(2) == "2 0"
    assert len(list(Path.cwd().rglob("*.nbc"))) == 1


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it limits the size of files")
def test_a_cache_that_cannot_be_written_never_gives_an_older_kernel():
    copy_the_compiler()
    full = (
        "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN); "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    )
    assert a_kernel(1) == "1 0"
    assert [a_kernel(2, full), a_kernel(2, full), a_kernel(2)] == ["2 0"] * 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage", [lambda old: old[:100], lambda old: old[:900] + bytes(200) + old[1100:]]
)
def test_a_corrupt_cache_costs_only_time(damage):
    copy_the_compiler()
    a_kernel(1)
    for file in Path.cwd().rglob("*.nb[ci]"):
        file.write_bytes(damage(file.read_bytes()))
    assert [a_kernel(1), a_kernel(1)] == ["1 0", "1 1"]


@pytest.mark.slow
def test_a_users_kernel_is_plain_python_under_disable_jit_and_ours_still_compile():
    code = """
import numba, numpy as np
from backtest.compiled import kernel
from backtest.pricing.vectors import load, sum_of_lanes
import backtest

@kernel
def fresh(values):
    return sum_of_lanes(load(np.sort(values[0]).reshape(1, 8), 0)) + np.searchsorted(values[0], 2)

assert fresh(np.ones((1, 8))) == 16
assert not hasattr(numba.njit(lambda: 1), "py_func")
print(backtest.price("copula-desk")["par_spread"][0])
"""
    Path("debugged.py").write_text(code)
    outcome = python("debugged.py", env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert outcome.stdout == f"{backtest.price('copula-desk')['par_spread'][0]}\n", outcome.stderr


def test_one_digest_covers_all_the_code(monkeypatch):
    read = set()
    monkeypatch.setattr(digests, "_source", lambda file: read.add(file.resolve()) or b"")
    digests.code_digest.__wrapped__()
    folders = (ROOT / top for top in ("backtest", "reports", "strategies"))
    assert read == {file.resolve() for folder in folders for file in folder.rglob("*.py")}


def test_an_interrupted_run_is_not_resumed_by_another_release(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("backtest.workflows.backtests.running.summarise", interrupt)
        backtest.run(small(), "out")
    monkeypatch.setattr("backtest.workflows.backtests.fingerprint.code_digest", lambda: "another")
    with pytest.raises(backtest.InputError, match="the release of backtest have changed"):
        backtest.run(small(), "out")
