import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mpclib import Options, paper_sounder, rimax, simulate
from mpclib.model.synthesis import complex_normal
from mpclib.model.threads import each, matmul, own_threads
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


def test_a_product_in_parts_is_the_product():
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
