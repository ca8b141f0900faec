"""Local odds ratios, which come from the outcomes alone and are held while β is solved.

They maximise the Poisson likelihood of the tables of each pair of visits, as if those were
independent. A table's own row and column effects are profiled out by raking.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import xlogy
from jaxtyping import Array, Bool, Float

from geejax.correlation import raking
from geejax.correlation.local_odds import LocalOdds
from geejax.equations.correlation import PairCorrelation
from geejax.equations.status import Cases, Status
from geejax.equations.working import Point, WorkingModel
from geejax.families.categorical import Categorical
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Data, Params

Tables = Float[Array, "J J L G"]  # L tables in each of G groups that share parameters

STEPS = 100
SOLVED = 1e-9  # a step this short is the last
LARGEST_LOCAL = 12.0  # a local log odds ratio beyond this is on its way to infinity
NEGATIVE = 2.0  # how far an eigenvalue must be beyond those of tables with no association


class _Iterate(NamedTuple):
    parameters: Float[Array, "d G"]
    likelihood: Float[Array, " G"]
    step: Float[Array, "d G"]  # NaN if the information is singular


def _tables(point: Point) -> tuple[LocalOdds, Tables]:
    structure, family = point.model.structure, point.model.family
    assert isinstance(structure, LocalOdds) and isinstance(family, Categorical)

    def count(block: Block) -> Array:
        levels = family.indicators(block)
        visit = block.layout.visits(levels.shape[1])
        is_at = visit[None] == jnp.arange(structure.n_visits)[:, None, None]
        grid = (levels[:, None] * is_at[None]).sum(2)
        return jnp.einsum("ask,btk->abst", grid * block.weights.max(0)[None, None], grid)

    left, right = np.transpose(structure.visit_pairs)
    tables = point.data.total(count)[:, :, left, right]
    seen = (tables > 0).any((0, 1), keepdims=True)
    tables = tables + structure.add * seen * (seen & (tables == 0)).any()
    return structure, tables[..., None] if structure.pooled else tables[:, :, None]


def _inverse(curvature: Array) -> Array:
    return 1 / jnp.where(jnp.abs(curvature) > 1e-9, jnp.abs(curvature), jnp.nan)


def _at(structure: LocalOdds, tables: Tables, parameters: Float[Array, "d G"]) -> _Iterate:
    """Newton's step. Where the likelihood curves upward, that counts as curving downward."""
    sizes = tables.sum((0, 1), keepdims=True)
    shares = tables / jnp.where(sizes > 0, sizes, 1)
    log_odds, slope_of = jax.linearize(structure.log_odds, parameters)
    fitted = raking.rake(log_odds[:, :, None], shares.sum(1), shares.sum(0))
    residual, d = sizes * (shares - fitted), len(parameters)
    units = jnp.broadcast_to(jnp.eye(d)[:, :, None], (d, *parameters.shape))

    def adjusted_slope(unit: Array) -> Array:
        slope = slope_of(unit)[:, :, None]
        return slope - raking.main_effects(fitted, (fitted * slope).sum(1), (fitted * slope).sum(0))

    slopes = lax.stop_gradient(jax.vmap(adjusted_slope)(units))
    score = (slopes * residual[None]).sum((1, 2, 3))
    expected = (slopes[:, None] * (slopes * (sizes * fitted)[None])[None]).sum((2, 3, 4))
    expected += linalg.identity_like(expected) * (sizes == 0).all(2)
    if structure.scored:
        pull = jax.grad(lambda u: (residual.sum(2) * structure.log_odds(u)).sum())  # it is linear
        curvature = expected - jax.vmap(pull)(units)
        step = linalg.matrix_function(_inverse, linalg.eigen(curvature), score)
    else:
        step = score * _inverse(lax.stop_gradient(expected[0]))
    raked = (raking.misfit(fitted.sum(1), shares.sum(1)) < 1e-14).all(0, keepdims=True)
    likelihood = xlogy(tables, lax.stop_gradient(fitted)).sum((0, 1, 2))
    return _Iterate(parameters, likelihood, step * jnp.where(raked, 1.0, jnp.nan))


def _symmetric(tables: Float[Array, "J J G"]) -> Float[Array, "J J G"]:
    return (tables + linalg.transposed(tables)) / 2


def _start(structure: LocalOdds, tables: Tables) -> Float[Array, "d G"]:
    """Scores cannot start at 0, where they have no slope."""
    if not structure.scored:
        return jnp.zeros((1, structure.groups))
    logs = _symmetric(jnp.log(tables + 0.5).mean(2))
    logs = logs - logs.mean(0, keepdims=True)
    values, vectors = linalg.eigen(logs - logs.mean(1, keepdims=True) - 1e3)  # not the constant
    scores = vectors[:, -1] * jnp.sqrt(jnp.maximum(values[-1:], 0.01))
    return jnp.where((tables > 0).any((0, 1, 2))[None], scores[:-1] - scores[-1:], 0)


def _is_negative(tables: Tables) -> Bool[Array, " G"]:
    """Whether levels repel themselves, beyond chance and more than any attract themselves."""
    rows, columns, sizes = tables.sum(1), tables.sum(0), tables.sum((0, 1), keepdims=True)
    excess = (tables - rows[:, None] * columns[None] / jnp.where(sizes > 0, sizes, 1)).sum(2)
    counts = jnp.maximum((rows + columns).sum(1) / 2, 1e-9)
    spread = jnp.sqrt(counts[:, None] * counts[None] / counts.sum(0)[None, None])
    values = linalg.eigen(_symmetric(excess) / spread)[0]
    return -values[0] > jnp.maximum(values[-1], np.sqrt(2 * len(tables) - 2) + NEGATIVE)


def _largest_local(structure: LocalOdds, parameters: Array) -> Float[Array, " G"]:
    """The largest log odds ratio of two levels whose scores are neighbours."""
    if not structure.scored:
        return jnp.abs(parameters[0])
    scores = jnp.sort(jnp.concatenate([parameters, jnp.zeros_like(parameters[:1])]), 0)
    return jnp.diff(scores, axis=0).max(0) ** 2


def _maximised(structure: LocalOdds, tables: Tables) -> Params:
    def length(point: _Iterate) -> Float[Array, " G"]:
        return jnp.abs(point.step).max(0)

    def moving(point: _Iterate) -> Bool[Array, " G"]:
        inside = _largest_local(structure, point.parameters) < LARGEST_LOCAL
        return inside & (length(point) > SOLVED)

    def advance(state: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        best, share, count = state
        step = best.step * (share * moving(best) / jnp.maximum(length(best), 1))[None]
        new = _at(structure, tables, best.parameters + step)
        better = new.likelihood >= best.likelihood - 1e-11 * jnp.abs(best.likelihood)
        best = jax.tree.map(
            lambda a, b: jnp.where(jnp.broadcast_to(better, a.shape), a, b), new, best
        )
        return best, jnp.where(better, 1.0, share / 2), count + 1

    start, ones = _start(structure, tables), jnp.ones(structure.groups)
    state = (_Iterate(start, -jnp.inf * ones, jnp.ones_like(start)), 0 * ones, jnp.int32(0))
    best = lax.while_loop(lambda s: moving(s[0]).any() & (s[2] < STEPS), advance, state)[0]
    estimate, sparse = best.parameters + best.step, ~(length(best) <= SOLVED).all()
    negative = jnp.zeros((), bool)
    if structure.scored:
        estimate = jnp.where(estimate[:1] < 0, -estimate, estimate)
        negative = _is_negative(tables).any()
    alpha = jnp.where(sparse | negative, 0, estimate.T.ravel())  # independence, if they are flawed
    return {"corr": alpha, "sparse": sparse, "negative": negative}


class LocalOddsTables(PairCorrelation):
    """Local odds ratios, solved before the sweeps, which only switch R on and shrink it."""

    solved_first = True
    without_errors = (
        "Local odds ratios are fitted to tables that ignore the covariates, as a working "
        "model only, so they have no standard errors and no joint covariance. Use "
        'part="mean"; fit.refits(part="corr") shows how they vary.'
    )

    def zeros(self, model: WorkingModel, data: Data) -> Params:
        return super().zeros(model, data) | dict.fromkeys(("sparse", "negative"), np.False_)

    def start(self, point: Point) -> Params:
        return {"shrink": point.theta.get("shrink", jnp.zeros(())), **_maximised(*_tables(point))}

    def estimate(self, point: Point, warming_up: Array) -> tuple[Array, float]:
        return point.theta["corr"], 0.0

    def step(self, point: Point) -> Point:
        """Newton's step, through which the estimate's derivatives flow."""
        (structure, tables), alpha = _tables(point), point.theta["corr"]
        step = _at(structure, tables, structure.by_group(alpha)).step
        return point.keeping_rows(corr=alpha + step.T.ravel())

    def curvature(self, point: Point) -> Array:
        return jnp.full(len(point.theta["corr"]), point.data.exists.sum(), float)

    def verdict(self, point: Point) -> Cases:
        negative, sparse = point.theta["negative"], point.theta["sparse"]
        return [(negative, Status.NEGATIVE_ASSOCIATION), (sparse, Status.SPARSE_TABLE)]

    def heading(self, model: WorkingModel) -> str:
        return "association"
