"""How a kernel is compiled: XLA's options, and keeping both Python and XLA busy.

Tracing and lowering hold Python's lock, and XLA does not. So threads trace in turn, and one
kernel is traced while XLA compiles another.
"""

import threading
from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

import jax

from geejax.runtime import interpreter
from geejax.runtime.plan import Effort
from geejax.runtime.threads import on_this_device
from geejax.runtime.waiting import activity
from geejax.tensors import linalg

_ALWAYS = {
    # YNNPACK is slow on short axes. Its dots-only mode gave wrong numbers in jaxlib 0.10.2.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The first unfuses sums of over 32 terms. The second drops `linalg.stored` before fusing.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cse_barrier_expander",
}
OPTIONS: dict[Effort, dict[str, object]] = {  # on a CPU
    Effort.QUICK: {
        **_ALWAYS,
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 0,
        "xla_cpu_parallel_codegen_split_count": 1,
    },
    Effort.FULL: {  # XLA's own defaults compile twice as long, and give no quicker code
        **_ALWAYS,
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
        "xla_llvm_enable_invariant_load_metadata": False,  # LLVM compares such loads pair by pair
        "xla_cpu_parallel_codegen_split_count": 4,
        "xla_cpu_prefer_vector_width": 512,
    },
}
# Chunks have a thread each, so splitting their loops over the cores only adds overhead.
CHUNK_OPTIONS = {
    "xla_disable_hlo_passes": f"{_ALWAYS['xla_disable_hlo_passes']},cpu-parallel-task-assigner"
}
TURN_SECONDS = 2.0  # the longest wait for a turn, since a user's traced function may start a fit
_FRAMES = "jax_traceback_in_locations_limit"

_turn = threading.RLock()
_rehearsal: ContextVar[threading.Thread | None] = ContextVar("rehearsal", default=None)
_runs = ContextVar("runs", default=True)


@cache
def _known(*options: tuple[str, object]) -> set[str]:
    """The names of those of these compiler options that this release of XLA has."""
    try:
        barrier = jax.jit(
            lambda a: -jax.lax.optimization_barrier(-a), compiler_options=dict(options)
        )
        barrier.lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return {option[0] for option in options if len(options) > 1 and _known(option)}
    return {name for name, _ in options}


def options(effort: Effort, batched: bool = False) -> dict[str, object]:
    known = _known(*ChainMap(*OPTIONS.values()).items())
    wanted = OPTIONS[effort] | (CHUNK_OPTIONS if batched else {})
    return {name: value for name, value in wanted.items() if name in known}


@contextmanager
def _tracing(effort: Effort, on_cpu: bool) -> Iterator[None]:
    """Trace in this thread's turn. The trace names no source lines, which would slow XLA."""
    with ExitStack() as undo:
        if _turn.acquire(timeout=TURN_SECONDS):
            undo.callback(_turn.release)
            if frames := jax.config.values.get(_FRAMES):
                undo.callback(jax.config.update, _FRAMES, frames)
                jax.config.update(_FRAMES, 0)
        is_full = effort is Effort.FULL
        code = linalg.Code(is_full, is_full and not on_cpu, is_full and on_cpu)
        undo.callback(linalg.CODE.reset, linalg.CODE.set(code))
        with interpreter.no_collection():
            yield


class _Compiled(Exception):
    """Ends a rehearsal that is only to compile."""


@contextmanager
def meanwhile(rehearsal: Callable[[], object], runs: bool = True) -> Iterator[None]:
    """If this thread has to wait for XLA, call `rehearsal` in another.

    It calls the next kernels on stand-in numbers, so that they are compiled when the real ones are
    known. Unless it `runs` them, it ends with the compiling of the first. Its result is dropped,
    and so is an error, which the real call will meet again.
    """

    def attempt() -> None:
        _runs.set(runs)
        with suppress(Exception):
            rehearsal()

    thread = threading.Thread(target=on_this_device(attempt))
    token = _rehearsal.set(thread)
    try:
        yield
    finally:
        _rehearsal.reset(token)
        if thread.is_alive():
            thread.join()


def compiled(function: Callable, device: jax.Device, effort: Effort, batched: bool) -> Callable:
    """`function` for one set of shapes, compiled by the first thread that calls it."""
    # The oldest supported JAX has only the class, and the newest deprecates it.
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    sharding = (make or jax.sharding.SingleDeviceSharding)(device)
    xla_options = options(effort, batched) if device.platform == "cpu" else None
    jitted = jax.jit(function, out_shardings=sharding, compiler_options=xla_options)
    lock, ready = threading.Lock(), threading.Event()

    def prepare(*arrays: object) -> None:
        """Trace and compile. JAX keeps both results for the call itself."""
        with _tracing(effort, device.platform == "cpu"):
            lowered = interpreter.in_one_stack_chunk(jitted.lower, *arrays)
        if rehearsal := _rehearsal.get():
            with suppress(RuntimeError):  # it has been started
                rehearsal.start()
        lowered.compile()
        ready.set()

    def call(*arrays: object) -> Any:
        if not ready.is_set() and not jax.config.values["jax_disable_jit"]:
            with activity("compiling for this model and shape of data"), lock:
                if not ready.is_set():
                    prepare(*arrays)
        if not _runs.get():
            raise _Compiled
        return jitted(*arrays)

    return call
