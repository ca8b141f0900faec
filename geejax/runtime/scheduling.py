"""Tasks on this process's threads, or on the workers of a Dask cluster."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import nullcontext
from typing import Any, TypeVar

import jax

from geejax.errors import GeeError, optional
from geejax.runtime.plan import Plan
from geejax.runtime.threads import worker_pool
from geejax.version import __version__

Work = TypeVar("Work")
Task = TypeVar("Task")
Result = TypeVar("Result")
Client = Any  # of `distributed`, which is optional


def connect(address: str | None) -> Any:
    """A context that gives a client of this scheduler, or None."""
    if address is None:
        return nullcontext()
    try:
        return optional("distributed", "dask").Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise GeeError(f"Cannot use the Dask scheduler at {address}: {error}") from error


def environment() -> dict[str, object]:
    """What draws and results depend on."""
    return {
        "geejax": __version__,
        "jax": jax.__version__,
        "jax_threefry_partitionable": jax.threefry_partitionable.value,
    }


def on_workers(client: Client, function: Callable[[], Result]) -> dict[str, Result]:
    """A function's result on each worker, by its address."""
    if not client.nthreads():
        raise GeeError("The Dask scheduler has no workers.")
    return client.run(function)


def _held(work: Work) -> Work:
    return work


def _checked(
    expected: dict[str, object], function: Callable[[Work, Task], Result], work: Work, task: Task
) -> Result:
    """Each task checks, since a worker may join at any time."""
    for name, found in environment().items():
        if found != expected[name]:
            raise GeeError(
                f"A Dask worker has {name} {found}, but this process has {expected[name]}. "
                "Draws and results depend on it, so make them the same."
            )
    return function(work, task)


def in_order(
    function: Callable[[Work, Task], Result],
    work: Work,
    tasks: Iterable[Task],
    plan: Plan,
    client: Client | None,
) -> Generator[tuple[Task, Result], None, None]:
    """Results in the tasks' order, so that sums do not depend on who finishes first.

    `work` is what all tasks read. It goes to each worker once, so a task is a few numbers, and a
    user's function is one object there, which compiles once. Scattered data would be lost with
    their worker, so it goes as the result of a task.
    """
    pending: deque[tuple[Task, Any]] = deque()
    window, expected = 16 * plan.workers(), environment()
    held = None if client is None else client.submit(_held, work, pure=False)
    with worker_pool(plan.workers()) as pool:
        try:
            for count, task in enumerate(tasks):
                if client is None:
                    pending.append((task, pool.submit(function, work, task)))
                else:
                    if count % 256 == 0:
                        window = max(16 * sum(client.nthreads().values()), 64)
                    future = client.submit(_checked, expected, function, held, task, pure=False)
                    pending.append((task, future))
                while pending and (len(pending) >= window or pending[0][1].done()):
                    first, future = pending.popleft()
                    yield first, future.result()
            while pending:
                first, future = pending.popleft()
                yield first, future.result()
        finally:
            for _, future in pending:
                future.cancel()
