"""Timing a function, and a whole command."""

import os
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path
from typing import NamedTuple

SHARED = Path(__file__).resolve().parents[3] / "shared" / "scenarios"


class Usage(NamedTuple):
    seconds: float
    gigabytes: float
    until_printed: float  # seconds
    cpu_seconds: float  # user and system, on all cores


def best_times(functions, repeats=3):
    """The least of a few timings of each, after one to warm up. Taking turns, they share noise."""
    rounds = [
        [timeit.timeit(each, "gc.enable()", number=1) for each in functions]
        for _ in range(repeats + 1)
    ]
    return [min(timings) for timings in zip(*rounds[1:], strict=True)]


def best_time(function, repeats=3):
    return best_times([function], repeats)[0]


# A child starts with its parent's peak memory, so a small process stands in between.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
process = subprocess.Popen(sys.argv[1:], stdout=subprocess.PIPE)
process.stdout.read(1)
printed = time.perf_counter() - start
process.communicate()
used = resource.getrusage(resource.RUSAGE_CHILDREN)
cpu = used.ru_utime + used.ru_stime
print(process.returncode, time.perf_counter() - start, used.ru_maxrss, printed, cpu)
"""


def once(*arguments, environment=None, status=0):
    """Run `backtest` in a folder of its own."""
    words = [
        sys.executable,
        "-c",
        _LAUNCHER,
        sys.executable,
        "-m",
        "backtest",
        *map(str, arguments),
    ]
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | (environment or {})
        done = subprocess.run(words, cwd=folder, env=variables, capture_output=True, text=True)
    code, seconds, peak, printed, cpu = map(float, done.stdout.split())
    if code != status:
        raise RuntimeError(done.stderr)
    return Usage(seconds, peak / (2**30 if sys.platform == "darwin" else 2**20), printed, cpu)


def command(*arguments, repeats=3, status=0):
    """The quickest of a few runs, which leaves out any compiling."""
    return min(once(*arguments, status=status) for _ in range(repeats))


def settings(**keys):
    """`--set` arguments, with double underscores for dots."""
    return [f"--set={key.replace('__', '.')}={value}" for key, value in keys.items()]


def line(what, value, unit, most=None, least=None):
    target = f"at most {most:g}" if most else f"at least {least:g}" if least else ""
    missed = (most and value > most) or (least and value < least)
    verdict = "MISSED" if missed else "met" if target else ""
    print(f"  {what:<62}{value:>9.3g} {unit:<3} {target:<13} {verdict}", flush=True)
