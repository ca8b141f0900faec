"""The allocations of a permutation test: each cluster's sequence, its stratum, and any list."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from geejax.errors import GeeError, listing, warn
from geejax.packing.sample import Sample
from geejax.resampling.randomisation import Constrained, Permutation, Reallocation
from geejax.results.treatment import UNKNOWN, Treatment, by_cell


class Randomised(NamedTuple):
    """How a trial was randomised, as `permutation_test` was told."""

    variable: str
    period: object
    sequence: object
    strata: object
    allocations: object


def _of_clusters(sample: Sample, option: str, columns: object) -> Int[np.ndarray, " K"]:
    """A number for each cluster's values in these columns, in the order of first coming."""
    codes = [np.zeros(len(sample.slots), int)]
    for name, whole in sample.columns(option, columns).items():
        column = whole.loc[sample.frame.index].rename(name)
        if column.hasnans:
            raise GeeError(f"{option}={column.name!r} is missing in row {column.isna().idxmax()}.")
        by_cluster, clash = by_cell(pd.factorize(column)[0], sample.cluster, len(sample.slots))
        if clash is not None:
            raise GeeError(
                f"{option}={column.name!r} varies within cluster {sample.schedule.labels[clash]}, "
                "but whole clusters are randomised."
            )
        codes.append(by_cluster)
    return pd.MultiIndex.from_arrays(codes).factorize()[0]


def _by_sequence(sample: Sample, treatment: Treatment, sequence: object) -> Int[np.ndarray, "K T"]:
    """Each cluster with the treatments that any cluster of its sequence shows."""
    number, periods = _of_clusters(sample, "sequence", sequence), len(treatment.periods)
    cells, is_known = number[:, None] * periods + np.arange(periods), treatment.codes != UNKNOWN
    table, clash = by_cell(treatment.codes[is_known], cells[is_known], cells.max() + 1)
    if clash is not None:
        raise GeeError(
            f"Clusters {listing(sample.schedule.labels[number == clash // periods])} have one "
            f"sequence, but not one {treatment.name!r} in period "
            f"{treatment.periods[clash % periods]}."
        )
    return table[cells]


def _completed(sample: Sample, treatment: Treatment, sequence: object) -> Int[np.ndarray, "K T"]:
    """Each cluster's whole sequence. One with gaps must agree with just one of the whole ones."""
    codes = (
        treatment.codes.copy() if sequence is None else _by_sequence(sample, treatment, sequence)
    )
    whole, guessed = np.unique(codes[(codes != UNKNOWN).all(1)], axis=0), []
    for cluster in np.flatnonzero((codes == UNKNOWN).any(1)):
        lacks = codes[cluster] == UNKNOWN
        matches = whole[(whole[:, ~lacks] == codes[cluster, ~lacks]).all(1)]
        if len(matches) != 1:
            cure = "Name the column of the clusters' sequences as sequence=, or add"
            raise GeeError(
                f"Cluster {sample.schedule.labels[cluster]} has no row in period "
                f"{listing(treatment.periods[lacks])}, and the other clusters do not settle its "
                f"{treatment.name!r} there. {cure if sequence is None else 'Add'} a row for each "
                "such cell, with the planned treatment and a missing outcome."
            )
        seen = pd.Series(codes[cluster]).mask(lacks)
        is_beside_switch = (abs(np.array([seen.ffill(), seen.bfill()]) - matches) > 0).any(0)
        if (is_beside_switch & (np.ptp(whole, axis=0) > 0)).any():
            guessed.append(sample.schedule.labels[cluster])
        codes[cluster] = matches[0]
    if guessed:
        warn(
            f"Cluster {listing(guessed)} has no row in a period beside a change of treatment. It "
            "was given the one sequence of the others that agrees with its rows. If it had one of "
            "its own, add a row for that cell, with the planned treatment and a missing outcome."
        )
    return codes


def _in_order(allocations: object, clusters: pd.Index) -> np.ndarray:
    """The values, with an allocation on the first axis and the sorted clusters on the second."""
    if isinstance(allocations, list | tuple) and all(
        isinstance(a, Mapping | pd.Series) for a in allocations
    ):
        allocations = pd.DataFrame([dict(allocation) for allocation in allocations])
    if not isinstance(allocations, pd.DataFrame):
        return np.array(allocations if hasattr(allocations, "shape") else list(allocations), object)  # type: ignore[call-overload]
    for frame in (allocations, allocations.T):
        if (
            frame.columns.is_unique
            and len(frame.columns) == len(clusters)
            and clusters.isin(frame.columns).all()
        ):
            return frame[clusters].to_numpy(object)
    others = allocations.columns[~allocations.columns.isin(clusters)]
    lacking = f" The fit has no rows of {listing(others)}." * (0 < len(others) < len(allocations.T))
    raise GeeError(
        f"The allocations' columns must be the fit's clusters: {listing(clusters)}.{lacking}"
    )


def _listed(
    allocations: object, treatment: Treatment, clusters: pd.Index
) -> Int[np.ndarray, "A K T"]:
    values, shape = _in_order(allocations, clusters), treatment.codes.shape
    values = values[..., None] if values.ndim == 2 and shape[1] == 1 else values
    if values.shape[1:] != shape:
        each = f", in each of {shape[1]} periods" * (shape[1] > 1)
        raise GeeError(
            f"Each allocation needs a value of {treatment.name!r} for each of the {shape[0]} "
            f"clusters in the order of their labels{each}. "
            f"But allocations has shape {values.shape}."
        )
    given, distinct = pd.factorize(values.ravel(), use_na_sentinel=False)
    known = {value: code for code, value in enumerate(treatment.values.tolist())}
    if others := [value for value in distinct if value not in known]:
        raise GeeError(
            f"The allocations hold {listing(others)}, but the values of {treatment.name!r} are "
            f"{listing(known)}."
        )
    return np.array([known[value] for value in distinct], int)[given].reshape(values.shape)


@dataclass(frozen=True)
class Allocations:
    """A scheme, and the values of the variable in each version of the data that it reads."""

    scheme: Reallocation
    versions: Sequence[pd.Series]

    @staticmethod
    def of(sample: Sample, randomised: Randomised, reps: int, seed: int) -> "Allocations":
        variable, period, sequence, strata, listed = randomised
        treatment = Treatment.of(sample, variable, period).with_planned(sample, period)
        clusters, (count, periods) = sample.schedule.labels, treatment.codes.shape
        scheme: Reallocation
        if listed is None:
            codes, stratum = (
                _completed(sample, treatment, sequence),
                _of_clusters(sample, "strata", strata),
            )
            sequences, observed = np.unique(codes, axis=0, return_inverse=True)
            scheme = Permutation(reps, seed, sample.slots, observed.ravel(), stratum)
        elif strata is not None:
            raise GeeError("Give strata or allocations: the list already says which are allowed.")
        else:
            codes = _listed(listed, treatment, clusters)
            sequences, allowed = np.unique(codes.reshape(-1, periods), axis=0, return_inverse=True)
            allowed = allowed.reshape(-1, count)
            is_real = ((codes == treatment.codes) | (treatment.codes == UNKNOWN)).all((1, 2))
            if not is_real.any():
                in_time = f" Their periods too: {listing(treatment.periods)}." * (periods > 1)
                raise GeeError(
                    "The trial's own allocation is not among the allocations. Their clusters must "
                    f"be in this order: {listing(clusters)}.{in_time}"
                )
            real = allowed[is_real.argmax()]
            scheme = Constrained(reps, seed, sample.slots, real, np.unique(allowed, axis=0))
        if scheme.possibilities < 2:
            alike = "all clusters" if strata is None else "each stratum's clusters"
            cause = f"{alike} have one {treatment.name!r}" if listed is None else "one is listed"
            raise GeeError(
                f"There is only a single allocation, as {cause}. Nothing can be permuted."
            )
        moved = ((scheme.observed + s) % len(sequences) for s in range(len(sequences)))
        return Allocations(scheme, [treatment.column(sequences[order]) for order in moved])
