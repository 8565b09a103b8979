import threading

import joblib
import pytest
from threadpoolctl import threadpool_info

from geomstats_shrink._parallel import thread_count, thread_map


def blas_threads():
    return [
        pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
    ]


def test_the_default_is_capped_and_minus_one_is_not(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 64)
    assert [thread_count(n) for n in (None, -1, 3)] == [8, 64, 3]


def test_results_come_in_order_when_the_first_finishes_last():
    second_done = threading.Event()

    def work(item):
        if item == 0:
            assert second_done.wait(60)
        second_done.set()
        return item

    assert list(thread_map(work, range(20), 2)) == list(range(20))


def test_blas_gets_its_threads_back_after_nested_maps_and_after_an_error():
    before = blas_threads()
    nested = thread_map(lambda i: sum(thread_map(abs, [i, -1], 2)), [1, 2], 2)
    assert list(nested) == [2, 3]
    with pytest.raises(ZeroDivisionError):
        list(thread_map(lambda x: 1 / x, [1, 0, 2], 2))
    assert blas_threads() == before
