"""What a fit reports of its inverse-probability weights for dropout, and of their model."""

from collections.abc import Iterator
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from geejax.data.dropout_formula import count_cut_off
from geejax.equations.dropout import Dropout
from geejax.equations.status import Status
from geejax.fitted.solved import Solved
from geejax.inference.pieces import Pieces
from geejax.packing.sample import Sample
from geejax.results.summary import Summary
from geejax.runtime.runner import first
from geejax.solver.driver import Problem, Solver
from geejax.solver.loop import Solution

EXTREME = {"observation": 20.0, "cluster": 100.0}  # a cluster's is high whenever it leaves early
HEAVY_SHARE = 0.01  # of the number of clusters: a weight below this cannot sway the fit
CERTAIN = 1e-6  # a chance of staying below this is none
RUNAWAY = 1e-4  # a last step in the log odds above this is on its way to infinity
_NOBODY_LEFT = (
    "No outcome is missing, so every dropout weight is 1. A missed visit must be a row with no "
    "outcome: if such rows were left out or masked, put them back."
)


def as_solved(solved: Solved, logistic: Problem) -> Solved:
    """The dropout equation's estimates, as the solution of a logistic fit to the visits at risk."""
    basis, coef, step, n_iter, _ = first(solved.solution.theta[Dropout.name])
    coef, step = (logistic.data.cobasis[:1] @ basis @ values for values in (coef, step))
    if np.linalg.norm(step) > RUNAWAY:  # so far out, the finite ones would have no standard errors
        return Solved(logistic, Solver(logistic).estimate())
    blank, status = Solved.blank(logistic).solution, np.full(1, Status.CONVERGED, np.int32)
    theta = blank.theta | {"mean": coef, "scale": np.ones((1, 1))}
    return Solved(logistic, Solution(theta, status, n_iter[None] + 1, blank.change, step))


def weighted_by(solved: Solved) -> str:
    """The unit that is weighted, "observation" or "cluster". Empty without dropout."""
    return getattr(solved.model.find(Dropout), "by", "")


def _by_row(pieces: Pieces) -> tuple[Array, ...]:
    return pieces.whitened.data.map(lambda block: block.staying.weight)


def _largest(pieces: Pieces) -> Float[Array, ""]:
    return jnp.stack([weights.max() for weights in _by_row(pieces)]).max()


def weights(solved: Solved, sample: Sample) -> np.ndarray:
    """The dropout weight of each row that was used; 0 at the missed visits."""
    return sample.by_row(first(solved.evaluate([_by_row])[0]))


def _is_extreme(solved: Solved, largest: np.ndarray) -> np.ndarray:
    return largest > np.maximum(EXTREME[weighted_by(solved)], HEAVY_SHARE * solved.n_clusters)


def doubts(solved: Solved, sample: Sample, weight: np.ndarray, stay: np.ndarray) -> Iterator[str]:
    """Warnings about one fit's weights. `stay` holds the fitted chances of the rows at risk."""
    if weight.all():
        yield _NOBODY_LEFT
        return
    if cut_off := count_cut_off(sample.schedule, weight > 0):
        yield (
            f"In {cut_off:,} of {len(sample.schedule.labels):,} clusters the rows stop early, with "
            "no blank outcome. They count as having had fewer planned visits, not as having left. "
            "If they left, add a row with no outcome for each missed visit."
        )
    if _is_extreme(solved, weight.max())[0]:
        in_order = weight[sample.schedule.original(slice(None))]
        cluster = sample.schedule.labels[sample.schedule.cluster[in_order.argmax()]]
        other = ', or dropout_weights="observation"' * (weighted_by(solved) == "cluster")
        yield (
            f"Some dropout weights are extreme: the largest is {weight.max():,.1f}, in cluster "
            f"{cluster}, and the median is {np.median(weight[weight > 0]):.2f}. A few clusters may "
            "decide the estimates, and their standard errors be too small. Look at "
            f"fit.dropout_weights, and try a simpler dropout model{other}."
        )
    if (hopeless := stay < CERTAIN).any():
        yield (
            f"In the dropout model {hopeless.sum():,} visits have no chance of being seen, so no "
            "weight can stand in for them, and the estimates may be biased. See fit.dropout_fit."
        )


def in_summary(
    summary: Summary, solved: Solved, weight: np.ndarray, staying: pd.DataFrame | None
) -> Summary:
    """The summary with the weights' range, and the dropout model's table if that converged."""
    seen, tables, notes = weight[weight > 0], dict(summary.tables), list(summary.notes)
    fact = (
        f"{len(weight) - len(seen):,} of {len(weight):,} visits missed; {weighted_by(solved)} "
        f"weights from {seen.min():,.2f} to {seen.max():,.2f}"
    )
    if staying is not None:
        tables["dropout (log odds of staying)"] = staying.drop(columns="df")
    elif len(seen) < len(weight):
        notes.append(
            "The dropout model has infinite coefficients, as when nobody leaves at some visit. "
            "The weights are those of its limit. See fit.dropout_fit."
        )
    return replace(summary, facts={**summary.facts, "Dropout": fact}, tables=tables, notes=notes)


def batch_doubts(solved: Solved, y: np.ndarray, noun: str) -> Iterator[str]:
    """Warnings about a batch's weights. `noun` says what the batch holds fits of."""
    if not weighted_by(solved):
        return
    if not np.isnan(y).any():
        yield _NOBODY_LEFT
        return
    largest = np.where(solved.converged, solved.evaluate([_largest])[0], 0)
    if (extreme := _is_extreme(solved, largest)).any():
        yield (
            f"In {extreme.sum():,} of {len(extreme):,} {noun} some dropout weights are extreme, up "
            f"to {largest.max():,.1f}. A few clusters may decide those estimates."
        )
    if (hopeless := solved.converged & (solved.solution.theta[Dropout.name].least < CERTAIN)).any():
        yield (
            f"In {hopeless.sum():,} of {len(hopeless):,} {noun} the dropout model gives some "
            "visits no chance of being seen, so no weight can stand in for them. Those estimates "
            "may be biased."
        )
