import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mpclib import Options, paper_sounder, parallel, rimax, simulate
from mpclib.operators.synthesis import complex_normal
from mpclib.operators.threads import each, matmul, own_threads
from mpclib.scenes import room_paths


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_blas_gets_its_threads_back_even_after_an_error():
    with threadpool_limits(2):
        with pytest.raises(ZeroDivisionError), own_threads():
            assert blas_threads() == {1}
            each(lambda number: 1 / number, [1, 0])
        assert blas_threads() == {2}
        assert each(abs, [-1, -2]) == [1, 2]


@pytest.mark.parametrize("first_out", [0, 1])
def test_overlapping_estimates_keep_the_limit_until_the_last_one_ends(first_out):
    with threadpool_limits(2):
        blocks, threads = [own_threads(), own_threads()], [ThreadPoolExecutor(1), ThreadPoolExecutor(1)]
        for thread, block in zip(threads, blocks, strict=True):
            thread.submit(block.__enter__).result()
        seen = []
        for index in (first_out, 1 - first_out):
            threads[index].submit(blocks[index].__exit__, None, None, None).result()
            threads[index].shutdown()
            seen.append(blas_threads())
    assert seen == [{1}, {2}]


def test_a_worker_limits_blas_while_the_main_thread_holds_a_limit():
    def work():
        with own_threads():
            inside = blas_threads()
        return inside, dict(parallel.run(lambda _: blas_threads(), [0]))[0]

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        assert pool.submit(work).result() == ({1}, {1})
        assert blas_threads() == {2}


def test_a_limit_that_ends_during_an_estimate_does_not_come_back():
    with threadpool_limits(3), ThreadPoolExecutor(1) as pool:
        with threadpool_limits(2):
            pool.submit((block := own_threads()).__enter__).result()
        pool.submit(block.__exit__, None, None, None).result()
        assert blas_threads() == {3}


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_in_either_thread_reaches_the_caller_and_the_pool_works_on(in_caller):
    both = threading.Barrier(2, timeout=60)

    def work(_):
        both.wait()
        return 1 / ((threading.current_thread() is threading.main_thread()) != in_caller)

    with threadpool_limits(2), own_threads():
        with pytest.raises(ZeroDivisionError):
            each(work, range(2))
        assert sorted(each(lambda _: both.wait(), range(2))) == [0, 1]
        assert each(lambda n: sum(each(abs, range(-n, 0))), range(50)) == [n * (n + 1) // 2 for n in range(50)]


def test_a_thread_that_has_finished_helps_within_the_callers_task():
    outer, inner = threading.Barrier(2, timeout=60), threading.Barrier(2, timeout=60)

    def work(_):
        outer.wait()
        in_caller = threading.current_thread() is threading.main_thread()
        return sorted(each(lambda _: inner.wait(), range(2 * in_caller)))

    with threadpool_limits(2), own_threads():
        assert sorted(each(work, range(2))) == [[], [0, 1]]


def test_a_calibrated_estimate_loads_no_blas_that_escapes_the_limit():
    """In a process of its own, since other tests have imported SciPy."""
    program = """
from threadpoolctl import threadpool_info
from mpclib import Impairments, Options, paper_sounder, rimax, simulate
from mpclib.scenes import room_paths
measurement = simulate(room_paths().strongest_first()[:8], paper_sounder(8), impairments=Impairments(element_error=0.1))
before = len(threadpool_info())
assert rimax(measurement, Options(max_paths=8)).calibration is not None
assert len(threadpool_info()) == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_product_in_batches_is_the_product():
    rng = np.random.default_rng(0)
    left, right = complex_normal(rng, (2, 701, 300)), complex_normal(rng, (2, 300, 190))
    with threadpool_limits(2), own_threads():
        np.testing.assert_allclose(matmul(left, right), left @ right, atol=1e-10)


def test_an_estimate_does_not_depend_on_the_number_of_threads():
    measurement, found = simulate(room_paths(), paper_sounder(12, 1.0), "narrowband"), []
    for count in (1, 2):
        with threadpool_limits(count):
            found.append(rimax(measurement, Options(model="narrowband", max_paths=50)).paths)
    np.testing.assert_array_equal(found[0].amplitude, found[1].amplitude)
