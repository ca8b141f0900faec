"""Why a stacked equation failed, in words that name it."""

from collections.abc import Iterator

import numpy as np

from geejax.equations.equation import StackedEquation
from geejax.equations.model import FAULT
from geejax.equations.status import Fault, Status
from geejax.errors import GeeError
from geejax.fitted.solved import Solved

_RUNAWAY = "Its parameters may run to infinity, as when covariates predict an outcome perfectly"
_CAUSES = {
    Fault.NOT_FINITE: "is not finite (NaN) at its start, or its slope is not. {cure}",
    Fault.SINGULAR: "has a singular slope, so its scores do not determine all its parameters. Look "
    "for a parameter that is unused or redundant, and for columns that are collinear or need "
    "centring. If the function is flat at its start, try a start nearer the root.",
    Fault.NO_ROOT: f"has no root that Newton's method can find. {_RUNAWAY}; or try another start.",
    Fault.SPENT: "did not converge: it reached no root in {max_iter} iterations. "
    f"{_RUNAWAY}; or try another start, or a larger max_iter.",
    Fault.BAD_WEIGHT: "gives some rows a weight that is negative or not finite.",
    Fault.UNEVEN_WEIGHT: "gives weights that vary within a cluster. Such weights need "
    'corr="independence".',
    Fault.UNEVEN_SAMPLING: 'has by="cluster", so sampling_weights cannot vary within a cluster.',
    Fault.PADDING: "depends on the padding of a cluster's rows. Leave out those in which "
    'row["mask"] is false, as in jnp.where(row["mask"], values, 0).sum(), and count the rows '
    'by row["mask"].sum().',
}


def explanation(solved: Solved, replicate: int) -> str:
    """What went wrong with a stacked equation in this replicate; empty if nothing did."""
    fault, place = solved.solution.theta[FAULT][replicate] if solved.model.stacked else (0, 0)
    if not fault or solved.solution.status[replicate] == Status.INVALID_DATA:
        return ""
    equation = solved.model.equations[place]
    assert isinstance(equation, StackedEquation)
    words = {"max_iter": solved.problem.max_iter, "cure": equation.if_not_finite}
    return f"{equation.title} {_CAUSES[Fault(fault)].format(**words)}"


def refuse(solved: Solved) -> None:
    """Raise an error if an equation is unsound, or has a root in no replicate."""
    status = np.asarray(solved.solution.status)
    unsound = status == Status.BAD_EQUATION
    if unsound.any() or (status == Status.NO_ROOT).all():
        raise GeeError(explanation(solved, int(unsound.argmax())))


def of_first_failure(solved: Solved) -> Iterator[str]:
    """For a batch in which some replicates have no root."""
    for replicate in np.flatnonzero(solved.solution.status == Status.NO_ROOT)[:1]:
        yield f"In the first fit with no root: {explanation(solved, replicate)}"
