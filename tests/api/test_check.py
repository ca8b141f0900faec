"""`geejax check` passes here, and fails when a kernel is wrong."""

import json
import timeit

import jax
import numpy as np
import pytest

import geejax
from geejax.api.checking import cases, dense
from geejax.api.command import main
from geejax.runtime import runner
from geejax.runtime.plan import Effort
from geejax.solver.rescues import solve_shrunk


def spoil(monkeypatch, name, change):
    """Change the float arrays that one kernel returns."""
    call = runner.call

    def spoiled(kernel, *arguments):
        result = call(kernel, *arguments)
        if kernel.function.__name__ != name:
            return result
        return jax.tree.map(lambda a: change(np.asarray(a)) if a.dtype == float else a, result)

    monkeypatch.setattr(runner, "call", spoiled)


def results(capsys):
    return {row["check"]: row["result"] for row in json.loads(capsys.readouterr().out)}


@pytest.fixture(scope="module", autouse=True)
def _study_solved_once():
    """The dense fits of the study are the slow part, and its draws are never spoiled."""
    solve, solved = dense.Dense.solve, []

    def remembered(self):
        if len(self.y) < cases.REPS:
            return solve(self)
        solved.append(solved[0] if solved else solve(self))
        return solved[0]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dense.Dense, "solve", remembered)
        yield


def test_every_kind_of_kernel_agrees_with_numpy(capsys, monkeypatch):
    seen, call = set(), runner.call

    def watched(kernel, layout, device, effort, *arrays):
        damped = solve_shrunk in jax.tree.leaves(kernel.static)
        seen.add((kernel.function.__name__, "damped" if damped else effort))
        return call(kernel, layout, device, effort, *arrays)

    monkeypatch.setattr(runner, "call", watched)
    monkeypatch.setattr(timeit, "repeat", lambda job, **_: [timeit.timeit(job, number=1)])
    assert main(["check", "--format", "json"]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert len(rows) == len(cases.CASES) and all(row["difference"] < 0.01 for row in rows)
    assert sum(row["fits_per_second"] is not None for row in rows) == 4
    assert {(row["geejax"], row["jax"]) for row in rows} == {(geejax.__version__, jax.__version__)}
    assert seen >= {
        (name, effort) for name in ("_solve", "_evaluate") for effort in (Effort.QUICK, Effort.FULL)
    }
    assert ("_solve", "damped") in seen
    assert seen >= {("draw", Effort.FULL), ("fit_and_report", Effort.FULL)}


@pytest.mark.parametrize(
    "kernel, case",
    [
        ("_solve", cases.single_fit),
        ("_evaluate", cases.joint_covariance),
        ("_solve", cases.refits),
        ("_solve", cases.rescue),
        ("_evaluate", cases.shared_design),
        ("_solve", cases.own_designs),
        ("fit_and_report", cases.study),
    ],
)
def test_an_error_of_a_millionth_is_a_mismatch(kernel, case, monkeypatch, capsys):
    monkeypatch.setattr(cases, "CASES", [case])
    spoil(monkeypatch, kernel, lambda a: a * (1 + 1e-6))
    assert main(["check", "--format", "json"]) == 1
    assert list(results(capsys).values()) == ["mismatch"]


def test_wrong_draws_and_one_nan_are_mismatches(monkeypatch, capsys):
    monkeypatch.setattr(cases, "CASES", [cases.draws, cases.shared_design])
    spoil(monkeypatch, "draw", lambda y: np.where(np.arange(y.shape[1])[None] == 0, 1.0, y))
    spoil(monkeypatch, "_evaluate", lambda a: np.concatenate([a[:-1], a[-1:] * np.nan]))
    assert main(["check", "--format", "json"]) == 1
    assert results(capsys) == {"draws": "mismatch", "shared design": "mismatch"}


def test_a_kernel_that_raises_is_named_and_the_rest_still_run(monkeypatch, capsys):
    def crash(_):
        raise jax.errors.JaxRuntimeError("INTERNAL: no kernel image")

    monkeypatch.setattr(cases, "CASES", [cases.draws, cases.single_fit])
    spoil(monkeypatch, "draw", crash)
    assert main(["check"]) == 1
    out, err = capsys.readouterr()
    assert [line.split()[:3] for line in out.splitlines()[-2:]] == [
        ["draws", "failed"],
        ["single", "fit", "ok"],
    ]
    assert jax.__version__ in out and str(jax.devices()[0]) in out
    assert "draws: JaxRuntimeError: INTERNAL: no kernel image" in err and "1 of 2" in err
