import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pypsa_ocd.runtime import threads


def blas():
    return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}


def test_nested_work_keeps_its_order_and_passes_errors_on():
    with threads.all_cores():
        table = threads.each(lambda i: threads.each(lambda j: i * j, range(5)), range(7))
        assert table == [[i * j for j in range(5)] for i in range(7)]
        with pytest.raises(ZeroDivisionError):
            threads.each(lambda i: threads.each(lambda j: i / j, range(3)), range(3))


def test_items_run_side_by_side():
    with threads.all_cores():
        meeting = threading.Barrier(threads.cores(), timeout=30)
        places = threads.each(lambda _: meeting.wait(), range(threads.cores()))
        assert sorted(places) == list(range(threads.cores()))


def test_runs_that_overlap_leave_blas_as_they_found_it(monkeypatch):
    # The host of an earlier test on a cluster may still be winding down.
    monkeypatch.setattr(threads, "_blas", threads._BlasThreads())
    entered, leave = threading.Event(), threading.Event()

    def first():
        with threads.all_cores():
            entered.set()
            leave.wait(30)

    with threadpool_limits(2, "blas"):
        other = threading.Thread(target=first)
        other.start()
        entered.wait(30)
        with threads.all_cores():
            leave.set()
            other.join()
            assert blas() == {1}
        assert blas() == {2}
