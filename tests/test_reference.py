"""Agreement with the R packages. tests/reference/README.md says where each value is from."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, together
from numpy.testing import assert_allclose

import geejax
from geejax.options import spelling


def cases(name):
    stored = map(json.loads, (REFERENCE / f"{name}.jsonl").read_text().splitlines())
    return [pytest.param(case, id=case["name"]) for case in stored]


@pytest.mark.parametrize("case", cases("cases"))
def test_scalar_outcomes(case):
    call, expect = dict(case["call"]), dict(case["expect"])
    if isinstance(call["corr"], dict):
        call["corr"] = geejax.pairs(call["corr"]["pairs"])
    if case["name"] == "yan-fine-gaussian-identity-unstructured":
        # One deletion has no positive definite root, and geepack's value is wherever its cycling
        # stopped. resampling/test_refits.py checks this case against dense refits instead.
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
    for cov, wanted in together(fit, expect.pop("se_all", {}), "all").items():
        check(fit.se(cov, part="all"), wanted, f"joint {cov}")
    for entry in expect.pop("df", []):
        check(fit.tidy(cov=entry["cov"], df=entry["df"])["df"], entry["value"], entry["df"])
    for name, wanted in expect.pop("criteria", {}).items():
        check(fit.criteria()[name], wanted, name)
    for name in {"wald", "score_test"} & set(expect):
        test = expect.pop(name)
        check(getattr(fit, name)(test["hypothesis"]).statistic, test["statistic"], name)
    assert not expect


@pytest.mark.parametrize("case", cases("categories"))
def test_categories(case):
    call, expect = dict(case["call"]), dict(case["expect"])
    call["corr"] = spelling.from_table("corr", call["corr"])
    data = pd.read_csv(REFERENCE / case["data"])
    fit = geejax.gee(data=data, tol=1e-10, cov=list(expect["se"]), **call)
    assert fit.status == "converged"
    for cov, wanted in expect.pop("se").items():
        assert_allclose(fit.se(cov), wanted, rtol=1e-6, err_msg=cov)
    for cov, wanted in together(fit, expect.pop("se_all", {}), "all").items():
        assert_allclose(fit.se(cov, part="all"), wanted, rtol=1e-6, err_msg=f"joint {cov}")
    for name, wanted in expect.items():
        assert_allclose(getattr(fit, name), wanted, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("case", cases("trials"))
def test_trials_and_dropout(case):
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
    for cov, wanted in together(fit, expect.pop("se_all", {}), "all").items():
        assert_allclose(fit.se(cov, part="all"), wanted, rtol=1e-6, err_msg=f"joint {cov}")
    assert not expect
