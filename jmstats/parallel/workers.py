"""Threads and worker processes."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from jmstats import compiled
from jmstats.common import limits
from jmstats.errors import JointModelError

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
Task = TypeVar("Task")
Result = TypeVar("Result")

_MOST_DEFAULT_THREADS = 8
_LARGE_BLOCK = 32_000_000  # bytes


def count_workers(n_jobs: int | None) -> int:
    """Read `n_jobs`: None for the cores at hand, and -1 for all, -2 for all but one, and so on."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    if n_jobs is None:
        return min(cores, _MOST_DEFAULT_THREADS)
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise JointModelError(
            f"n_jobs must be a number of workers, -1 for every core, or None; not {n_jobs!r}."
        )
    limits.WORKERS.check(int(n_jobs), "n_jobs asks for", "Use -1 for every core.")
    return int(n_jobs) if n_jobs > 0 else max(cores + 1 + int(n_jobs), 1)


class _SerialBlas:
    """Hold BLAS to one thread while any fit runs.

    Its own threads only slow products this small, compete with ours, and change the last digits.
    """

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.controller: Any = None
        self.limits: Any = None

    def __enter__(self) -> None:
        with self.lock:
            if self.controller is None:
                from threadpoolctl import ThreadpoolController

                self.controller = ThreadpoolController()
                # Once it has freed a block this large, glibc keeps smaller ones for reuse
                # instead of returning each temporary to the system.
                np.empty(_LARGE_BLOCK, np.uint8)
            if self.users == 0:
                self.limits = self.controller.limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                self.limits.restore_original_limits()


serial_blas = _SerialBlas()


@contextmanager
def threads(workers: int) -> Iterator[Mapper]:
    """Give a `map` that keeps its order. An interruption waits only for the tasks under way."""
    with serial_blas:
        if workers == 1:
            yield map
            return
        pool = ThreadPoolExecutor(workers)
        try:
            yield pool.map
        finally:
            pool.shutdown(cancel_futures=True)


def _following(is_compiled: bool, function: Callable[[Task], Result], task: Task) -> Result:
    compiled.follow(is_compiled)
    return function(task)


def in_processes(
    function: Callable[[Task], Result], tasks: Sequence[Task], workers: int
) -> Iterator[Result]:
    """Map in order, over joblib's processes if it is installed and otherwise over threads."""
    # Each worker holds a copy of the cohort, and more of them than cores would gain nothing.
    workers = min(workers, max(count_workers(-1), 2))
    if workers > 1:
        try:
            from joblib import Parallel, delayed
        except ImportError:
            pass
        else:
            there = delayed(partial(_following, compiled.kernels() is not None, function))
            yield from Parallel(workers, return_as="generator")(map(there, tasks))
            return
    with threads(workers) as mapper:
        yield from mapper(function, tasks)
