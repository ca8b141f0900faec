"""A fit on JAX arrays, which composes with `jax.jit`, `jax.vmap` and `jax.grad`."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from geejax.correlation.structure import CorrVariance
from geejax.equations.model import PARTS, Model
from geejax.equations.scale import ScaleVariance
from geejax.equations.status import Status
from geejax.equations.working import Point
from geejax.errors import GeeError, no_extra
from geejax.families.family import FamilyLike
from geejax.families.links import LinkLike
from geejax.inference import diagnostics
from geejax.inference.covariances import Cov, Request
from geejax.inference.hypotheses import span
from geejax.inference.pieces import Pieces
from geejax.inference.whitened import WhitenedFit
from geejax.options.record import Corr, Options
from geejax.packing import from_arrays
from geejax.packing.columns import Columns
from geejax.packing.packer import Packer, pack_traced
from geejax.packing.padding import Padding
from geejax.runtime.runner import Kernel, composable, first
from geejax.solver import stacked
from geejax.solver.loop import Control, solve
from geejax.solver.sweeps import displaced
from geejax.tensors import linalg
from geejax.tensors.blocks import reweighted


class ArrayFit(NamedTuple):
    """The result of `fit_arrays`. The estimates are NaN unless it converged."""

    coef: Float[Array, " p"]
    scale_coef: Float[Array, " r"]
    corr_coef: Float[Array, " q"]
    vcov: Float[Array, "p p"]
    converged: Bool[Array, ""]
    n_iter: Int[Array, ""]


def _fit(
    model: Model,
    request: Request,
    visits: int,
    padding: Padding,
    columns: Columns,
    cluster_weights: Float[Array, " K"] | None,
    fixed_scale: Float[Array, ""] | None,
    control: Control,
) -> ArrayFit:
    """The kernel. Derivatives come from the implicit function theorem, not from the iterations."""
    data = pack_traced(
        model, padding, columns, None, fixed_scale, True, not request.estimator.built_in
    )
    data = data if cluster_weights is None else reweighted(data, cluster_weights.astype(float))
    solution = stacked.in_order(solve, model, lax.stop_gradient(data), control)
    converged, gee = solution.status == Status.CONVERGED.value, model.swept
    point = Point(gee, *stacked.following(model, data, solution.theta))
    for equation in (equation for equation in gee.equations if equation.gives_weights):
        point = equation.step(point)  # so that the weights follow the data

    def moved(flat: Array) -> Array:
        at = point.moved(**gee.unflatten(flat, point.theta))
        return gee.flatten(displaced(gee, at).point.theta) - flat

    def tangent(linear: Callable[[Array], Array], right: Array) -> Array:
        slope = jax.jacfwd(linear)(jnp.zeros(right.shape))
        return linalg.solve(slope, jnp.eye(len(right))) @ right

    root = lax.custom_root(moved, gee.flatten(solution.theta), lambda _, flat: flat, tangent)
    theta, spoiled = gee.unflatten(root, point.theta), jnp.where(converged, 1.0, jnp.nan)
    pieces = Pieces(WhitenedFit(model, point.data, theta, visits))
    estimates = model.estimates(data.basis, theta) * spoiled
    estimates = jnp.where(diagnostics.undetermined(pieces), jnp.nan, estimates)
    coef, scale, corr = (estimates[span(model.sizes(theta), part)] for part in PARTS)
    vcov = request(pieces) * spoiled
    return ArrayFit(coef, scale, corr, vcov, converged, solution.n_iter)


def _broadcast(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Array:
    try:
        return jnp.broadcast_to(from_arrays.array(name, values), shape)
    except (TypeError, ValueError) as error:
        raise GeeError(f"{name} must have shape {shape}: {error}") from error


def fit_arrays(
    y: ArrayLike,
    X: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    cluster_weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    sampling_weights: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    time: ArrayLike | None = None,
    columns: Mapping[str, ArrayLike] | None = None,
    family: FamilyLike = "gaussian",
    link: LinkLike | None = None,
    corr: Corr = "independence",
    association: str = "correlation",
    corr_link: LinkLike = "identity",
    fixed_scale: float | None = None,
    scale_link: LinkLike = "identity",
    moments: str = "yan-fine",
    aggregated: bool = False,
    dropout: str | ArrayLike | None = None,
    dropout_weights: str = "observation",
    propensity: str | None = None,
    estimand: str = "ate",
    penalty: str | None = None,
    scale_variance: str | ScaleVariance = "2phi",
    corr_variance: str | CorrVariance = "identity",
    cov: Cov = "robust",
    tol: float = 1e-8,
    max_iter: int = 100,
    **unknown: object,
) -> ArrayFit:
    """Fit one data set: `y` is (clusters, size) and `X` is (clusters, size, p).

    The arguments up to `scale`, which is the scale model's design, may be traced. A
    cluster's weight multiplies its terms in all three equations. There is no rescue of a
    stalled fit, and `cov` cannot need refits. Call it inside `with jax.enable_x64():`.
    """
    no_extra(unknown, fit_arrays)
    if not jax.enable_x64.value:
        raise GeeError(
            "fit_arrays needs float64. Call it inside `with jax.enable_x64():`, entered outside "
            "any jit, vmap or grad."
        )
    y, x = from_arrays.array("y", y), from_arrays.array("X", X)
    if y.ndim != 2 or x.shape[:-1] != y.shape:
        raise GeeError(
            f"y must be (clusters, size) and X (clusters, size, p), not {y.shape} and {x.shape}."
        )
    if scale is not None and not isinstance(scale, str):
        scale = from_arrays.array("scale", scale)
        scale = _broadcast("scale", scale, (*y.shape, *scale.shape[-1:]))
    if cluster_weights is not None:
        cluster_weights = _broadcast("cluster_weights", cluster_weights, y.shape[:1])
    options = Options.among(locals())
    estimator, *others = options.estimators
    if others:
        raise GeeError("fit_arrays gives one covariance, so cov cannot list several.")
    if estimator.refits:
        cure = "Use fit_batch, or vmap over cluster_weights."
        raise GeeError(f"{estimator.name} needs refits. {cure}")
    mask = None if mask is None else from_arrays.array("mask", mask) != 0
    rows = from_arrays.read(options, y[None], x, mask)
    rows, columns, _ = from_arrays.with_stacked(options, rows, (1, *y.shape), columns, None)
    options, rows, _ = from_arrays.coded(options, rows)
    packer = Packer.of_grid(options, np.ones(y.shape, bool), columns or {}, rows)
    rows = from_arrays.with_dropout(options, rows, (1, *y.shape), columns, None)
    from_arrays.check_sampling(packer, rows, (1, *y.shape))
    visits = packer.schedule.pooled_times(estimator.name) if estimator.by_time else 0
    fit = composable(Kernel(_fit, (packer.model, Request(estimator), visits)))
    control = Control.of(tol, max_iter)
    return fit(packer.padding, first(rows), cluster_weights, options.fixed_scale, control)
