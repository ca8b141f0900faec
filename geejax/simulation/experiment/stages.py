"""A replicate's fits and refits on their way from plain scoring through the rescues.

Each says what it still needs, so that a kernel can take up only those that need it. Between
kernels they are one vector, which is cheap to gather.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geejax.equations.model import Model
from geejax.equations.status import Status, converged, is_at_floor
from geejax.resampling.refits import Refits
from geejax.resampling.schemes import Resampling
from geejax.runtime.runner import Tree, where_due
from geejax.solver.loop import Control, Solution, pick, solve
from geejax.solver.rescues import RESCUES, SolverMethod
from geejax.solver.stacked import in_order
from geejax.tensors.blocks import Data, Params, Values, library


class Stage(IntEnum):
    """What a fit needs next."""

    DONE = -1
    SCORING = 0  # also for a fit that was still running when its slab stopped
    SHRINKING = 1  # this and the next are the `RESCUES`
    MINIMISING = 2
    HOST = 3  # which knows why data are invalid, and draws a bootstrap of fewer clusters


class Refitted(NamedTuple):
    """The refits under one resampling scheme."""

    estimates: Float[Values, "m d"]
    status: Int[Values, " m"]
    stage: Int[Values, " m"]

    @staticmethod
    def of(refits: Refits) -> "Refitted":
        """From the host's."""
        causes = [Status.CORRELATION_SHRUNK, Status.CONVERGED, Status.MAX_ITER]
        status = np.select([refits.shrunk, refits.ok, refits.failed], causes, Status.RUNNING)
        return Refitted(refits.estimates, status, np.full(status.shape, Stage.DONE))

    @property
    def refits(self) -> Refits:
        """One that was not wanted is still `RUNNING`."""
        ok, unwanted = converged(self.status), self.status == Status.RUNNING.value
        return Refits(self.estimates, ok, ~(ok | unwanted), is_at_floor(self.status))


class Fitted(NamedTuple):
    """One model's fit to one replicate. With zeros in every field, it has not begun."""

    theta: Params
    status: Int[Values, ""]
    stage: Int[Values, ""]
    refits: tuple[Refitted, ...]  # for each scheme

    @property
    def latest(self) -> Int[Array, ""]:
        """Its own stage, or once it is done, the latest of its refits'."""
        stages = jnp.stack([self.stage, *(each.stage.max() for each in self.refits)])
        return jnp.where(self.stage == Stage.DONE.value, stages.max(), self.stage)


def as_vector(tree: object, lead: tuple[int, ...] = ()) -> Float[Values, "*lead S"]:
    parts = [a.reshape(*lead, a.size // np.prod(lead, dtype=int)) for a in jax.tree.leaves(tree)]
    return library(tree).concatenate([part.astype(float) for part in parts], -1)


def from_vector(vector: Float[Values, "*lead S"], like: Tree, typed: bool = True) -> Tree:
    """The inverse of `as_vector`. The leaves are shaped, and if `typed` typed, as in `like`."""
    leaves, layout = jax.tree.flatten(like)
    ends, lead = np.cumsum([leaf.size for leaf in leaves]).tolist(), vector.shape[:-1]
    pairs = zip(leaves, ends, strict=True)
    parts = [vector[..., end - a.size : end].reshape((*lead, *a.shape)) for a, end in pairs]
    cast = [part.astype(leaf.dtype) for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(layout, cast if typed else parts)


class Slabs(NamedTuple):
    """How many fits are solved at once: of several replicates, or else one replicate's refits."""

    replicates: int
    refits: int = 1  # at most


@dataclass(frozen=True)
class Advance:
    """Takes one replicate's fit, and its refits, through a stage if they are at it."""

    stage: Stage
    control: Control
    slabs: Slabs
    model: Model
    data: Data

    def _attempt(
        self,
        method: SolverMethod,
        slab: int,
        data: Data,
        start: Params | None,
        old: Array,
        due: Array,
    ) -> tuple[Solution, Bool[Array, ""], Int[Array, ""]]:
        """The new solution, whether it replaces one with the `old` status, and the next stage."""
        stage, control = self.stage, self.control
        rescue, later = RESCUES[stage - 1] if stage else None, RESCUES[stage:]
        method = rescue.method if rescue else method
        new = in_order(method, self.model, data, control.only_if(due), start, slab > 1)
        replaces = due & (rescue.replaces(old, new.status) if rescue else True)
        if not later:
            return new, replaces, jnp.int32(Stage.DONE)
        # If it is not replaced, the old solution is as stalled as when it came here.
        stalled = new._replace(status=jnp.where(replaces, new.status, Status.MAX_ITER.value))
        needs = {
            Stage(stage + 1): later[0].is_needed(stalled, control.max_iter),
            Stage.SCORING: stalled.status == Status.RUNNING.value,
            Stage.HOST: stalled.status == Status.INVALID_DATA.value,
        }
        after = jnp.int32(Stage.DONE)
        for needed, is_needed in needs.items():
            after = jnp.where(is_needed, np.int32(needed), after)
        return new, replaces, after

    def _refitted(self, fit: Fitted, old: Refitted, scheme: Resampling, planned: Array) -> Refitted:
        if self.stage and scheme.method is not solve:
            return old
        model, data, exists = self.model, self.data, self.data.exists
        wanted, full = (
            scheme.wanted(exists) & converged(fit.status),
            model.estimates(data.basis, fit.theta),
        )
        due = (old.stage == self.stage.value) & (fit.stage == Stage.DONE.value)
        slab = math.ceil(len(due) / math.ceil(len(due) / self.slabs.refits))
        at_once = slab * self.slabs.replicates

        def refit(member: Array) -> Refitted:
            resample, suits = scheme.in_kernel(planned, exists, member)
            earlier, resampled = (
                jax.tree.map(itemgetter(member), old),
                scheme.resampled(data, resample),
            )
            arguments = (resampled, fit.theta, earlier.status, (due & wanted)[member])
            new, replaces, after = self._attempt(scheme.method, at_once, *arguments)
            estimates = jnp.where(
                converged(new.status), model.estimates(data.basis, new.theta), full
            )
            kept = pick(
                replaces, Refitted(estimates, new.status, after), earlier._replace(stage=after)
            )
            kept = kept._replace(stage=jnp.where(suits, after, np.int32(Stage.HOST)))
            unwanted = Refitted(full, jnp.int32(Status.RUNNING), jnp.int32(Stage.DONE))
            return pick(wanted[member], kept, unwanted)

        if self.slabs.replicates > 1:
            new = lax.map(refit, jnp.arange(len(due)))
        else:
            new = where_due(refit, due, slab)
        return jax.vmap(pick)(due, new, old)

    def __call__(
        self, fit: Fitted, schemes: Sequence[Resampling], planned: Sequence[Array]
    ) -> Fitted:
        due, slab = fit.stage == self.stage.value, self.slabs.replicates
        new, replaces, after = self._attempt(solve, slab, self.data, None, fit.status, due)
        theta, status = pick(replaces, (new.theta, new.status), (fit.theta, fit.status))
        fit = Fitted(theta, status, jnp.where(due, after, fit.stage), fit.refits)
        return fit._replace(
            refits=tuple(map(partial(self._refitted, fit), fit.refits, schemes, planned))
        )
