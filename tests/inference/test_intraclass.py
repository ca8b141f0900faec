"""The intervals of intraclass correlations."""

import numpy as np
import pytest
from helpers import close
from samples.trials import GAPPY, fit_trial
from scipy import stats

import geejax


def test_icc_is_symmetric_in_fishers_transformation():
    found = fit_trial("nested", cov="md", df="k-p")
    table, sizes = found.icc(level=0.9), GAPPY.groupby(["cluster", "period"]).size()
    close(table[["estimate", "std_error"]], found.tidy(part="corr")[["estimate", "std_error"]])
    _, rho, error, df, low, high = table.iloc[1]
    offset = max(sizes.sum() / (sizes * (sizes - 1)).sum(), error * np.sqrt(11 / 2) - rho)
    margin = stats.t.ppf(0.95, df) * error * (1 / (rho + offset) + 1 / (1 - rho))
    fisher = np.log((np.array([low, rho, high]) + offset) / (1 - np.array([low, rho, high])))
    close(np.diff(fisher), margin)
    assert f"{found.icc()['conf_high'][1]:.4f}" in str(found.summary())
    assert "use cov=md, df=k-p" in str(found.summary(cov="model"))


def test_icc_does_not_depend_on_the_link():
    plain, linked = (fit_trial("decay", corr_link=link).icc() for link in ("identity", "fisherz"))
    close(plain.iloc[:, 1:], linked.iloc[:, 1:], 1e-6)


def test_icc_needs_an_intraclass_structure():
    with pytest.raises(geejax.GeeError, match=r'tidy\(part="corr"\)'):
        fit_trial("independence").icc()
