"""What is tried in turn on a fit that plain scoring leaves unsolved, on the host or in a study."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from geejax.equations.model import Model
from geejax.equations.status import Status, converged, needs_floor
from geejax.solver.loop import Control, Solution, solve_then_free
from geejax.solver.minimise import minimise
from geejax.tensors.blocks import Data, Params, Values

EIGENVALUE_FLOOR = 0.05  # a rescue shrinks an indefinite working matrix until its least is this
FEW_ITERATIONS = 20  # a lower max_iter is taken as a wish to stop, not as a stall

SolverMethod = Callable[[Model, Data, Control, Params | None, bool], Solution]  # as `solve` is


def solve_shrunk(
    model: Model, data: Data, control: Control, start: Params | None, batched: bool
) -> Solution:
    """The ordinary rescue: damped scoring, which shrinks a working matrix that needs it."""
    return solve_then_free(model, data, (control, control), start, batched)


def solve_minimised(
    model: Model, data: Data, control: Control, start: Params | None, batched: bool
) -> Solution:
    """The minimiser. Unless it has a start, a few damped steps give it a valid one."""
    steps, lead = jnp.int32(12 if start is None else 0), model.lead.name
    brief = control._replace(max_iter=steps, tol=jnp.full((), 1e-2, float))

    def minimised(near: Solution) -> Solution:
        before_last_step = near.theta | {lead: near.theta[lead] - near.step}
        return minimise(model, data, control, before_last_step, batched)

    return solve_then_free(model, data, (brief, control), start, batched, minimised)


def is_stalled(solution: Solution, patient: Values) -> Values:
    """Whether scoring stalled or broke down where a slower method may succeed.

    Unless the user is `patient`, a fit that used up its iterations has only done as it was told.
    """
    status = solution.status
    spent = (status == Status.MAX_ITER.value) | (status == Status.BOUNDARY.value)
    broken = (status == Status.SINGULAR.value) & (solution.n_iter > 1)
    return (spent & patient) | broken | needs_floor(status)


class Rescue(NamedTuple):
    method: SolverMethod
    is_last_resort: bool = False  # only for a patient user, and it explains no failure

    def is_needed(self, solution: Solution, max_iter: Values) -> Values:
        patient = np.int32(FEW_ITERATIONS) <= max_iter
        return is_stalled(solution, patient) & (patient | (not self.is_last_resort))

    def replaces(self, old: Values, new: Values) -> Values:
        """Whether its result stands, given the two statuses."""
        return converged(new) | (needs_floor(old) & (not self.is_last_resort))


RESCUES = (Rescue(solve_shrunk), Rescue(solve_minimised, is_last_resort=True))
