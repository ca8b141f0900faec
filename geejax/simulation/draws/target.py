"""The target moments of drawn outcomes. Clusters are on the last axis, of length 1 if alike."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from geejax.simulation.draws.noise import Places
from geejax.tensors.blocks import Values, library


def by_cluster(values: np.ndarray, clusters: Int[np.ndarray, " K"]) -> np.ndarray:
    """The values of these clusters, unless all share them."""
    return values if values.shape[-1] == 1 else values[..., clusters]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CellCorrelation:
    """A correlation by cluster-periods; exchangeable has one cell. `totals`: rows are sums."""

    between: Float[Values, "T T #K"]  # of two people
    same: Float[Values, "T T #K"]  # of one, with a unit diagonal
    cell: Int[Values, " n #K"]  # −1 in padding
    person: Int[Values, " n #K"]  # below `people`, and distinct within a cell
    people: Int[Values, ""]
    room: int = field(metadata={"static": True})  # for so many people, in a kernel
    thinned: bool = field(default=False, metadata={"static": True})  # binary or Poisson only
    totals: bool = field(default=False, metadata={"static": True})

    @property
    def of_two(self) -> Float[Values, "2T 2T #K"]:
        """The matrix of two people who are in every cell, one after the other."""
        xp = library(self)
        same, between = xp.broadcast_arrays(self.same, self.between)
        return xp.vstack([xp.hstack([same, between]), xp.hstack([between, same])])

    def dense(self) -> Float[np.ndarray, "n n #K"]:
        pair = (self.cell[:, None], self.cell[None], np.arange(self.same.shape[2]))
        one_person = self.person[:, None] == self.person[None]
        return np.where(one_person, self.same[pair], self.between[pair])

    def padded(self, places: Places, used: Bool[np.ndarray, " n"], room: int) -> "CellCorrelation":
        """In these places, of which the `used` rows are its own."""
        cell = np.where(used[:, None], places.padded(self.cell), -1)
        between, same = (by_cluster(table, places.cluster) for table in (self.between, self.same))
        person = places.padded(self.person)
        return replace(self, between=between, same=same, cell=cell, person=person, room=room)

    def is_level(self, values: Float[np.ndarray, " n #K"]) -> bool:
        """Whether the rows of each cell share their value."""
        cell, values = np.broadcast_arrays(self.cell, values)
        table, place = np.zeros((len(self.same) + 1, cell.shape[1])), np.arange(cell.shape[1])
        table[cell, place] = values
        return bool(((table[cell, place] == values) | (cell < 0)).all())


class Target(NamedTuple):
    mean: Float[Values, "n ... #K"]  # or, on a middle axis, the probability of each level
    variance: Float[Values, "n ... #K"]
    corr: Float[Values, "n n #K"] | CellCorrelation
    trials: Float[Values, " n #K"] | None = None  # the outcomes are then proportions of them
    quantiles: Float[Values, " G #n #K"] | None = None  # a table of them, for gamma outcomes

    def padded(self, places: Places, used: Bool[np.ndarray, " n"], room: int) -> "Target":
        """In these places. Rows that are not `used` are correlated with no others."""
        if isinstance(corr := self.corr, CellCorrelation):
            corr = corr.padded(places, used, room)
        else:
            corr = by_cluster(corr, places.cluster)[np.ix_(places.row, places.row)]
            corr = np.where(np.outer(used, used)[..., None], corr, np.eye(len(used))[..., None])
        mean, variance, trials = jax.tree.map(
            places.padded, (self.mean, self.variance, self.trials)
        )
        return Target(mean, variance, corr, trials, self.quantiles)


class Prepared(NamedTuple):
    """The work that all draws from one target share."""

    weights: Float[Array, "n n #K"]  # mix the normal draws; by cell, the people's deviations
    feasible: Bool[Array, " #K"]
    of_means: Float[Values, "T T #K"] = None  # by cell, mix the people's mean
    ends: Float[Array, "2 T #K"] | None = None  # the range of the means that each stand-in serves
