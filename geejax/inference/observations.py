"""What a simulation observes of one fit: estimates, errors, intervals and tests."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from geejax import linalg
from geejax.engine.refitting import on_user_scale
from geejax.inference import degrees
from geejax.inference.corrections import Correction
from geejax.inference.pieces import Pieces
from geejax.inference.significance import SINGULAR


@dataclass(frozen=True)
class Measure:
    """A covariance estimator: of β, and jointly of all parameters."""

    mean: Callable[[Pieces], Array]
    joint: Callable[[Pieces], Array]
    correction: Correction
    in_working_basis: bool = False  # tests are made there, as the user's would cost digits


@dataclass(frozen=True)
class Questions:
    """What is asked of each fit. Its numbers are in `Targets`."""

    measures: tuple[Measure, ...]
    methods: tuple[str | None, ...]  # of each df; None if the number of clusters settles it
    span: tuple[int, int]  # the parameters whose estimates and errors are observed
    joint: bool  # whether their errors come from the joint covariance
    covered: tuple[int, ...]  # the coefficients whose true values are known
    hypotheses: int

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """Of the fields of `Observed`."""
        s, c, d = self.span[1] - self.span[0], len(self.measures), len(self.methods)
        return (s,), (c, s), (c, d, len(self.covered)), (c, d, self.hypotheses)


class Targets(NamedTuple):
    """The tables have a column for each number of clusters that a replicate may lack.

    Their first quantity is an interval, and the others are the hypotheses.
    """

    truth: Float[Array, " k"]
    rows: tuple[Float[Array, "m d"], ...]  # of each hypothesis; only p wide if it is of the mean
    values: tuple[Float[Array, " m"], ...]
    tails: Float[Array, " 1+H"]
    clusters: Float[Array, ""]
    df: Float[Array, "D lacking"]
    critical: Float[Array, "D 1+H lacking"]  # on the chi-square scale


class Observed(NamedTuple):
    """For C estimators, D references and H hypotheses. What is undefined is NaN."""

    estimate: Float[Array, " s"]
    error: Float[Array, "C s"]
    covered: Float[Array, "C D k"]
    rejected: Float[Array, "C D H"]


class Tested(NamedTuple):
    statistic: Float[Array, "C H"]
    df: Float[Array, "C D H"]


def _quadratic_form(vector: Float[Array, " m"], matrix: Float[Array, "m m"]) -> Float[Array, ""]:
    """vᵀM⁻¹v, or NaN if M is not positive definite."""
    variance = linalg.diagonal(matrix)
    unit = 1 / jnp.sqrt(jnp.where(variance > 0, variance, jnp.nan))
    if len(vector) == 1:
        return (vector[0] * unit[0]) ** 2
    root = linalg.inverse_root(matrix * jnp.outer(unit, unit), SINGULAR)
    return ((root * (vector * unit)[None]).sum(1) ** 2).sum()


def _sandwiched(rows: Float[Array, "m d"], matrix: Float[Array, "d d"]) -> Float[Array, "m m"]:
    half = (rows[:, :, None] * matrix[None]).sum(1)
    return (half[:, None] * rows[None]).sum(2)


def _in_working_basis(
    measure: Measure, pieces: Pieces, rows: Float[Array, "m d"], distance: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """A distance from a hypothesis, and its covariance, for orthonormal rows in that basis."""
    data, p = pieces._data, pieces.p
    plain = data._replace(basis=jnp.eye(p), cobasis=jnp.eye(p))
    working = Pieces(pieces._model, plain, pieces._theta, pieces._visits)
    matrix = measure.joint(working) if rows.shape[1] > p else measure.mean(working)
    done: list[Array] = []
    for row in jnp.hstack([rows[:, :p] @ data.basis, rows[:, p:], distance[:, None]]):
        for earlier in done:
            row = row - (row[:-1] @ earlier[:-1]) * earlier
        done.append(row / jnp.sqrt(row[:-1] @ row[:-1]))
    return jnp.stack(done)[:, -1], _sandwiched(jnp.stack(done)[:, :-1], matrix)


def _stack(values: Sequence[Array]) -> Float[Array, " count"]:
    return jnp.stack(list(values)) if values else jnp.zeros(0)


def _exceeds(statistic: Array, critical: Array) -> Array:
    undefined = jnp.isnan(statistic) | jnp.isnan(critical)
    return jnp.where(undefined, jnp.nan, (statistic > critical).astype(float))


def _beyond(statistic: Array, df_num: Array, df_den: Array, tail: Array) -> Array:
    """Whether an F test rejects, at degrees of freedom that no table can hold."""
    return _exceeds(tail, lax.betainc(df_den / 2, df_num / 2, df_den / (df_den + statistic)))


def _with_measure(
    questions: Questions, targets: Targets, measure: Measure, pieces: Pieces, estimate: Array
) -> tuple[Array, ...]:
    """The errors, and the rows of `covered`, `rejected`, `statistic` and `df`, of one estimator."""
    p, known = pieces.p, jnp.array(questions.covered, int)

    @cache
    def covariance(joint: bool) -> Array:
        return measure.joint(pieces) if joint else measure.mean(pieces)

    def wald(rows: Array, values: Array) -> Array:
        width = rows.shape[1]
        distance = (rows * estimate[None, :width]).sum(1) - values
        if measure.in_working_basis:
            return _quadratic_form(*_in_working_basis(measure, pieces, rows, distance))
        matrix = covariance(questions.joint or width > p)[:width, :width]
        return _quadratic_form(distance, _sandwiched(rows, matrix))

    variance = linalg.diagonal(covariance(questions.joint))
    error = jnp.sqrt(jnp.where(variance >= 0, variance, jnp.nan))
    miss = estimate[known] - targets.truth
    squared = jnp.where((miss == 0) & (error[known] == 0), 0.0, (miss / error[known]) ** 2)
    statistic = _stack(list(map(wald, targets.rows, targets.values)))
    lacking = (targets.clusters - pieces.n_clusters).astype(jnp.int32)
    tabled_df, critical = (
        jnp.take(a, lacking, -1, mode="clip") for a in (targets.df, targets.critical)
    )

    def with_reference(index: int, method: str | None) -> tuple[Array, ...]:
        if method is None:
            df = jnp.broadcast_to(tabled_df[index], statistic.shape)
            missed = _exceeds(squared, critical[index, 0])
            return 1 - missed, _exceeds(statistic, critical[index, 1:]), df
        contrasts = jnp.concatenate([jnp.eye(len(estimate), p)[known], *targets.rows])
        every = degrees.estimated(pieces, method, measure.correction, contrasts)
        sizes = [len(known), *map(len, targets.rows)]
        of_intervals, *of_tests = lax.split(every, sizes)
        df = _stack([of_rows.min() for of_rows in of_tests])  # a joint test takes the smallest
        missed = _beyond(squared, jnp.ones_like(squared), of_intervals, targets.tails[0])
        return (
            1 - missed,
            _beyond(statistic, jnp.array(sizes[1:], float), df, targets.tails[1:]),
            df,
        )

    by_reference = [with_reference(*method) for method in enumerate(questions.methods)]
    covered, rejected, df = map(jnp.stack, zip(*by_reference, strict=True))
    return error[slice(*questions.span)], covered, rejected, statistic, df


def observe(
    questions: Questions, targets: Targets, pieces: Sequence[Pieces]
) -> tuple[Observed, Tested]:
    """`pieces` has those of each estimator, which differ only in their refits."""
    estimate = on_user_scale(pieces[0]._model, pieces[0]._data, pieces[0]._theta)
    by_measure = [
        _with_measure(questions, targets, measure, own, estimate)
        for measure, own in zip(questions.measures, pieces, strict=True)
    ]
    error, covered, rejected, statistic, df = map(jnp.stack, zip(*by_measure, strict=True))
    observed = Observed(estimate[slice(*questions.span)], error, covered, rejected)
    return observed, Tested(statistic, df)
