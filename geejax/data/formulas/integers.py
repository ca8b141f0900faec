"""Whole numbers and booleans in a formula's arithmetic act as the numbers that they are."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from geejax.errors import GeeError

EXACT = 2.0**53  # a float holds every whole number below this
Operands = Mapping[str, Any]


def kind(value: object) -> str:
    """NumPy's letter for the type of a number or of an array, or "O"."""
    if isinstance(value, bool | int | float):
        return {bool: "b", int: "i"}.get(type(value), "f")
    return getattr(getattr(value, "dtype", None), "kind", "O")


def cast(operands: Operands, kinds: str, to: type) -> Operands:
    """The arrays of some kinds, as another type."""
    return {
        name: value.astype(to) if kind(value) in kinds and np.ndim(value) else value
        for name, value in operands.items()
    }


def arithmetic(operator: type, run: Callable[[Operands], Any], operands: Operands) -> Any:
    """In floats, which neither overflow nor take + for "or". Whole results stay integers."""
    kinds = {kind(value) for value in operands.values()}
    if operator is ast.Invert:
        return run(cast(operands, "iu", bool))
    if operator is ast.Pow and kinds == {"b"}:
        raise GeeError("In a formula, ^ is a power. For an exclusive or, write !=.")
    if not kinds <= set("biuf"):
        return run(operands)
    result = run({name: 1.0 * value for name, value in operands.items()})
    if "f" in kinds or not np.all((np.abs(result) < EXACT) & (np.floor(result) == result)):
        return result
    if any(np.any(np.abs(value) >= EXACT) for value in operands.values()):
        return run(operands)  # a small difference of large numbers
    return result.astype(np.int64) if np.ndim(result) else int(result)


def _differ(one: object, other: object) -> bool:
    first, second = (np.asarray(values, float) for values in (one, other))
    return not np.allclose(first, second, 1e-9, 0, equal_nan=True)


def call(run: Callable[[Operands], Any], operands: Operands) -> Any:
    """A function's value for integers, or for floats if the integers overflowed inside it."""
    floats = cast(operands, "iu", float)
    if all(floats[name] is value for name, value in operands.items()):
        return run(operands)
    try:
        result = run(operands)
    except (ValueError, TypeError):  # as for a negative power
        return run(floats)
    if kind(result) not in "iuf" and not isinstance(result, pd.DataFrame):
        return result
    wider = result
    try:
        if not _differ(result, of_floats := run(floats)):
            return result
        wider = of_floats  # unless the function reads digits, as Python's own integers will show
        return wider if _differ(result, run(cast(operands, "iu", object))) else result
    except Exception:  # the function is the caller's, and need not take other types
        return wider
