"""Using all cores: threads for independent pieces of work, or BLAS's for one large one.

The two must take turns, because BLAS's threads spin while they wait.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import count
from threading import Lock, local
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found below)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


class _ThreadState(local):
    """The pool that a thread hands work to, and whether the thread is one of that pool's."""

    pool: ThreadPoolExecutor | None = None
    cores = 1
    inside = False


class _BlasThreads:
    """BLAS's number of threads belongs to the process, so the last run to end restores it."""

    def __init__(self) -> None:
        self._lock, self._runs = Lock(), 0
        self._original: dict[Any, int] = {}

    @contextmanager
    def single_threaded(self) -> Iterator[None]:
        with self._lock:
            if not self._runs:
                libraries = ThreadpoolController().select(user_api="blas").lib_controllers
                self._original = {library: library.num_threads for library in libraries}
            self._runs += 1
        try:
            self.set(1)
            yield
        finally:
            with self._lock:
                self._runs -= 1
                for library, threads in () if self._runs else self._original.items():
                    library.set_num_threads(threads)

    def set(self, threads: int) -> None:
        """Use this many threads, but no more than the user allowed."""
        with self._lock:
            for library, allowed in self._original.items() if self._runs else ():
                library.set_num_threads(min(threads, allowed))


_state, _blas = _ThreadState(), _BlasThreads()


@contextmanager
def all_cores(most: int | None = None) -> Iterator[None]:
    """Let `each` and `blas_threads`, called on this thread, use every core that it may run on."""
    number = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    number = min(number or 1, most or number or 1)
    before = _state.pool, _state.cores

    def join_pool() -> None:
        _state.pool, _state.cores, _state.inside = pool, number, True

    with _blas.single_threaded(), ThreadPoolExecutor(number, initializer=join_pool) as pool:
        _state.pool, _state.cores = pool, number
        try:
            yield
        finally:
            _state.pool, _state.cores = before


def has_pool() -> bool:
    """Tell whether this thread already works within `all_cores`."""
    return _state.pool is not None


def cores() -> int:
    """Return the number of threads that `each` uses."""
    return _state.cores


@contextmanager
def blas_threads() -> Iterator[None]:
    """Let BLAS use all cores for a while, in place of one."""
    _blas.set(cores())
    try:
        yield
    finally:
        _blas.set(1)


def each(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Call a function on each item, in parallel threads.

    Calls may nest. A thread of the pool works through its own items, and idle ones join it.
    """
    if _state.pool is None or min(len(items), cores()) < 2:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    failed: list[int] = []
    positions, errors = count(), np.geterr()

    def work() -> None:
        with np.errstate(**errors):
            while not failed and (position := next(positions)) < len(items):
                try:
                    results[position] = function(items[position])
                except BaseException:
                    failed.append(position)
                    raise

    helpers = [_state.pool.submit(work) for _ in range(min(len(items), cores()) - _state.inside)]
    try:
        if _state.inside:
            work()
            helpers = [helper for helper in helpers if not helper.cancel()]
        wait(helpers)
    finally:
        failed.append(len(items))  # after Ctrl-C, no helper starts on another item
    for helper in helpers:
        helper.result()
    return results


def shares(size: int, least: int, multiple: int = 1) -> list[tuple[int, int]]:
    """Cut a range into parts of at least `least` items, each starting at a `multiple`."""
    step = -(-max(least, 1) // multiple) * multiple
    return [(first, min(first + step, size)) for first in range(0, max(size, 1), step)]
