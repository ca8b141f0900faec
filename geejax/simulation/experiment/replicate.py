"""The kernels of a simulation: from a chunk of replicates' numbers to their totals.

Each takes a whole chunk, whose first `count` members are in use, and works through it in slabs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt8, UInt32

from geejax.equations.model import Model
from geejax.equations.status import Status, converged
from geejax.inference import criteria
from geejax.inference.pieces import Pieces
from geejax.inference.whitened import WhitenedFit
from geejax.resampling.schemes import Resampling
from geejax.runtime.runner import in_slabs, where_due
from geejax.simulation.draws import generator
from geejax.simulation.draws.generator import Draws, Numbers, Recipe
from geejax.simulation.experiment import observations
from geejax.simulation.experiment.observations import InferenceArrays, InferenceSpec, Observed
from geejax.simulation.experiment.stages import (
    Advance,
    Fitted,
    Slabs,
    Stage,
    as_vector,
    from_vector,
)
from geejax.solver import cells
from geejax.solver.cells import Reduction
from geejax.solver.loop import Control
from geejax.tensors import linalg
from geejax.tensors.blocks import Data, Values

Drawn = Any  # what an analysis reads of a replicate: its `Draws`, or the cells of each of its fits
Moments = Float[Array, "3 M"]  # of the finite values: their count, mean and squared deviations


@dataclass(frozen=True)
class FitSpec:
    """One model that is fitted to each replicate. Settings that differ in numbers share it."""

    model: Model
    assemble: Callable[[Any, Drawn], Data]  # from `FitArrays.packing` and a replicate
    visits: int
    inference: InferenceSpec | None  # None: the fit only sets the criteria's common scale

    def model_at(self, arrays: "FitArrays") -> Model:
        return replace(self.model, family=self.model.family.joined(arrays.family))

    @property
    def schemes(self) -> list[Resampling]:
        """The resampling schemes under which its estimators need refits."""
        estimators = self.inference.estimators if self.inference else ()
        return list(dict.fromkeys(e.refits for e in estimators if e.refits))


class FitArrays(NamedTuple):
    packing: Any
    cells: Reduction  # to which the assembled rows are reduced for the solver
    family: tuple[float, ...]  # the numbers that the specification's family lacks
    inference: InferenceArrays | None
    resamples: tuple[Values, ...]  # what each scheme has planned
    blank: Fitted


@dataclass(frozen=True)
class Comparison:
    """Selection criteria for the fits that have inference, at the scale of the fit `base`."""

    names: tuple[str, ...]
    base: int


class StatusCounts(NamedTuple):
    """Indicators for one replicate, and counts once they are summed."""

    status: Bool[Array, "fits S"]
    worst: Bool[Array, " S"]
    failed_refits: tuple[Bool[Array, " schemes"], ...]


class ReplicateResults(NamedTuple):
    """All that an analysis reports of one replicate."""

    observed: tuple[Observed, ...]
    tests: tuple[observations.WaldTests, ...]
    counts: StatusCounts
    criteria: Float[Array, "names candidates"] | None


class State(NamedTuple):
    """How far a chunk's replicates have come. With zeros, none has begun."""

    fitted: Float[Array, "chunk S"]  # each one's `Fitted`s, as a vector
    stages: Int[Array, "chunk fits"]  # the latest of each fit and its refits
    is_reported: Bool[Array, " chunk"]
    waiting: Bool[
        Array, "stages fits"
    ]  # whether any member is at each stage: all that the host reads

    @staticmethod
    def of(fitted: Array, stages: Array, is_reported: Array) -> "State":
        waiting = stages[None] == jnp.arange(max(Stage) + 1, dtype=np.int8)[:, None, None]
        return State(fitted, stages, is_reported, waiting.any(1))


class Reported(NamedTuple):
    """Of each member of a chunk. It holds only for those that this launch has `finished`."""

    results: Float[Array, "chunk M"]  # `ReplicateResults`, as a vector
    winners: UInt8[Array, "chunk criteria bytes"] | None  # a bit a candidate; none if one failed
    finished: Bool[Array, " chunk"] | None = None


def draw(
    recipes: tuple[Recipe, ...],
    steps: tuple[Callable[[Any, Draws], Drawn] | None, ...],
    slab: int,
    numbers: tuple[Numbers, ...],
    arrays: tuple[Any, ...],
    replicates: UInt32[Array, " chunk"],
    count: Int[Array, ""],
) -> tuple[Draws | None, list[Drawn]]:
    """The rows, if some analysis reads those, and what each of the others makes of them."""

    def one(replicate: Array) -> tuple[Draws | None, list[Drawn]]:
        rows = generator.draw(recipes, numbers, replicate)
        pairs = zip(steps, arrays, strict=True)
        return None if all(steps) else rows, [f and f(read, rows) for f, read in pairs]

    return in_slabs(one, replicates, count, slab)


def _criteria(comparison: Comparison, pieces: Sequence[Pieces], ok: Array, count: int) -> Array:
    """A column for each of the first `count` fits, NaN unless it and the base converged."""
    scale, columns = criteria.ingredients(pieces[comparison.base]).scale, []
    for j, fit in enumerate(pieces[:count]):
        values = criteria.comparable(criteria.ingredients(fit), fit.p, fit.q, scale)
        column = jnp.stack([values[name] for name in comparison.names])
        columns.append(jnp.where(ok[j] & ok[comparison.base], column, jnp.nan))
    return jnp.stack(columns, 1)


def _observed(
    spec: FitSpec, arrays: FitArrays, fit: Fitted, by_row: Pieces, reduced: Data | None
) -> tuple[Observed, observations.WaldTests]:
    """One fit's errors and tests. An estimator gets its `reduced` cells unless it reads rows."""
    assert spec.inference is not None and arrays.inference is not None
    model, refits = spec.model_at(arrays), dict[object, Any]()
    by_cell = by_row if reduced is None else Pieces(WhitenedFit(model, reduced, fit.theta))
    refits.update(zip(spec.schemes, (each.refits for each in fit.refits), strict=True))
    pieces = [
        replace(by_row if estimator.reads_rows else by_cell, resampled=refits.get(estimator.refits))
        for estimator in spec.inference.estimators
    ]
    answer = observations.observe(spec.inference, arrays.inference, pieces)
    return jax.tree.map(lambda a: jnp.where(converged(fit.status), a, jnp.nan), answer)


def _report(
    specs: tuple[FitSpec, ...],
    comparison: Comparison | None,
    arrays: tuple[FitArrays, ...],
    data: Sequence[tuple[Data, Data | None]],
    fitted: Sequence[Fitted],
) -> Reported:
    """Covariances, tests and criteria of a solved replicate, from its rows and any cells."""
    statuses, by_row, answers, failed = jnp.stack([fit.status for fit in fitted]), [], [], []
    for spec, own, (rows, reduced), fit in zip(specs, arrays, data, fitted, strict=True):
        by_row.append(Pieces(WhitenedFit(spec.model_at(own), rows, fit.theta, spec.visits)))
        if spec.inference is not None:
            answers.append(_observed(spec, own, fit, by_row[-1], reduced))
            failed.append(jnp.array([each.refits.failed.any() for each in fit.refits], bool))
    table = winners = None
    if comparison is not None:
        table = _criteria(comparison, by_row, converged(statuses), len(answers))
        winners = jnp.packbits(criteria.best(table) & jnp.isfinite(table).all(1, keepdims=True), 1)
    codes = jnp.arange(len(Status))
    counts = StatusCounts(statuses[:, None] == codes[None], statuses.max() == codes, tuple(failed))
    observed, tests = zip(*answers, strict=True)
    return Reported(as_vector(ReplicateResults(observed, tests, counts, table)), winners)


def _with_stored_outcomes(data: Data) -> Data:
    """So that XLA puts them in their places once, and not in each loop that reads them."""
    blocks = (b._replace(y=linalg.stored_flat(b.y)) for b in data.blocks)
    return data._replace(blocks=tuple(blocks))


def _advanced(
    at_stage: Callable[[Model, Data], Advance],
    spec: FitSpec,
    arrays: FitArrays,
    drawn: Drawn,
    fit: Fitted,
) -> tuple[tuple[Data, Data | None], Fitted]:
    """One fit's rows and any cells, and the fit once it has been through the stage."""
    rows = _with_stored_outcomes(spec.assemble(arrays.packing, drawn))
    reduced = cells.reduced(spec.model, rows, arrays.cells) if arrays.cells else None
    advance = at_stage(spec.model_at(arrays), reduced or rows)
    return (rows, reduced), advance(fit, spec.schemes, arrays.resamples)


def fit_and_report(
    specs: tuple[FitSpec, ...],
    comparison: Comparison | None,
    slabs: Slabs,
    arrays: tuple[FitArrays, ...],
    control: Control,
    drawn: Drawn,
    state: State,
    count: Int[Array, ""],
    moments: Moments,
) -> tuple[State, Reported, Moments]:
    """Plain scoring of the fits that need it. Replicates that are then done join the `moments`."""
    in_use = jnp.arange(len(state.stages)) < count
    due = (state.stages.max(1) <= Stage.SCORING.value) & ~state.is_reported & in_use

    def one(member: Array) -> tuple[Array, Array, Reported]:
        replicate, vector = jax.tree.map(itemgetter(member), (drawn, state.fitted))
        earlier = from_vector(vector, [of_fit.blank for of_fit in arrays])
        advance = partial(Advance, Stage.SCORING, control.only_if(due[member]), slabs)
        fits = map(partial(_advanced, advance), specs, arrays, repeat(replicate), earlier)
        data, fitted = zip(*fits, strict=True)
        stages = jnp.stack([fit.latest for fit in fitted]).astype(np.int8)
        return as_vector(fitted), stages, _report(specs, comparison, arrays, data, fitted)

    fitted, stages, reported = where_due(one, due, slabs.replicates)
    fitted = jnp.where(due[:, None], fitted, state.fitted)
    stages = jnp.where(due[:, None], stages, state.stages)
    stages = jnp.where(in_use[:, None], stages, np.int8(Stage.DONE))
    done = due & (stages.max(1) == Stage.DONE.value)
    state = State.of(fitted, stages, state.is_reported | done)
    if reported.winners is not None:
        reported = reported._replace(winners=reported.winners * done[:, None, None])
    return state, reported._replace(finished=done), added(moments, reported.results, done)


def rescue(
    stage: Stage,
    spec: FitSpec,
    place: tuple[int, int],
    slabs: Slabs,
    arrays: FitArrays,
    control: Control,
    drawn: Drawn,
    state: State,
) -> State:
    """One rescue of one fit. Its `place` is its number, and where its part of the state begins."""
    number, start = place
    due = state.stages[:, number] == stage.value
    part = slice(start, start + as_vector(arrays.blank).size)

    def one(member: Array) -> tuple[Array, Array]:
        replicate, vector = jax.tree.map(itemgetter(member), (drawn, state.fitted[:, part]))
        advance = partial(Advance, stage, control.only_if(due[member]), slabs)
        _, fit = _advanced(advance, spec, arrays, replicate, from_vector(vector, arrays.blank))
        return as_vector(fit), fit.latest.astype(np.int8)

    vector, latest = where_due(one, due, slabs.replicates)
    fitted = state.fitted.at[:, part].set(jnp.where(due[:, None], vector, state.fitted[:, part]))
    stages = state.stages.at[:, number].set(jnp.where(due, latest, state.stages[:, number]))
    return State.of(fitted, stages, state.is_reported)


def added(moments: Moments, values: Float[Array, "chunk M"], done: Array) -> Moments:
    """With the values of the members that are `done`."""
    finite = jnp.isfinite(values) & done[:, None]
    n = finite.sum(0).astype(float)
    mean = jnp.where(finite, values, 0).sum(0) / jnp.maximum(n, 1)
    squares = jnp.where(finite, (values - mean[None]) ** 2, 0).sum(0)
    before, earlier_mean, earlier_squares = moments
    share, shift = n / jnp.maximum(before + n, 1), mean - earlier_mean
    squares = earlier_squares + squares + shift**2 * before * share
    return jnp.stack([before + n, earlier_mean + shift * share, squares])


def take(drawn: Drawn, members: Int[Array, " few"]) -> Drawn:
    """A few replicates, on their way to the host."""
    return jax.tree.map(itemgetter(members), drawn)


def put(state: State, members: Int[Array, " few"], fitted: Float[Array, "few S"]) -> State:
    """The state with the host's fits of these members, which are then to be reported."""
    stages = state.stages.at[members].set(np.int8(Stage.DONE))
    return State.of(state.fitted.at[members].set(fitted), stages, state.is_reported)
