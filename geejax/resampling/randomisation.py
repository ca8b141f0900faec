"""Resamples that are all equally likely under a hypothesis, and the p-value that they give."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from geejax.resampling.schemes import TABLE_DRAWS, Resampling
from geejax.tensors.blocks import Block, Data, Values, library

OBSERVED = -1  # the number of the resample that is the data as they are
TIE = 1e-8  # relative to the observed statistic, or to a tenth of a standard error
KEPT = 100_000  # statistics, for a plot
WILD_WEIGHTS = {
    "rademacher": (1.0, -1.0),
    "webb": tuple(sign * size**0.5 for size in (1, 0.5, 1.5) for sign in (1, -1)),
}


class Statistics(NamedTuple):
    values: Float[np.ndarray, " c"]  # NaN where a resample failed
    causes: np.ndarray  # of those failures, as words


@dataclass(frozen=True, eq=False)
class Randomisation(Resampling):
    """All possible resamples if there are at most `reps`, and otherwise `reps` drawn ones.

    A subclass gives a number for each cluster, in the order of their labels. So a seed gives the
    same draws however the clusters are placed in their `slots`.
    """

    reps: int
    seed: int
    slots: Int[np.ndarray, " K"]

    @property
    def possibilities(self) -> int:
        raise NotImplementedError

    def as_observed(self) -> Float[np.ndarray, " K"]:
        raise NotImplementedError

    def listed(self, members: Int[np.ndarray, " c"]) -> Float[np.ndarray, "c K"]:
        """The possibilities with these numbers."""
        raise NotImplementedError

    def drawn(self, generator: np.random.Generator, count: int) -> Float[np.ndarray, "count K"]:
        raise NotImplementedError

    @cached_property
    def exact(self) -> bool:
        return self.possibilities <= self.reps

    @property
    def size(self) -> int:
        return self.possibilities if self.exact else self.reps

    def wanted(self, exists: Values) -> Values:
        return library(exists).ones((*exists.shape[:-1], self.size), bool)

    def resamples(self, exists: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Draw b depends only on the seed and b."""
        values = np.tile(self.as_observed(), (len(members), 1))
        if self.exact:
            values[members != OBSERVED] = self.listed(members[members != OBSERVED])
        tables = () if self.exact else np.unique(members[members != OBSERVED] // TABLE_DRAWS)
        for table in tables:
            drawn = self.drawn(np.random.default_rng([self.seed, table]), TABLE_DRAWS)
            rows = members // TABLE_DRAWS == table
            values[rows] = drawn[members[rows] % TABLE_DRAWS]
        by_slot = np.zeros((len(members), exists.shape[1]), values.dtype)
        by_slot[:, self.slots] = values
        return by_slot

    def statistics(
        self, of_members: Callable[[np.ndarray], Statistics], most: int
    ) -> tuple[float, Iterator[Statistics]]:
        """The observed statistic, and the resamples' in slabs of one size, so with one kernel."""
        total = self.size + 1
        slab = max(math.ceil(total / math.ceil(total / most)), 2)

        def part(start: int) -> Statistics:
            members = np.minimum(np.arange(start, start + slab), total - 1) + OBSERVED
            return Statistics._make(a[: total - start] for a in of_members(members))

        def slabs() -> Iterator[Statistics]:
            yield Statistics._make(a[1:] for a in first)
            yield from map(part, range(slab, total, slab))

        first = part(0)
        return float(first.values[0]), slabs()


@dataclass(frozen=True, eq=False)
class Wild(Randomisation):
    """Each cluster's score is multiplied by one of these `weights`."""

    weights: tuple[float, ...]

    @property
    def possibilities(self) -> int:
        return len(self.weights) ** len(self.slots)

    def as_observed(self) -> np.ndarray:
        return np.ones(len(self.slots))

    def listed(self, members: np.ndarray) -> np.ndarray:
        digits = np.unravel_index(members, [len(self.weights)] * len(self.slots))
        return np.take(self.weights, np.column_stack(digits))

    def drawn(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return generator.choice(self.weights, (count, len(self.slots)))


def reallocated(versions: Data, shifts: Int[Values, "R slots"]) -> Data:
    """A batch in which each cluster is as it is in one of the `versions`, which are a batch too."""
    xp, ends = library((versions, shifts)), [0]

    def of_block(block: Block) -> Block:
        *_, tiles, _, clusters = block.y.shape
        ends.append(ends[-1] + tiles * clusters)

        def chosen(values: Values) -> Values:
            shape = (-1, tiles, *[1] * (values.ndim - 3), clusters)
            index = shifts[:, ends[-2] : ends[-1]].reshape(shape)
            return values if len(values) == 1 else xp.take_along_axis(values, index, 0)

        return jax.tree.map(chosen, block)

    return versions._replace(blocks=tuple(map(of_block, versions.blocks)))


@dataclass(frozen=True, eq=False)
class Reallocation(Randomisation):
    """Clusters get other sequences of treatment, which are numbered from 0 to S − 1.

    A resample holds how far each cluster's number moves on, modulo S. In version s of the data,
    every cluster has moved on by s: so each is much like the real trial, and version 0 is it.
    """

    observed: Int[np.ndarray, " K"]
    resampled = staticmethod(reallocated)  # type: ignore[assignment]

    def as_observed(self) -> np.ndarray:
        return np.zeros(len(self.slots), np.int64)

    def shifts(self, allocations: Int[np.ndarray, "c K"]) -> Int[np.ndarray, "c K"]:
        return (allocations - self.observed) % self.n_sequences

    @property
    def n_sequences(self) -> int:
        return int(self.observed.max()) + 1


def _orderings(counts: Int[np.ndarray, " S"]) -> int:
    """The multinomial coefficient."""
    return math.prod(map(math.comb, counts.cumsum().tolist(), counts.tolist()))


def _ordering(counts: Int[np.ndarray, " S"], ranks: Int[np.ndarray, " c"]) -> np.ndarray:
    """The orderings of a multiset that have these ranks in the dictionary's order."""
    left, total = np.tile(counts, (len(ranks), 1)), np.full(len(ranks), _orderings(counts))
    rows, chosen = np.arange(len(ranks)), []
    for places in range(counts.sum(), 0, -1):
        beginning = total[:, None] * left // places  # how many begin with each value
        ends = beginning.cumsum(1)
        chosen.append(value := (ends <= ranks[:, None]).sum(1))
        total = beginning[rows, value]
        ranks = ranks - ends[rows, value] + total
        left[rows, value] -= 1
    return np.column_stack(chosen)


@dataclass(frozen=True, eq=False)
class Permutation(Reallocation):
    """The clusters of each stratum exchange their sequences."""

    strata: Int[np.ndarray, " K"]

    @cached_property
    def _members(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each stratum's clusters, and how many of them have each sequence."""
        clusters = (np.flatnonzero(self.strata == s) for s in np.unique(self.strata))
        return [(members, np.bincount(self.observed[members])) for members in clusters]

    @property
    def possibilities(self) -> int:
        return math.prod(_orderings(counts) for _, counts in self._members)

    def listed(self, members: np.ndarray) -> np.ndarray:
        allocations = np.empty((len(members), len(self.slots)), np.int64)
        for clusters, counts in self._members:
            members, ranks = np.divmod(members, _orderings(counts))
            allocations[:, clusters] = _ordering(counts, ranks)
        return self.shifts(allocations)

    def drawn(self, generator: np.random.Generator, count: int) -> np.ndarray:
        allocations = np.tile(self.observed, (count, 1))
        for clusters, _ in self._members:
            allocations[:, clusters] = generator.permuted(allocations[:, clusters], axis=1)
        return self.shifts(allocations)


@dataclass(frozen=True, eq=False)
class Constrained(Reallocation):
    """Only the `allowed` allocations, which are distinct and include the observed one."""

    allowed: Int[np.ndarray, "A K"]

    @property
    def possibilities(self) -> int:
        return len(self.allowed)

    @property
    def n_sequences(self) -> int:
        return int(self.allowed.max()) + 1

    def listed(self, members: np.ndarray) -> np.ndarray:
        return self.shifts(self.allowed[members])

    def drawn(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return self.listed(generator.integers(len(self.allowed), size=count))


def slack(observed: float, unit: float) -> float:
    """How near another statistic must be to tie. `unit` is about its standard error."""
    return TIE * max(abs(observed), unit / 10) if math.isfinite(observed) else 0.0


def is_extreme(
    values: np.ndarray, observed: float, side: int, unit: float
) -> Bool[np.ndarray, " c"]:
    """A resample that failed counts as extreme, as a separated one is. So p is never too small."""
    turned = abs if side == 0 else lambda statistic: side * statistic
    return ~(turned(values) < turned(observed) - slack(observed, unit))


class Tally(NamedTuple):
    """An observed statistic among those of the resamples."""

    statistic: float
    p_value: float
    failures: Counter[str]  # by cause
    kept: np.ndarray  # the first resamples' statistics

    @staticmethod
    def of(
        scheme: Randomisation,
        observed: float,
        slabs: Iterable[Statistics],
        side: int = 0,
        unit: float = 1.0,
    ) -> "Tally":
        """Drawn resamples count the observed one too, which makes the test exact all the same."""
        count, failures, kept = 0, Counter[str](), np.empty(0)
        for values, causes in slabs:
            count += int(is_extreme(values, observed, side, unit).sum())
            failures.update(causes[np.isnan(values)].tolist())
            kept = np.append(kept, values[: KEPT - len(kept)])
        extra = 0 if scheme.exact else 1
        return Tally(observed, (count + extra) / (scheme.size + extra), failures, kept)
