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

from geejax.inference import degrees, diagnostics, significance, wald
from geejax.inference.covariances import Estimator, Request
from geejax.inference.pieces import Pieces
from geejax.inference.whitened import WhitenedFit
from geejax.tensors import linalg


@dataclass(frozen=True)
class InferenceSpec:
    """The part of the inference on a fit that keys a kernel."""

    estimators: tuple[Estimator, ...]  # of the covariance
    in_working_basis: tuple[bool, ...]  # each one's tests, where the user's basis would cost digits
    df_methods: tuple[str | None, ...]  # None if the number of clusters settles the df
    span: tuple[int, int]  # the parameters whose estimates and errors are observed
    joint: bool  # whether their errors come from the joint covariance
    covered: tuple[int, ...]  # the targets whose true values are known
    hypotheses: int
    derived: int  # linear combinations, which follow the span's parameters as targets
    intervals: bool  # whether the degrees of freedom of every target's interval are observed

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shapes of the fields of `Observed`."""
        s, c, d = (
            self.span[1] - self.span[0] + self.derived,
            len(self.estimators),
            len(self.df_methods),
        )
        return (s,), (c, s), (c, d, len(self.covered)), (c, d, self.hypotheses)

    @property
    def test_shapes(self) -> tuple[tuple[int, ...], ...]:
        """Those of `WaldTests`."""
        (s,), _, _, (c, d, h) = self.shapes
        return (c, h), (c, d, h), (c, d, s * self.intervals)


class InferenceArrays(NamedTuple):
    """True values, hypotheses and critical values: the numbers that the inference reads.

    `df` and `critical` have a column for each number of clusters that a replicate may lack.
    In `tails` and `critical`, the confidence interval comes before the H hypotheses.
    """

    truth: Float[Array, " k"]
    combinations: Float[Array, "derived d"]  # only p wide if they are of the mean
    constants: Float[Array, " derived"]  # to be taken from those
    rows: tuple[Float[Array, "m d"], ...]  # of each hypothesis; only p wide if it is of the mean
    values: tuple[Float[Array, " m"], ...]
    sides: tuple[Float[Array, ""], ...]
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


class WaldTests(NamedTuple):
    statistic: Float[Array, "C H"]  # times the sign of a one-sided test
    df: Float[Array, "C D H"]
    interval_df: Float[Array, "C D s"]  # empty unless they are wanted


def _in_working_basis(
    estimator: Estimator, pieces: Pieces, rows: Float[Array, "m d"], distance: Float[Array, " m"]
) -> Float[Array, ""]:
    """The Wald statistic, from a covariance that is computed in the fit's working basis."""
    fit, p = pieces.whitened, pieces.p
    plain = fit.data._replace(basis=jnp.eye(p), cobasis=jnp.eye(p))
    working = Pieces(WhitenedFit(fit.model, plain, fit.theta, fit.visits))
    matrix = Request(estimator, rows.shape[1] > p)(working)
    rows = wald.in_working_basis(fit.data.basis, rows)
    return wald.statistic(*wald.orthonormal(distance, rows), matrix)


def _columns(values: Sequence[Float[Array, " C"]], count: int) -> Float[Array, "C _"]:
    return jnp.stack(list(values), 1) if values else jnp.zeros((count, 0))


def _exceeds(statistic: Array, critical: Array) -> Array:
    undefined = jnp.isnan(statistic) | jnp.isnan(critical)
    return jnp.where(undefined, jnp.nan, (statistic > critical).astype(float))


def _p_values(statistic: Array, df_num: Array, df_den: Array) -> Array:
    """Of an F test, at degrees of freedom that no table can hold."""
    return lax.betainc(df_den / 2, df_num / 2, df_den / (df_den + abs(statistic)))


def _statistics(
    spec: InferenceSpec,
    arrays: InferenceArrays,
    pieces: Sequence[Pieces],
    estimate: Float[Array, " d"],
) -> tuple[Float[Array, "C s"], Float[Array, "C H"]]:
    """The targets' errors, and the Wald statistics. Stacked, all estimators share operations."""
    pairs = list(zip(spec.estimators, pieces, strict=True))

    @cache
    def covariances(joint: bool) -> Float[Array, "C d d"]:
        return jnp.stack([Request(estimator, joint)(of_fit) for estimator, of_fit in pairs])

    def tested(rows: Array, values: Array, side: Array) -> Float[Array, " C"]:
        width = rows.shape[1]
        distance = (rows * estimate[None, :width]).sum(1) - values
        matrices = covariances(spec.joint or width > pieces[0].p)[:, :width, :width]
        statistic = jax.vmap(partial(wald.statistic, distance, rows))(matrices)
        for index in np.flatnonzero(spec.in_working_basis):
            statistic = statistic.at[index].set(_in_working_basis(*pairs[index], rows, distance))
        return jnp.where(side * distance[0] < 0, -statistic, statistic)

    variance = jax.vmap(linalg.diagonal)(covariances(spec.joint))[:, slice(*spec.span)]
    if spec.derived:
        rows, width = arrays.combinations, arrays.combinations.shape[1]
        matrices = covariances(spec.joint or width > pieces[0].p)[:, :width, :width]
        variance = jnp.hstack([variance, jnp.einsum("ai,cij,aj->ca", rows, matrices, rows)])
    error = jnp.sqrt(jnp.where(variance >= 0, variance, jnp.nan))
    return error, _columns(list(map(tested, arrays.rows, arrays.values, arrays.sides)), len(pairs))


def _estimated_degrees(
    spec: InferenceSpec, arrays: InferenceArrays, pieces: Sequence[Pieces], method: str
) -> tuple[Float[Array, "C _"], Float[Array, "C H"]]:
    """The df of all intervals or the covered ones, and of the tests: the least of their rows'."""
    p, wanted = pieces[0].p, np.s_[:] if spec.intervals else np.array(spec.covered, int)
    of_span = 1.0 * np.equal.outer(np.arange(*spec.span), np.arange(p))
    of_coefficients = jnp.vstack([of_span, arrays.combinations[:, :p]])[wanted]
    contrasts = jnp.concatenate([of_coefficients, *arrays.rows])
    functions = [degrees.estimated(method, estimator) for estimator in spec.estimators]
    readers = dict(zip(functions, pieces, strict=True))
    estimated = {function: function(of_fit, contrasts) for function, of_fit in readers.items()}
    df = jnp.stack([estimated[function] for function in functions])
    df = jnp.where(contrasts.any(1)[None], df, jnp.nan)  # for a parameter that is not the mean's
    of_intervals, *of_tests = lax.split(df, [len(of_coefficients), *map(len, arrays.rows)], 1)
    return of_intervals, _columns([of_rows.min(1) for of_rows in of_tests], len(df))


def observe(
    spec: InferenceSpec, arrays: InferenceArrays, pieces: Sequence[Pieces]
) -> tuple[Observed, WaldTests]:
    """`pieces` has those of each estimator, with its refits, and of rows or of cells."""
    fit = pieces[0].whitened
    estimate = fit.model.estimates(fit.data.basis, fit.theta)
    error, statistic = _statistics(spec, arrays, pieces, estimate)
    span, known = slice(*spec.span), np.array(spec.covered, int)
    combined = arrays.combinations @ estimate[: arrays.combinations.shape[1]] - arrays.constants
    estimate = jnp.append(estimate[span], combined) if spec.derived else estimate[span]
    if spec.joint:
        unknown = jnp.pad(diagnostics.undetermined(pieces[0])[span], (0, spec.derived))
        estimate = jnp.where(unknown, jnp.nan, estimate)
        error = jnp.where(unknown[None], jnp.nan, error)
    miss = (estimate[known] - arrays.truth)[None]
    squared = jnp.where((miss == 0) & (error[:, known] == 0), 0.0, (miss / error[:, known]) ** 2)
    lacking = (arrays.clusters - pieces[0].n_clusters).astype(jnp.int32)
    tabled_df = jnp.take(arrays.df, lacking, -1, mode="clip")
    critical = jnp.take(arrays.critical, lacking, -1, mode="clip")

    def with_reference(index: int, method: str | None) -> tuple[Array, ...]:
        if method is None:
            df = jnp.broadcast_to(tabled_df[index], statistic.shape)
            missed = _exceeds(squared, critical[index, 0])
            return (
                1 - missed,
                _exceeds(statistic, critical[index, None, 1:]),
                df,
                jnp.broadcast_to(tabled_df[index], spec.test_shapes[2][::2]),
            )
        of_targets, df = _estimated_degrees(spec, arrays, pieces, method)
        of_intervals = of_targets[:, known] if spec.intervals else of_targets
        missed = _exceeds(arrays.tails[0], _p_values(squared, jnp.ones_like(squared), of_intervals))
        sizes = jnp.array([[len(rows) for rows in arrays.rows]], float)
        sign = significance.sign(abs(jnp.array([arrays.sides], float)), statistic)
        p = significance.one_tail(_p_values(statistic, sizes, df), sign)
        return (
            1 - missed,
            _exceeds(arrays.tails[None, 1:], p),
            df,
            of_targets[:, : spec.test_shapes[2][2]],
        )

    by_reference = [with_reference(*method) for method in enumerate(spec.df_methods)]
    covered, rejected, *df = (jnp.stack(parts, 1) for parts in zip(*by_reference, strict=True))
    return Observed(estimate, error, covered, rejected), WaldTests(statistic, *df)
