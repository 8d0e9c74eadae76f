"""The cores go to a few large tasks, and not to BLAS.

Most of our products are too small for BLAS's own threads to gain anything. Those threads also wait
by spinning, which makes an estimate ten times slower as soon as another program wants a core. Work
is cut up in the same way however many threads there are, so the result does not depend on their
number.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_TASK_PRODUCTS = 5_000_000  # most of a millisecond
# Below this the threads mostly wait for the interpreter, and two are slower than one.
_FEW_SAMPLES = 200_000
_caller = threading.local()  # a pool's own threads see no pool, so their inner tasks run in place
_lock = threading.Lock()
_limiting: list[int] = []  # the thread of each open `one_blas_thread`
# Each BLAS and its threads before the first of those, by its file.
_unlimited: dict[str, tuple[Any, int]] = {}


@cache
def _keep_freed_blocks() -> None:
    """Once glibc has freed a block this large, it reuses smaller ones instead of faulting their
    pages in anew.
    """
    np.empty(32_000_000, np.int8)


@contextmanager
def one_blas_thread() -> Iterator[int]:
    """Yields how many threads BLAS had.

    The limit is the whole process's, so the last block to end lifts it.
    """
    thread = threading.get_ident()
    with _lock:
        libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        count = min((library.num_threads for library in libraries), default=1)
        for library in libraries:
            _unlimited.setdefault(library.filepath, (library, library.num_threads))
            _set_threads(library, 1)
        _limiting.append(thread)
    try:
        yield count
    finally:
        with _lock:
            _limiting.remove(thread)
            for library, before in _unlimited.values():
                last = thread not in _limiting if _limits_each_thread(library) else not _limiting
                # Any other number was set meanwhile, and stands.
                if last and library.num_threads == 1:
                    _set_threads(library, before)
            if not _limiting:
                _unlimited.clear()


def _set_threads(library: Any, count: int) -> None:
    """From 3.8 on, threadpoolctl's public method does nothing for OpenBLAS while another thread
    holds a limit.
    """
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


def _limits_each_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", None) == "openmp"


@contextmanager
def own_threads(samples: float = np.inf) -> Iterator[None]:
    """Within this block BLAS has one thread, and `each` has as many as BLAS had, if there are
    enough `samples`.

    A BLAS that is loaded later escapes the limit. SciPy brings its own, so the estimators do
    without SciPy.
    """
    _keep_freed_blocks()
    with one_blas_thread() as count:
        alone = count == 1 or samples < _FEW_SAMPLES
        _caller.helpers = min(count, 8) - 1
        with nullcontext() if alone else ThreadPoolExecutor(_caller.helpers) as _caller.pool:
            try:
                yield
            finally:
                _caller.pool = None


def each(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """The function of each item. The calling thread works too, so that nothing waits for a thread
    to wake up.
    """
    pool = getattr(_caller, "pool", None)
    if pool is None or len(items) < 2:
        return list(map(function, items))
    waiting, results = deque(enumerate(items)), {}

    def work() -> None:
        while True:
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            results[index] = function(item)

    helpers = [pool.submit(work) for _ in range(min(_caller.helpers, len(items) - 1))]
    try:
        work()
    finally:
        waiting.clear()  # after an error, the rest is not begun
        for helper in helpers:
            if not helper.cancel():  # it may still be busy with a task of an outer call
                helper.result()
    return [results[index] for index in range(len(items))]


def matmul(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right for stacks of equal shape, as several tasks if it is large."""
    if left.shape[-1] == 1:  # NumPy's own loop for this case is eight times slower
        return np.multiply(left, right, order="C")
    rows, columns = left.shape[-2], right.shape[-1]
    length = max(rows, columns)
    if not (parts := 2 * min(left.size * columns // (2 * _TASK_PRODUCTS), length // 64, 2)):
        return np.matmul(left, right, order="C")
    product = np.empty((*left.shape[:-1], columns), np.result_type(left, right))
    blocks = [slice(part * length // parts, (part + 1) * length // parts) for part in range(parts)]

    def task(block: slice) -> None:
        if rows >= columns:
            np.matmul(left[..., block, :], right, out=product[..., block, :])
        else:
            np.matmul(left, right[..., block], out=product[..., block])

    each(task, blocks)
    return product


def times(data: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """data @ matrix as one `matmul`, where a stacked product would make many small ones."""
    product = matmul(data.reshape(-1, data.shape[-1]), matrix)
    return product.reshape(*data.shape[:-1], matrix.shape[-1])
