"""JAX takes the last element for an index that is beyond an array. Here that is an error."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun
from jaxtyping import Array

from geejax.errors import GeeError

_ON_INDICES: dict[str, Callable[..., Any]] = {  # all that JAX does to an index before using it
    "add": operator.add,
    "lt": operator.lt,
    "select_n": lambda which, *cases: cases[which],
    "convert_element_type": operator.pos,
}


def in_range(function: Callable[[], Array]) -> Array:
    """`function()` under a trace, unless it uses a fixed index that is out of range."""
    traced, known = jax.make_jaxpr(lambda: function())(), dict[object, int]()

    def whole(variable: Any) -> int | None:
        if not isinstance(variable, Literal):
            return known.get(variable)
        value = np.asarray(variable.val)
        return int(value) if value.dtype.kind in "bi" and not value.ndim else None

    for equation in traced.eqns:
        name, values = equation.primitive.name, list(map(whole, equation.invars))
        if name in _ON_INDICES and None not in values:
            known[equation.outvars[0]] = int(_ON_INDICES[name](*values))
        elif name == "dynamic_slice":
            for index, length in zip(values[1:], equation.invars[0].aval.shape, strict=True):
                if index is not None and not 0 <= index < length:
                    shown = index if index > 0 else index - length
                    raise GeeError(f"It reads index {shown} of a vector of {length}.")
    return jaxpr_as_fun(traced)()[0]
