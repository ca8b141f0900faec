"""The one Wald statistic: for a batch in NumPy, or for one replicate in a kernel."""

import numpy as np
from jaxtyping import Float

from geejax.tensors.blocks import Values, library

SINGULAR = 1e11  # the trace of the inverse of the contrasts' correlation, from which it has none


@np.errstate(all="ignore")
def statistic(
    distance: Float[Values, "*R m"],
    rows: Float[Values, "*R m d"],
    covariance: Float[Values, "*R d d"],
) -> Float[Values, " *R"]:
    """vᵀ(LMLᵀ)⁻¹v for a distance v from the hypothesis L. NaN unless LMLᵀ is positive definite."""
    xp, m = library((distance, rows, covariance)), rows.shape[-2]
    matrix = rows @ covariance @ rows.swapaxes(-1, -2)
    variance = matrix.diagonal(0, -2, -1)
    unit = 1 / xp.sqrt(xp.where(variance > 0, variance, np.nan))
    if m == 1:
        return (distance * unit)[..., 0] ** 2
    # Eliminating the correlation's rows in turn leaves L⁻¹ beside it, and L⁻¹v beside that.
    correlation = matrix * unit[..., None] * unit[..., None, :]
    beside = (xp.broadcast_to(xp.eye(m), matrix.shape), (distance * unit)[..., None])
    work, squares = xp.concatenate([correlation, *beside], -1), 0.0
    for _ in range(m):
        row = work[..., :1, 1:] / xp.where(work[..., :1, :1] > 0, work[..., :1, :1], np.nan)
        squares = squares + (row * work[..., :1, 1:])[..., 0, -m - 1 :]
        work = work[..., 1:, 1:] - work[..., 1:, :1] * row
    return xp.where(squares[..., :m].sum(-1) < SINGULAR, squares[..., m], np.nan)  # type: ignore[index]


@np.errstate(all="ignore")
def in_working_basis(
    basis: Float[Values, "*R p p"], rows: Float[Values, "*R m d"]
) -> Float[Values, "*R m d"]:
    """Contrasts of the user's coefficients, as those of the working ones, where nothing cancels."""
    xp, p = library((basis, rows)), basis.shape[-1]
    lead = rows[..., :p] @ basis
    rest = xp.broadcast_to(rows[..., p:], (*lead.shape[:-1], rows.shape[-1] - p))
    return xp.concatenate([lead, rest], -1)


@np.errstate(all="ignore")
def orthonormal(
    distance: Float[Values, "*R m"], rows: Float[Values, "*R m d"]
) -> tuple[Values, Values]:
    """An equivalent distance and hypothesis with orthonormal rows, by Gram–Schmidt."""
    xp, done = library((distance, rows)), list[Values]()
    rows = xp.broadcast_to(rows, (*distance.shape, rows.shape[-1]))
    for row in xp.moveaxis(xp.concatenate([rows, distance[..., None]], -1), -2, 0):
        for earlier in done:
            row = row - (row * earlier)[..., :-1].sum(-1, keepdims=True) * earlier
        done.append(row / xp.linalg.norm(row[..., :-1], axis=-1, keepdims=True))
    return xp.stack(done, -2)[..., -1], xp.stack(done, -2)[..., :-1]
