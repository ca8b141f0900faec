"""Users' functions, held at the values that they read when a fit began.

Kernels are kept by model, and a function can change while it stays the same object. So
each is traced once. The trace is what runs from then on, and what is compared.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array

from geejax.errors import GeeError
from geejax.user_functions import lapack
from geejax.user_functions.function_digest import state_digest

Shapes = tuple[tuple[int, ...], ...]  # of a call's arguments


def changed(function: object) -> GeeError:
    return GeeError(
        f"The function {getattr(function, '__name__', function)}, or a value that it reads, has "
        "changed since the fit, so this cannot be computed as it was fitted. Restore it, or "
        "fit again."
    )


def _constant(value: Any) -> object:
    if isinstance(value, jax.core.Tracer):
        return id(value)
    return value if isinstance(value, jax.Array) else np.asarray(value)


def _description(traced: Any) -> Iterator[object]:
    """Every operation and constant, with variables numbered as they appear."""
    jaxpr, numbers = getattr(traced, "jaxpr", traced), dict[object, int]()

    def named(variables: Sequence[Any]) -> list[object]:
        return [
            _constant(v.val) if isinstance(v, Literal) else numbers.setdefault(v, len(numbers))
            for v in variables
        ]

    yield [_constant(value) for value in getattr(traced, "consts", ())]
    yield named([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name, named(equation.invars), named(equation.outvars)
        for name, value in sorted(equation.params.items()):
            if bodies := list(lapack.inner_jaxprs(value)):
                yield [list(_description(body)) for body in bodies]
            elif name == "callback":
                yield value
            elif not callable(value):
                yield re.sub(r" at 0x\w+", "", repr(value))
    yield named(jaxpr.outvars)


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[ClosedJaxpr, Any]:
    """What the function computes now, with copies of the arrays that it reads, and its shapes."""
    with jax.enable_x64():  # JAX remembers the trace of a function that it has met: wrap it anew
        traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    constants = [a if isinstance(a, jax.Array) else np.array(a) for a in traced.consts]
    return ClosedJaxpr(traced.jaxpr, constants), shapes


def fingerprint(traced: ClosedJaxpr) -> str:
    return state_digest(list(_description(traced)))


class Frozen:
    """A function of float arrays to one, traced at these shapes of its arguments.

    At other shapes, and after pickling, it is traced again, provided that it has not changed.
    """

    def __init__(self, function: Callable[..., Array], shapes: Sequence[Shapes]) -> None:
        self._function, self._shapes = function, tuple(shapes)
        self._key, self._traces = self._traced_now()

    def _trace(self, shapes: Shapes) -> ClosedJaxpr:
        arguments = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
        return trace(lambda *a: jnp.asarray(self._function(*a), float), *arguments)[0]

    def _traced_now(self) -> tuple[str, dict[Shapes, ClosedJaxpr]]:
        traces = {shapes: self._trace(shapes) for shapes in self._shapes}
        slopes = [_slope(value) for value in traces.values() if "custom_jvp_call" in str(value)]
        return " ".join(map(fingerprint, [*traces.values(), *slopes])), traces

    def __call__(self, *arguments: Array) -> Array:
        arrays = [jnp.asarray(argument, float) for argument in arguments]
        shapes = tuple(array.shape for array in arrays)
        if shapes not in self._traces:
            key, traces = self._traced_now()
            if key != self._key:
                raise changed(self._function)
            self._traces = {shapes: self._trace(shapes), **traces, **self._traces}
        return lapack.singly(jaxpr_as_fun(self._traces[shapes]), *arrays)[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_traces": {}}


def _slope(traced: ClosedJaxpr) -> ClosedJaxpr:
    """A custom derivative is traced only when it is first needed, so this needs it now."""
    return trace(lambda *a: jax.jvp(jaxpr_as_fun(traced), a, a), *traced.in_avals)[0]


@dataclass(frozen=True)
class _Elementwise:
    scalar: Frozen

    def __call__(self, *arguments: Array) -> Array:
        return jnp.vectorize(self.scalar)(*jnp.broadcast_arrays(*arguments))


def elementwise(function: Any, arguments: int) -> Any:
    """A user's function of scalars, frozen. geejax's functions read nothing that can change."""
    if function is None or str(getattr(function, "__module__", "")).startswith("geejax."):
        return function
    return _Elementwise(Frozen(function, [((),) * arguments]))
