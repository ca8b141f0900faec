"""Two-way tables with given odds ratios and margins. Arrays hold many tables on their last axes."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from geejax.tensors import linalg

Joint = Float[Array, "J J *batch"]
Margin = Float[Array, " J *batch"]

SWEEPS = 2000
AT_ONCE = 4  # sweeps between tests of the fit, which cost more than a sweep
MISFIT = 1e-26  # a margin's squared error, over the margin


def _ratio(top: Array, bottom: Array) -> Array:
    """top/bottom, which is 0 for an empty level."""
    return top / jnp.where(bottom == 0, 1, bottom)


def misfit(margin: Margin, target: Margin) -> Float[Array, " *batch"]:
    return _ratio((margin - target) ** 2, target).max(0)


@jax.custom_jvp
def rake(log_odds: Joint, rows: Margin, columns: Margin) -> Joint:
    """exp(log_odds), with rows and columns scaled in turn until it has these margins."""
    kernel = jnp.exp(log_odds)

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        *_, reached, count = state
        for _ in range(AT_ONCE):
            down = _ratio(rows, reached)
            across = _ratio(columns, (kernel * down[:, None]).sum(0))
            reached = (kernel * across[None]).sum(1)
        return down, across, reached, count + AT_ONCE

    def unfinished(state: tuple[Array, ...]) -> Array:
        down, _, reached, count = state
        return (misfit(down * reached, rows) > MISFIT).any() & (count < SWEEPS)

    reached = (kernel * jnp.sqrt(columns)[None]).sum(1)
    zero = jnp.zeros_like(reached)
    state: tuple[Array, ...] = (zero, zero, reached, jnp.int32(0))
    down, across, _, _ = lax.while_loop(unfinished, sweep, state)
    return kernel * down[:, None] * across[None]


def main_effects(table: Joint, rows: Margin, columns: Margin) -> Joint:
    """The r_a + c_b whose product with the table has these margins."""
    across, given_row = table.sum(0), _ratio(table, table.sum(1, keepdims=True))
    system = linalg.identity_like(table) * jnp.where(across == 0, 1, across)[None]
    system += across[:, None] * across[None] - (table[:, :, None] * given_row[:, None]).sum(0)
    root = linalg.inverse_root(system, 0.0)
    right = columns - (given_row * rows[:, None]).sum(0)
    of_columns = (root * (root * right[None]).sum(1, keepdims=True)).sum(0)
    of_rows = _ratio(rows, table.sum(1)) - (given_row * of_columns[None]).sum(1)
    return of_rows[:, None] + of_columns[None]


@rake.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    table, (log_odds, rows, columns) = rake(*primals), tangents
    moved = table * log_odds
    return table, moved + table * main_effects(table, rows - moved.sum(1), columns - moved.sum(0))
