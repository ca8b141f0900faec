"""Agreement with the packages for cluster trials and dropout. See tests/reference/README.md."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import REFERENCE
from numpy.testing import assert_allclose

import geejax

CASES = [json.loads(line) for line in (REFERENCE / "trials.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_case(case):
    call, expect = dict(case["call"]), dict(case["expect"])
    if isinstance(call["corr"], dict):
        ((name, columns),) = call["corr"].items()
        call["corr"] = getattr(geejax, name)(*np.ravel(columns).tolist())
    data = pd.read_csv(REFERENCE / case["data"])
    fit = geejax.gee(data=data, tol=1e-10, cov=list(expect["se"]), **call)
    assert fit.status == "converged"
    for name in ("coef", "scale_coef", "corr_coef"):
        assert_allclose(getattr(fit, name), expect.pop(name), rtol=1e-6, err_msg=name)
    for cov, wanted in expect.pop("se").items():
        assert_allclose(fit.se(cov), wanted, rtol=1e-6, err_msg=cov)
    for cov, wanted in expect.pop("se_all", {}).items():
        assert_allclose(fit.se(cov, part="all"), wanted, rtol=1e-6, err_msg=f"joint {cov}")
    assert not expect
