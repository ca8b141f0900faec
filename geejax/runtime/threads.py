"""Worker threads, with BLAS kept to one thread while they run.

BLAS's threads spin while they wait, which on small matrices halves the speed of the rest.
"""

import operator
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import Context, ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

import jax

from geejax.errors import GeeError

Result = TypeVar("Result")

_lock = threading.Lock()
_limits: list[Any] = []  # one for each open context, oldest first
_pools = ContextVar[tuple[threading.Event, ...]]("pools", default=())  # for which this thread works
_first_user: dict[str, int] = {}  # of JAX's back end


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


def _inherit(context: Context, ended: threading.Event) -> None:
    for variable, value in context.items():
        variable.set(value)
    _pools.set((*_pools.get(), ended))


@contextmanager
def worker_pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    """Threads that have this one's context variables. After an error or Ctrl-C they soon stop."""
    ended = threading.Event()
    with one_blas_thread():
        pool = ThreadPoolExecutor(workers, initializer=_inherit, initargs=(copy_context(), ended))
        try:
            yield pool
        finally:
            ended.set()
            pool.shutdown(cancel_futures=True)


def stop_if_abandoned() -> None:
    """In a worker: end its job if nobody waits for the result."""
    if any(ended.is_set() for ended in _pools.get()):
        raise CancelledError


def refuse_if_forked() -> None:
    """A forked process lacks its parent's threads, and XLA would wait for them for ever."""
    if _first_user.setdefault("process", os.getpid()) != os.getpid():
        raise GeeError(
            "This process was forked from one that had used geejax, and JAX cannot run in it. "
            'Start workers by multiprocessing.get_context("spawn"). Or use fit_batch, '
            "gee_outcomes or a Study, which keep all cores busy."
        )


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
