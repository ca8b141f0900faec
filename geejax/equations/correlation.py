"""The equation of the correlation, Σ D₃ᵀV₃⁻¹(z − ρ) = 0, where z is a pair's product of residuals.

The structure does the sums over its pairs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from geejax.correlation.structure import Classes, CorrVariance, PairTerms, Residuals
from geejax.equations.equation import Equation, Progress, Sweep, Update
from geejax.equations.status import Cases, Status
from geejax.equations.working import Point, Tile, WorkingModel
from geejax.families.rows import RowTerms
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Data, Params
from geejax.user_functions.frozen import elementwise


def prentice(rho: Array, left: Array, right: Array) -> Array:
    """The variance of z for a binary pair, kept positive where ρ is past its bounds."""
    skew = (1 - 2 * left) * (1 - 2 * right) / (left * (1 - left) * right * (1 - right)) ** 0.5
    return (1 + skew * rho - rho * rho).clip(min=1e-3)


CORR_VARIANCES = {"identity": None, "prentice": prentice}


def pair_residuals(block: Block, rows: RowTerms, phi: Float[Array, "#n #K"]) -> Residuals:
    """Standardised residuals. A cell gives their sums, and the sum of its own pairs' products."""
    count, weight = block.layout.counts, block.by_presence(block.weights)
    unit = lax.rsqrt(phi) * (1 if count is None else jnp.sqrt(count))
    e, adjusted = rows.pearson * unit, None if rows.adjusted is None else rows.adjusted * unit
    if count is None or block.within is None:
        return Residuals(e, weight, adjusted)
    inner = (e * e - rows.products(rows.pearson) / phi) / 2
    if adjusted is not None:  # each row meets the adjustment of every earlier one
        assert block.within.trend is not None
        ranked = e * (count - 1) / 2 + block.keep(block.within.trend * rows.root * unit)
        inner += (adjusted - e) / jnp.maximum(count, 1) * ranked
    return Residuals(e, weight, adjusted, inner=inner, counts=count)


def _squared_gap(new: Array, old: Array) -> Float[Array, ""]:
    return ((new - old) ** 2).mean()


@dataclass(frozen=True)
class PairCorrelation(Equation):
    """Yan and Fine's U₃, solved exactly or by their step (9). It also owns θ's "shrink"."""

    variance: CorrVariance | None = None  # V₃; None: the identity
    method: str = ""  # for a summary
    name = "corr"
    accepts_spare_columns = accepts_cells = True

    def frozen(self) -> Self:
        return replace(self, variance=elementwise(self.variance, 3))

    def zeros(self, model: WorkingModel, data: Data) -> Params:
        return {"corr": np.zeros(model.structure.size), "shrink": np.zeros(())}

    def start(self, point: Point) -> Params:
        return {"corr": point.model.structure.initial_alpha(None), "shrink": jnp.zeros(())}

    def starting_at(self, values: np.ndarray) -> Params:
        return {"corr": values, "shrink": np.float64(np.nan if np.isnan(values).any() else 1)}

    def _terms(
        self, model: WorkingModel, block: Block, rows: RowTerms, theta: Params, held: Array
    ) -> PairTerms:
        residuals = pair_residuals(block, rows, model.scale(block, theta["scale"]))
        alpha, layout = theta["corr"], block.layout
        if self.variance is None:
            layout = layout._replace(means=rows.mean)
            return model.structure.equation(held, alpha, residuals, layout)
        weighted = residuals._replace(variance=self.variance, mean=rows.mean)
        return model.structure.by_pair(held, alpha, weighted, layout)

    def scores(self, tile: Tile) -> Array:
        if not tile.model.structure.size:
            return jnp.zeros(0)
        return self._terms(tile.model, tile.block, tile.rows, tile.theta, tile.held["corr"])[0]

    def _total_at(self, point: Point) -> Callable[[Array], PairTerms]:
        """The score and its slope as a function of α, at the point's residuals."""
        data, rows = point.data, point.rows

        def total(alpha: Array) -> PairTerms:
            theta = point.theta | {"corr": alpha}
            return data.total(partial(self._terms, point.model, theta=theta, held=alpha), rows)

        return total

    def _change(
        self, point: Point, newton: bool = False
    ) -> tuple[Float[Array, " q"], Float[Array, ""]]:
        """A step, and its mean squared change of ρ. Parameters without pairs stay.

        Scoring is slow if the structure is wrong. `newton` takes the observed slope of a lone
        parameter instead, within a factor of two of the expected one.
        """
        equation, alpha = self._total_at(point), point.theta["corr"]
        if newton:
            score, rise, slope = jax.jvp(equation, (alpha,), (jnp.ones(1),), has_aux=True)
            slope = jnp.clip(-rise[None], slope / 2, slope * 2)
        else:
            score, slope = equation(alpha)
        idle = jnp.diag(jnp.where(jnp.diag(slope) == 0, 1.0, 0))
        step = linalg.solve_positive(slope + idle, score)
        return step, step @ score / point.data.n_rows

    def step(self, point: Point) -> Point:
        if not point.model.structure.size:
            return point
        return point.keeping_rows(corr=point.theta["corr"] + self._change(point)[0])

    def _by_moments(self, point: Point, phi: Array | None = None, spent: Array | int = 0) -> Array:
        """Each parameter's mean product, at the scale `phi`, or else at each row's."""

        def moments(block: Block, rows: RowTerms) -> tuple[Array, Array]:
            scale = point.model.scale(block, point.theta["scale"]) if phi is None else phi
            return point.model.structure.moments(pair_residuals(block, rows, scale), block.layout)

        sums, counts = point.total(moments)
        means = sums / jnp.where(counts > spent, counts - spent, jnp.nan)
        return jnp.where(counts > 0, point.model.structure.link.forward(means), point.theta["corr"])

    def estimate(self, point: Point, warming_up: Array) -> tuple[Float[Array, " q"], Array | float]:
        """The next α, exactly where there is a closed form, and its mean squared change of ρ."""
        model, structure = point.model, point.model.structure
        if isinstance(structure, Classes) and self.variance is None:
            return self._by_moments(point), 0.0

        def totals(block: Block, rows: RowTerms) -> Array | None:
            residuals = pair_residuals(block, rows, model.scale(block, point.theta["scale"]))
            return structure.start_totals(residuals, block.layout)

        initial = structure.initial_alpha(point.total(totals))
        alpha = jnp.where(warming_up, initial, point.theta["corr"])
        if (new := structure.update(self._total_at(point), alpha)) is not None:
            return new, _squared_gap(structure.link.inverse(new), structure.link.inverse(alpha))
        step, size = self._change(point.keeping_rows(corr=alpha), newton=structure.size == 1)
        if structure.linear and self.variance is None:
            return alpha + step, 0.0
        return alpha + step / jnp.sqrt(jnp.maximum(size, 1)), size

    def update(self, point: Point, sweep: Sweep) -> Update:
        """While warming up, R is the identity or the start. A rescue shrinks it to the floor."""
        structure, old, shrink = point.model.structure, point.theta, jnp.ones(())
        if not structure.size:
            return Update(point.keeping_rows(shrink=jnp.where(sweep.warming_up, 0.0, shrink)))
        (alpha, change), shrunk = self.estimate(point, sweep.warming_up), jnp.zeros((), bool)

        def moved() -> Array:
            new_rho, old_rho = map(structure.link.inverse, (alpha, old["corr"]))
            return _squared_gap(new_rho, old_rho) + _squared_gap(shrink, old["shrink"])

        if (floor := sweep.floor) is not None:

            def worst(block: Block) -> Array:
                layout = point.model.layout(block, old)
                excess = structure.excess(alpha, layout, len(block.y), floor)
                return jnp.where(block.live.any(0), excess, 0).max()

            excess = jnp.concatenate(point.data.map(worst)).max()
            (alpha, shrink), shrunk = structure.shrunk(alpha, excess), excess > 1
            change = jnp.where(shrunk, jnp.minimum(change, moved()), change)
        if point.rows[0].adjusted is not None:  # the adjustment rests on the old correlation
            change = jnp.maximum(change, moved())
        alpha = jnp.where(sweep.warming_up & (old["shrink"] > 0), old["corr"], alpha)
        shrink = jnp.where(sweep.warming_up, old["shrink"], shrink)
        point = point.keeping_rows(corr=alpha, shrink=shrink)
        return Update(point, change, shrunk * np.int32(Status.CORRELATION_SHRUNK))

    def curvature(self, point: Point) -> Array:
        if not point.model.structure.size:
            return jnp.zeros(0)
        return jnp.maximum(jnp.diag(self._total_at(point)(point.theta["corr"])[1]), 1)

    def diagnose(self, point: Point, progress: Progress) -> Cases:
        indefinite = ~jnp.isfinite(progress.score).all() & ~progress.warming_up
        return [(indefinite, Status.BAD_CORRELATION)]

    def is_undetermined(self, point: Point) -> Array:
        if not point.model.structure.size or self.solved_first:
            return super().is_undetermined(point)
        return jnp.diag(self._total_at(point)(point.theta["corr"])[1]) == 0

    def heading(self, model: WorkingModel) -> str:
        link = model.structure.link.name
        return "correlation" + f" ({link})" * (link != "identity")

    def is_logged(self, model: WorkingModel) -> bool:
        return model.structure.link.name == "log"

    def qualifier(self, theta: Params) -> str:
        return f" ({self.method})" if self.method else ""
