"""The inference that does not carry over to categorical outcomes, and why."""

from geejax.correlation.local_odds import LocalOdds
from geejax.equations.model import Model
from geejax.errors import GeeError
from geejax.inference import corrections
from geejax.inference.covariances import Estimator


def check_covariance(model: Model, estimator: Estimator, joint: bool = False) -> None:
    if estimator.by_time or estimator.correction is corrections.bell_mccaffrey:
        model.family.check_residual_estimator(estimator.name)
    if isinstance(model.structure, LocalOdds) and (joint or estimator.name == "robust-observed"):
        raise GeeError(
            "Local odds ratios are fitted to tables that ignore the covariates, as a working "
            "model only, so they have no standard errors and no joint covariance. Use "
            'part="mean"; fit.refits(part="corr") shows how they vary.'
        )
