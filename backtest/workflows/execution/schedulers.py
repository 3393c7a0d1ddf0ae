"""Running chunks: on this machine's threads, or on a Dask cluster."""

import threading
from collections.abc import Iterable, Iterator
from concurrent import futures

from backtest.engine.step.chunks import Tick
from backtest.runtime.machine import free_memory, keep_freed_memory
from backtest.runtime.parallel import thread_count, workers
from backtest.workflows.execution.cluster import on_dask
from backtest.workflows.execution.jobs import Finished, Job


def execute(jobs: Iterable[Job], scheduler: str | None, tick: Tick) -> Finished:
    """Run and save the jobs, giving each as it finishes. They are drawn only as they are needed."""
    return (
        _on_threads(iter(jobs), tick) if scheduler is None else on_dask(iter(jobs), scheduler, tick)
    )


def _on_threads(jobs: Iterator[Job], tick: Tick) -> Finished:
    keep_freed_memory()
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

    with workers("chunk") as pool:
        try:
            budget = None
            for job in jobs:
                # A chunk that has just started holds little yet, so each is counted in full.
                budget = free_memory() if budget is None or not running else budget
                most = min(thread_count(), budget // job.simulation.chunk_bytes)
                while running and len(running) >= most:
                    yield from some()
                running[pool.submit(work, job)] = job
            while running:
                yield from some()
        finally:
            stopping.set()
