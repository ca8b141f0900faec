"""A formula means what a statistician thinks."""

import math

import formulaic
import numpy as np
import pandas as pd
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st

from geejax import GeeError, GeeWarning
from geejax.data import formulas

rng = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "y": rng.normal(size=60),
        "x": rng.normal(size=60),
        "z": rng.uniform(1, 3, 60),
        "n": rng.integers(1, 5, 60),
        "arm": np.arange(60) % 2,
        "site": pd.Categorical(rng.choice(list("abc"), 60)),
        "big": rng.integers(1, 9, 60) * 10**9,
        "Sepal.Length": rng.normal(size=60),
    }
)
ROWS["\u00b5g"] = ROWS["z"]  # Python reads the micro sign in a name as a Greek letter
x, z, n, big = (ROWS[name].to_numpy(float) for name in ("x", "z", "n", "big"))


def built(side, data=ROWS, **scope):
    return formulas.parse(f"y ~ {side}", list(data), scope, True)[1].build(data)


ATOMS = ["x", "arm", "site", "C(n)", "C(n, contr.sum)", "bs(z, df=4)", "poly(x, 2)", "I(x > 0)"]
SIDES = st.recursive(
    st.lists(st.sampled_from(ATOMS), min_size=2, max_size=3, unique=True).flatmap(
        lambda atoms: st.sampled_from([" + ", ":", " * "]).map(lambda sign: sign.join(atoms))
    ),
    lambda inner: st.builds("({}) {} ({})".format, inner, st.sampled_from("+:/"), inner),
    max_leaves=2,
)


@settings(max_examples=40)
@given(st.sampled_from(["", "0 + ", "-1 + "]), SIDES)
def test_designs_are_those_of_formulaic(start, side):
    terms, design = built(start + side)
    wanted = formulaic.model_matrix(start + side, ROWS, context={})
    assert terms.names == list(wanted.columns)
    close(design, wanted)


@pytest.mark.parametrize(
    ("side", "wanted"),
    [
        ("I(n^2)", n**2),
        ("I(2 * (n + 1)^2)", 2 * (n + 1) ** 2),
        ("x + x**2", x**2),
        ("log(z)^2", np.log(z) ** 2),
        ("I(n**-1)", 1 / n),
        ("I(big**2)", big**2),
        ("big:I(big)", big**2),
        ("np.square(big)", big**2),
        ("poly(big, 3, raw=TRUE)", big**3),
        ("I(big * big / n)", big**2 / n),
        ("I((x > 0) + (z > 2))", 1.0 * (x > 0) + (z > 2)),
        ("I(~arm)", 1 - ROWS["arm"]),
        ("I(n %in% c(1, 3))", n % 2),
        ("log(z, 2)", np.log2(z)),
        ("exp10(x)", 10**x),
        ("ifelse(x > 0, sqrt(z), pmax(x, -1))", np.where(x > 0, z**0.5, x.clip(-1))),
        ("I((x - mean(x)) / sd(x))", (x - x.mean()) / x.std(ddof=1)),
        ("I(Sepal.Length * 2)", 2 * ROWS["Sepal.Length"]),
        ("site.map({'a': 1, 'b': 5, 'c': 2})", np.array([1, 5, 2])[ROWS["site"].cat.codes]),
        ("I(x + ((x > 0) | (z > 2)) + z)", x + ((x > 0) | (z > 2)) + z),
        ("\u00b5g", z),
        ("I(2 * \u00b5g)", 2 * z),
        ("as.factor(n)", n == 4),
        ("relevel(factor(n), ref=4)", n == 3),
        ("np.where(x > 0, 'up', 'down')", x > 0),
    ],
)
def test_the_last_column_is_what_was_meant(side, wanted):
    close(built(side)[1][:, -1], wanted, 1e-12)


def test_a_bare_name_is_a_column_and_never_the_callers_variable():
    with pytest.raises(GeeError, match="column 'age'"):
        built("age", age=x)


def test_whole_numbers_name_their_levels_as_whole_numbers():
    assert built("C(n // 3 + 1)")[0].names == ["Intercept", "C(n // 3 + 1)[T.2]"]


def test_the_callers_functions_win_and_do_not_overflow():
    close(built("scale(big)", scale=lambda v: v**2 / 10)[1][:, 1], big**2 / 10)
    close(built("I(x / scale)", scale=10)[1][:, 1], x / 10)
    close(built("log(z)", log=math.log)[1][:, 1], np.log(z))
    close(built("last(n)", last=lambda v: v.astype(str).str[-1].astype(int))[1][:, 1], n)


@pytest.mark.parametrize(("side", "wanted"), [("x - z", x - z), ("x / z", x / z), ("-x^2", -x * x)])
def test_the_left_side_is_arithmetic(side, wanted):
    outcome = formulas.parse(f"{side} ~ 1", list(ROWS), {}, True)[0]
    close(formulas.outcome_column(outcome, ROWS), wanted)


@pytest.mark.parametrize("side", ["x + x*x", "x - z", "x / z", "I(n > 2 & arm)"])
def test_operators_that_look_like_arithmetic_warn(side):
    with pytest.warns(GeeWarning, match=r"I\("):
        built(side)


@pytest.mark.parametrize(
    ("side", "message"),
    [
        ("x + (1 | site)", "random effect.*groups="),
        ("x + (x | site/n) + z", "random effect"),
        ("x / 2", r"I\("),
        ("I((x > 0) ^ (z > 2))", "power.*!="),
        ("lag(x)", "one cluster into the next"),
        ("C(n, levels=[1, 2, 3])", "level.*4"),
        ("sqr(z)", "function 'sqr'.*'sqrt'"),
        ("bs(x, df=1000000000)", "limit"),
        ("poly(x, np.power(10, 4))", "limit"),
    ],
)
def test_refusals_name_the_cause(side, message):
    with pytest.raises(GeeError, match=message):
        built(side)


@pytest.mark.parametrize("side", ["ns(x, df=4)", "cr(x, knots=inner)"])
def test_natural_splines_span_the_truncated_powers_beside_an_intercept(side):
    knots = np.quantile(x, np.linspace(0, 1, 5))
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    steps = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    wanted = np.column_stack([x**0, x, steps[:, :-1] - steps[:, -1:]])
    design = built(side, inner=knots[1:-1])[1]
    assert design.shape == wanted.shape
    close(design @ np.linalg.lstsq(design, wanted)[0], wanted)


@pytest.mark.parametrize(
    ("side", "cause"),
    [
        ("*".join(f"x{j}" for j in range(11)), "2,048 terms"),
        ("*".join(f"x{j}" for j in range(30)), r"each \* doubles"),
        ("(.)**30", r"each \* doubles"),
        (":".join(f"C(x{j} > 0)" for j in range(30)), "too many cells"),
        ("x1 + C(x0)", r"'C\(x0\)' an id"),
    ],
)
def test_too_many_columns_are_refused_before_they_are_made(side, cause):
    values = np.random.default_rng(0).normal(size=(2100, 31))
    with pytest.raises(GeeError, match=cause):
        built(side, pd.DataFrame(values, columns=[*(f"x{j}" for j in range(30)), "y"]))


@pytest.mark.parametrize(
    ("side", "event"),
    [("C(arm)", 1), ("relevel(arm, 0)", 1), ("relevel(arm, 1)", 0), ("C(arm, levels=[1, 0])", 0)],
)
def test_an_outcomes_reference_level_is_not_its_event(side, event):
    outcome = formulas.parse(f"{side} ~ 1", list(ROWS), {}, True)[0]
    close(formulas.outcome_column(outcome, ROWS), ROWS["arm"] == event)


def test_factors_with_different_levels_can_be_compared():
    data = ROWS.assign(home=pd.Categorical(np.where(ROWS["arm"], "a", "d")))
    close(built("I(site == home)", data)[1][:, 1], (data["site"] == "a") & (data["arm"] == 1))


def test_a_computed_factor_with_one_level_gets_no_column():
    with pytest.warns(GeeWarning, match="one level.*no column"):
        terms, design = built("x * C(n > 0)")
    close(design, built("x")[1])
    assert terms.names == ["Intercept", "x"] and not terms.interactions
