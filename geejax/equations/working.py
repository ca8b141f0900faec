"""The three estimating equations of Yan and Fine (2004), summed over one block.

A function that takes `at` evaluates the weights DᵀV⁻¹ there and the residuals at θ, so
that autodiff in θ gives the slope matrix of their Appendix A.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from geejax.correlation.pair_sums import Equation, Residuals
from geejax.correlation.structure import Factor
from geejax.equations.model import Model
from geejax.families.rows import RowTerms
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Data, Layout, Params

FIRTH_SCALE_FLOOR = 0.1  # under complete separation φ → 0, which would erase the penalty


def rows_at(model: Model, block: Block, theta: Params) -> RowTerms:
    return model.family_at(theta.scale).rows(model.link, block, theta.mean)


def scale_at(model: Model, block: Block, gamma: Float[Array, " r"]) -> Float[Array, "#n #K"]:
    """φ: Yan and Fine (3)."""
    if model.dispersed:
        return jnp.ones((1, 1))
    if block.z is None:
        return model.scale_link.inverse(gamma)[:, None]
    safe = model.scale_link.forward(jnp.ones(()))
    return model.scale_link.inverse(block.keep(jnp.tensordot(gamma, block.z, 1), safe))


def standardised(model: Model, block: Block, values: Array, gamma: Array) -> Float[Array, "n K"]:
    return values * lax.rsqrt(scale_at(model, block, gamma))


def layout_at(model: Model, block: Block, theta: Params) -> Layout:
    """With the means, if R depends on them. Clusters with one pattern of rows then differ."""
    if not model.structure.reads_means:
        return block.layout
    means = model.family.means(model.link, block, theta.mean)
    return block.layout._replace(means=means, pattern=None, distinct=None)


def matrix_at(model: Model, block: Block, theta: Params) -> Float[Array, "n n #K"]:
    layout = layout_at(model, block, theta)
    return model.structure.matrix(theta.corr, theta.shrink, layout, len(block.y))


def factor_at(model: Model, block: Block, theta: Params) -> Factor:
    layout = layout_at(model, block, theta)
    return model.structure.factor(theta.corr, theta.shrink, layout, len(block.y))


def scaled_design(
    model: Model, block: Block, rows: RowTerms, theta: Params
) -> Float[Array, "p n K"]:
    """S⁻¹D, where V = S R S."""
    x = rows.coupled(block.x)
    return x * standardised(model, block, rows.slope, theta.scale)[None]


def mean_score(model: Model, block: Block, rows: RowTerms, at: Params) -> Float[Array, " p"]:
    """U₁ = Σ DᵀV⁻¹(y − μ)."""
    e = standardised(model, block, block.pooled(block.observed(rows.pearson)), at.scale)
    solved = block.keep(factor_at(model, block, at).solve(e[None])[0])
    sloped = solved * standardised(model, block, rows.slope, at.scale)
    return block.project(rows.coupled(sloped[None], back=True)[0])


def mean_information(model: Model, block: Block, rows: RowTerms, at: Params) -> Float[Array, "p p"]:
    """F = Σ DᵀV⁻¹D."""
    white = block.keep(factor_at(model, block, at).whiten(scaled_design(model, block, rows, at)))
    return linalg.gram(block.pooled(white), white if block.alike else block.spread(white))


def mean_slope(model: Model, block: Block, rows: RowTerms, at: Params) -> Float[Array, "p p"]:
    """A = Σ DᵀV⁻¹ΩD, which need not be symmetric."""
    design = block.spread(scaled_design(model, block, rows, at))
    solved = block.keep(factor_at(model, block, at).solve(design))
    return linalg.gram(solved, block.weighted(block.observed(design)))


def firth_penalty(model: Model, data: Data, at: Params) -> Float[Array, " p"]:
    """½ tr(B ∂F/∂β), with the scale and the correlation held."""

    def information(beta: Array) -> Array:
        moved = at._replace(mean=beta)
        return data.total(lambda b: mean_information(model, b, rows_at(model, b, moved), at))

    total, pull_back = jax.vjp(information, at.mean)
    root = linalg.inverse_root(total, 0.0)
    penalty = pull_back(root.T @ root / 2)[0]
    if model.scale_is_fixed or not model.family.closed or model.family.lower != 0:
        return penalty
    return penalty * jnp.maximum(FIRTH_SCALE_FLOOR / average_scale(model, data, at.scale), 1)


def average_scale(model: Model, data: Data, gamma: Array) -> Float[Array, ""]:
    if model.dispersed:
        return jnp.ones(())
    if data.blocks[0].z is None:
        return model.scale_link.inverse(gamma[0])
    total = data.total(lambda b: b.weighted(b.keep(scale_at(model, b, gamma))).sum())
    return total / data.n_rows


def scale_equation(
    model: Model, block: Block, rows: RowTerms, gamma: Array, at: Array
) -> tuple[Float[Array, " r"], Float[Array, "r r"]]:
    """U₂ = Σ D₂ᵀV₂⁻¹(s − φ), and Σ D₂ᵀV₂⁻¹D₂. For a dispersion, Σ(s − 1) and its slope."""
    if model.dispersed:
        terms = (rows.squares - 1, rows.mean / (1 + at[0] * rows.mean))
        score, slope = (block.weighted(block.keep(values)).sum() for values in terms)
        return score[None], slope[None, None]

    def scale(coefficients: Array) -> Array:
        return jnp.broadcast_to(scale_at(model, block, coefficients), block.y.shape)

    phi, slope_of = jax.linearize(scale, at)
    slope = block.keep(jax.vmap(slope_of)(jnp.eye(len(at))))
    weighted = block.weighted(block.observed(slope)) / model.scale_variance(phi, rows.mean)[None]
    return (
        jnp.tensordot(weighted, rows.squares - scale(gamma), 2),
        jnp.einsum("ank,bnk->ab", weighted, slope),
    )


def residuals(block: Block, rows: RowTerms, phi: Float[Array, "#n #K"]) -> Residuals:
    """What the correlation equation reads, at this scale."""
    unit = lax.rsqrt(phi)
    adjusted = None if rows.adjusted is None else rows.adjusted * unit
    return Residuals(rows.pearson * unit, block.observed(block.weights), adjusted)


def corr_equation(model: Model, block: Block, rows: RowTerms, theta: Params, at: Array) -> Equation:
    """U₃ = Σ D₃ᵀV₃⁻¹(z − ρ), and Σ D₃ᵀV₃⁻¹D₃."""
    own = residuals(block, rows, scale_at(model, block, theta.scale))
    if model.corr_variance is None:
        layout = block.layout._replace(means=rows.mean)
        return model.structure.equation(at, theta.corr, own, layout)
    return model.structure.weighted_equation(
        at, theta.corr, own, block.layout, model.corr_variance, rows.mean
    )


def flatten(model: Model, theta: Params) -> Float[Array, " d"]:
    """The estimated parameters, in the order mean, scale, correlation."""
    return jnp.concatenate([theta.mean, theta.scale[: n_scale(model, theta)], theta.corr])


def unflatten(model: Model, flat: Float[Array, " d"], like: Params) -> Params:
    p, r = len(like.mean), n_scale(model, like)
    return Params(flat[:p], flat[p : p + r] if r else like.scale, flat[p + r :], like.shrink)


def n_scale(model: Model, theta: Params) -> int:
    return 0 if model.scale_is_fixed else theta.scale.shape[-1]


def stacked_scores(
    model: Model,
    block: Block,
    theta: Params,
    at: Params,
    adjust: Callable[[RowTerms], RowTerms] | None = None,
) -> Float[Array, " d"]:
    """(U₁, U₂, U₃): Yan and Fine (6)."""
    moving, held = rows_at(model, block, theta), rows_at(model, block, at)
    residual = model.family.moved_residuals(block, held, moving, theta.mean - at.mean)
    scores = [mean_score(model, block, held._replace(pearson=residual), at)]
    rows = held._replace(pearson=moving.pearson)
    rows = rows if adjust is None else adjust(rows)
    if not model.scale_is_fixed:
        scores.append(scale_equation(model, block, rows, theta.scale, at.scale)[0])
    if model.structure.size:
        scores.append(corr_equation(model, block, rows, theta, at.corr)[0])
    return jnp.concatenate(scores)
