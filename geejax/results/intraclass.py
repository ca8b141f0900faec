"""The table of a fit's intraclass correlations."""

from dataclasses import replace

import numpy as np
import pandas as pd

from geejax.correlation.aggregated import Aggregated
from geejax.correlation.cells import CellStructure
from geejax.correlation.decay import Decay
from geejax.correlation.exchangeable import Exchangeable
from geejax.correlation.nested import Nested
from geejax.correlation.structure import Structure
from geejax.equations.liang_zeger import MomentCorrelation
from geejax.equations.maee import MatrixAdjustment
from geejax.equations.model import Model
from geejax.errors import GeeError
from geejax.fitted.report import Report
from geejax.fitted.solved import Solved
from geejax.inference import covariances, degrees, intraclass
from geejax.inference.covariances import Cov, Estimator
from geejax.inference.degrees import Df


def _of_people(model: Model) -> Structure:
    return model.structure.of_people if isinstance(model.structure, Aggregated) else model.structure


def is_of_a_trial(model: Model) -> bool:
    """Whether a summary gives the intervals unasked."""
    structure = model.structure
    chosen = isinstance(structure, CellStructure | Aggregated)
    chosen |= isinstance(structure, Exchangeable) and bool(model.find(MatrixAdjustment))
    return chosen and not model.find(MomentCorrelation)


def choices(report: Report, cov: Cov | None, df: Df | None) -> tuple[Estimator, Df]:
    """The fit's own, or md and k-p in place of those that cover only the mean."""
    if not isinstance(_of_people(report.solved.model), CellStructure | Exchangeable):
        raise GeeError(
            "icc needs an exchangeable, nested, decay or cohort correlation. For the parameters "
            'of another, use tidy(part="corr").'
        )
    estimator, reference = report.estimator(cov), report.reference(df)
    if cov is None and not (estimator.joint and estimator.built_in):
        estimator = covariances.resolve("md")
    return estimator, "k-p" if df is None and reference in degrees.ESTIMATED else reference


def table(report: Report, estimator: Estimator, df: Df, level: float) -> pd.DataFrame:
    """All replicates, one after another."""
    solved, names = report.solved, report.names.of("corr")
    columns = intraclass.columns(
        solved.evaluate([intraclass.describe])[0],
        report.errors(estimator, "corr"),
        report.part_degrees("corr", estimator, df),
        solved.n_clusters,
        np.array([False, True])
        if isinstance(_of_people(solved.model), Decay)
        else np.zeros(1, bool),
        level,
    )
    terms = pd.Series(names * solved.problem.count, dtype=str)
    return pd.DataFrame({"term": terms, **{name: np.ravel(own) for name, own in columns.items()}})


def lone_people_doubt(solved: Solved) -> str | None:
    """The innermost correlation of totals stays at its start of 0 if no two people share it."""
    structure = solved.model.structure
    if not (isinstance(structure, Aggregated) and isinstance(structure.of_people, Nested)):
        return None
    if any(np.any(np.asarray(block.layout.people) > 1) for block in solved.problem.data.blocks):
        return None
    last = solved.solution.theta["corr"][solved.converged, -1]
    if not len(last) or last.any():
        return None
    return (
        "No two people share the innermost subgroup of nested(), as when each period has one "
        "person. That correlation cannot be estimated, and its 0 means nothing; the other results "
        'hold. Leave that level out, or use corr="exchangeable".'
    )


def _rates(solved: Solved) -> np.ndarray:
    """Of decay, in the replicates that converged. Other structures have none."""
    if not isinstance(_of_people(solved.model), Decay) or not solved.converged.any():
        return np.zeros(0)
    return np.asarray(solved.evaluate([intraclass.estimates])[0])[solved.converged, 1]


def rate_doubt(solved: Solved, noun: str | None = None) -> str | None:
    """`noun` says what a batch holds fits of."""
    structure, rates = _of_people(solved.model), _rates(solved)
    if not isinstance(structure, Decay):
        return None
    low, high = replace(structure, link=solved.model.structure.link).rates
    if not len(stopped := rates[(rates <= low + 1e-9) | (rates >= high - 1e-9)]):
        return None
    where = f"of {stopped[0]:.4g}"
    if noun:
        where = f"in {len(stopped):,} of {solved.problem.count:,} {noun}"
    return (
        f"The rate of decay stopped at its bound {where}: these data show no decay that "
        "can be estimated. Inference on the mean holds; that on the correlation does not. "
        "geejax.nested, or block_exchangeable for a cohort, may suit them better."
    )


def rate_remark(solved: Solved) -> str | None:
    if all(0 <= rate <= 1 for rate in _rates(solved)):
        return None
    return "The rate of decay is outside 0 to 1, so the correlations do not fall with the lag."
