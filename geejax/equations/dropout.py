"""Weights for informative dropout: Robins, Rotnitzky and Zhao (1995); Fitzmaurice et al. (1995).

The logistic model for staying is fitted inside the kernel. So each replicate of a batch
has its own, and a jackknife or bootstrap fits it again without the clusters left out.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geejax.equations.equation import Equation
from geejax.equations.working import Point, WorkingModel
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Data, Params, Staying, Values

RIDGE = 1e-14  # beside a mean square of 1. It lets a group in which nobody leaves have λ → 1
SETTLED = 1e-13  # the squared score for each row from which one more step is exact
MOST_STEPS = 60
LONGEST_STEP = 3.0  # the root mean square change in the log odds, or half their size if more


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


def _basis(data: Data, risks: tuple[_Risk, ...]) -> tuple[Float[Array, "d d"], Float[Array, ""]]:
    """The basis of the design at risk, and its number of rows.

    In that basis the columns have mean square 1 and are orthogonal, or nearly 0 if collinear.
    """
    count = lax.stop_gradient(jnp.maximum(sum(risk.weight.sum() for risk in risks), 1e-300))
    gram = data.total(lambda _, r: linalg.gram(r.design * r.weight[None], r.design), risks) / count
    gram = lax.stop_gradient(gram)
    unit = lax.rsqrt(jnp.where(jnp.diag(gram) > 0, jnp.diag(gram), 1))
    root = linalg.inverse_root(gram * jnp.outer(unit, unit) + 1e-13 * jnp.eye(len(unit)), 0.0)
    return (root * unit[None]).T, count


def _in_basis(data: Data, risks: tuple[_Risk, ...], basis: Array) -> tuple[_Risk, ...]:
    return data.map(lambda _, risk: risk._replace(design=linalg.mix(basis.T, risk.design)), risks)


def _newton(data: Data, risks: tuple[_Risk, ...], count: Array, coef: Array) -> tuple[Array, Array]:
    """A step, and the squared score for each row."""

    def sums(_: Block, risk: _Risk) -> tuple[Array, Array]:
        residual, variance = risk.residual(coef)
        weighted = risk.design * risk.weight[None]
        information = linalg.gram(weighted * variance[None], risk.design)
        return jnp.tensordot(weighted, residual, 2), information

    score, information = data.total(sums, risks)
    step = linalg.solve_positive(information + RIDGE * count * jnp.eye(len(coef)), score)
    step = jnp.where(jnp.isfinite(step).all(), step, 0)
    return step, step @ score / count


class Logistic(NamedTuple):
    """The fitted model for staying."""

    basis: Float[Values, "d d"]  # kept, since another kernel would round it differently
    coef: Float[Values, " d"]  # in that basis
    last_step: Float[Values, " d"]  # not small if the coefficients run to infinity
    n_iter: Int[Values, ""]
    least: Float[Values, ""]  # the lowest chance of staying of a row at risk, if below a half


def _weigh(by_cluster: bool, coef: Array, block: Block, risk: _Risk) -> Block:
    """Each weight is 1 over the chance of what happened: up to its visit, or in its cluster."""
    eta = jnp.tensordot(coef, risk.design, 1)
    surprise = jnp.where(risk.weight != 0, jax.nn.softplus(jnp.where(risk.seen, -eta, eta)), 0)
    score = (risk.design * (risk.weight * risk.residual(coef)[0])[None]).sum(1)
    total = surprise.sum(0)[None] if by_cluster else lax.associative_scan(jnp.add, surprise)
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


@dataclass(frozen=True)
class Dropout(Equation):
    """Σ ξ(r − λ) = 0, where r says whether a visit at risk was seen, and λ is that chance."""

    by: str  # the weights are of each "observation", or of each "cluster"
    name = "dropout"
    is_reported = False
    gives_weights = "dropout weights"
    solved_first = accepts_spare_columns = True

    def zeros(self, model: WorkingModel, data: Data) -> Params:
        assert (design := data.blocks[0].dropout) is not None
        zero = np.zeros(design.constant.shape[-3])
        return {"dropout": Logistic(np.diag(zero), zero, zero, np.int32(0), np.float64(1))}

    def start(self, point: Point) -> Params:
        """Newton's method. Its last step lies outside the loop, and carries the derivatives."""
        basis, count = _basis(point.data, risks := point.data.map(_risk))
        risks = _in_basis(point.data, risks, basis)
        held = lax.stop_gradient((point.data, risks, count))

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            step, size = _newton(*held, state[0])
            longest = jnp.maximum(LONGEST_STEP, jnp.sqrt(state[0] @ state[0]) / 2)
            cut = jnp.maximum(jnp.sqrt(step @ step) / longest, 1)
            return state[0] + step / cut, size, state[2] + 1

        start = (jnp.zeros(len(basis)), jnp.ones(()), jnp.int32(0))
        near = lax.while_loop(lambda s: (s[1] > SETTLED) & (s[2] < MOST_STEPS), advance, start)
        step = _newton(point.data, risks, count, near[0])[0]
        lowest = point.data.map(lambda _, r: jnp.tensordot(near[0], r.design, 1).min(), held[1])
        least = lax.logistic(jnp.concatenate(lowest).min())
        return {"dropout": Logistic(basis, near[0] + step, step, near[2], least)}

    def step(self, point: Point) -> Point:
        """To the root, and with the weights in place, unless they already are."""
        if point.data.blocks[0].dropout is None:
            return point
        point = point.moved(**self.start(point))
        return replace(point, data=self.weigh(point))

    def weigh(self, point: Point) -> Data:
        data = point.data
        if data.blocks[0].dropout is None:
            return data
        basis, coef, *_ = point.theta["dropout"]
        risks = _in_basis(data, data.map(_risk), basis)
        invalid = jnp.concatenate([risk.invalid for risk in risks]).any()
        blocks = data.map(partial(_weigh, self.by == "cluster", coef), risks)
        return data._replace(blocks=blocks, invalid=data.invalid | invalid)

    def corrected(self, data: Data, scores: Array) -> Array:
        """The scores less their regression on this equation's: Preisser, Lohman, Rathouz (2002)."""
        staying, weight = data.by_cluster(lambda block: block.staying[1:])
        unweighted = staying / jnp.where(weight > 0, weight, 1)[:, None]
        gram = unweighted.T @ staying + RIDGE * weight.sum() * jnp.eye(staying.shape[1])
        return scores - staying @ linalg.solve(gram, unweighted.T @ scores)
