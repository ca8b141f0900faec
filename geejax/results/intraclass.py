"""A fit's intraclass correlations (ICCs): their table, and the warnings about them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from geejax.correlation.aggregated import Aggregated
from geejax.correlation.cells import CellStructure
from geejax.correlation.decay import Decay
from geejax.correlation.exchangeable import Exchangeable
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
    """The correlation between individuals, even where each row totals several."""
    return model.structure.of_people if isinstance(model.structure, Aggregated) else model.structure


def is_of_a_trial(model: Model) -> bool:
    """Whether the correlation is a cluster trial's, whose summary always has ICC intervals."""
    structure = model.structure
    is_trial = isinstance(structure, CellStructure | Aggregated)
    is_trial |= isinstance(structure, Exchangeable) and bool(model.find(MatrixAdjustment))
    return is_trial and not model.find(MomentCorrelation)


def choices(report: Report, cov: Cov | None, df: Df | None) -> tuple[Estimator, Df]:
    """The ICCs' cov and df. Defaults that cover only the mean give way to md and k-p."""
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
    """One row for each replicate and ICC."""
    solved = report.solved
    iccs = solved.evaluate([intraclass.describe])[0]
    errors, dfs = report.errors(estimator, "corr"), report.part_degrees("corr", estimator, df)
    is_rate = np.array([False, True] if isinstance(_of_people(solved.model), Decay) else [False])
    columns = intraclass.columns(iccs, errors, dfs, solved.n_clusters, is_rate, level)
    unknown = solved.undetermined("corr")
    columns |= {name: np.where(unknown, np.nan, columns[name]) for name in columns if name != "df"}
    terms = pd.Series(report.names.of("corr") * solved.problem.count, dtype=str)
    return pd.DataFrame({"term": terms, **{name: np.ravel(columns[name]) for name in columns}})


def decay_rates(solved: Solved) -> np.ndarray:
    """The rate of decay in each replicate that converged. Other structures have none."""
    if not isinstance(_of_people(solved.model), Decay) or not solved.converged.any():
        return np.zeros(0)
    return np.asarray(solved.evaluate([intraclass.estimates])[0])[solved.converged, 1]


def doubts(solved: Solved, noun: str | None = None) -> Iterator[str]:
    """The warning of a rate of decay that the data cannot give. `noun` names a batch's fits."""
    if not isinstance(structure := _of_people(solved.model), Decay):
        return
    rates = decay_rates(solved)
    low, high = replace(structure, link=solved.model.structure.link).rates
    if len(stopped := rates[(rates <= low + 1e-9) | (rates >= high - 1e-9)]):
        count = solved.problem.count
        where = f"in {len(stopped):,} of {count:,} {noun}" if noun else f"of {stopped[0]:.4g}"
        yield (
            f"The rate of decay stopped at its bound {where}: these data show no decay that "
            "can be estimated. Inference on the mean holds; that on the correlation does not. "
            "geejax.nested, or block_exchangeable for a cohort, may suit them better."
        )
