"""The kernels of a simulation: from one replicate's draws to its share of the totals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt8

from geejax.equations.model import Model
from geejax.equations.status import Status, converged, needs_rescue
from geejax.inference import criteria
from geejax.inference.pieces import Pieces
from geejax.inference.whitened import WhitenedFit
from geejax.resampling.refits import Refits, refit_in_kernel
from geejax.resampling.schemes import Resampling
from geejax.simulation.draws.generator import Draws
from geejax.simulation.experiment.observations import Observed, Questions, Targets, Tested, observe
from geejax.solver.loop import Control, Solution, solve
from geejax.tensors.arrays import Values
from geejax.tensors.blocks import Data

DONE, STRAGGLER, RESCUE = range(3)  # what is left to do for a replicate


@dataclass(frozen=True)
class Fitting:
    """One model that is fitted to each replicate. Settings that differ in numbers share it."""

    model: Model
    assemble: Callable[[Any, Draws], Data]  # from `FittingArrays.packing` and a replicate's draws
    visits: int
    questions: Questions | None  # None: the fit only sets the criteria's common scale

    @property
    def schemes(self) -> list[Resampling]:
        """Those under which its estimators need refits."""
        measures = self.questions.measures if self.questions else ()
        return list(dict.fromkeys(filter(None, (measure.estimator.refits for measure in measures))))


class FittingArrays(NamedTuple):
    packing: Any
    targets: Targets | None
    resamples: tuple[Values, ...]  # what each scheme has planned


@dataclass(frozen=True)
class Comparison:
    """Criteria for the fits that have questions, at the scale of the fit `base`."""

    names: tuple[str, ...]
    base: int


class Fitted(NamedTuple):
    solution: Solution
    refits: tuple[Refits, ...]  # for each kind


class Counted(NamedTuple):
    """What is added up as it is."""

    status: Bool[Array, "fits S"]
    worst: Bool[Array, " S"]
    failed_refits: tuple[Bool[Array, " kinds"], ...]


class Findings(NamedTuple):
    observed: tuple[Observed, ...]
    counted: Counted
    winners: UInt8[Array, "criteria bytes"] | None  # a bit for each candidate; none if one failed
    tested: tuple[Tested, ...]
    criteria: Float[Array, "names candidates"] | None


class Share(NamedTuple):
    values: Float[Array, " M"]  # the leaves of `observed`, one after another
    counted: Counted
    left: Int[Array, ""]
    winners: UInt8[Array, "criteria bytes"] | None


class Sums(NamedTuple):
    moments: Float[Array, "3 M"]  # of the finite values: count, mean and squared deviations
    counted: Counted


def _compared(
    comparison: Comparison, pieces: Sequence[Pieces], ran: Sequence[Array], candidates: int
) -> tuple[Array, Array]:
    scale = criteria.ingredients(pieces[comparison.base]).scale
    columns = []
    for own, converged_too in zip(pieces[:candidates], ran, strict=False):
        values = criteria.comparable(criteria.ingredients(own), own.p, own.q, scale)
        column = jnp.stack([values[name] for name in comparison.names])
        columns.append(jnp.where(converged_too & ran[comparison.base], column, jnp.nan))
    table = jnp.stack(columns, 1)
    winners = criteria.best(table) & jnp.isfinite(table).all(1, keepdims=True)
    return table, jnp.packbits(winners, 1)


def _outcome(
    fittings: tuple[Fitting, ...],
    comparison: Comparison | None,
    arrays: tuple[FittingArrays, ...],
    data: Sequence[Data],
    fitted: Sequence[Fitted],
) -> Findings:
    statuses = jnp.stack([own.solution.status for own in fitted])
    ran, common, answers, failed = list(converged(statuses)), [], [], []
    for fitting, numbers, own, fit, ok in zip(fittings, arrays, data, fitted, ran, strict=True):
        common.append(Pieces(WhitenedFit(fitting.model, own, fit.solution.theta, fitting.visits)))
        if fitting.questions is None or numbers.targets is None:
            continue
        refits: dict[object, Refits] = dict(zip(fitting.schemes, fit.refits, strict=True))
        pieces = [
            replace(common[-1], resampled=refits.get(m.estimator.refits))
            for m in fitting.questions.measures
        ]
        answer = observe(fitting.questions, numbers.targets, pieces)
        answers.append(jax.tree.map(lambda a, ok=ok: jnp.where(ok, a, jnp.nan), answer))
        failed.append(jnp.array([refitted.failed.any() for refitted in fit.refits], bool))
    table = winners = None
    if comparison is not None:
        table, winners = _compared(comparison, common, ran, len(answers))
    codes = jnp.arange(len(Status))
    observed, tested = zip(*answers, strict=True)
    counted = Counted(statuses[:, None] == codes[None], statuses.max() == codes, tuple(failed))
    return Findings(observed, counted, winners, tested, table)


def outcome_of_solved(
    fittings: tuple[Fitting, ...],
    comparison: Comparison | None,
    arrays: tuple[FittingArrays, ...],
    drawn: Draws,
    fitted: tuple[Fitted, ...],
) -> tuple[Findings, Share]:
    """For a replicate that was solved on the host's schedule."""
    data = [f.assemble(own.packing, drawn) for f, own in zip(fittings, arrays, strict=True)]
    outcome = _outcome(fittings, comparison, arrays, data, fitted)
    return outcome, _share(outcome, jnp.int8(DONE))


def _share(outcome: Findings, left: Array) -> Share:
    values = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(outcome.observed)])
    return Share(values, outcome.counted, left.astype(jnp.int8), outcome.winners)


def _left(solution: Solution) -> Int[Array, "..."]:
    """Invalid data go to the host too, which knows why a replicate could not be drawn."""
    status = solution.status
    rescue = needs_rescue(status, solution.n_iter) | (status == Status.INVALID_DATA.value)
    return jnp.where(rescue, RESCUE, jnp.where(status == Status.RUNNING.value, STRAGGLER, DONE))


def _fit(
    fitting: Fitting, arrays: FittingArrays, data: Data, control: Control, batched: bool
) -> tuple[Fitted, Array]:
    """By plain scoring alone. Also what is left to do."""
    solution = solve(fitting.model, data, control, batched=batched)
    left, every = _left(solution), []
    for scheme, planned in zip(fitting.schemes, arrays.resamples, strict=True):
        refits, solutions, suited = refit_in_kernel(
            fitting.model, data, solution, control, scheme, planned, batched
        )
        left = jnp.maximum(left, jnp.where(refits.failed, _left(solutions), DONE).max())
        left = jnp.where(suited, left, RESCUE)
        every.append(refits)
    return Fitted(solution, tuple(every)), left


def share_of_draws(
    fittings: tuple[Fitting, ...],
    comparison: Comparison | None,
    arrays: tuple[FittingArrays, ...],
    control: Control,
    drawn: Draws,
    batched: bool,
) -> Share:
    """Pack, solve, and compute covariances, tests and criteria."""
    data, fitted, left = [], [], jnp.int32(DONE)
    for fitting, numbers in zip(fittings, arrays, strict=True):
        data.append(fitting.assemble(numbers.packing, drawn))
        fit, unfinished = _fit(fitting, numbers, data[-1], control, batched)
        fitted.append(fit)
        left = jnp.maximum(left, unfinished)
    return _share(_outcome(fittings, comparison, arrays, data, fitted), left)


def add(sums: Sums, shares: Share, count: Int[Array, ""]) -> Sums:
    """`sums`, a batch of one, with those of a chunk's first `count` replicates that are done."""
    done = (shares.left == DONE) & (jnp.arange(len(shares.left)) < count)
    finite = jnp.isfinite(shares.values) & done[:, None]
    n = finite.sum(0).astype(float)
    mean = jnp.where(finite, shares.values, 0).sum(0) / jnp.maximum(n, 1)
    squares = jnp.where(finite, (shares.values - mean[None]) ** 2, 0).sum(0)

    def total(flags: Array) -> Array:
        return (flags & done.reshape(-1, *[1] * (flags.ndim - 1))).sum(0)

    counted = jax.tree.map(total, shares.counted)
    before, earlier_mean, earlier_squares = sums.moments[0]
    share, shift = n / jnp.maximum(before + n, 1), mean - earlier_mean
    squares = earlier_squares + squares + shift**2 * before * share
    moments = jnp.stack([before + n, earlier_mean + shift * share, squares])
    return Sums(moments, jax.tree.map(lambda old, new: old[0] + new, sums.counted, counted))
