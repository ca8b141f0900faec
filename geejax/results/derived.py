"""Functions of one fit's parameters: linear combinations, and any other by the delta method."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from geejax.errors import GeeError, listing
from geejax.fitted.report import Report
from geejax.inference import hypotheses
from geejax.inference.covariances import Cov, Estimator
from geejax.inference.degrees import Df
from geejax.inference.hypotheses import Statement
from geejax.results.margins.estimates import Estimates
from geejax.runtime.runner import once
from geejax.user_functions.frozen import Frozen
from geejax.user_functions.indices import in_range
from geejax.user_functions.mistakes import cause


def _estimates(
    report: Report,
    labels: list[str],
    values: np.ndarray,
    slopes: np.ndarray,
    cov: Cov,
    df: Df | None,
) -> Estimates:
    rows, matrix = report.covering(slopes, cov)
    covariance = rows[0] @ matrix[0] @ rows[0].T
    unknown = (slopes[:, report.solved.undetermined("all")[0]] != 0).any(1)
    values, terms = np.where(unknown, np.nan, values), pd.DataFrame({"term": labels})
    return Estimates(terms, values, covariance, report.degrees(slopes, cov, df)[0])


def combination(
    report: Report,
    expression: Statement,
    checked: Callable[[Cov | None, str], Estimator],
    cov: Cov | None,
    df: Df | None,
    level: float,
    part: str = "mean",
) -> pd.DataFrame:
    """`checked` gives the estimator, after any warning about its matrix for a part."""
    rows, values, labels, side = hypotheses.parse(expression, report.names, part)
    estimator = checked(cov, "all" if rows[:, report.solved.p :].any() else "mean")
    values = rows @ report.solved.estimates[0] - values
    return _estimates(report, labels, values, rows, estimator, df)._replace(side=side).table(level)


def _with_slopes(function: Frozen, at: Float[Array, " d"]) -> tuple[Array, Float[Array, "m d"]]:
    return function(at), jax.jacfwd(function)(at)


def transform(
    report: Report,
    function: Callable[[Array], object],
    part: str,
    cov: Estimator,
    df: Df | None,
    level: float,
) -> pd.DataFrame:
    name = getattr(function, "__name__", "<lambda>").replace("<lambda>", "transform")
    at, labels = report.solved.estimates[0, report.solved.part(part)], list[str]()

    def flat(vector: Array) -> Array:
        result = function(vector)
        named = result if isinstance(result, Mapping) else {name: result}
        arrays = {key: jnp.ravel(jnp.asarray(value, float)) for key, value in named.items()}
        labels[:] = [
            f"{key}[{j}]" if len(a) > 1 else str(key)
            for key, a in arrays.items()
            for j in range(len(a))
        ]
        return jnp.concatenate(list(arrays.values()))

    try:
        frozen = Frozen(lambda vector: in_range(lambda: flat(vector)), [(at.shape,)])
    except Exception as error:
        raise GeeError(
            f"The function {name} failed on the vector of {listing(report.names.of(part))}, which "
            f"it must read by position. {cause(error)}"
        ) from error
    values, slopes = once(_with_slopes, (frozen,), at)
    if (undefined := ~np.isfinite(np.c_[values, slopes]).all(1)).any():
        which = listing(np.array(labels)[undefined])
        raise GeeError(f"{which} is not finite at the estimates, or its slope is not.")
    every = np.eye(report.solved.part("all").stop)[report.solved.part(part)]
    return _estimates(report, labels, values, slopes @ every, cov, df).table(level)
