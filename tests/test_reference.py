"""Agreement with the R packages. tests/reference/README.md says where each value is from."""

import json

import pandas as pd
import pytest
from conftest import REFERENCE
from numpy.testing import assert_allclose

import geejax

CASES = [json.loads(line) for line in (REFERENCE / "cases.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_case(case):
    call, expect = dict(case["call"]), dict(case["expect"])
    if isinstance(call["corr"], dict):
        call["corr"] = geejax.pairs(call["corr"]["pairs"])
    if case["name"] == "yan-fine-gaussian-identity-unstructured":
        # One deletion has no positive definite root, and geepack's value is wherever its cycling
        # stopped. test_refits.py checks this case against dense refits instead.
        expect["se_all"] = {k: v for k, v in expect["se_all"].items() if k != "fij"}
        expect["se"] = {k: v for k, v in expect["se"].items() if k != "jackknife"}
    data = pd.read_csv(REFERENCE / case["data"])
    fit = geejax.gee(data=data, tol=1e-10, cov=["robust", *expect.get("se", ())], **call)
    assert fit.converged

    def check(found, wanted, what):
        assert_allclose(found, wanted, rtol=1e-6, err_msg=what)

    for name in {"coef", "scale_coef", "corr_coef"} & set(expect):
        check(getattr(fit, name), expect.pop(name), name)
    for cov, wanted in expect.pop("se", {}).items():
        check(fit.se(cov), wanted, cov)
    for cov, wanted in expect.pop("se_all", {}).items():
        check(fit.se(cov, part="all"), wanted, f"joint {cov}")
    for entry in expect.pop("df", []):
        check(fit.tidy(cov=entry["cov"], df=entry["df"])["df"], entry["value"], entry["df"])
    for name, wanted in expect.pop("criteria", {}).items():
        check(fit.criteria()[name], wanted, name)
    for name in {"wald", "score_test"} & set(expect):
        test = expect.pop(name)
        check(getattr(fit, name)(test["hypothesis"]).statistic, test["statistic"], name)
    assert not expect
