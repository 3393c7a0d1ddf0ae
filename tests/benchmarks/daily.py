"""A desk's daily commands on a book of real trade reports, beside those of an earlier commit.

Times are CPU seconds of whole commands, which other work on the machine disturbs least.
"""

import tempfile
from functools import partial
from pathlib import Path

from measure import SHARED, line, once
from released import unpack

BASE = "855f635"
BOOK = SHARED.parent / "cases" / "real-book" / "s.toml"
_HEDGE = ("hedge", BOOK, "--date", "latest")
_RUN = ("run", BOOK, "--no-report")


def daily():
    if BOOK.exists():
        with tempfile.TemporaryDirectory() as scratch:
            unpack(Path(scratch), BASE)
            compare(scratch, rounds=3)


def compare(base, rounds):
    """Take turns with the code in the folder `base`. The best round leaves out any compiling."""
    earlier = partial(once, environment={"PYTHONPATH": base})
    commands = (
        partial(earlier, *_HEDGE),
        partial(once, *_HEDGE),
        partial(once, "morning", BOOK),
        partial(earlier, *_RUN),
        partial(once, *_RUN),
    )
    by_round = [[command() for command in commands] for _ in range(rounds)]
    old_hedge, hedge, morning, old_run, run = (
        min(usages, key=lambda usage: usage.cpu_seconds) for usages in zip(*by_round, strict=True)
    )
    _time_ratio(f"hedge, {BASE}'s over today's", old_hedge, hedge, least=3)
    what = f"hedge, memory: {hedge.gigabytes:.2f} GB over {BASE}'s {old_hedge.gigabytes:.2f} GB"
    line(what, hedge.gigabytes / old_hedge.gigabytes, "×", most=0.5)
    _time_ratio("morning over hedge", morning, hedge, most=1.5)
    _time_ratio(f"run --no-report, {BASE}'s over today's", old_run, run, least=2)


def _time_ratio(what, first, second, **target):
    text = f"{what}: {first.cpu_seconds:.1f} s over {second.cpu_seconds:.1f} s"
    line(text, first.cpu_seconds / second.cpu_seconds, "×", **target)
