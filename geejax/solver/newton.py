"""Newton's method for the root of a sum of clusters' scores, with slopes from autodiff.

A step stands if the next one, at the same slope, would be shorter (Deuflhard's test), and is
halved if not. Where the slope is singular, or no half will do, a ridge's step is tried instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geejax.equations.status import Fault
from geejax.solver.loop import pick
from geejax.tensors import linalg

RIDGE = 1e-3  # beside slopes that are scaled to 1
LONGEST = 1e3  # a step, beside 1 + the parameter's size
HALVINGS = 30
ROUNDING = 1e-14  # of a parameter
NEAR = 1e-5  # the tolerance at which a root stands, if rounding lets no step improve it

Scores = Callable[[Float[Array, " d"]], Float[Array, "K d"]]


class Root(NamedTuple):
    value: Float[Array, " d"]
    fault: Int[Array, ""]
    culprit: Int[Array, ""]  # the parameter that shows the fault most
    n_iter: Int[Array, ""]


class _Linearised(NamedTuple):
    """The equations at one point."""

    position: Float[Array, " d"]
    score: Float[Array, " d"]
    scaled: Float[Array, "d d"]  # the slope, with no row or column above 1
    units: Float[Array, "d d"]  # what turns an inverse of that into one of the slope
    inverse: Float[Array, "d d"]  # NaN if the slope is singular
    spread: Float[Array, " d"]  # of one cluster's estimate, by the sandwich
    is_finite: Bool[Array, " d"]
    excess: Float[Array, " d"]  # the score, beside its clusters' own

    @staticmethod
    def at(scores: Scores, position: Array) -> "_Linearised":
        def total(position: Array) -> tuple[Array, Array]:
            by_cluster = scores(position)
            return -by_cluster.sum(0), by_cluster

        slope, by_cluster = jax.jacfwd(total, has_aux=True)(position)
        by_cluster, eye = by_cluster.T, jnp.eye(len(position))
        score = by_cluster.sum(1)
        rows = _reciprocal(abs(slope).max(1))[:, None]
        columns = _reciprocal(abs(slope * rows).max(0))[None]
        scaled, units = slope * rows * columns, (rows * columns).T
        inverse = units * linalg.solve(scaled, eye, linalg.SINGULAR)
        moves = linalg.stored(linalg.mix(inverse, by_cluster[:, None]))[:, 0]
        clusters = (by_cluster != 0).any(0).sum()
        return _Linearised(
            position=position,
            score=score,
            scaled=scaled,
            units=units,
            inverse=inverse,
            spread=jnp.sqrt((moves * moves).sum(1) * clusters),
            is_finite=jnp.isfinite(score) & jnp.isfinite(slope).all(1),
            excess=abs(score) * _reciprocal(abs(by_cluster).sum(1)),
        )

    @property
    def unresolved(self) -> Float[Array, " d"]:
        """Each parameter's share in the slope's null space."""
        return 1 - jnp.diag(_ridge_inverse(self.scaled) @ self.scaled)

    def inverse_for(self, by_ridge: Bool[Array, ""]) -> Float[Array, "d d"]:
        """A batch skips a loop that no member enters, where it would take both arms of a `cond`."""

        def ridge(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.zeros((), bool), self.units * _ridge_inverse(state[1])

        start = (by_ridge, jnp.where(by_ridge, self.scaled, self.inverse))
        return lax.while_loop(lambda state: state[0], ridge, start)[1]

    @property
    def is_regular(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.inverse).all()

    @property
    def step(self) -> Float[Array, " d"]:
        return self.inverse @ self.score

    def is_within(self, tol: Array | float, rounding: Array) -> Bool[Array, ""]:
        return ((abs(self.step) <= tol * self.spread + rounding) & jnp.isfinite(self.spread)).all()


def _ridge_inverse(slope: Float[Array, "d d"]) -> Float[Array, "d d"]:
    return linalg.solve(slope.T @ slope + RIDGE * jnp.eye(len(slope)), slope.T)


def _reciprocal(values: Array) -> Array:
    return 1 / jnp.where(values > 0, values, 1)


class _State(NamedTuple):
    best: _Linearised
    by_ridge: Bool[Array, ""]
    halvings: Int[Array, ""]
    n_iter: Int[Array, ""]
    was_regular: Bool[Array, ""]  # at some point
    is_solved: Bool[Array, ""]


def _advance(scores: Scores, tol: Array, state: _State) -> _State:
    """Try one step. The first is of length 0, and only looks at the start."""
    best, is_first = state.best, state.n_iter == 0
    inverse = best.inverse_for(state.by_ridge)
    step, unit = inverse @ best.score, 1 + abs(best.position)
    length = 0.5**state.halvings / jnp.maximum(abs(step / unit).max() / LONGEST, 1)
    new = _Linearised.at(scores, best.position + length * step)
    left, whole = (((part / unit) ** 2).sum() for part in (inverse @ new.score, step))
    is_solved = new.is_finite.all() & new.is_within(tol, ROUNDING * abs(new.position))
    ahead = _State(
        best=new,
        by_ridge=~new.is_regular,
        halvings=jnp.where(new.is_finite.all(), jnp.int32(0), np.int32(HALVINGS)),
        n_iter=state.n_iter + 1,
        was_regular=state.was_regular | new.is_regular,
        is_solved=is_solved,
    )
    turns = (state.halvings + 1 == HALVINGS) & ~state.by_ridge
    again = state._replace(
        by_ridge=state.by_ridge | turns,
        halvings=jnp.where(turns, 0, state.halvings + 1),
        is_solved=best.is_within(NEAR, 10 * ROUNDING * abs(best.position).max()),
    )
    return pick(is_first | is_solved | (new.is_finite.all() & (left < whole)), ahead, again)


def root(scores: Scores, start: Float[Array, " d"], tol: Array, max_iter: Array) -> Root:
    """Where the scores add to 0: each step left is below `tol` times its parameter's spread."""

    def unfinished(state: _State) -> Array:
        return ~state.is_solved & (state.halvings < HALVINGS) & (state.n_iter < max_iter)

    zero, no, count = jnp.zeros_like(start), jnp.zeros((), bool), jnp.int32(0)
    square = jnp.zeros(zero.shape * 2)
    blank = _Linearised(start, zero, square, square, square, zero, zero == 0, zero)
    state = _State(blank, no, count, count, no, no)
    state = lax.while_loop(unfinished, lambda state: _advance(scores, tol, state), state)
    best = state.best
    cases = [
        (state.is_solved, Fault.NONE, zero),
        (~best.is_finite.all(), Fault.NOT_FINITE, 1.0 * ~best.is_finite),
        (~state.was_regular, Fault.SINGULAR, best.unresolved),
        (state.halvings < HALVINGS, Fault.SPENT, best.excess),
        (~no, Fault.NO_ROOT, best.excess),
    ]
    conditions, faults, blame = zip(*cases, strict=True)
    case = jnp.stack(conditions).argmax()
    fault, culprit = jnp.array(faults, np.int32)[case], jnp.stack(blame)[case].argmax()
    value = best.position + jnp.where(state.is_solved, best.step, 0)
    return Root(value, fault, culprit.astype(np.int32), state.n_iter)


def stepped(scores: Scores, value: Float[Array, " d"]) -> Float[Array, " d"]:
    """One full step. From a root it goes nowhere, but it carries the root's derivatives."""
    return value + _Linearised.at(scores, value).step
