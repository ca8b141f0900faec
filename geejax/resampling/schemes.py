"""Resampling schemes: which resamples there are, and how each is refitted.

A resample is a number for each cluster, such as its frequency or its arm. An estimator names its
scheme, and combines the refits.
"""

import threading
from dataclasses import dataclass, field
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from geejax.errors import listing
from geejax.solver.loop import solve
from geejax.solver.rescues import SolverMethod
from geejax.tensors.blocks import Values, library, reweighted

TABLE_DRAWS, TABLE_NUMBERS = 512, 2**19  # the most in one table of bootstrap draws
_DRAWING = threading.Lock()  # or else each thread would make the same table


@dataclass(frozen=True)
class Resampling:
    """A resampling scheme. `exists` says which slots hold a cluster, in each replicate."""

    method: SolverMethod = field(default=solve, kw_only=True)  # how each resample is refitted
    resampled = staticmethod(reweighted)  # from the data and one resample to the data of its refit
    deletes = False  # whether resample i is the data without the cluster in slot i
    draws_slots = False  # whether its seeded results depend on the order of the clusters' slots

    def wanted(self, exists: Bool[Values, "*R K"]) -> Bool[Values, "*R m"]:
        """Which of the m resamples are made."""
        raise NotImplementedError

    def count(self, clusters: int) -> int:
        """How many resamples there are of so many clusters."""
        return int(self.wanted(np.ones(clusters, bool)).sum())

    def resamples(
        self, exists: Bool[np.ndarray, "c K"], members: Int[np.ndarray, " c"]
    ) -> Float[np.ndarray, "c K"]:
        """On the host: for each of c replicates, its resample of this number."""
        raise NotImplementedError

    def planned(self, exists: Bool[np.ndarray, "1 K"]) -> Float[np.ndarray, "m K"] | None:
        """The resamples that a study's kernel needs, if it cannot make them itself."""
        return None

    def in_kernel(
        self, planned: Array, exists: Array, member: Array
    ) -> tuple[Float[Array, " K"], Array | bool]:
        """One resample, and whether it suits this replicate. If not, the host makes another."""
        raise NotImplementedError

    def labels(self, slots: np.ndarray, clusters: pd.Index) -> tuple[np.ndarray, pd.Index]:
        """The numbers and labels of a single fit's resamples, from those of its clusters."""
        raise NotImplementedError

    def describe(self, subset: pd.Index, count: int) -> str:
        """Words for a subset of the resamples, in a warning."""
        raise NotImplementedError


class Deletion(Resampling):
    """The delete-one jackknife: resample i lacks the cluster in slot i."""

    deletes = True

    def wanted(self, exists: Values) -> Values:
        return exists

    def resamples(self, exists: np.ndarray, members: np.ndarray) -> np.ndarray:
        return (np.arange(exists.shape[1]) != members[:, None]).astype(float)

    def in_kernel(self, planned: Array, exists: Array, member: Array) -> tuple[Array, bool]:
        return (jnp.arange(len(exists)) != member).astype(float), True

    def labels(self, slots: np.ndarray, clusters: pd.Index) -> tuple[np.ndarray, pd.Index]:
        return slots, clusters

    def describe(self, subset: pd.Index, count: int) -> str:
        return f"{len(subset)} of {count} deletions (cluster {listing(subset, 20)})"


@lru_cache(32)
def _draws(seed: int, clusters: int, first: int, count: int) -> Float[np.ndarray, "count K"]:
    """How often each cluster is drawn. Draw b depends only on the seed, b and their number."""
    generators = (np.random.default_rng([seed, draw]) for draw in range(first, first + count))
    chosen = (generator.integers(clusters, size=clusters) for generator in generators)
    return np.array([np.bincount(draw, minlength=clusters) for draw in chosen], float)


@dataclass(frozen=True)
class Bootstrap(Resampling):
    """Clusters drawn with replacement."""

    reps: int
    seed: int
    draws_slots = True

    def wanted(self, exists: Values) -> Values:
        return library(exists).ones((*exists.shape[:-1], self.reps), bool)

    def resamples(self, exists: np.ndarray, members: np.ndarray) -> np.ndarray:
        """All replicates take theirs from the same few tables."""
        frequency, clusters = np.zeros(exists.shape), exists.sum(1)
        for count in np.unique(clusters).tolist():
            length = int(np.clip(TABLE_NUMBERS // count, 1, TABLE_DRAWS))
            for table in np.unique(members[clusters == count] // length).tolist():
                rows = (clusters == count) & (members // length == table)
                with _DRAWING:
                    drawn = _draws(self.seed, count, table * length, length)
                frequency[exists & rows[:, None]] = drawn[members[rows] % length].ravel()
        return frequency

    def planned(self, exists: np.ndarray) -> np.ndarray:
        return self.resamples(exists.repeat(self.reps, 0), np.arange(self.reps))

    def in_kernel(self, planned: Array, exists: Array, member: Array) -> tuple[Array, Array]:
        """The planned draws are of all the clusters."""
        return planned[member], exists.sum() >= planned[0].sum()

    def labels(self, slots: np.ndarray, clusters: pd.Index) -> tuple[np.ndarray, pd.Index]:
        return np.arange(self.reps), pd.RangeIndex(self.reps, name="draw")

    def describe(self, subset: pd.Index, count: int) -> str:
        return f"{len(subset)} of {count} draws"
