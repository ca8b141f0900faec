"""Association of ordinal and nominal outcomes, by the odds ratios of neighbouring levels."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from geejax import limits
from geejax.correlation.binding import Binding, WorkingCorrelation
from geejax.correlation.by_time import VisitPairs, observed_pairs, pair_numbers
from geejax.correlation.raking import rake
from geejax.correlation.structure import SINGULAR, Structure
from geejax.data.schedule import Schedule
from geejax.errors import GeeError, between, choose
from geejax.families.categorical import contrasts
from geejax.tensors import linalg
from geejax.tensors.blocks import Layout

FEW_ROWS = 6  # up to here R is factored a row of data at a time, which is unrolled


@dataclass(frozen=True)
class LocalOdds(Structure):
    """Local odds ratios (Touloumis, Agresti and Kateri 2013): a table for each pair of visits.

    `layout.means` has the probabilities of all levels, and `layout.visit` one entry for a row's
    J − 1 places.
    """

    n_levels: int = 0
    n_visits: int = 0
    visit_pairs: VisitPairs = ()
    scored: bool = False  # the levels' scores are estimated, not evenly spaced
    pooled: bool = True  # all tables share their parameters
    add: float = 0.0  # to every cell, if any is empty

    reads_means = True

    @property
    def groups(self) -> int:
        """How many sets of parameters there are."""
        return 1 if self.pooled else len(self.visit_pairs)

    def log_odds(self, parameters: Float[Array, "d G"]) -> Float[Array, "J J G"]:
        """λab or u_a u_b, less the effects of rows and columns that empty its diagonal."""
        if self.scored:
            scores = jnp.concatenate([parameters, jnp.zeros_like(parameters[:1])])
            return -((scores[:, None] - scores[None]) ** 2) / 2
        level = jnp.arange(float(self.n_levels))[:, None]
        return -((level[:, None] - level[None]) ** 2) / 2 * parameters[None]

    def by_group(self, alpha: Float[Array, " q"]) -> Float[Array, "d G"]:
        return alpha.reshape(self.groups, -1).T

    def matrix(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Array:
        """Under independence α is taken as 0, at which the tables need no raking."""
        return super().matrix(jnp.where(shrink > 0, alpha, 0), shrink, layout, n)

    def root(self, alpha: Array, shrink: Array, layout: Layout, n: int) -> Array:
        m = self.n_levels - 1
        if n > FEW_ROWS * m or m > linalg.TINY:
            return super().root(alpha, shrink, layout, n)
        return _bordered_root(self.matrix(alpha, shrink, layout, n), m)

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        assert layout.means is not None
        shares, m = layout.means, self.n_levels - 1
        left, right = np.triu_indices(n // m, 1)
        visit = layout.visits(n // m)
        if self.pooled:
            groups = jnp.zeros((1, 1), jnp.int32)
        else:
            groups = pair_numbers(self.visit_pairs, self.n_visits, 0)[visit[left], visit[right]]
        log_odds = self.log_odds(self.by_group(alpha))[:, :, groups]
        joint = rake(log_odds, shares[:, left], shares[:, right])
        values = contrasts(shares)[0]
        half = (values[:, :, None, left] * joint[None]).sum(1)
        blocks = (half[:, None] * values[None, :, :, right]).sum(2)
        flat = blocks.reshape(m * m * len(left), -1)
        return jnp.concatenate([flat, jnp.zeros_like(flat[:1])])[_places(n // m, m)]


def _bordered_root(matrix: Float[Array, "n n K"], m: int) -> Float[Array, "n n K"]:
    """L⁻¹, grown by m places at a time from the identity that the first m have."""
    root = linalg.identity_like(matrix[:m, :m])
    for done in range(m, len(matrix), m):
        new = slice(done, done + m)
        border = linalg.product(root, matrix[:done, new])
        flipped = linalg.transposed(border)
        corner = linalg.inverse_root(matrix[new, new] - linalg.product(flipped, border), SINGULAR)
        below = jnp.concatenate([-linalg.product(corner, linalg.product(flipped, root)), corner], 1)
        root = jnp.concatenate([jnp.pad(root, [(0, 0), (0, m), (0, 0)]), below])
    return root


def _places(rows: int, m: int) -> Int[np.ndarray, "n n"]:
    """Where each entry of R is among blocks shaped (m, m, pairs). Within a row: after them all."""
    left, right = np.triu_indices(rows, 1)
    count = m * m * len(left)
    index = np.arange(count).reshape(m, m, -1)
    places = np.full((rows, m, rows, m), count, np.int32)
    places[left, :, right] = index.transpose(2, 0, 1)
    places[right, :, left] = index.transpose(2, 1, 0)
    return places.reshape(rows * m, rows * m)


KINDS = {  # whether the scores are estimated, and whether the tables share them
    "uniform": (False, True),
    "category": (False, False),
    "time": (True, True),
    "rc": (True, False),
}


@dataclass(frozen=True)
class LocalOddsRatios(WorkingCorrelation):
    name: str = "local-odds(uniform)"
    scored: bool = False
    pooled: bool = True
    add: float = 0.0

    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        """The names are those of the sets of parameters, until the levels are known."""
        times = schedule.pooled_times(self.name)
        if times * (times - 1) // 2 > limits.CORRELATION_PARAMETERS:
            raise GeeError(
                f"{self.name} makes a table for each pair of times, and {times:,} times give more "
                f"than the limit of {limits.CORRELATION_PARAMETERS:,}. Round the times, or use "
                'corr="independence", whose sandwich is valid too.'
            )
        pairs, names, _ = observed_pairs(schedule)
        structure = LocalOdds(
            n_visits=times, visit_pairs=pairs, scored=self.scored, pooled=self.pooled, add=self.add
        )
        return Binding(structure, [""] if self.pooled else names, by_visit=True)


def local_odds(kind: str = "uniform", *, add: float = 0.0) -> WorkingCorrelation:
    """The association of an ordinal or nominal outcome, as local odds ratios.

    "uniform" has one log odds ratio, and "category" one for each pair of times. "time" has a
    score for each level, and "rc" has such scores for each pair of times. If a table has an
    empty cell, `add` is added to every cell of all tables.
    """
    scored, pooled = choose("kind of local odds", kind, KINDS)
    added = 0.0 if add == 0 else between("add", add)
    return LocalOddsRatios(f"local-odds({kind})", scored, pooled, added)
