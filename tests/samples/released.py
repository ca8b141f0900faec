"""Studies of every kind, whose digests and draws `reference/released.json` holds."""

import numpy as np

import geejax
from geejax import Analysis, Design, Study

COEF = {"Intercept": 0.1, "arm": 0.3}
TRIAL = {"clusters": 6, "periods": 3, "coef": COEF}
VISITS = {"clusters": 6, "size": 3, "rho": 0.2}

STUDIES = {
    "geometric dropout": (
        Design(**VISITS, coef=COEF, family="binomial", dropout=0.3),
        Analysis(corr=geejax.m_dependent(1), cov=geejax.bootstrap(reps=9, seed=1)),
    ),
    "informative dropout": (
        Design(**VISITS, coef=COEF, dropout={"Intercept": -1, "lag(y)": 0.5}),
        Analysis(corr=geejax.fixed(np.eye(3)), dropout="~ lag(y)"),
    ),
    "qaqish": (
        Design(**VISITS, coef=COEF, family="binomial", method="qaqish"),
        Analysis(corr=geejax.pairs("1 + absdiff(time)"), association="odds-ratio"),
    ),
    "counts": (
        Design(**VISITS, coef=COEF, family=geejax.negative_binomial(2)),
        Analysis(family=geejax.negative_binomial()),
    ),
    "gamma": (
        Design(**VISITS, coef={"x": 0.2}, family="gamma", link="log", covariates={"x": "normal"}),
        Analysis(family=geejax.tweedie(1.5)),
    ),
    "successes": (Design(**VISITS, coef=COEF, family="binomial", trials=5, scale=1.5), Analysis()),
    "ordinal": (
        Design(**VISITS, coef={"arm": 0.3}, family=geejax.ordinal(1, 2, 5), cuts=[-0.5, 0.5]),
        Analysis(corr=geejax.local_odds("category", add=0.5)),
    ),
    "nominal": (
        Design(**VISITS, coef={"arm[b]": 0.3}, family=geejax.nominal("a", "b", "c")),
        Analysis(family=geejax.nominal()),
    ),
    "wedge": (
        Design(
            **TRIAL,
            size=4,
            size_cv=0.3,
            schedule="stepped-wedge",
            family="binomial",
            corr=geejax.nested("period"),
            corr_coef=[0.02, 0.05],
            dropout=0.2,
        ),
        Analysis(corr=geejax.decay("period"), moments="maee"),
    ),
    "cohort": (
        Design(
            **TRIAL,
            size=4,
            cohort=True,
            corr=geejax.block_exchangeable("period", "person"),
            corr_coef=[0.1, 0.05, 0.4],
            dropout={"Intercept": -1, "lag(y):arm": 0.5},
        ),
        Analysis(corr=geejax.proportional_decay("period", "person")),
    ),
    "totals": (
        Design(**TRIAL, size=1, trials=30, size_cv=0.4, family="binomial", aggregated=True),
        Analysis(aggregated=True),
    ),
    "thinned": (
        Design(
            **TRIAL | {"coef": {"x": 0.1}},
            size=12,
            family="poisson",
            rho=0.05,
            covariates={"x": "uniform"},
        ),
        Analysis(),
    ),
}

# The study of `reference/checkpoint-v2.json`.
CHECKPOINTED = Study(
    Design(clusters=20, size=3, rho=0.2, coef=COEF, family=geejax.negative_binomial(2)),
    Analysis(corr=geejax.m_dependent(1), cov=["robust", "md"]),
    reps=64,
    seed=7,
)


def fingerprint(draws):
    """Sums that change with any outcome that is seen, or with its place."""
    y = (draws.y if draws.mask is None else np.where(draws.mask, draws.y, -7)).ravel()
    return [float(y.sum()), float(y @ np.cos(np.arange(len(y))))]
