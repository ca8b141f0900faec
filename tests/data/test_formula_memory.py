"""A fit remembers how it read its data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st

import geejax
from geejax import GeeError, GeeWarning
from geejax.data import formulas

rng, row = np.random.default_rng(0), np.arange(120)
ROWS = pd.DataFrame({"id": row // 4, "x": rng.normal(size=120), "n": rng.integers(1, 9, 120)})
ROWS = ROWS.assign(dose=rng.integers(1, 4, 120), y=ROWS["x"] + rng.normal(size=120))
UNIT = 10


def standardised(values):
    return (values - values.mean()) / values.std()


def in_units(values):
    return values / UNIT


def learnt(side, **scope):
    scope = {"standardised": standardised, "in_units": in_units, **scope}
    return formulas.parse(side, list(ROWS), scope)[1].build(ROWS)


# Two columns each, so that all the fits share one kernel.
OF_X = [
    "x + I((x - x.mean())**2)",
    "I(x > x.median()) + I(x / x[n > 4].std())",
    "standardised(x) + x.rank()",
    "C(pd.qcut(x, 3))",
    "pd.cut(x, 3)",
    "x + I(x - x.groupby(id).transform('first'))",
    "poly(x, 2)",
    "ns(standardised(x), 2)",
    "cr(x, df=3)",
    "scale(x) + I(x.groupby(id).transform('mean'))",
    "np.maximum(x, np.quantile(x, 0.3)) + I(n * 10**18 * n / 1e18)",
]
DOSES = {
    "C(dose)": [np.int8, np.float32, "Int64", "uint64[pyarrow]"],
    "dose": ["category", str, pd.CategoricalDtype([3, 9, 1, 2], ordered=True)],
    "C(dose, contr.sum)": [int, "category", "string[pyarrow]"],
    "I(dose == 2) + center(dose)": [np.int8, float, "Float32"],
}


@settings(max_examples=40)
@given(
    st.sampled_from(OF_X),
    st.sampled_from([(term, kind) for term, kinds in DOSES.items() for kind in kinds]),
    st.lists(st.integers(0, 119), min_size=3, max_size=3),
    st.booleans(),
)
def test_predictions_on_any_subset_equal_the_fitted_means(of_x, dose, rows, as_lists):
    data = ROWS.assign(dose=ROWS["dose"].astype(dose[1]))
    fit = geejax.gee(f"y ~ {of_x} + {dose[0]} + offset(n / n.max())", data, groups="id")
    new = data.iloc[rows].to_dict("list") if as_lists else data.iloc[rows]
    for one in (fit, pickle.loads(pickle.dumps(fit))):
        close(one.predict(new), fit.fitted.iloc[rows])


def test_statistics_keep_their_values_at_new_points():
    x, new = ROWS["x"], pd.DataFrame({"x": [0.5, 0.5, 7.0], "id": [0, 1, 1]})
    for side in ("standardised(x)", "I((x - np.mean(x)) / x.std())", "scale(x)"):
        close(learnt(side)[0].rebuild(new)[:, 1], (new["x"] - x.mean()) / x.std())
    means = x.groupby(ROWS["id"]).mean()[new["id"]]
    close(learnt("I(x.groupby(id).transform('mean'))")[0].rebuild(new)[:, 1], means)


def test_later_changes_to_the_callers_values_do_not_reach_the_fit(monkeypatch):
    cuts, shifts = [-9, 0, 9], {1: 0.0, 2: 5.0, 3: 6.0}
    side = "pd.cut(x, cuts) + dose.map(shifts) + in_units(x) + I(x > cuts[1])"
    terms, design = learnt(side, cuts=cuts, shifts=shifts)
    cuts[1], shifts[2] = 1, 0.0
    monkeypatch.setitem(globals(), "UNIT", 1)
    close(terms.rebuild(ROWS[5:40]), design[5:40])


@pytest.mark.parametrize("side", ["x.cumsum()", "x.rank()"])
def test_what_cannot_be_carried_to_new_rows_warns(side):
    with pytest.warns(GeeWarning, match="depends on the other rows"):
        learnt(side)[0].rebuild(pd.DataFrame({"x": [0.0, 1.0]}))


def test_a_new_row_outside_the_cuts_has_no_design_and_a_new_level_is_refused():
    design = learnt("pd.cut(x, [-9, 0, 9])")[0].rebuild(pd.DataFrame({"x": [1, 10]}))
    assert design[0, 1] == 1 and np.isnan(design[1, 1])
    with pytest.raises(GeeError, match="level.*4"):
        learnt("C(dose + 1 - 1)")[0].rebuild(pd.DataFrame({"dose": [4]}))


@pytest.mark.parametrize(
    ("formula", "scale", "kept"),
    [
        ("y ~ C(pd.cut(x, [-1, 0, 1]))", "~ 1", "-1 < x <= 1"),
        ("y ~ scale(np.sqrt(x + 1))", "~ 1", "x >= -1"),
        ("y ~ I(np.log(x + 1) > 0)", "~ 1", "x >= -1"),
        ("np.sqrt(x + 1) ~ center(n)", "~ 1", "x >= -1"),
        ("y ~ n + offset(np.sqrt(x + 1))", "~ 1", "x >= -1"),
        ("y ~ n", "~ C(pd.cut(x, [-1, 0, 9]))", "x > -1"),
    ],
)
def test_rows_that_a_formula_makes_missing_are_dropped(formula, scale, kept):
    with pytest.warns(GeeWarning, match="missing.*dropped"):
        found = geejax.gee(formula, ROWS, groups="id", scale=scale)
    wanted = geejax.gee(formula, ROWS.query(kept), groups="id", scale=scale)
    close(found.coef, wanted.coef)
    assert found.fitted.dropna().index.equals(wanted.fitted.index)


@pytest.mark.parametrize(
    ("side", "dropped"),
    [
        ("ifelse(log(x) > 0, 1, 0)", True),
        ("I(n * (sqrt(x) > 1))", True),
        ("I(~(sqrt(x) > 1))", True),
        ("np.where(x > 0, log(x), 0)", False),
        ("I((x > 0) & (log(x) > 0))", False),
    ],
)
def test_a_comparison_hides_no_missing_value_unless_it_is_guarded(side, dropped, recwarn):
    parts = formulas.parse(f"y ~ {side}", list(ROWS), {}, True)
    close(formulas.undefined_rows(parts, ROWS), (ROWS["x"] < 0) & dropped)
    assert len(recwarn) == dropped


def test_a_local_function_is_pickled_with_the_terms():
    def halved(values):
        return values / 2

    terms = pickle.loads(pickle.dumps(learnt("halved(x)", halved=halved)[0]))
    close(terms.rebuild(pd.DataFrame({"x": [3.0, 8.0]}))[:, 1], [1.5, 4])


@pytest.mark.parametrize("term", ["I({})", "I(x * {})", "np.maximum(x, {})"])
def test_the_callers_series_goes_by_its_labels(term):
    shuffled = ROWS.sample(frac=1, random_state=0)
    outside = shuffled["n"] - 4  # noqa: F841
    wanted = geejax.gee(f"y ~ {term.format('(n - 4)')}", ROWS, groups="id")
    for data in (ROWS, shuffled):
        close(geejax.gee(f"y ~ {term.format('outside')}", data, groups="id").coef, wanted.coef)
