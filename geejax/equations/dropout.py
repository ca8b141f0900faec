"""Weights for informative dropout: Robins, Rotnitzky and Zhao (1995); Fitzmaurice et al. (1995).

The logistic model for staying is fitted inside the kernel. So each replicate of a batch
has its own, and a jackknife or bootstrap fits it again without the clusters left out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from geejax.equations.model import Model
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Data, Staying

RIDGE = 1e-14  # beside a mean square of 1. It lets a group in which nobody leaves have λ → 1
SETTLED = 1e-13  # the squared score for each row from which one more step is exact
MOST_STEPS = 60
LONGEST_STEP = 3.0  # the root mean square change in the log odds


class _Risk(NamedTuple):
    """The rows at risk: those that follow a visit that was seen."""

    seen: Bool[Array, "n K"]
    weight: Float[Array, "n K"]  # 0 in the other rows
    design: Float[Array, "d n K"]  # ξ
    invalid: Bool[Array, ""]  # a first visit is missed, someone returns, or ξ is not known

    def residual(self, coef: Float[Array, " d"]) -> tuple[Array, Array]:
        """r − λ, and λ(1 − λ)."""
        eta = jnp.tensordot(coef, self.design, 1)
        staying, leaving = lax.logistic(eta), lax.logistic(-eta)
        return jnp.where(self.seen, leaving, -staying), staying * leaving


def _risk(block: Block) -> _Risk:
    assert block.dropout is not None
    planned, (constant, slope, trials) = block.live, block.dropout
    seen = planned & ~jnp.isnan(block.y)
    place = jnp.where(planned, jnp.arange(len(seen))[:, None], -1)
    previous = jnp.pad(lax.cummax(place)[:-1], ((1, 0), (0, 0)), constant_values=-1)

    def lag(values: Array) -> Array:
        return jnp.take_along_axis(values, jnp.maximum(previous, 0), 0)

    at_risk, design = planned & (previous >= 0) & lag(seen), constant
    if slope is not None:
        outcome = jnp.where(seen, block.y, 0) * (1 if trials is None else block.keep(trials))
        design = design + jnp.where(at_risk[None], slope, 0) * lag(outcome)[None]
    design = jnp.where(at_risk[None], design, 0)
    out_of_turn = jnp.where(previous < 0, planned & ~seen, seen & ~at_risk)
    invalid = out_of_turn.any() | ~jnp.isfinite(design).all()
    return _Risk(seen, block.weighted(at_risk.astype(float)), design, invalid)


def _orthonormal(data: Data, risks: tuple[_Risk, ...], count: Array) -> tuple[_Risk, ...]:
    """With columns of mean square 1 that are orthogonal, or nearly 0 if they are collinear."""
    gram = data.total(lambda _, r: linalg.gram(r.design * r.weight[None], r.design), risks) / count
    gram = lax.stop_gradient(gram)
    unit = lax.rsqrt(jnp.where(jnp.diag(gram) > 0, jnp.diag(gram), 1))
    root = linalg.inverse_root(gram * jnp.outer(unit, unit) + 1e-13 * jnp.eye(len(unit)), 0.0)
    return data.map(lambda _, r: r._replace(design=linalg.mix(root * unit[None], r.design)), risks)


def _fitted(data: Data, risks: tuple[_Risk, ...], count: Array) -> Float[Array, " d"]:
    """Newton's method. Its last step lies outside the loop, and carries the derivatives."""

    def newton(data: Data, risks: tuple[_Risk, ...], coef: Array) -> tuple[Array, Array]:
        def sums(_: Block, risk: _Risk) -> tuple[Array, Array]:
            residual, variance = risk.residual(coef)
            weighted = risk.design * risk.weight[None]
            information = linalg.gram(weighted * variance[None], risk.design)
            return jnp.tensordot(weighted, residual, 2), information

        score, information = data.total(sums, risks)
        step = linalg.solve_positive(information + RIDGE * count * jnp.eye(len(coef)), score)
        step = jnp.where(jnp.isfinite(step).all(), step, 0)
        return step, step @ score / count

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, size = newton(held_data, held_risks, state[0])
        cut = jnp.maximum(jnp.sqrt(step @ step) / LONGEST_STEP, 1)
        return state[0] + step / cut, size, state[2] + 1

    held_data, held_risks = lax.stop_gradient((data, risks))
    start = (jnp.zeros(risks[0].design.shape[1]), jnp.ones(()), jnp.int32(0))
    coef = lax.while_loop(lambda s: (s[1] > SETTLED) & (s[2] < MOST_STEPS), advance, start)[0]
    return coef + newton(data, risks, coef)[0]


def _weigh(model: Model, block: Block, risk: _Risk, coef: Array) -> Block:
    eta = jnp.tensordot(coef, risk.design, 1)
    surprise = jnp.where(risk.weight != 0, jax.nn.softplus(jnp.where(risk.seen, -eta, eta)), 0)
    score = (risk.design * (risk.weight * risk.residual(coef)[0])[None]).sum(1)
    by_cluster = model.dropout == "cluster"
    total = (
        surprise.sum(0, keepdims=True) if by_cluster else lax.associative_scan(jnp.add, surprise)
    )
    weight = jnp.where(risk.seen, jnp.exp(total), 0)
    # Any valid outcome will do in the missed rows, where it has no weight.
    stand_in = jnp.where(risk.seen, block.y, -jnp.inf).max(0, keepdims=True)
    block = block._replace(
        y=jnp.where(risk.seen, block.y, jnp.where(jnp.isfinite(stand_in), stand_in, 0)),
        dropout=None,
        staying=Staying(weight, score, block.weights.max(0)),
    )
    if not by_cluster:
        return block._replace(presence=weight)
    layout = block.layout._replace(mask=risk.seen, pattern=None, distinct=None)
    return block._replace(layout=layout, weight=block.weights * jnp.exp(total))


def weighted(model: Model, data: Data) -> Data:
    """The data with their dropout weights in place. Other data pass through."""
    if data.blocks[0].dropout is None:
        return data
    risks = data.map(_risk)
    count = lax.stop_gradient(jnp.maximum(sum(risk.weight.sum() for risk in risks), 1e-300))
    risks = _orthonormal(data, risks, count)
    coef = _fitted(data, risks, count)
    invalid = jnp.concatenate([risk.invalid for risk in risks]).any()
    blocks = data.map(lambda block, risk: _weigh(model, block, risk, coef), risks)
    return data._replace(blocks=blocks, reach=jnp.where(invalid, -1.0, data.reach))


def seen(block: Block) -> Bool[Array, "n K"]:
    """The live rows that have an outcome."""
    return block.live if block.presence is None else block.live & (block.presence > 0)


def corrected(data: Data, scores: Float[Array, "slots d"]) -> Float[Array, "slots d"]:
    """E_i: each cluster's scores, less their regression on its score in the dropout model."""
    if data.blocks[0].staying is None:
        return scores
    own, weight = data.by_cluster(lambda block: block.staying[1:])
    unweighted = own / jnp.where(weight > 0, weight, 1)[:, None]
    gram = unweighted.T @ own + RIDGE * weight.sum() * jnp.eye(own.shape[1])
    return scores - own @ linalg.solve(gram, unweighted.T @ scores)
