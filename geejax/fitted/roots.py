"""Starting values, and the search for a second root.

The equations can have several roots, since a correlation's sign changes how rows are weighted,
and the weights change the residuals from which it is estimated. Scoring finds the one nearest to
the fit under independence.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from geejax.errors import GeeError, choose, listing
from geejax.families.links import IDENTITY, ModelLink
from geejax.fitted.solved import Solved
from geejax.inference.hypotheses import Names
from geejax.runtime.runner import once
from geejax.solver.driver import Guess, Solver
from geejax.tensors.blocks import Data

APART = 1e-4  # two roots' correlations differ by more, and by more than the stopping rule allows
PATIENCE = 3  # times the usual iterations: scoring is slow where a third root lies near


def _in_order(part: str, values: object, labels: list[str]) -> np.ndarray:
    """A number for each parameter. A dict or Series goes by its labels."""
    if isinstance(values, Mapping | pd.Series):
        if set(values.keys()) != set(labels):
            raise GeeError(
                f"start names the {part} parameters {listing(values.keys())}, but the model has "
                f"{listing(labels)}."
            )
        values = [values[label] for label in labels]
    try:
        numbers = np.broadcast_to(np.asarray(values, float), len(labels))
    except (TypeError, ValueError):
        numbers = np.full(1, np.nan)
    if not np.isfinite(numbers).all():
        raise GeeError(f"start[{part!r}] needs a finite number for each of: {listing(labels)}.")
    return numbers


def guess(start: Mapping[str, object], names: Names, data: Data) -> Guess:
    """A user's starting values, which are by part and on the scale on which a fit reports them."""
    labels = {part: list(choose("part", part, names.parts)) for part in start}
    values = {part: _in_order(part, start[part], labels[part]) for part in start}
    if "mean" in values:
        values["mean"] = np.asarray(data.cobasis)[0] @ values["mean"]
    return values


def second(solved: Solved) -> Solved | None:
    """Another root, if one fit ended at a negative correlation and a positive start finds one."""
    structure, alpha = solved.model.structure, solved.solution.theta["corr"][0]
    is_negative = solved.converged[0] and (alpha < 0).any()
    if solved.was_guessed or not is_negative or structure.positive_start is None:
        return None
    start = np.full(len(alpha), structure.positive_start)
    if structure.link != IDENTITY:
        start = once(ModelLink.forward, (structure.link,), start)
    start = np.where(solved.undetermined("corr")[0], alpha, start)  # these would stay there
    patient = replace(solved.problem.by_cell, max_iter=PATIENCE * solved.problem.max_iter)
    solution = Solver(patient, guess={"corr": start}).first_attempt()
    other, least = Solved(solved.problem, solution), max(APART, 100 * solved.problem.tol)
    is_apart = np.abs(solution.theta["corr"][0] - alpha).max() > least
    return other if other.converged[0] and is_apart else None
