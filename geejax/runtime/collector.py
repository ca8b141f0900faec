"""Pausing the garbage collector, since imports and traces make many objects and little garbage."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def paused(lasting: bool = False) -> Iterator[None]:
    """No collection runs inside. `lasting` objects go straight to the oldest generation."""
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
