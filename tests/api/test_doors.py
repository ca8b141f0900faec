"""Every option gives one answer at every door.

A new option fails here until some case uses it, and every door takes it or says why it cannot.
"""

import contextlib
import inspect
import io
import json
from dataclasses import fields
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import close, drawn, quick_jit

import geejax
from geejax.api.command import main
from geejax.options import spelling
from geejax.options.record import Options

K, N = 24, 4
RNG = np.random.default_rng(0)
COVARIATES = {
    "x": RNG.normal(size=(K, N)).round(3),
    "week": np.tile([0.0, 1, 3, 4], (K, 1)),
    "days": RNG.integers(2, 6, (K, N)) * 1.0,
    "shift": RNG.uniform(-0.3, 0.3, (K, N)).round(3),
    "w": RNG.uniform(0.5, 2, (K, N)).round(3),
    "s": RNG.uniform(1, 3, (K, 1)).round(3).repeat(N, 1),
}
COLUMNS = {o.name for o in fields(Options) if o.metadata["kind"] == "column"}

# The family that is drawn, and options as a study file has them. Each changes the answer.
CASES = {
    "counts": (
        "poisson",
        {
            "family": {"negative_binomial": 5},
            "time": "week",
            "corr": "ar1",
            "corr_link": "fisherz",
            "scale": "~ arm",
            "scale_link": "log",
            "scale_variance": "2phi^2",
            "offset": "shift",
            "exposure": "days",
            "weights": "w",
            "cov": "md",
            "df": "k-p",
        },
    ),
    "successes": (
        "binomial",
        {
            "family": "binomial",
            "link": "probit",
            "corr": "exchangeable",
            "corr_variance": "prentice",
            "trials": "days",
            "sampling_weights": "s",
            "fixed_scale": 1.5,
            "penalty": "firth",
        },
    ),
    "totals": (
        "binomial",
        {
            "family": "binomial",
            "corr": "exchangeable",
            "trials": "days",
            "aggregated": True,
            "moments": "maee",
        },
    ),
    "dropout": (
        "gaussian",
        {"corr": {"decay": "week"}, "dropout": "~ lag(y) + w", "dropout_weights": "cluster"},
    ),
    "odds ratios": (
        "binomial",
        {"family": "binomial", "corr": "exchangeable", "association": "odds-ratio"},
    ),
    "theta": ("negative binomial", {"family": "negative-binomial", "corr": "exchangeable"}),
    "ordinal": (
        "ordinal",
        {"family": {"ordinal": [0, 1, 2]}, "corr": {"local_odds": "uniform"}},
    ),
    "propensity": (
        "poisson",
        {"family": "poisson", "corr": "exchangeable", "propensity": "arm ~ s", "estimand": "att"},
    ),
    "moments": (
        "poisson",
        {"family": "poisson", "corr": "exchangeable", "moments": "liang-zeger", "tol": 0.01},
    ),
}
STOPPED = {**CASES["moments"][1], "max_iter": 1}
REASONS = {
    ("fit_batch", "groups"): "the clusters are an axis of the arrays",
    ("fit_arrays", "groups"): "the clusters are an axis of the arrays",
    ("fit_arrays", "df"): "it makes no tests",
    ("fit_arrays", "equations"): "its result has no place for their parameters",
}


def design(family):
    lists = {name: values.tolist() for name, values in COVARIATES.items()}
    own = {"gaussian": {"dropout": 0.15}, "ordinal": {"cuts": [-0.7, 0.7], "coef": {"arm": 0.2}}}
    own["negative binomial"] = {"family": "poisson", "scale": 3}
    return {
        "clusters": K,
        "size": N,
        "family": family,
        "rho": 0.3,
        "coef": {"Intercept": 0.3, "arm": 0.2},
        "covariates": lists,
        **own.get(family, {}),
    }


@cache
def table(family):
    draws = drawn(geejax.Design(**design(family)), 1)
    y = draws.y[0] if draws.mask is None else np.where(draws.mask[0], draws.y[0], np.nan)
    columns = {name: values.ravel() for name, values in COVARIATES.items()}
    cluster = np.arange(K).repeat(N)
    return pd.DataFrame({"id": cluster, "arm": cluster % 2, "y": y, **columns})


def objects(options):
    return {name: spelling.from_table(name, value) for name, value in options.items()}


def arrays(family, options):
    data = table(family)
    x = np.c_[np.ones(K * N), data[["arm", "x"]]].reshape(K, N, 3)
    given = {n: COVARIATES[v] if n in COLUMNS else v for n, v in objects(options).items()}
    if "scale" in given:
        given["scale"] = x[..., :2]
    return (
        data["y"].to_numpy().reshape(K, N),
        x,
        given | {"columns": {**COVARIATES, "arm": x[..., 1]}},
    )


def answer(tidy):
    return {name: tidy[name] for name in ("estimate", "std_error", "p_value")}


def by_gee(family, options):
    return geejax.gee("y ~ arm + x", table(family), groups="id", **objects(options))


def by_batch(family, options, _):
    y, x, given = arrays(family, options)
    return answer(geejax.fit_batch(y[None], x, **given).tidy())


def by_arrays(family, options, _):
    y, x, given = arrays(family, {n: v for n, v in options.items() if n != "df"})
    with jax.enable_x64():
        found = jax.tree.map(np.asarray, geejax.fit_arrays(y, x, **given))
    return {"estimate": found.coef, "std_error": np.sqrt(np.diag(found.vcov))}


def by_outcomes(family, options, _):
    return answer(
        geejax.gee_outcomes("y", "~ arm + x", table(family), groups="id", **objects(options))
    )


def by_compare(family, options, _):
    found = geejax.compare("y ~ arm + x", table(family), groups="id", **objects(options))
    return {"criteria": found[["rj", "gpl"]].iloc[0]}


def of_study(study):
    rows = study.replicates()
    metrics = ("estimate", "std_error", "p_value")
    return {metric: rows.loc[rows["metric"] == metric, "value"] for metric in metrics}


def coefficients(family):
    return [*(["cut[0|1]", "cut[1|2]"] if family == "ordinal" else ["Intercept"]), "arm", "x"]


def study(family, options):
    asked = {"terms": ["Intercept", "arm", "x"], "hypotheses": coefficients(family)}
    analysis = geejax.Analysis(**asked, groups="cluster", **objects(options))
    return geejax.Study(geejax.Design(**design(family)), analysis, reps=1)


def by_analysis(family, options, _):
    return of_study(study(family, options))


def by_run(family, options, _):
    """`run` fits in its own kernel. The means of one replicate are that replicate's numbers."""
    values = study(family, options).run().set_index("metric")["value"]
    return {"estimate": values["mean"], "std_error": values["mean_se"]}


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name} = {toml(item)}" for name, item in value.items()) + "}"
    return json.dumps(value)


def by_study_file(family, options, folder):
    analysis = {"formula": "~ arm + x", "hypotheses": coefficients(family), **options}
    text = f"reps = 1\ndesign = {toml(design(family))}\nanalysis = {toml(analysis)}"
    (folder / "study.toml").write_text(text)
    return of_study(geejax.Study.from_toml(folder / "study.toml"))


def flag(name, value):
    if isinstance(value, dict):
        ((maker, argument),) = value.items()
        value = f"{maker}({', '.join(map(str, np.atleast_1d(argument)))})"
    return f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")


def by_command(family, options, folder):
    table(family).to_csv(folder / "data.csv", index=False)
    flags = [flag(*option) for option in {**options, "groups": "id", "format": "csv"}.items()]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        failed = main(["fit", str(folder / "data.csv"), "y ~ arm + x", *flags])
    return answer(
        pd.read_csv(io.StringIO(printed.getvalue()), index_col=0) * (np.nan if failed else 1)
    )


DOORS = [
    by_batch,
    by_arrays,
    by_outcomes,
    by_compare,
    by_analysis,
    by_run,
    by_study_file,
    by_command,
]


@pytest.fixture(autouse=True)
def _arrays_compile_quickly(monkeypatch):
    """Like the other doors at this size. test_arrays.py calls `fit_arrays` as it is."""
    compose = geejax.api.arrays.composable
    monkeypatch.setattr(geejax.api.arrays, "composable", lambda kernel: quick_jit(compose(kernel)))


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("case", CASES)
def test_one_answer(case, door, tmp_path):
    family, options = CASES[case]
    if (case, door) == ("theta", by_compare):  # which holds θ at its estimate under independence
        theta = by_gee(family, options | {"corr": "independence"}).theta
        options = options | {"family": {"negative_binomial": theta}, "fixed_scale": 1}
    fit = by_gee(family, options)
    wanted = {**answer(fit.tidy()), "criteria": fit.criteria()[["rj", "gpl"]]}
    for name, found in door(*CASES[case], tmp_path).items():
        close(found, wanted[name], 1e-6)


@pytest.mark.filterwarnings("ignore::geejax.GeeWarning")
@pytest.mark.parametrize("door", DOORS)
def test_max_iter_stops_every_door(door, tmp_path):
    if door is by_compare:
        with pytest.raises(geejax.GeeError, match="did not converge"):
            door("poisson", STOPPED, tmp_path)
    else:
        assert np.isnan(door("poisson", STOPPED, tmp_path)["estimate"]).all()


def test_some_case_uses_each_option():
    """Equations are Python, and test_user_equations.py takes them through their doors."""
    used = {
        "groups",
        "equations",
        *STOPPED,
        *(name for _, options in CASES.values() for name in options),
    }
    assert used == {option.name for option in fields(Options)}


@pytest.mark.parametrize("door", ["gee", "fit_batch", "fit_arrays", "Analysis"])
def test_each_signature_holds_the_record(door):
    parameters = inspect.signature(getattr(geejax, door)).parameters
    own_default = {"Analysis": "family", "fit_batch": "scale", "fit_arrays": "scale"}.get(door)
    for option in fields(Options):
        assert (option.name in parameters) != ((door, option.name) in REASONS), option.name
        if option.name in parameters and option.name != own_default:
            assert parameters[option.name].default == option.default, option.name
