"""A hand-derived block of the slope matrix, checked against autodiff."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from geejax.equations.model import PARTS
from geejax.errors import GeeError, between, choose
from geejax.inference.pieces import BLOCKS
from geejax.results.fit import Fit


class Cluster(NamedTuple):
    """One cluster at the estimates, as NumPy arrays in time order."""

    y: np.ndarray
    x: np.ndarray  # (n, p)
    time: np.ndarray
    mean: np.ndarray
    slope: np.ndarray  # ∂μ/∂η
    variance: np.ndarray  # v(μ)/w
    scale: np.ndarray  # φ
    correlation: np.ndarray  # (n, n)
    data: pd.DataFrame  # the columns that the model reads


Derived = ArrayLike | Callable[[Cluster], ArrayLike]


@dataclass(frozen=True, repr=False)
class JacobianCheck:
    """True if the block agrees. `table` has one row for each of its entries."""

    block: str
    table: pd.DataFrame

    def __bool__(self) -> bool:
        return bool(self.table["agrees"].all())

    def __repr__(self) -> str:
        wrong = self.table[~self.table["agrees"]].drop(columns="agrees")
        if wrong.empty:
            return f"Block {self.block} agrees with autodiff in all {len(self.table)} entries."
        count = f"{len(wrong)} of {len(self.table)}"
        head = f"Block {self.block} departs from autodiff in {count} entries:"
        return f"{head}\n{wrong.to_string(index=False)}"


def _clusters(fit: Fit) -> Iterator[Cluster]:
    sample, schedule = fit._sample, fit._sample.schedule
    design, time = sample.terms.rebuild(sample.frame), schedule.time
    correlations = fit._cluster_correlations()
    for index, (start, size) in enumerate(zip(schedule.starts, schedule.sizes, strict=True)):
        rows = schedule.original(np.arange(start, start + size))
        arrays = {key: fit._rows[key][rows] for key in ("y", "mean", "slope", "variance", "scale")}
        arrays |= {"x": design[rows], "time": time[start : start + size]}
        yield Cluster(**arrays, correlation=correlations[index], data=sample.frame.iloc[rows])


def _shaped(values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    block = np.asarray(values, float)
    if block.shape != shape and (block.size != np.prod(shape) or block.ndim > 1):
        raise GeeError(f"The derivation returned shape {block.shape}, but the block is {shape}.")
    return block.reshape(shape)


def check_jacobian(fit: Fit, block: str, derived: Derived, *, rtol: float = 1e-6) -> JacobianCheck:
    """Compare your own version of one of the blocks "A" to "F" with `fit.blocks()`.

    `derived` is the summed block, an array with one block for each cluster, or a function
    that gives a cluster's block. That gets an object with the NumPy arrays `y`, `x`, `time`,
    `mean`, `slope`, `variance`, `scale` and `correlation`, and the frame `data`.
    """
    rows, columns = (fit._report.names.of(PARTS[j]) for j in choose("block", block, BLOCKS))
    exact = fit.blocks(by_cluster=True)[block]
    if callable(derived):
        derived = [_shaped(derived(cluster), exact.shape[1:]) for cluster in _clusters(fit)]
    derived = np.asarray(derived, float)
    if derived.shape not in (exact.shape, exact.shape[1:]) or not exact.size:
        raise GeeError(
            f"Block {block} has shape {exact.shape[1:]}, or {exact.shape} by cluster, "
            f"but the derived one has {derived.shape}."
        )
    size = np.abs(exact).sum(0)
    miss = np.abs(derived - exact) if derived.ndim == 3 else np.abs(derived - exact.sum(0))[None]
    table = pd.DataFrame(itertools.product(rows, columns), columns=["row", "column"])
    table["autodiff"] = exact.sum(0).ravel()
    table["derived"] = derived.reshape(-1, size.size).sum(0)
    table["difference"] = table["derived"] - table["autodiff"]
    if derived.ndim == 3:
        table["worst_cluster"] = list(fit._sample.schedule.labels[miss.argmax(0).ravel()])
    table["agrees"] = (miss.sum(0) <= between("rtol", rtol) * size + 1e-12 * size.max()).ravel()
    return JacobianCheck(block, table)
