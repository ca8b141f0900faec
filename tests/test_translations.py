"""The rows of docs/coming-from.md, against geepack's and statsmodels' numbers on `seizure`."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import close

import geejax

DATA = geejax.load_dataset("seizure").eval("r = 1 + (period + id) % 3").eval("w = 1 + id % 3")
DATA = DATA.assign(logbase=np.log(DATA.base), many=1 * (DATA.seizures > 5))
USUAL = [-2.640765838, 1.2197806725, 0.01720579946, 0.3948811797]
USUAL += [0.5418175393, 0.1448604076, 0.008350621553]

# What is added to geeglm(seizures ~ log(base) + age, id=id, family=poisson, corstr="exchangeable")
# in geepack 1.3.9, its translation, and then the coefficients, alpha and the standard errors.
GEEPACK = {
    "nothing": ({}, USUAL),
    "scale.fix=TRUE": ({}, USUAL),
    'std.err="jack"': ({"cov": "ajs"}, [*USUAL[:4], 0.6564885482, 0.2007429757, 0.009621879848]),
    'std.err="j1s"': ({"cov": "j1s"}, [*USUAL[:4], 0.6564885482, 0.2007429757, 0.009621879848]),
    'std.err="fij"': ({"cov": "fij"}, [*USUAL[:4], 0.6630687738, 0.2062047443, 0.009713472027]),
}


def ours(data=DATA, outcome="seizures", **options):
    options = {"groups": "id", "family": "poisson", "corr": "exchangeable", "tol": 1e-10} | options
    return geejax.gee(f"{outcome} ~ logbase + age", data, **options)


@pytest.mark.parametrize("option", GEEPACK)
def test_geepack_s_options(option):
    fit = ours(**GEEPACK[option][0])
    close([*fit.coef, *fit.corr_coef, *fit.se()], GEEPACK[option][1], 1e-6)


def test_geepack_s_weights_are_precisions_but_for_its_scale_and_correlation():
    alpha = 0.3884822965
    fit = ours(weights="r", corr=geejax.fixed(alpha + (1 - alpha) * np.eye(4)), time="period")
    close(fit.coef, [-2.392591712, 1.2267369505, 0.008568835027], 1e-6)
    close(fit.se(), [0.5821058095, 0.1509261335, 0.009201842508], 1e-6)
    e = ((DATA.seizures - fit.predict()) / np.sqrt(fit.predict())).to_numpy().reshape(-1, 4)
    w, (j, k) = DATA.r.to_numpy().reshape(-1, 4), np.triu_indices(4, 1)
    product = np.average(e[:, j] * e[:, k], weights=w[:, j] * w[:, k])
    close(product / np.average(e**2, weights=w), alpha, 1e-6)


def test_geepack_s_waves():
    fit = ours(DATA.query("(id + period) % 5 > 0"), corr="ar1", time="period")
    wanted = [-2.490356664, 1.15291259, 0.02044104654, 0.5527777674]
    close(
        [*fit.coef, *fit.corr_coef, *fit.se()],
        [*wanted, 0.4819145042, 0.1212692134, 0.008261875695],
        1e-6,
    )


def theirs(outcome, family, structure, cov_type, **options):
    formula, families = f"{outcome} ~ logbase + age", sm.families
    family = {
        "poisson": families.Poisson,
        "binomial": families.Binomial,
        "gaussian": families.Gaussian,
    }[family]()
    model = sm.GEE.from_formula(formula, "id", DATA, family=family, cov_struct=structure, **options)
    return model.fit(ctol=1e-10, maxiter=200, cov_type=cov_type)


@pytest.mark.parametrize(
    ("outcome", "family", "scale"),
    [("seizures", "poisson", 1), ("many", "binomial", 1), ("seizures", "gaussian", None)],
)
def test_statsmodels_covariances(outcome, family, scale):
    fit = ours(outcome=outcome, family=family, moments="liang-zeger", fixed_scale=scale)
    for cov_type, cov in (("naive", "model"), ("robust", "robust"), ("bias_reduced", "md")):
        peer = theirs(outcome, family, sm.cov_struct.Exchangeable(), cov_type)
        close([*fit.coef, *fit.se(cov)], [*peer.params, *peer.bse], 1e-6)


def test_statsmodels_weights():
    fit = ours(corr="independence", sampling_weights="w")
    peer = theirs("seizures", "poisson", sm.cov_struct.Independence(), "robust", weights=DATA.w)
    close([*fit.coef, *fit.se()], [*peer.params, *peer.bse], 1e-6)
