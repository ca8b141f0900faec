"""Worker threads, with BLAS kept to one thread while they run.

BLAS's threads spin while they wait, which on small matrices halves the speed of the rest.
"""

import operator
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import Context, copy_context
from functools import cache
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

_lock = threading.Lock()
_limits: list[Any] = []  # one for each open context, oldest first


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  JAX calls its LAPACK, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        _limits.append(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()


def _inherit(context: Context) -> None:
    for variable, value in context.items():
        variable.set(value)


@contextmanager
def worker_pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    """Threads that have this one's context variables."""
    with one_blas_thread():
        pool = ThreadPoolExecutor(workers, initializer=_inherit, initargs=(copy_context(),))
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


def on_this_device(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` under this thread's `jax.default_device`, which other threads do not inherit."""
    device = jax.default_device.value

    def carried(*arguments: object) -> Result:
        with jax.default_device(device):
            return function(*arguments)

    return carried


def side_by_side(jobs: Sequence[Callable[[], Result]]) -> list[Result]:
    """The results of small jobs, of which one can be traced while another compiles."""
    if len(jobs) < 2:
        return [job() for job in jobs]
    with ThreadPoolExecutor(min(len(jobs), cores() + 1)) as pool:
        return list(pool.map(on_this_device(operator.call), jobs))
