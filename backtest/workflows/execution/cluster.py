"""Running chunks on a Dask cluster. Whatever fails, the saved chunks stay for a rerun."""

import logging
import sys
import sysconfig
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import lru_cache
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any

from backtest.digests import code_digest
from backtest.engine.step.chunks import Simulation, Tick
from backtest.engine.step.part import Part
from backtest.errors import InputError
from backtest.models.custom.world import AdaptedWorld
from backtest.store.formats import versions
from backtest.workflows.execution.jobs import Finished, Job

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60
_LOOK_SECONDS = 1
_RESUME = "run it again to resume"


def release() -> str:
    """The version, and a digest that tells two builds of one version apart."""
    return f"{versions()['tranche-backtest']} ({code_digest()[:12]})"


def _check_releases(client: Any) -> None:
    def ask() -> str:
        """A nested function travels as code, so it runs on a worker that lacks this module."""
        try:
            return str(import_module("backtest.workflows.execution.cluster").release())
        except ImportError:
            return "an older release, or none"

    for worker, theirs in client.run(ask).items():
        if theirs != release():
            raise InputError(_mismatch(f"the Dask worker at {worker}", theirs, release()))


def _mismatch(worker: str, theirs: str, ours: str) -> str:
    return f"{worker} has backtest {theirs}, and this machine {ours}; install the same on both"


@lru_cache(maxsize=2)
def _unpacked(payload: bytes) -> Simulation:
    import cloudpickle

    return cloudpickle.loads(payload)


def _run_chunk(sender: str, payload: bytes, chunk: int, traced: bool) -> Part:
    if sender != release():
        raise InputError(_mismatch("a Dask worker that joined later", release(), sender))
    return _unpacked(payload).run_chunk(chunk, traced=traced)


def _is_users(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    if not file or module.split(".")[0] == "backtest":
        return False
    libraries = (sysconfig.get_path(folder) for folder in ("stdlib", "purelib", "platlib"))
    return "site-packages" not in file and not any(map(Path(file).is_relative_to, libraries))


def _packed(simulation: Simulation) -> bytes:
    """Users' strategies and worlds travel as code, since workers may not have their files."""
    import cloudpickle

    made: list[object] = [hedger.strategy for hedger in simulation.study.hedgers]
    if adapted := simulation.study.world.can(AdaptedWorld):
        made.append(adapted.own)
    for instance in made:
        for name in filter(_is_users, {base.__module__ for base in type(instance).__mro__}):
            cloudpickle.register_pickle_by_value(sys.modules[name])
    try:
        return cloudpickle.dumps(simulation)
    except Exception as error:
        raise InputError(
            f"a strategy or the world cannot be sent to the workers: {error}"
        ) from error


def _connect(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install "tranche-backtest[dask]"') from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        client.close()
        raise InputError(f"the Dask scheduler at {scheduler} has no workers") from None
    return client


@contextmanager
def _without_logged_errors() -> Iterator[None]:
    """A client that loses its scheduler logs tracebacks, for what is raised here in one line."""

    def is_kept(record: logging.LogRecord) -> bool:
        return record.levelno < logging.ERROR

    log = logging.getLogger("distributed.client")
    log.addFilter(is_kept)
    try:
        yield
    finally:
        log.removeFilter(is_kept)


def on_dask(jobs: Iterator[Job], scheduler: str, tick: Tick) -> Finished:
    with _without_logged_errors():
        yield from _on_client(_connect(scheduler), jobs, scheduler, tick)


def _on_client(client: Any, jobs: Iterator[Job], scheduler: str, tick: Tick) -> Finished:
    from distributed import KilledWorker

    lost = ConnectionError(f"the Dask scheduler at {scheduler} was lost; {_RESUME}")
    try:
        _check_releases(client)
        yield from _run(client, jobs, tick)
    except KilledWorker:
        raise ConnectionError(
            f"one chunk killed several Dask workers, perhaps for lack of memory; {_RESUME}"
        ) from None
    except CancelledError:
        raise lost from None
    except InputError:
        raise
    except Exception:  # a client whose scheduler has just died may raise nearly anything
        if _is_lost(client):
            raise lost from None
        raise
    finally:
        with suppress(Exception):  # and so may closing it
            client.close(timeout=_CONNECT_SECONDS)


def _is_lost(client: Any) -> bool:
    try:
        _threads(client)
    except CancelledError:
        return True
    return False


def _threads(client: Any) -> int:
    if client.status != "running" or client.scheduler is None:
        raise CancelledError
    try:
        return int(sum(client.nthreads().values()))
    except Exception:
        raise CancelledError from None


def _run(client: Any, jobs: Iterator[Job], tick: Tick) -> Finished:
    # A task, unlike scattered data, is made again if the worker that held it dies.
    @lru_cache(maxsize=1)
    def payload(simulation: Simulation) -> Any:
        return client.submit(bytes, _packed(simulation), pure=False)

    running: dict[Any, Job] = {}
    news = threading.Event()
    last_staffed = time.monotonic()
    while True:
        if threads := _threads(client):
            last_staffed = time.monotonic()
        elif time.monotonic() - last_staffed > _WORKER_SECONDS:
            raise ConnectionError(f"the Dask cluster has no workers left; {_RESUME}")
        for job in islice(jobs, max(2 * max(threads, 1) - len(running), 0)):
            arguments = (release(), payload(job.simulation), job.chunk, job.traced)
            future = client.submit(_run_chunk, *arguments, pure=False)
            future.add_done_callback(lambda _: news.set())
            running[future] = job
        if not running:
            return
        news.wait(_LOOK_SECONDS)
        news.clear()
        done = [future for future in running if future.status not in ("pending", "lost")]
        for future in sorted(done, key=lambda future: future.status != "finished"):
            job = running.pop(future)
            job.save(future.result())
            tick(job.share)
            yield job
