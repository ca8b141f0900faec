"""What an ordinal fit gives by level, and what it refuses."""

import numpy as np
import pytest
from dense import multinomial
from helpers import close
from samples.categories import GRADES, X, Y, graded
from scipy.special import expit, logit

import geejax
from geejax import GeeError


def test_predictions_and_margins_by_level():
    fit = graded()
    coef, vcov = fit.coef.to_numpy(), fit.vcov().to_numpy()

    def with_errors(function):
        slopes = multinomial.derivative(function, coef)
        return function(coef), np.sqrt(((slopes @ vcov) * slopes).sum(-1))

    def at(b, arm, shift=0.0):
        rows = np.c_[np.full(len(X), arm) if arm is not None else X[:, 0], X[:, 1] + shift, X[:, 2]]
        return multinomial.cumulative_logit(b, rows, 4).mean(0)

    shares, errors = with_errors(lambda b: multinomial.cumulative_logit(b, X, 4))
    table = fit.predict(GRADES, interval=True)
    assert list(fit.fitted.columns) == [1, 2, 3, 4]
    close(fit.fitted, shares)
    close(table["std_error"], errors)
    close(table["conf_low"], expit(logit(shares) - 1.959964 * errors / shares / (1 - shares)), 1e-6)
    close(fit.residuals(), np.eye(4)[Y] - shares)
    close(fit.marginal_means("arm")["estimate"], np.r_[at(coef, 0), at(coef, 1)])
    contrast = fit.contrast("arm")
    assert list(contrast["level"]) == [1, 2, 3, 4]
    close(contrast[["estimate", "std_error"]].T, with_errors(lambda b: at(b, 1) - at(b, 0)))
    slope = with_errors(lambda b: (at(b, None, 1e-5) - at(b, None, -1e-5)) / 2e-5)
    close(fit.marginal_effects("x")[["estimate", "std_error"]].T, slope, 1e-6)
    dots = fit.plot("probabilities", at="arm").axes[0].lines
    close([line.get_ydata() for line in dots], [at(coef, 0), at(coef, 1)])
    assert [t.get_text() for t in fit.plot().axes[0].get_yticklabels()] == ["arm", "x", "t"]
    close(geejax.pool([fit, fit])["std_error"], fit.se())


def test_what_a_fit_refuses():
    fit = graded()
    for call, cause in [
        (lambda: fit.se(part="corr"), "no standard errors"),
        (lambda: fit.diagnostics("row"), 'by="cluster"'),
        (fit.working_correlation, "local_odds_ratios"),
        (lambda: fit.residuals("deviance"), "no deviance"),
    ]:
        with pytest.raises(GeeError, match=cause):
            call()
