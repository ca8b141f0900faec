"""A fit on JAX arrays, which composes with `jax.jit`, `jax.vmap` and `jax.grad`."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geejax import linalg
from geejax.engine import equations, updates
from geejax.engine.blocks import Data
from geejax.engine.solver import Control, solve
from geejax.engine.status import Status
from geejax.errors import GeeError, between, no_extra
from geejax.inference import covariances
from geejax.inference.pieces import Pieces
from geejax.model.spec import Model, make_model
from geejax.packing.grid import Grid
from geejax.runtime.estimate import stopping
from geejax.runtime.solved import Request


class ArrayFit(NamedTuple):
    """The result of `fit_arrays`. The estimates are NaN unless it converged."""

    coef: Float[Array, " p"]
    scale_coef: Float[Array, " r"]
    corr_coef: Float[Array, " q"]
    vcov: Float[Array, "p p"]
    converged: Bool[Array, ""]
    n_iter: Int[Array, ""]


@partial(jax.jit, static_argnums=(0, 1, 2))
def _fit(model: Model, request: Request, visits: int, data: Data, control: Control) -> ArrayFit:
    """Derivatives come from the implicit function theorem, not from the iterations."""
    solution = solve(model, lax.stop_gradient(data), control)
    converged, found = solution.status == Status.CONVERGED.value, solution.theta

    def moved(flat: Array) -> Array:
        theta = equations.unflatten(model, flat, found)
        return equations.flatten(model, updates.displacement(model, data, theta, None).theta) - flat

    def tangent(linear: Any, right: Array) -> Array:
        slope = jax.jacfwd(linear)(right)
        return linalg.solve(slope, jnp.eye(len(right))) @ right

    root = lax.custom_root(moved, equations.flatten(model, found), lambda _, flat: flat, tangent)
    theta = equations.unflatten(model, root, found)
    scale = theta.scale[: equations.n_scale(model, theta)]
    results = (
        data.basis @ theta.mean,
        scale,
        theta.corr,
        request(Pieces(model, data, theta, visits)),
    )
    spoiled = jnp.where(converged, 1.0, jnp.nan)
    return ArrayFit(*(values * spoiled for values in results), converged, solution.n_iter)  # type: ignore[call-arg]


def fit_arrays(
    y: Any,
    X: Any,
    mask: Any = None,
    *,
    cluster_weights: Any = None,
    offset: Any = None,
    weights: Any = None,
    scale: Any = None,
    time: Any = None,
    columns: Mapping[str, Any] | None = None,
    family: Any = "gaussian",
    link: Any = None,
    corr: Any = "independence",
    corr_link: Any = "identity",
    fixed_scale: float | None = None,
    scale_link: Any = "identity",
    moments: str = "yan-fine",
    penalty: str | None = None,
    scale_variance: Any = "2phi",
    corr_variance: Any = "identity",
    cov: Any = "robust",
    tol: float = 1e-8,
    max_iter: int = 100,
    **unknown: Any,
) -> ArrayFit:
    """Fit one data set: `y` is (clusters, size) and `X` is (clusters, size, p).

    The arguments up to `scale`, which is the scale model's design, may be traced. A
    cluster's weight multiplies its terms in all three equations. There is no rescue of a
    stalled fit, and `cov` cannot need refits. Call it inside `with jax.enable_x64():`.
    """
    options = dict(locals())
    no_extra(unknown, fit_arrays)
    if not jax.enable_x64.value:
        raise GeeError(
            "fit_arrays needs float64. Call it inside `with jax.enable_x64():`, entered outside "
            "any jit, vmap or grad."
        )
    y, x, estimator = jnp.asarray(y, float), jnp.asarray(X, float), covariances.resolve(cov)
    if y.ndim != 2 or x.shape[:-1] != y.shape:
        raise GeeError(
            f"y must be (clusters, size) and X (clusters, size, p), not {y.shape} and {x.shape}."
        )
    if estimator.refits:
        raise GeeError(
            f"{estimator.name} needs refits. Use fit_batch, or vmap over cluster_weights."
        )

    def shaped(name: str, values: Any, shape: tuple[int, ...]) -> Any:
        try:
            return (
                None
                if values is None
                else jnp.broadcast_to(jnp.asarray(values, float), shape)[None]
            )
        except (TypeError, ValueError) as error:
            raise GeeError(f"{name} must have shape {shape}: {error}") from error

    grid = Grid.bind(make_model(options), corr, x.shape, time, columns)
    weight = shaped("cluster_weights", cluster_weights, y.shape[:1])
    data = grid.pack(
        y[None],
        x[None],
        None if mask is None else shaped("mask", mask, y.shape) != 0,
        shaped("offset", offset, y.shape),
        shaped("weights", weights, y.shape),
        shaped("scale", scale, (*y.shape, *jnp.shape(0 if scale is None else scale)[-1:])),
        None if weight is None else weight[..., None],
        None if fixed_scale is None else between("fixed_scale", fixed_scale),
        jnp,
    )
    tolerance, most = stopping(options)
    control = Control(*map(jnp.asarray, (tolerance, jnp.int32(most), 0.0, 0.0)))
    visits = grid.schedule.pooled_times(estimator.name) if estimator.by_time else 0
    return _fit(grid.model, Request(estimator), visits, jax.tree.map(lambda a: a[0], data), control)
