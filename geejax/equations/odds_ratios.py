"""Alternating logistic regressions, in which α are the log odds ratios of binary pairs."""

import jax.numpy as jnp
from jaxtyping import Array

from geejax.correlation.odds_ratios import OddsRatios
from geejax.equations.correlation import PairCorrelation
from geejax.equations.status import Cases, Status
from geejax.equations.working import Point, WorkingModel
from geejax.tensors.blocks import Block, Params

LARGEST = 20.0  # a log odds ratio beyond this is on its way to infinity


class PairOddsRatio(PairCorrelation):
    """The equation of Carey, Zeger and Diggle (1993). The structure `OddsRatios` has its sums."""

    def verdict(self, point: Point) -> Cases:
        structure, alpha = point.model.structure, point.theta["corr"]
        if not isinstance(structure, OddsRatios):
            return []

        def runaways(block: Block) -> Array:
            n, live = len(block.y), block.live
            pairs = live[:, None] & live[None] & ~jnp.eye(n, dtype=bool)[:, :, None]
            return (pairs & (abs(structure.log_odds(alpha, block.layout, n)) > LARGEST)).sum()

        return [(point.data.total(runaways) > 0, Status.SPARSE_TABLE)]

    def heading(self, model: WorkingModel) -> str:
        return "log odds ratio"

    def is_logged(self, model: WorkingModel) -> bool:
        return True

    def qualifier(self, theta: Params) -> str:
        return ", as log odds ratios"
