"""One function over many items: in this process, on this machine's cores, or on a Dask cluster."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (SciPy has its own BLAS, and only a loaded one can be limited)
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")
_CONNECT_TIMEOUT_S = 10


class WorkerError(RuntimeError):
    """The processes that should do the work cannot be reached, or died."""


def run(
    function: Callable[[Item], Result], items: Iterable[Item], *, jobs: int = 1, scheduler: str | None = None
) -> Iterator[tuple[Item, Result]]:
    """Yields each item with `function(item)` as soon as that is finished, so in any order.

    `jobs` is the number of processes, or -1 for one per core. With the address of a Dask `scheduler` its workers
    are used instead, and the items of one that dies go to the others. Every call runs on one BLAS thread, so that
    workers do not fight for cores and results do not depend on where they were computed. An exception in
    `function` ends the run.
    """
    if jobs < 1 and jobs != -1:
        raise ValueError(f"jobs must be at least 1, or -1 for all cores, not {jobs}")
    listed = list(items)
    if listed:
        finished = _on_cluster(function, listed, scheduler) if scheduler else _on_cores(function, listed, jobs)
        for index, result in finished:
            yield listed[index], result


def _call(function: Callable[[Item], Result], index: int, item: Item) -> tuple[int, Result]:
    with threadpool_limits(1):
        return index, function(item)


def _call_for(parent: int, function: Callable[[Item], Result], index: int, item: Item) -> tuple[int, Result]:
    if os.getpid() != parent:
        _leave_with_parent()
    return _call(function, index, item)


@cache
def _leave_with_parent() -> None:
    """When a run is killed outright, joblib's workers would stay for minutes, with all their memory."""

    def watch(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, args=(os.getppid(),), daemon=True).start()


def _on_cores(function: Callable[[Item], Result], items: list[Item], jobs: int) -> Iterator[tuple[int, Result]]:
    from joblib import Parallel, delayed, effective_n_jobs

    pool = Parallel(min(effective_n_jobs(jobs), len(items)), return_as="generator_unordered", batch_size=1)
    try:
        yield from pool(delayed(_call_for)(os.getpid(), function, *pair) for pair in enumerate(items))
    except BrokenExecutor as error:
        raise WorkerError("a worker process died, perhaps for lack of memory: try fewer jobs") from error


def _on_cluster(function: Callable[[Item], Result], items: list[Item], address: str) -> Iterator[tuple[int, Result]]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise WorkerError("a scheduler needs Dask: install mpclib's extra 'cluster'") from None
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise WorkerError(f"no Dask scheduler answers at {address}") from error
    with client:
        futures = (client.submit(_call, function, *pair, pure=False) for pair in enumerate(items))
        try:
            for future in as_completed(futures, loop=client.loop):
                yield future.result()
                future.release()
        except KilledWorker as error:
            raise WorkerError("one item killed several workers in turn, perhaps for lack of memory") from error
