"""What a simulation observes of one fit: estimates, errors, intervals and tests."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from geejax.inference import degrees, wald
from geejax.inference.covariances import Estimator, Request
from geejax.inference.pieces import Pieces
from geejax.inference.whitened import WhitenedFit
from geejax.tensors import linalg


@dataclass(frozen=True)
class Measure:
    estimator: Estimator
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


def _in_working_basis(
    measure: Measure, pieces: Pieces, rows: Float[Array, "m d"], distance: Float[Array, " m"]
) -> Float[Array, ""]:
    """The Wald statistic, from a covariance that is made in that basis."""
    fit, p = pieces.whitened, pieces.p
    plain = fit.data._replace(basis=jnp.eye(p), cobasis=jnp.eye(p))
    working = Pieces(WhitenedFit(fit.model, plain, fit.theta, fit.visits))
    matrix = Request(measure.estimator, rows.shape[1] > p)(working)
    return wald.statistic(
        *wald.orthonormal(distance, wald.in_working_basis(fit.data.basis, rows)), matrix
    )


def _columns(values: Sequence[Float[Array, " C"]], count: int) -> Float[Array, "C _"]:
    return jnp.stack(list(values), 1) if values else jnp.zeros((count, 0))


def _exceeds(statistic: Array, critical: Array) -> Array:
    undefined = jnp.isnan(statistic) | jnp.isnan(critical)
    return jnp.where(undefined, jnp.nan, (statistic > critical).astype(float))


def _beyond(statistic: Array, df_num: Array, df_den: Array, tail: Array) -> Array:
    """Whether an F test rejects, at degrees of freedom that no table can hold."""
    return _exceeds(tail, lax.betainc(df_den / 2, df_num / 2, df_den / (df_den + statistic)))


def _statistics(
    questions: Questions, targets: Targets, pieces: Sequence[Pieces], estimate: Float[Array, " d"]
) -> tuple[Float[Array, "C d"], Float[Array, "C H"]]:
    """The standard errors and Wald statistics. Stacked, all estimators share their operations."""
    measured = list(zip(questions.measures, pieces, strict=True))

    @cache
    def covariances(joint: bool) -> Float[Array, "C d d"]:
        return jnp.stack([Request(m.estimator, joint)(own) for m, own in measured])

    def tested(rows: Array, values: Array) -> Float[Array, " C"]:
        width = rows.shape[1]
        distance = (rows * estimate[None, :width]).sum(1) - values
        matrices = covariances(questions.joint or width > pieces[0].p)[:, :width, :width]
        statistic = jax.vmap(partial(wald.statistic, distance, rows))(matrices)
        for index, (measure, own) in enumerate(measured):
            if measure.in_working_basis:
                exact = _in_working_basis(measure, own, rows, distance)
                statistic = statistic.at[index].set(exact)
        return statistic

    variance = jax.vmap(linalg.diagonal)(covariances(questions.joint))
    error = jnp.sqrt(jnp.where(variance >= 0, variance, jnp.nan))
    return error, _columns(list(map(tested, targets.rows, targets.values)), len(measured))


def _estimated_degrees(
    questions: Questions, targets: Targets, pieces: Pieces, method: str
) -> tuple[Float[Array, "C k"], Float[Array, "C H"]]:
    """Of the intervals and of the tests. A joint test takes the smallest of its rows'."""
    of_coefficients = 1.0 * np.equal.outer(questions.covered, np.arange(pieces.p))
    contrasts = jnp.concatenate([of_coefficients, *targets.rows])
    estimated = cache(lambda correction: degrees.estimated(pieces, method, correction, contrasts))
    every = jnp.stack([estimated(measure.estimator.correction) for measure in questions.measures])
    of_intervals, *of_tests = lax.split(every, [len(of_coefficients), *map(len, targets.rows)], 1)
    return of_intervals, _columns([of_rows.min(1) for of_rows in of_tests], len(every))


def observe(
    questions: Questions, targets: Targets, pieces: Sequence[Pieces]
) -> tuple[Observed, Tested]:
    """`pieces` has those of each estimator, which differ only in their refits."""
    fit = pieces[0].whitened
    estimate = fit.model.estimates(fit.data.basis, fit.theta)
    error, statistic = _statistics(questions, targets, pieces, estimate)
    known, span = np.array(questions.covered, int), slice(*questions.span)
    miss = (estimate[known] - targets.truth)[None]
    squared = jnp.where((miss == 0) & (error[:, known] == 0), 0.0, (miss / error[:, known]) ** 2)
    lacking = (targets.clusters - pieces[0].n_clusters).astype(jnp.int32)
    tabled_df, critical = (
        jnp.take(a, lacking, -1, mode="clip") for a in (targets.df, targets.critical)
    )

    def with_reference(index: int, method: str | None) -> tuple[Array, ...]:
        if method is None:
            df = jnp.broadcast_to(tabled_df[index], statistic.shape)
            missed = _exceeds(squared, critical[index, 0])
            return 1 - missed, _exceeds(statistic, critical[index, None, 1:]), df
        of_intervals, df = _estimated_degrees(questions, targets, pieces[0], method)
        missed = _beyond(squared, jnp.ones_like(squared), of_intervals, targets.tails[0])
        sizes = jnp.array([[len(rows) for rows in targets.rows]], float)
        return 1 - missed, _beyond(statistic, sizes, df, targets.tails[None, 1:]), df

    by_reference = [with_reference(*method) for method in enumerate(questions.methods)]
    covered, rejected, df = (jnp.stack(parts, 1) for parts in zip(*by_reference, strict=True))
    return Observed(estimate[span], error[:, span], covered, rejected), Tested(statistic, df)
