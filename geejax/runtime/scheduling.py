"""Tasks on this process's threads, or on the workers of a Dask cluster."""

import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any, TypeVar

import jax

from geejax.errors import GeeError, kept_warnings, optional, warn
from geejax.runtime.plan import Plan
from geejax.runtime.threads import on_this_device, worker_pool
from geejax.runtime.waiting import activity
from geejax.version import __version__

Work = TypeVar("Work")
Task = TypeVar("Task")
Result = TypeVar("Result")
Client = Any  # of `distributed`, which is optional
Future = Any  # of `distributed`, or of `concurrent.futures`

PATIENCE = 15  # seconds to wait for the scheduler's answer


def connect(address: str | None) -> Any:
    """A context that gives a client of this scheduler, or None."""
    if address is None:
        return nullcontext()
    try:
        return optional("distributed", "dask").Client(address, timeout=PATIENCE)
    except (OSError, ValueError) as error:
        raise GeeError(f"Cannot use the Dask scheduler at {address}: {error}") from error


def environment() -> dict[str, object]:
    """What draws and results depend on."""
    return {
        "geejax": __version__,
        "jax": jax.__version__,
        "jax_threefry_partitionable": jax.threefry_partitionable.value,
    }


def disagreement(worker: Mapping[str, object], expected: Mapping[str, object]) -> str:
    """How a worker's environment differs from this process's, if it does."""
    names = [name for name in expected if worker.get(name) != expected[name]]
    if not names:
        return ""
    there, here = (" and ".join(f"{n} {side.get(n)}" for n in names) for side in (worker, expected))
    return (
        f"A Dask worker has {there}, but this process has {here}. "
        "Draws and results depend on that, so make them the same."
    )


def on_workers(client: Client, function: Callable[[], Result]) -> dict[str, Result | Exception]:
    """A function's result on each worker, or what went wrong there, by its address.

    It goes as a task, since `client.run` would block the worker's event loop. A task that is tied
    to a lost worker would wait for ever.
    """
    if not (addresses := sorted(client.nthreads())):
        raise GeeError("The Dask scheduler has no workers.")
    futures = {a: client.submit(function, workers=[a], pure=False) for a in addresses}

    def outcome(address: str) -> Result | Exception:
        while not futures[address].done():
            if address not in client.nthreads():
                return GeeError("The worker was lost.")
            time.sleep(0.2)
        try:
            return futures[address].result(timeout=PATIENCE)
        except Exception as error:
            return error

    return {address: outcome(address) for address in addresses}


def accelerators(client: Client | None = None) -> int:
    """How many devices other than CPUs there are: here, or on a cluster of like workers."""
    if client is None:
        return sum(device.platform != "cpu" for device in Plan().devices())
    with activity("waiting for a Dask worker"):
        return client.submit(accelerators, pure=False).result() * len(client.nthreads())


def _with_warnings(
    function: Callable[[Work, Task], Result], work: Work, task: Task
) -> tuple[Result, list[str]]:
    with kept_warnings() as messages:
        return function(work, task), messages


def _identity(work: Work) -> Work:
    return work


def _checked(
    expected: dict[str, object], function: Callable[[Work, Task], Result], work: Work, task: Task
) -> Result:
    """One task, after a check of the worker's environment: a worker may join at any time."""
    if problem := disagreement(environment(), expected):
        raise GeeError(problem)
    return function(work, task)


def _on_cluster(
    function: Callable[[Work, Task], Result], work: Work, client: Client
) -> Callable[[Task], Future]:
    """A function that submits a task. `work` goes to each worker once, so a task is a few numbers.

    A user's function is then one object there, which compiles once. Scattered data would be lost
    with their worker, so `work` goes as the result of a task. This process starts no JAX back
    end, which would take a GPU's memory from a worker beside it.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # Dask advises scattering
        remote_work = client.submit(_identity, work, pure=False)
    return partial(client.submit, _checked, environment(), function, remote_work, pure=False)


def in_order(
    function: Callable[[Work, Task], Result],
    work: Work,
    tasks: Iterable[Task],
    plan: Plan,
    client: Client | None,
) -> Generator[tuple[Task, Result], None, None]:
    """`function(work, task)` for each task, in order, so that sums do not depend on timing.

    The tasks' warnings are given here, each once.
    """
    pending, said = deque[tuple[Task, Future]](), set[str]()
    job = partial(_with_warnings, function)

    def oldest() -> tuple[Task, Result]:
        task, future = pending.popleft()
        result, messages = future.result()
        for message in dict.fromkeys(message for message in messages if message not in said):
            said.add(message)
            warn(message)
        return task, result

    with ExitStack() as stack:
        if client is None:
            pool = stack.enter_context(worker_pool(plan.workers()))
            submit: Callable[[Task], Future] = partial(pool.submit, on_this_device(job), work)
        else:
            submit = _on_cluster(job, work, client)
        stack.callback(lambda: [future.cancel() for _, future in pending])
        for count, task in enumerate(tasks):
            if count % 256 == 0:  # workers come and go
                threads = max(sum(client.nthreads().values()), 4) if client else plan.workers()
            pending.append((task, submit(task)))
            while pending and (len(pending) >= 16 * threads or pending[0][1].done()):
                yield oldest()
        while pending:
            yield oldest()
