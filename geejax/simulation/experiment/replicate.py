"""The kernels of a simulation: from one replicate's draws to its contribution to the totals."""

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
from geejax.simulation.experiment import observations
from geejax.simulation.experiment.observations import InferenceArrays, InferenceSpec, Observed
from geejax.solver.loop import Control, Solution, solve
from geejax.tensors.blocks import Data, Values

DONE, STRAGGLER, RESCUE = range(3)  # what is left to do for a replicate


@dataclass(frozen=True)
class FitSpec:
    """One model that is fitted to each replicate. Settings that differ in numbers share it."""

    model: Model
    assemble: Callable[[Any, Draws], Data]  # from `FitArrays.packing` and a replicate's draws
    visits: int
    inference: InferenceSpec | None  # None: the fit only sets the criteria's common scale

    @property
    def schemes(self) -> list[Resampling]:
        """The resampling schemes under which its estimators need refits."""
        estimators = self.inference.estimators if self.inference else ()
        return list(dict.fromkeys(e.refits for e in estimators if e.refits))


class FitArrays(NamedTuple):
    packing: Any
    inference: InferenceArrays | None
    resamples: tuple[Values, ...]  # what each scheme has planned


@dataclass(frozen=True)
class Comparison:
    """Selection criteria for the fits that have inference, at the scale of the fit `base`."""

    names: tuple[str, ...]
    base: int


class Fitted(NamedTuple):
    solution: Solution
    refits: tuple[Refits, ...]  # for each scheme


class StatusCounts(NamedTuple):
    """Indicators for one replicate, and counts once they are summed."""

    status: Bool[Array, "fits S"]
    worst: Bool[Array, " S"]
    failed_refits: tuple[Bool[Array, " schemes"], ...]


# The moments are of the finite values: their count, mean and squared deviations.
Sums = tuple[Float[Array, "3 M"], StatusCounts]


class ReplicateResults(NamedTuple):
    """All that an analysis reports of one replicate."""

    observed: tuple[Observed, ...]
    tests: tuple[observations.WaldTests, ...]
    counts: StatusCounts
    criteria: Float[Array, "names candidates"] | None


class Contribution(NamedTuple):
    """A replicate's results, flattened for summing."""

    values: Float[Array, " M"]  # the leaves of `observed`, one after another
    counts: StatusCounts
    pending: Int[Array, ""]
    winners: UInt8[Array, "criteria bytes"] | None  # a bit for each candidate; none if one failed


def _criteria(comparison: Comparison, pieces: Sequence[Pieces], ok: Array, count: int) -> Array:
    """A column for each of the first `count` fits, NaN unless it and the base converged."""
    scale, columns = criteria.ingredients(pieces[comparison.base]).scale, []
    for j, fit in enumerate(pieces[:count]):
        values = criteria.comparable(criteria.ingredients(fit), fit.p, fit.q, scale)
        column = jnp.stack([values[name] for name in comparison.names])
        columns.append(jnp.where(ok[j] & ok[comparison.base], column, jnp.nan))
    return jnp.stack(columns, 1)


def report(
    specs: tuple[FitSpec, ...],
    comparison: Comparison | None,
    arrays: tuple[FitArrays, ...],
    drawn: Draws,
    fitted: Sequence[Fitted],
    data: Sequence[Data] = (),
) -> tuple[ReplicateResults, Contribution]:
    """Covariances, tests and criteria of a solved replicate. `data` saves packing it again."""
    data = data or [s.assemble(a.packing, drawn) for s, a in zip(specs, arrays, strict=True)]
    statuses = jnp.stack([fit.solution.status for fit in fitted])
    ran, pieces, answers, failed = converged(statuses), [], [], []
    for spec, numbers, blocks, fit, ok in zip(specs, arrays, data, fitted, ran, strict=True):
        pieces.append(Pieces(WhitenedFit(spec.model, blocks, fit.solution.theta, spec.visits)))
        if spec.inference is None or numbers.inference is None:
            continue
        refits: dict[object, Refits] = dict(zip(spec.schemes, fit.refits, strict=True))
        resampled = [refits.get(estimator.refits) for estimator in spec.inference.estimators]
        by_estimator = [replace(pieces[-1], resampled=refitted) for refitted in resampled]
        answer = observations.observe(spec.inference, numbers.inference, by_estimator)
        answers.append(jax.tree.map(lambda a, ok=ok: jnp.where(ok, a, jnp.nan), answer))
        failed.append(jnp.array([refitted.failed.any() for refitted in fit.refits], bool))
    table = winners = None
    if comparison is not None:
        table = _criteria(comparison, pieces, ran, len(answers))
        winners = jnp.packbits(criteria.best(table) & jnp.isfinite(table).all(1, keepdims=True), 1)
    codes = jnp.arange(len(Status))
    counts = StatusCounts(statuses[:, None] == codes[None], statuses.max() == codes, tuple(failed))
    observed, tests = zip(*answers, strict=True)
    values = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(observed)])
    results = ReplicateResults(observed, tests, counts, table)
    return results, Contribution(values, counts, jnp.int8(DONE), winners)


def _pending(solution: Solution) -> Int[Array, "..."]:
    """Invalid data go to the host too, which knows why a replicate could not be drawn."""
    status = solution.status
    rescue = needs_rescue(status, solution.n_iter) | (status == Status.INVALID_DATA.value)
    return jnp.where(rescue, RESCUE, jnp.where(status == Status.RUNNING.value, STRAGGLER, DONE))


def fit_and_report(
    specs: tuple[FitSpec, ...],
    comparison: Comparison | None,
    arrays: tuple[FitArrays, ...],
    control: Control,
    drawn: Draws,
    batched: bool,
) -> Contribution:
    """Pack, fit by plain scoring and report. The contribution says if the fits need more."""
    data, fitted, pending = [], [], jnp.int32(DONE)
    for spec, numbers in zip(specs, arrays, strict=True):
        data.append(spec.assemble(numbers.packing, drawn))
        solution = solve(spec.model, data[-1], control, batched=batched)
        pending, by_scheme = jnp.maximum(pending, _pending(solution)), []
        for scheme, planned in zip(spec.schemes, numbers.resamples, strict=True):
            refits, solutions, suited = refit_in_kernel(
                spec.model, data[-1], solution, control, scheme, planned, batched
            )
            pending = jnp.maximum(
                pending, jnp.where(refits.failed, _pending(solutions), DONE).max()
            )
            pending = jnp.where(suited, pending, RESCUE)
            by_scheme.append(refits)
        fitted.append(Fitted(solution, tuple(by_scheme)))
    _, contribution = report(specs, comparison, arrays, drawn, fitted, data)
    return contribution._replace(pending=pending.astype(jnp.int8))


def add(sums: Sums, chunk: Contribution, count: Int[Array, ""]) -> Sums:
    """`sums`, a batch of one, with those of a chunk's first `count` replicates that are done."""
    done = (chunk.pending == DONE) & (jnp.arange(len(chunk.pending)) < count)
    finite = jnp.isfinite(chunk.values) & done[:, None]
    n = finite.sum(0).astype(float)
    mean = jnp.where(finite, chunk.values, 0).sum(0) / jnp.maximum(n, 1)
    squares = jnp.where(finite, (chunk.values - mean[None]) ** 2, 0).sum(0)

    def total(earlier: Array, flags: Array) -> Array:
        return earlier[0] + (flags & done.reshape(-1, *[1] * (flags.ndim - 1))).sum(0)

    moments, counts = sums
    before, earlier_mean, earlier_squares = moments[0]
    share, shift = n / jnp.maximum(before + n, 1), mean - earlier_mean
    squares = earlier_squares + squares + shift**2 * before * share
    moments = jnp.stack([before + n, earlier_mean + shift * share, squares])
    return moments, jax.tree.map(total, counts, chunk.counts)
