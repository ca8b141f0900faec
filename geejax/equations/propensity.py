"""Inverse probability of treatment weights, from a logistic model that is stacked on the GEE.

Lunceford and Davidian (2004) give the stacked sandwich, and Li, Morgan and Zaslavsky (2018) the
overlap weights.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from geejax.data.formulas import syntax
from geejax.equations.equation import Reading, StackedEquation, StackedRows
from geejax.equations.working import WorkingModel
from geejax.errors import GeeError, choose
from geejax.tensors import linalg
from geejax.tensors.blocks import Data, Params

# The weight of a row, from the odds against the treatment that it had, and whether it was treated.
ESTIMANDS: dict[str, Callable[[Array, Array], Array]] = {
    "ate": lambda odds, _: 1 + odds,
    "att": lambda odds, treated: jnp.where(treated == 1, 1.0, odds),
    "overlap": lambda odds, _: 1 / (1 + 1 / odds),
}


@dataclass(frozen=True)
class Propensity(StackedEquation):
    """Σ x(a − e) = 0, where a is the treatment and e its chance."""

    estimand: str = "ate"
    gives_weights = "propensity weights"
    title = "The propensity model"
    if_not_finite = "Its treatment must be 0 or 1."

    @staticmethod
    def of(formula: object, estimand: str) -> "Propensity":
        choose("estimand", estimand, ESTIMANDS)
        left, right = syntax.sides(formula) if isinstance(formula, str) else ("", "")
        if not left:
            raise GeeError(f'propensity is a formula such as "treat ~ x + z", not {formula!r}.')
        readings = (
            Reading("treated", f"{left} ~ 1", "binary"),
            Reading("x", f"{left} ~ {right}", "coefficients"),
        )
        return Propensity("propensity", readings, estimand=estimand)

    def zeros(self, model: WorkingModel, data: Data) -> Params:
        columns = data.blocks[0].columns or {}
        return {self.name: np.zeros(columns[self.label]["x"].shape[-3])}

    def log_odds(self, rows: StackedRows, estimates: Params) -> Float[Array, "n K"]:
        return jnp.where(
            rows.live, linalg.mix(estimates[self.label][None], rows.columns["x"])[0], 0
        )

    def cluster_scores(self, rows: StackedRows, estimates: Params) -> Array:
        treated = rows.columns["treated"]
        residual = treated - lax.logistic(self.log_odds(rows, estimates))
        residual = jnp.where((treated == 0) | (treated == 1), residual, jnp.nan)
        residual = linalg.stored(jnp.where(rows.live, residual, 0) * rows.weight)
        return linalg.stored(linalg.apply(rows.columns["x"], residual))

    def row_weights(self, rows: StackedRows, estimates: Params) -> Array:
        treated = jnp.where(rows.live, rows.columns["treated"], 0)
        odds = jnp.exp((1 - 2 * treated) * self.log_odds(rows, estimates))
        return jnp.where(rows.live, ESTIMANDS[self.estimand](odds, treated), 0)

    def heading(self, model: WorkingModel) -> str:
        return "propensity (log odds)"

    def is_logged(self, model: WorkingModel) -> bool:
        return True

    def qualifier(self, theta: Params) -> str:
        return f", propensity weights ({self.estimand})"
