"""The `backtest` command.

Each command checks its scenario before it imports anything heavy, so mistakes come back at once.
"""

import gc
import os
import sys
from typing import Annotated

import typer

from backtest.cli import backtests, desk, forward, library, morning
from backtest.cli.output import tell
from backtest.errors import InputError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    backtests.run,
    backtests.sweep,
    backtests.report,
    morning.morning,
    forward.forward,
    desk.price,
    desk.hedge,
    desk.calibrate,
    desk.risk,
    library.inspect,
    library.reproduce,
    library.examples,
):
    app.command()(command)


def _version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        print(metadata.version("tranche-backtest"))
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Backtest dynamic hedges of CDO and index tranches. Try: backtest run best-hedge"""


def main() -> None:
    # The matrices here are small, and the cores are busy with paths.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The libraries hold a million objects for good. Searching them for garbage would take a
    # second while they read, and another at exit.
    gc.set_threshold(100_000)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        app(prog_name="backtest")
    except InputError as error:
        tell(f"error: {error}")
        sys.exit(2)
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        tell(f"error: {error.strerror or error}{where}; earlier results are untouched")
        sys.exit(1)
    except MemoryError:
        tell("error: out of memory; ask for fewer names, dates or strategies")
        sys.exit(1)
    finally:
        gc.freeze()
