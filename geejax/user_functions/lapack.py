"""Users' code that calls LAPACK, made safe under any transformation.

A call on a stack of matrices can deadlock XLA's CPU threads, and `vmap` makes stacks of
single matrices. So such code becomes one operation, whose batches and derivatives are
such operations again. Only when it is compiled for a CPU does each stack become a loop.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Result = TypeVar("Result")
Flat = Callable[..., Sequence[Array]]

_CORE_AXES = {  # of each routine's first operand; those before them are a stack's
    **dict.fromkeys(("cholesky", "lu", "triangular_solve", "eig", "eigh", "svd", "schur"), 2),
    **dict.fromkeys(("qr", "geqrf", "geqp3", "householder_product", "ormqr"), 2),
    **dict.fromkeys(("hessenberg", "tridiagonal"), 2),
    "tridiagonal_solve": 1,
}


def is_jaxpr(value: object) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def inner_jaxprs(value: object) -> Iterator[Any]:
    """The bodies and branches in an equation's parameter."""
    return filter(is_jaxpr, jax.tree.leaves(value))


def _reaches_lapack(equation: JaxprEqn) -> bool:
    """Whether it calls LAPACK other than through `tensors.linalg`, whose `custom_vmap` loops."""
    name = equation.primitive.name
    bodies = () if name == "custom_vmap_call" else inner_jaxprs(list(equation.params.values()))
    return name in _CORE_AXES or any(any(map(_reaches_lapack, body.eqns)) for body in bodies)


def _as_loop(equation: JaxprEqn) -> JaxprEqn:
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]  # type: ignore[attr-defined]
    stack = shapes[0].shape[: -_CORE_AXES[equation.primitive.name]]
    if math.prod(stack) <= 1:
        return equation

    def loop(*operands: Array) -> Any:
        flat = [a.reshape(math.prod(stack), *a.shape[len(stack) :]) for a in operands]
        results = lax.map(lambda one: equation.primitive.bind(*one, **equation.params), flat)
        return jax.tree.map(lambda a: a.reshape(*stack, *a.shape[1:]), results)

    (call,) = jax.make_jaxpr(jax.jit(loop))(*shapes).eqns  # noqa: TID251 - traced, never run
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _looped(jaxpr: Any) -> Any:
    """The same computation, with no routine called on a stack."""

    def rewritten(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name in _CORE_AXES:
            return _as_loop(equation)
        if not _reaches_lapack(equation):
            return equation
        bodies = {
            name: jax.tree.map(lambda leaf: _looped(leaf) if is_jaxpr(leaf) else leaf, value)
            for name, value in equation.params.items()
            if list(inner_jaxprs(value))
        }
        return equation.replace(params={**equation.params, **bodies})

    if isinstance(jaxpr, Jaxpr):
        return jaxpr.replace(eqns=[rewritten(equation) for equation in jaxpr.eqns])
    return ClosedJaxpr(_looped(jaxpr.jaxpr), jaxpr.consts)


_CALL = Primitive("lapack_singly")
_CALL.multiple_results = True


def singly(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, in which a CPU gives LAPACK one matrix at a time."""
    traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    jaxpr, count = traced.jaxpr, len(traced.consts)

    def flat(*operands: Array) -> Sequence[Array]:
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, operands[:count]))(*operands[count:])

    operands = [*traced.consts, *jax.tree.leaves(arguments)]
    if any(map(_reaches_lapack, jaxpr.eqns)):
        results = _CALL.bind(*operands, function=flat, results=tuple(traced.out_avals))
    else:
        results = flat(*operands)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _on_cpu(*operands: Array, function: Flat, results: object) -> Sequence[Array]:
    return jaxpr_as_fun(_looped(jax.make_jaxpr(function)(*operands)))(*operands)


def _varying(function: Flat, operands: Sequence[Any], places: list[int], *values: Array) -> Any:
    """`function` of the operands in `places` alone, with the others held."""
    replaced = dict(zip(places, values, strict=True))
    return function(*(replaced.get(j, operand) for j, operand in enumerate(operands)))


def _batch(
    axis: Any, operands: Sequence[Array], axes: Sequence[Any], *, function: Flat, results: Any
) -> Any:
    if all(one is None for one in axes):
        return _CALL.bind(*operands, function=function, results=results), [None] * len(results)
    return singly(jax.vmap(function, tuple(axes)), *operands), [0] * len(results)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, function: Flat, results: Any) -> Any:
    """The values have a call of their own, so that reverse mode finds the other one linear."""
    moving = [j for j, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def slopes(at: Sequence[Array], along: list[Array]) -> Any:
        return jax.jvp(partial(_varying, function, at, moving), [at[j] for j in moving], along)[1]

    values = _CALL.bind(*primals, function=function, results=results)
    return values, singly(slopes, primals, [tangents[j] for j in moving])


def _transpose(cotangents: Sequence[Any], *operands: Any, function: Flat, results: Any) -> Any:
    linear = [j for j, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    origin = [
        jnp.zeros(a.aval.shape, a.aval.dtype) if j in linear else a for j, a in enumerate(operands)
    ]

    def pulled(at: Sequence[Array], back: list[Array]) -> Any:
        return jax.vjp(partial(_varying, function, at, linear), *(at[j] for j in linear))[1](back)

    pulled_back = singly(pulled, origin, [ad.instantiate_zeros(value) for value in cotangents])
    return [pulled_back[linear.index(j)] if j in linear else None for j in range(len(operands))]


_CALL.def_impl(_on_cpu)
_CALL.def_abstract_eval(lambda *operands, function, results: results)
batching.fancy_primitive_batchers[_CALL] = _batch
ad.primitive_jvps[_CALL] = _jvp
ad.primitive_transposes[_CALL] = _transpose
mlir.register_lowering(_CALL, mlir.lower_fun(lambda *a, function, results: function(*a)))
mlir.register_lowering(_CALL, mlir.lower_fun(_on_cpu), platform="cpu")
