"""Running chunks: on this machine's threads, or on a Dask cluster."""

import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import psutil

from backtest.compiled import thread_count
from backtest.engine.step.chunks import Simulation, Tick
from backtest.engine.step.part import Part
from backtest.errors import InputError

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60


@dataclass(frozen=True, eq=False)
class Job:
    simulation: Simulation
    chunk: int
    traced: bool
    share: float  # of all the work
    save: Callable[[Part], None]


Finished = Generator[Job, None, None]


def free_memory() -> int:
    """Bytes that can still be had, within a container's limit if there is one."""
    free = int(psutil.virtual_memory().available)
    try:
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):  # no container, or no limit
        return free
    return min(free, limit - int(psutil.Process().memory_info().rss))


def execute(jobs: Iterable[Job], scheduler: str | None, tick: Tick) -> Finished:
    """Run and save the jobs, giving each as it finishes. They are drawn only as they are needed."""
    return (
        _on_threads(iter(jobs), tick)
        if scheduler is None
        else _on_dask(iter(jobs), scheduler, tick)
    )


def _on_threads(jobs: Iterator[Job], tick: Tick) -> Finished:
    stopping, running = threading.Event(), dict[futures.Future[None], Job]()

    def work(job: Job) -> None:
        def step(share: float) -> None:
            if stopping.is_set():
                raise futures.CancelledError
            tick(share * job.share)

        job.save(job.simulation.run_chunk(job.chunk, step, job.traced))

    def some() -> Iterator[Job]:
        for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
            future.result()
            yield running.pop(future)

    with futures.ThreadPoolExecutor(thread_count(), thread_name_prefix="chunk") as pool:
        try:
            for job in jobs:
                room = free_memory() // job.simulation.chunk_bytes
                while running and (len(running) >= thread_count() or room < 1):
                    yield from some()
                running[pool.submit(work, job)] = job
            while running:
                yield from some()
        finally:
            stopping.set()


@lru_cache(maxsize=2)
def _unpacked(payload: bytes) -> Simulation:
    import cloudpickle

    return cloudpickle.loads(payload)


def _run_remotely(payload: bytes, chunk: int, traced: bool) -> Part:
    return _unpacked(payload).run_chunk(chunk, traced=traced)


def _packed(simulation: Simulation) -> bytes:
    """Users' strategies travel as code, since workers may not have their files."""
    import cloudpickle

    for hedger in simulation.study.hedgers:
        for name in {each.__module__ for each in type(hedger.strategy).__mro__}:
            file = getattr(sys.modules.get(name), "__file__", None)
            if file and "site-packages" not in file and name.split(".")[0] != "backtest":
                cloudpickle.register_pickle_by_value(sys.modules[name])
    try:
        return cloudpickle.dumps(simulation)
    except Exception as error:
        raise InputError(f"a strategy cannot be sent to the workers: {error}") from error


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


def _on_dask(jobs: Iterator[Job], scheduler: str, tick: Tick) -> Finished:
    with _connect(scheduler) as client:
        from distributed import as_completed

        # A task, unlike scattered data, is made again if the worker that held it dies.
        @lru_cache(maxsize=1)
        def payload(simulation: Simulation) -> Any:
            return client.submit(bytes, _packed(simulation), pure=False)

        waiting, running = as_completed(loop=client.loop), dict[Any, Job]()
        while True:
            room = 2 * max(sum(client.nthreads().values()), 1) - len(running)
            for job in islice(jobs, max(room, 0)):
                arguments = (payload(job.simulation), job.chunk, job.traced)
                waiting.add(future := client.submit(_run_remotely, *arguments, pure=False))
                running[future] = job
            if not running:
                return
            job = running.pop(future := next(waiting))
            job.save(future.result())
            tick(job.share)
            yield job
