"""Sparing Python needless work in imports and traces, which make many objects in deep calls."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Result = TypeVar("Result")


@contextmanager
def no_collection(lasting: bool = False) -> Iterator[None]:
    """No garbage is collected inside. `lasting` objects go straight to the oldest generation."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if lasting and not gc.get_freeze_count():  # what a program froze must stay frozen
            gc.freeze()
            gc.unfreeze()
        if collecting:
            gc.enable()


def in_one_stack_chunk(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a function, with room for all the calls that it makes.

    CPython keeps its frames in chunks of 16 kB, and maps a new one from the system whenever a call
    passes the end of the last. A deep trace does so thousands of times. This frame claims just
    over 256 kB, so it gets a chunk of twice that, and the frames below it share the rest.
    """
    return function(*arguments)


in_one_stack_chunk.__code__ = in_one_stack_chunk.__code__.replace(co_stacksize=2**15)
