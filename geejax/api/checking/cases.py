"""The cases of `geejax check`. Compiling takes most of the time, so they share few kernels."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from geejax.api.checking.dense import FAMILIES, Dense
from geejax.api.fitting import fit_batch, gee
from geejax.results.fit import Fit
from geejax.runtime.plan import Effort, Plan
from geejax.simulation.analysis.specification import Analysis
from geejax.simulation.design.grid import Design, settings
from geejax.simulation.design.padded import PaddedSetting
from geejax.simulation.study.study import Study

CLUSTERS, SIZE, RHO = 40, 4, 0.3
WIDE = 13  # columns: enough for LAPACK or cuSOLVER to take over the factorisations
DISTINCT = 256  # data sets in a batch, which repeats them
REPS = 2**13
TOL = 1e-10
COEF = {"Intercept": -0.4, "arm": 0.5, "time": 0.1}
ARMS_BY_TIME = np.stack(
    np.broadcast_arrays(1.0, np.arange(CLUSTERS)[:, None] % 2, np.arange(SIZE)), axis=-1
)[None]
EVERY_ROW = np.ones((1, 1, SIZE), bool)


class Answers(NamedTuple):
    """A case's arrays from the device, beside those from NumPy."""

    computed: Sequence[ArrayLike]
    wanted: Sequence[ArrayLike]
    tolerance: float = 1e-7  # on a difference, over the largest wanted value of its array
    timed: Callable[[], object] | None = None
    fits: int = 1  # that `timed` makes


def _work_factor() -> int:
    """An accelerator needs this many times the work to show its speed."""
    return 1 if Plan().devices()[0].platform == "cpu" else 16


def _wide_counts(within_pairs: float) -> Dense:
    """Clusters of two rows with about this correlation, and a few of four."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (1, CLUSTERS, SIZE, WIDE))
    x[..., 0] = 1
    noise = rng.normal(size=x.shape[:3])
    noise[..., 1] = within_pairs * noise[..., 0] + np.sqrt(1 - within_pairs**2) * noise[..., 1]
    mean = np.exp(2.5 + 0.3 * x[..., 1])
    mask = np.arange(SIZE) < np.where(np.arange(CLUSTERS) < 2, SIZE, 2)[None, :, None]
    return Dense(np.rint(mean + np.sqrt(mean) * noise), x, mask, "poisson", "exchangeable")


def _gee_fit(dense: Dense) -> Fit:
    rows = np.nonzero(dense.mask)
    columns = {f"x{j}": dense.x[rows][:, j] for j in range(1, WIDE)}
    data = {"y": dense.y[rows], "cluster": rows[1], **columns}
    formula = f"y ~ {' + '.join(columns)}"
    return gee(formula, data, groups="cluster", family=dense.family, corr=dense.corr, tol=TOL)


def _check_fit(dense: Dense) -> Answers:
    fit, at = _gee_fit(dense), dense.solve()
    computed = [fit.coef, fit.scale_coef, fit.vcov()]
    return Answers(computed, [at.beta[0], at.phi[0], dense.sandwich(at)[0]])


def single_fit() -> Answers:
    """The quick compiler options, unequal clusters, and Cholesky factors from the library."""
    dense = _wide_counts(0.5)
    return _check_fit(dense)._replace(timed=partial(_gee_fit, dense))


def joint_covariance() -> Answers:
    """Derivatives of all three equations, and an LU factorisation from the library."""
    dense = _wide_counts(0.5)
    return Answers([_gee_fit(dense).vcov("robust", "all")], [dense.joint(dense.solve())[0]])


def refits() -> Answers:
    """A batch with cluster weights and warm starts, compiled as a large job is."""
    dense = _wide_counts(0.5)
    kept = dense.mask & ~np.eye(CLUSTERS, dtype=bool)[..., None]
    deleted = replace(dense, y=dense.y.repeat(CLUSTERS, 0), mask=kept)
    fit = _gee_fit(dense)
    fit._solved.problem = replace(fit._solved.problem, plan=Plan(effort=Effort.FULL))
    return Answers([fit.refits()], [deleted.solve().beta])


def rescue() -> Answers:
    """The pairs' correlation is impossible for four rows, so the damped solver must shrink it."""
    return _check_fit(_wide_counts(-0.95))


def _check_batch(dense: Dense, cov: str, power: float, copies: int) -> Answers:
    def repeated(values: np.ndarray) -> np.ndarray:
        return values[0] if len(values) == 1 else np.concatenate([values] * copies)

    mask = None if dense.mask.all() else repeated(dense.mask)
    arrays = (repeated(dense.y), repeated(dense.x), mask)
    fit = partial(fit_batch, *arrays, family=dense.family, corr=dense.corr, cov=cov, tol=TOL)
    batch, at = fit(), dense.solve()
    computed = [batch.coef, batch.scale_coef, batch.corr_coef, batch.vcov()]
    wanted = [repeated(values) for values in (*at, dense.sandwich(at, power))]
    return Answers(computed, wanted, timed=fit, fits=len(batch))


def shared_design() -> Answers:
    """The options of large jobs, two kinds of cluster, and a structure that takes O(n)."""
    rng = np.random.default_rng(1)
    latent = rng.normal(size=(DISTINCT, CLUSTERS, SIZE)) + rng.normal(size=(DISTINCT, CLUSTERS, 1))
    y = 1.0 * (latent + ARMS_BY_TIME @ list(COEF.values()) > 0)
    dense = Dense(y, ARMS_BY_TIME, EVERY_ROW, "binomial", "exchangeable")
    return _check_batch(dense, "md", -1, 64 * _work_factor())


def own_designs() -> Answers:
    """Missed visits, a dense structure, and eigenvectors from the library."""
    rng = np.random.default_rng(2)
    x = rng.uniform(-1, 1, (DISTINCT, CLUSTERS, SIZE, 3))
    x[..., 0] = 1
    y = rng.poisson(np.exp(1 + 0.3 * x[..., 1]) * rng.uniform(0.7, 1.3, (DISTINCT, CLUSTERS, 1)))
    dense = Dense(1.0 * y, x, rng.random(y.shape) < 0.9, "poisson", "unstructured")
    return _check_batch(dense, "kc", -0.5, 8 * _work_factor())


def _trial() -> Design:
    return Design(clusters=CLUSTERS, size=SIZE, family="binomial", coef=COEF, rho=RHO)


def _drawn() -> np.ndarray:
    """The outcomes of the trial's replicates."""
    (setting,) = settings(_trial())
    generator = PaddedSetting(setting, 0).generator()
    return generator.draws(range(REPS), Plan(effort=Effort.FULL)).y.reshape(REPS, CLUSTERS, SIZE)


def draws() -> Answers:
    """Means and correlations against the design's, within six Monte Carlo errors."""
    inverse_link, variance = FAMILIES["binomial"]
    mean = inverse_link(ARMS_BY_TIME @ list(COEF.values()))
    e = ((_drawn() - mean) / np.sqrt(variance(mean))).reshape(-1, SIZE)
    e = np.column_stack([np.ones(len(e)), e])
    wanted = np.eye(SIZE + 1)
    wanted[1:, 1:] = np.where(np.eye(SIZE), 1, RHO)
    return Answers([e.T @ e / len(e)], [wanted], tolerance=6 / np.sqrt(len(e)))


def study() -> Answers:
    """Totals that were made on the device, against dense fits of the same draws."""
    whole = Study(_trial(), Analysis(corr="exchangeable", tol=TOL), reps=REPS)
    large = Plan(effort=Effort.FULL)
    values = whole._table(large).set_index(["metric", "target"])["value"]
    dense = Dense(_drawn(), ARMS_BY_TIME, EVERY_ROW, "binomial", "exchangeable")
    at = dense.solve()
    error = np.sqrt(dense.sandwich(at).diagonal(0, 1, 2))
    margin = special.ndtri(0.975) * error
    wanted = {
        "mean": at.beta.mean(0),
        "empirical_se": at.beta.std(0, ddof=1),
        "mean_se": error.mean(0),
        "coverage": (np.abs(at.beta - list(COEF.values())) <= margin).mean(0),
        "power": (np.abs(at.beta) > margin).mean(0)[1:],
    }
    computed = [values[values.index.get_level_values("metric") == metric] for metric in wanted]
    longer = replace(whole, reps=8 * REPS * _work_factor())
    timed = partial(longer._table, large)
    return Answers(computed, list(wanted.values()), timed=timed, fits=longer.reps)


Case = Callable[[], Answers]
CASES = (single_fit, joint_covariance, refits, rescue, shared_design, own_designs, draws, study)
