"""Matrix-adjusted estimating equations: Preisser, Lu and Qaqish (2008).

Residuals are smaller than errors, so few clusters bias φ and α downward. One factor of
each product is replaced by (I − H_i)⁻¹e = e + D(F − F_i)⁻¹U_i, which needs no n×n matrix.
"""

from collections.abc import Callable

import jax.numpy as jnp

from geejax.equations.equation import Equation, Sweep, Update
from geejax.equations.working import Point
from geejax.families.rows import RowTerms
from geejax.tensors import linalg
from geejax.tensors.blocks import Block

FULL_LEVERAGE = 1e-9  # a pivot of F − F_i this small, beside the mean of F's diagonal, is 0


class MatrixAdjustment(Equation):
    """Adjusts the residuals that the scale and the correlation then read. It has no parameters."""

    name = "adjustment"
    is_reported = False
    accepts_spare_columns = accepts_cells = reads_order = True

    def adjustment(self, point: Point) -> Callable[[Block, RowTerms], RowTerms]:
        """A cluster with leverage 1 keeps its plain residuals."""
        model, data, theta = point.model, point.data, point.theta
        information = data.filled(point.information())
        size = jnp.trace(information) / len(information)
        count = data.total(lambda block: block.counted(1.0 * block.live).sum())
        inflation = count / (count - data.n_coefficients)

        def adjust(block: Block, rows: RowTerms) -> RowTerms:
            factor = model.factor(block, theta)
            white = block.keep(factor.whiten(model.scaled_design(block, rows, theta)))
            residual = factor.whiten(model.standardised(block, rows.pearson, theta)[None])
            weighted = white if block.weight is None else block.weighted(white)
            rest = information[:, :, None] - (weighted[:, None] * white[None]).sum(2)
            root = linalg.inverse_root(rest / size, FULL_LEVERAGE)
            root = jnp.where(jnp.isfinite(root).all((0, 1), keepdims=True), root, 0)
            score = (weighted * block.keep(residual)).sum(1) / size
            shift = linalg.apply(linalg.transposed(root), linalg.apply(root, score))
            adjusted = block.keep(rows.pearson + rows.slope * (block.x * shift[:, None]).sum(0))
            squares = inflation * rows.products(adjusted)
            return rows._replace(adjusted=adjusted, adjusted_squares=squares)

        return adjust

    def step(self, point: Point) -> Point:
        adjusted = point.moved()
        adjusted.rows = point.data.map(self.adjustment(point), point.rows)
        return adjusted

    def update(self, point: Point, sweep: Sweep) -> Update:
        return Update(self.step(point))
