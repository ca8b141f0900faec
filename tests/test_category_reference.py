"""Agreement with multgee and orth. See tests/reference/README.md."""

import json

import pandas as pd
import pytest
from conftest import REFERENCE
from numpy.testing import assert_allclose

import geejax
from geejax import spelling

CASES = [json.loads(line) for line in (REFERENCE / "categories.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_case(case):
    call, expect = dict(case["call"]), dict(case["expect"])
    call["corr"] = spelling.from_table("corr", call["corr"])
    data = pd.read_csv(REFERENCE / case["data"])
    fit = geejax.gee(data=data, tol=1e-10, cov=list(expect["se"]), **call)
    assert fit.status == "converged"
    for cov, wanted in expect.pop("se").items():
        assert_allclose(fit.se(cov), wanted, rtol=1e-6, err_msg=cov)
    for cov, wanted in expect.pop("se_all", {}).items():
        assert_allclose(fit.se(cov, part="all"), wanted, rtol=1e-6, err_msg=f"joint {cov}")
    for name, wanted in expect.items():
        assert_allclose(getattr(fit, name), wanted, rtol=1e-6, err_msg=name)
