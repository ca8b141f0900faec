"""Starting values, and one update of each of the three parameter blocks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from geejax.correlation.local_odds import LocalOdds
from geejax.correlation.pair_sums import Equation, Residuals
from geejax.correlation.structure import Classes
from geejax.equations import dispersion, dropout, maee, odds_tables
from geejax.equations import working as eq
from geejax.equations.model import SCALE_VARIANCES, Model
from geejax.families.rows import RowTerms
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Data, Layout, Params

TINY_SCALE = 1e-200  # stands in for the zero scale of an exact fit
SINGULAR = 1e-12  # F is singular if a pivot is this small beside its diagonal's mean


class Nuisance(NamedTuple):
    theta: Params
    change: Float[Array, "2"]  # mean squared change of φ (relative) and of ρ; 0 if solved exactly
    in_range: Bool[Array, ""]  # every mean is valid
    shrunk: Bool[Array, ""]


def starting_values(model: Model, data: Data) -> tuple[Params, Float[Array, " p"]]:
    (mean, constant), z = model.family.starting_mean(model.link, data), data.blocks[0].z
    scale = jnp.ones(1 if z is None else z.shape[1])
    scale = scale if data.fixed_scale is None else data.fixed_scale[None]
    return Params(mean, scale, model.structure.first(None), jnp.zeros(())), constant


def outcomes_valid(model: Model, data: Data) -> Bool[Array, ""]:
    wrong = data.total(lambda b: (b.live & ~model.family.admits(b.y)).any().astype(float))
    return (wrong == 0) & (data.n_rows > 0) & (data.reach >= 0)


def inverse_information(information: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """L⁻¹ for F = L Lᵀ; NaN if F is singular."""
    size = jnp.trace(information) / max(len(information), 1)
    return linalg.inverse_root(information / size, SINGULAR) * lax.rsqrt(size)


def factored(model: Model, data: Data, theta: Params) -> Data:
    """The data with R factored at θ, so that the score and the information share that work."""
    if not model.structure.dense:
        return data

    def root_of(block: Block) -> Array:
        layout = eq.layout_at(model, block, theta)
        return model.structure.root(theta.corr, theta.shrink, layout, len(block.y))

    roots = data.map(root_of)
    layouts = (b.layout._replace(root=root) for b, root in zip(data.blocks, roots, strict=True))
    return data._replace(blocks=tuple(b._replace(layout=next(layouts)) for b in data.blocks))


def total_score(model: Model, data: Data, rows: tuple[RowTerms, ...], theta: Params) -> Array:
    score = data.total(lambda b, r: eq.mean_score(model, b, r, theta), rows)
    return score + eq.firth_penalty(model, data, theta) if model.firth else score


def total_information(model: Model, data: Data, rows: tuple[RowTerms, ...], theta: Params) -> Array:
    return data.total(lambda b, r: eq.mean_information(model, b, r, theta), rows)


def inverse_slope(model: Model, data: Data, rows: tuple[RowTerms, ...], theta: Params) -> Array:
    """A⁻¹, which takes the place of F⁻¹ when the residuals are weighted."""
    slope = data.total(lambda b, r: eq.mean_slope(model, b, r, theta), rows)
    size = jnp.abs(slope).max()
    return linalg.solve(slope / size, jnp.eye(len(slope)), SINGULAR) / size


def mean_step(model: Model, data: Data, rows: tuple[RowTerms, ...], theta: Params) -> Array:
    """Yan and Fine (7)."""
    if model.dropout == "observation":
        return inverse_slope(model, data, rows, theta) @ total_score(model, data, rows, theta)
    root = inverse_information(total_information(model, data, rows, theta))
    return (root @ total_score(model, data, rows, theta)) @ root


def scale_step(model: Model, data: Data, rows: tuple[RowTerms, ...], gamma: Array) -> Array:
    """Yan and Fine (8)."""
    score, slope = data.total(lambda b, r: eq.scale_equation(model, b, r, gamma, gamma), rows)
    return linalg.solve_positive(slope, score)


def _corr_equation(
    model: Model, data: Data, rows: tuple[RowTerms, ...], theta: Params
) -> Callable[[Array], Equation]:
    def equation(alpha: Array) -> Equation:
        at = theta._replace(corr=alpha)
        return data.total(lambda b, r: eq.corr_equation(model, b, r, at, alpha), rows)

    return equation


def corr_step(
    model: Model, data: Data, rows: tuple[RowTerms, ...], theta: Params, newton: bool = False
) -> tuple[Float[Array, " q"], Float[Array, ""]]:
    """Yan and Fine (9), and its mean squared change of ρ. Parameters without pairs stay.

    Scoring is slow if the structure is wrong. `newton` takes the observed slope of a lone
    parameter instead, within a factor of two of the expected one.
    """
    equation = _corr_equation(model, data, rows, theta)
    if newton:
        score, rise, slope = jax.jvp(equation, (theta.corr,), (jnp.ones(1),), has_aux=True)
        slope = jnp.clip(-rise[None], slope / 2, slope * 2)
    else:
        score, slope = equation(theta.corr)
    step = linalg.solve_positive(slope + jnp.diag(jnp.where(jnp.diag(slope) == 0, 1.0, 0)), score)
    return step, step @ score / data.n_rows


def _constant_scale(model: Model, data: Data, phi: Array) -> Float[Array, " r"]:
    """The coefficients that come nearest to one φ in every row."""
    level = model.scale_link.forward(phi)
    if data.blocks[0].z is None:
        return level[None]

    def normal_equations(block: Block) -> tuple[Array, Array]:
        assert block.z is not None
        z = block.keep(block.z)
        return jnp.einsum("ank,bnk->ab", z, z), z.sum((1, 2))

    return level * linalg.solve_positive(*data.total(normal_equations))


def _update_scale(
    model: Model, data: Data, rows: tuple[RowTerms, ...], gamma: Array, phi: Array, restart: Array
) -> tuple[Array, Array]:
    if model.scale_is_fixed or model.dispersed:
        return gamma, jnp.zeros(())
    constant = _constant_scale(model, data, phi)
    if data.blocks[0].z is None and model.scale_variance in SCALE_VARIANCES.values():
        return constant, jnp.zeros(())
    gamma = jnp.where(restart, constant, gamma)
    step = scale_step(model, data, rows, gamma)

    def relative_change(block: Block) -> Array:
        old, new = (eq.scale_at(model, block, g) for g in (gamma, gamma + step))
        return block.keep(jnp.broadcast_to(new / old - 1, block.y.shape))

    # Cut the step so that no row's φ falls by more than 90%, or rises more than twentyfold.
    changes = data.map(relative_change)
    fall = jnp.stack([-part.min() for part in changes]).max()
    rise = jnp.stack([jnp.log1p(jnp.minimum(part.max(), 1e300)) for part in changes]).max()
    cut = jnp.maximum(jnp.maximum(fall / 0.9, rise / 3), 1)
    size = sum((jnp.minimum(part, 1) ** 2).sum() for part in changes) / data.n_rows
    return jnp.where(restart, gamma, gamma + step / cut), size


def _moved(new: Array, old: Array) -> Float[Array, ""]:
    return ((new - old) ** 2).mean()


def _update_corr(
    model: Model, data: Data, rows: tuple[RowTerms, ...], theta: Params, phi: Array, restart: Array
) -> tuple[Array, Array]:
    structure = model.structure
    if isinstance(structure, LocalOdds):
        return theta.corr, jnp.zeros(())

    def residuals(block: Block, row: RowTerms) -> tuple[Residuals, Layout]:
        scale = phi if model.liang_zeger else eq.scale_at(model, block, theta.scale)
        return eq.residuals(block, row, scale), block.layout

    if model.liang_zeger or (isinstance(structure, Classes) and model.corr_variance is None):
        sums, counts = data.total(lambda b, r: structure.moments(*residuals(b, r)), rows)
        left = counts - len(theta.mean) if model.liang_zeger else counts
        alpha = structure.link.forward(sums / jnp.where(left > 0, left, jnp.nan))
        return jnp.where(counts > 0, alpha, theta.corr), jnp.zeros(())
    first = structure.first(data.total(lambda b, r: structure.start(*residuals(b, r)), rows))
    alpha = jnp.where(restart, first, theta.corr)
    if (new := structure.update(_corr_equation(model, data, rows, theta), alpha)) is not None:
        return new, _moved(structure.link.inverse(new), structure.link.inverse(alpha))
    step, size = corr_step(model, data, rows, theta._replace(corr=alpha), structure.size == 1)
    if structure.linear and model.corr_variance is None:
        return alpha + step, jnp.zeros(())
    return alpha + step / jnp.sqrt(jnp.maximum(size, 1)), size


def _corr_moved(model: Model, new: Params, old: Params) -> Float[Array, ""]:
    inverse = model.structure.link.inverse
    return _moved(inverse(new.corr), inverse(old.corr)) + _moved(new.shrink, old.shrink)


def update_nuisance(
    model: Model,
    data: Data,
    rows: tuple[RowTerms, ...],
    theta: Params,
    restart: Bool[Array, ""],
    floor: Float[Array, ""] | None,
) -> Nuisance:
    """Update γ at this β, then α at both: exactly where there is a closed form.

    `restart` discards the old γ and α. With a `floor`, R is shrunk until no eigenvalue
    is below it.
    """
    rows = maee.adjusted(model, data, rows, theta)
    squares = data.total(lambda b, r: b.weighted(b.observed(r.squares)).sum(), rows)
    count = data.total(lambda b: b.weighted(b.observed(b.live.astype(float))).sum())
    left = count - len(theta.mean) if model.liang_zeger else count
    phi = jnp.maximum(squares / left, TINY_SCALE)
    gamma, scale_change = _update_scale(model, data, rows, theta.scale, phi, restart)
    old, theta = theta, theta._replace(scale=gamma, shrink=jnp.ones(()))
    corr_change, shrunk, structure = jnp.zeros(()), jnp.zeros((), bool), model.structure
    if structure.size:
        alpha, corr_change = _update_corr(model, data, rows, theta, phi, restart)
        theta = theta._replace(corr=alpha)
    if structure.size and floor is not None:

        def worst(block: Block) -> Array:
            excess = structure.excess(alpha, eq.layout_at(model, block, theta), len(block.y), floor)
            return jnp.where(block.live.any(0), excess, 0).max()

        excess = jnp.concatenate(data.map(worst)).max()
        held, shrink = structure.shrunk(alpha, excess)
        theta, shrunk = theta._replace(corr=held, shrink=shrink), excess > 1
        moved = _corr_moved(model, theta, old)
        corr_change = jnp.where(shrunk, jnp.minimum(corr_change, moved), corr_change)
    if structure.size and model.adjusted:  # the adjustment rests on the old correlation
        corr_change = jnp.maximum(corr_change, _corr_moved(model, theta, old))
    return Nuisance(theta, jnp.stack([scale_change, corr_change]), jnp.isfinite(squares), shrunk)


def all_rows(model: Model, data: Data, theta: Params) -> tuple[RowTerms, ...]:
    return data.map(lambda block: eq.rows_at(model, block, theta))


def one_sweep(model: Model, data: Data, theta: Params) -> Params:
    """One scoring step in β, then in γ at the new β, then in α at both."""
    data = dropout.weighted(model, data)
    step = mean_step(model, data, all_rows(model, data, theta), theta)
    theta = dispersion.solved(model, data, theta._replace(mean=theta.mean + step))
    if isinstance(model.structure, LocalOdds):
        return theta._replace(corr=odds_tables.refined(model, model.structure, data, theta.corr))
    rows = all_rows(model, data, theta)
    if model.liang_zeger:
        return update_nuisance(model, data, rows, theta, jnp.zeros((), bool), None).theta
    rows = maee.adjusted(model, data, rows, theta)
    if not (model.scale_is_fixed or model.dispersed):
        theta = theta._replace(scale=theta.scale + scale_step(model, data, rows, theta.scale))
    if model.structure.size:
        theta = theta._replace(corr=theta.corr + corr_step(model, data, rows, theta)[0])
    return theta


def displacement(model: Model, data: Data, theta: Params, floor: Array | None) -> Nuisance:
    """The solver's undamped update of all of θ. Its fixed points are the estimates."""
    data = dropout.weighted(model, data)
    theta = dispersion.solved(model, data, theta)
    if isinstance(model.structure, LocalOdds):
        theta = theta._replace(corr=odds_tables.refined(model, model.structure, data, theta.corr))
    rows = all_rows(model, data, theta)
    new = update_nuisance(model, data, rows, theta, jnp.zeros((), bool), floor)
    step = mean_step(model, data, rows, new.theta)
    return new._replace(theta=new.theta._replace(mean=theta.mean + step))
