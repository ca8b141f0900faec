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
from geejax.runtime.runner import Tree, in_slabs
from geejax.simulation.draws import generator
from geejax.simulation.draws.generator import Draws, Numbers, Recipe
from geejax.simulation.experiment import observations
from geejax.simulation.experiment.observations import InferenceArrays, InferenceSpec, Observed
from geejax.simulation.experiment.stages import Advance, Fitted, Stage, as_vector, from_vector
from geejax.solver import cells
from geejax.solver.cells import Cells
from geejax.solver.loop import Control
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
    cells: tuple[Cells | None, ...] | None  # to which the assembled rows are reduced for the solver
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


class Reported(NamedTuple):
    """Of each member of a chunk. It holds only for those that this launch has finished."""

    results: Float[Array, "chunk M"]  # `ReplicateResults`, as a vector
    winners: UInt8[Array, "chunk criteria bytes"] | None  # a bit a candidate; none if one failed


def draw(
    recipes: tuple[Recipe, ...],
    reducers: tuple[Callable[[Any, Draws], Drawn] | None, ...],
    slab: int,
    numbers: tuple[Numbers, ...],
    arrays: tuple[Any, ...],
    replicates: UInt32[Array, " chunk"],
    count: Int[Array, ""],
) -> tuple[Draws | None, list[Drawn]]:
    """The rows, if some analysis reads those, and what each of the others makes of them."""

    def one(replicate: Array) -> tuple[Draws | None, list[Drawn]]:
        rows = generator.draw(recipes, numbers, replicate)
        pairs = zip(reducers, arrays, strict=True)
        return None if all(reducers) else rows, [f and f(read, rows) for f, read in pairs]

    return in_slabs(one, replicates, count, slab)


def _criteria(comparison: Comparison, pieces: Sequence[Pieces], ok: Array, count: int) -> Array:
    """A column for each of the first `count` fits, NaN unless it and the base converged."""
    scale, columns = criteria.ingredients(pieces[comparison.base]).scale, []
    for j, fit in enumerate(pieces[:count]):
        values = criteria.comparable(criteria.ingredients(fit), fit.p, fit.q, scale)
        column = jnp.stack([values[name] for name in comparison.names])
        columns.append(jnp.where(ok[j] & ok[comparison.base], column, jnp.nan))
    return jnp.stack(columns, 1)


def _report(
    specs: tuple[FitSpec, ...],
    comparison: Comparison | None,
    arrays: tuple[FitArrays, ...],
    data: Sequence[tuple[Data, Data]],
    fitted: Sequence[Fitted],
) -> Reported:
    """Covariances, tests and criteria of a solved replicate, from its rows and its cells."""
    statuses = jnp.stack([fit.status for fit in fitted])
    ran, by_row, answers, failed = converged(statuses), [], [], []
    for spec, numbers, (rows, reduced), fit, ok in zip(
        specs, arrays, data, fitted, ran, strict=True
    ):
        by_row.append(
            by_cell := Pieces(WhitenedFit(spec.model_at(numbers), rows, fit.theta, spec.visits))
        )
        if spec.inference is None or numbers.inference is None:
            continue
        if reduced is not rows:
            by_cell = Pieces(WhitenedFit(spec.model_at(numbers), reduced, fit.theta))
        refits: dict[object, Any] = dict(
            zip(spec.schemes, (each.refits for each in fit.refits), strict=True)
        )
        by_estimator = [
            replace(by_row[-1] if e.reads_rows else by_cell, resampled=refits.get(e.refits))
            for e in spec.inference.estimators
        ]
        answer = observations.observe(spec.inference, numbers.inference, by_estimator)
        answers.append(jax.tree.map(lambda a, ok=ok: jnp.where(ok, a, jnp.nan), answer))
        failed.append(jnp.array([refitted.failed.any() for refitted in refits.values()], bool))
    table = winners = None
    if comparison is not None:
        table = _criteria(comparison, by_row, ran, len(answers))
        winners = jnp.packbits(criteria.best(table) & jnp.isfinite(table).all(1, keepdims=True), 1)
    codes = jnp.arange(len(Status))
    counts = StatusCounts(statuses[:, None] == codes[None], statuses.max() == codes, tuple(failed))
    observed, tests = zip(*answers, strict=True)
    return Reported(as_vector(ReplicateResults(observed, tests, counts, table)), winners)


def _advanced(
    advance: Callable[[Model, Data], Advance],
    spec: FitSpec,
    arrays: FitArrays,
    drawn: Drawn,
    fit: Fitted,
) -> tuple[tuple[Data, Data], Fitted]:
    """One fit's rows and cells, and the fit once it has advanced."""
    rows = spec.assemble(arrays.packing, drawn)
    reduced = cells.reduced(spec.model, rows, arrays.cells)
    return (rows, reduced), advance(spec.model_at(arrays), reduced)(
        fit, spec.schemes, arrays.resamples
    )


def _on_members(function: Callable[[Array], Tree], due: Bool[Array, " chunk"], slab: int) -> Tree:
    """The function of each member that is `due`. The others' results mean nothing."""
    results = in_slabs(function, jnp.argsort(~due, stable=True), due.sum(), slab)
    return jax.tree.map(itemgetter(jnp.maximum(due.cumsum() - 1, 0)), results)


def fit_and_report(
    specs: tuple[FitSpec, ...],
    comparison: Comparison | None,
    slab: int,
    arrays: tuple[FitArrays, ...],
    control: Control,
    drawn: Drawn,
    state: State,
    count: Int[Array, ""],
    moments: Moments,
) -> tuple[State, Reported, Moments]:
    """Plain scoring of the fits that need it. Replicates that are then done join the `moments`."""
    due = (state.stages.max(1) <= Stage.SCORING.value) & ~state.is_reported
    due &= jnp.arange(len(due)) < count

    def one(member: Array) -> tuple[Array, Array, Reported]:
        replicate, vector = jax.tree.map(itemgetter(member), (drawn, state.fitted))
        earlier = from_vector(vector, [of_fit.blank for of_fit in arrays])
        advance = partial(Advance, Stage.SCORING, control.only_if(due[member]), slab > 1)
        fits = map(partial(_advanced, advance), specs, arrays, repeat(replicate), earlier)
        data, fitted = zip(*fits, strict=True)
        stages = jnp.stack([fit.latest for fit in fitted]).astype(np.int8)
        return as_vector(fitted), stages, _report(specs, comparison, arrays, data, fitted)

    fitted, stages, reported = _on_members(one, due, slab)
    fitted = jnp.where(due[:, None], fitted, state.fitted)
    stages = jnp.where(due[:, None], stages, state.stages)
    done = due & (stages.max(1) == Stage.DONE.value)
    return (
        State(fitted, stages, state.is_reported | done),
        reported,
        _added(moments, reported.results, done),
    )


def rescue(
    stage: Stage,
    spec: FitSpec,
    place: tuple[int, int],
    slab: int,
    arrays: FitArrays,
    control: Control,
    drawn: Drawn,
    state: State,
) -> State:
    """One rescue of one fit. Its `place` is its number, and where its part of the state begins."""
    number, start = place
    due, part = (
        state.stages[:, number] == stage.value,
        slice(start, start + as_vector(arrays.blank).size),
    )

    def one(member: Array) -> tuple[Array, Array]:
        replicate, vector = jax.tree.map(itemgetter(member), (drawn, state.fitted[:, part]))
        advance = partial(Advance, stage, control.only_if(due[member]), slab > 1)
        _, fit = _advanced(advance, spec, arrays, replicate, from_vector(vector, arrays.blank))
        return as_vector(fit), fit.latest.astype(np.int8)

    vector, latest = _on_members(one, due, slab)
    return state._replace(
        fitted=state.fitted.at[:, part].set(jnp.where(due[:, None], vector, state.fitted[:, part])),
        stages=state.stages.at[:, number].set(jnp.where(due, latest, state.stages[:, number])),
    )


def _added(moments: Moments, values: Float[Array, "chunk M"], done: Array) -> Moments:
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
    return State(state.fitted.at[members].set(fitted), stages, state.is_reported)
