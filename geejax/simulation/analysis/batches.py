"""A bound analysis's replicates as batches that the host holds, for what needs more than a fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from geejax.errors import kept_warnings
from geejax.fitted.report import Report
from geejax.fitted.solved import Solved
from geejax.runtime.plan import Plan
from geejax.simulation.analysis import data_sets
from geejax.simulation.analysis.bound import BoundAnalysis
from geejax.simulation.draws.generator import Draws
from geejax.solver.driver import Solver

NUMBERS, MOST = 2**22, 2**12  # in the designs of one batch, and its data sets


def size(bound: BoundAnalysis, count: int) -> int:
    """Of the batches of so many data sets. It is at least 2, since one would count as shared."""
    most = np.clip(NUMBERS // (len(bound.padded.used) * len(bound.mean.names)), 2, MOST)
    return max(-(-count // -(-count // int(most))), 2)


def drawn(
    bound: BoundAnalysis, replicates: range, plan: Plan
) -> Iterator[tuple[np.ndarray, Draws]]:
    """The replicates' numbers and draws, in batches of one size. Repeats fill the last."""
    step = size(bound, len(replicates))
    for start in range(0, len(replicates), step):
        numbers = np.resize(replicates[start : start + step], step)
        yield numbers, data_sets.draws(bound.padded, numbers.tolist(), plan)


def fitted(bound: BoundAnalysis, working: int, draws: Draws, plan: Plan) -> Report:
    """The GEE's fits under the working correlation of this number."""
    candidate = bound.candidates[working]
    problem = replace(
        candidate.template, data=candidate.pack(draws, plan), count=len(draws.y), plan=plan
    )
    solved = Solved(problem, Solver(problem.by_cell).estimate())
    return Report(solved, bound.estimands[working].names, bound.estimators, "normal")


def with_drawn(bound: BoundAnalysis, covariates: Sequence[str]) -> BoundAnalysis:
    """The analysis's GEE, for draws that bring their own values of these covariates."""
    plain = replace(
        bound.analysis,
        equations=(),
        estimands=None,
        test="wald",
        part="mean",
        criteria=(),
        hypotheses=[],
    )
    with kept_warnings():  # they have been given
        return BoundAnalysis(plain, bound.padded.with_drawn(covariates))
