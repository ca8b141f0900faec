"""What a mean model says of each row of a block, whatever its family."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geejax.tensors.blocks import Values


class RowTerms(NamedTuple):
    """With w a row's precision and v its variance. `pearson` and `slope` are 0 in absent rows.

    A cell of equal rows is one row, with their mean as its outcome and the sum of their precisions.
    """

    mean: Float[Array, " n #K"]
    pearson: Float[Array, "n K"]  # ε = (y − μ)√(w/v); NaN if μ is out of range
    slope: Float[Array, " n #K"]  # √(w/v) ∂μ/∂η
    root: Float[Array, " n #K"]  # √(w/v)
    coupling: Float[Array, "m n #K"] | None = None  # multiplies `slope`, if rows have m predictors
    adjusted: Float[Array, "n K"] | None = None  # ε̃, under matrix-adjusted equations
    adjusted_squares: Float[Array, "n K"] | None = None
    within: Float[Array, "n K"] | None = None  # in a cell, Σε² less the square of its `pearson`

    @property
    def squares(self) -> Float[Array, "n K"]:
        """The squared residuals, of which the scale is the mean."""
        return (
            self.products(self.pearson) if self.adjusted_squares is None else self.adjusted_squares
        )

    def products(self, shifted: Float[Array, "n K"]) -> Float[Array, "n K"]:
        """The residuals times a shifted copy of them, summed over any cell's rows."""
        products = self.pearson * shifted
        return products if self.within is None else products + self.within

    def coupled(self, values: Float[Array, "p n #K"], back: bool = False) -> Float[Array, "p n #K"]:
        """Each row's matrix of slopes, or with `back` its transpose, times the row's places."""
        if self.coupling is None:
            return values
        m, (p, n, _) = len(self.coupling), values.shape
        matrix = self.coupling.reshape(m, n // m, m, -1)
        matrix = jnp.swapaxes(matrix, 0, 2) if back else matrix
        grouped = jnp.moveaxis(values.reshape(p, n // m, m, -1), 2, 0)
        # A reduction is written out once. Added terms would be fused into each row of R's root.
        return (matrix[:, None] * grouped[:, :, :, None]).sum(0).reshape(p, n, -1)


class Outcome(NamedTuple):
    """A table's outcome, as numbers."""

    name: str
    values: Float[np.ndarray, " N"]
    event: str | None = None  # of a binary outcome, the value that is coded 1


class Predictors(NamedTuple):
    """The rows at which a fit predicts."""

    design: Float[Values, "N p"]
    offset: Float[Values, " N"]
