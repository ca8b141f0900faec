"""Formulas that R users write."""

import numpy as np
import pytest
from helpers import close
from samples.panels import panel

import geejax


def linear(formula, data):
    return geejax.gee(formula, data, groups="id")


def test_boundary_knots_give_the_span_of_the_truncated_powers():
    data = panel()

    def cube(knot):
        return np.maximum(data.x - knot, 0) ** 3

    def natural(knot):
        return (cube(knot) - cube(1)) / (1 - knot) - (cube(0.3) - cube(1)) / 0.7

    data = data.assign(a=natural(-1), b=natural(-0.2), c=cube(0.3))
    fit = linear("y ~ ns(x, knots=c(-0.2, 0.3), Boundary.knots=c(-1, 1))", data)
    close(fit.fitted, linear("y ~ x + a + b", data).fitted)
    fit = linear("y ~ bs(x, knots=c(0.3), Boundary.knots=c(-1, 1))", data)
    close(fit.fitted, linear("y ~ x + I(x^2) + I(x^3) + c", data).fitted)


@pytest.mark.parametrize("treated", ["on", "C(on)"])
def test_a_constrained_baseline_loses_its_empty_column(treated):
    data = panel(visits=3).eval("on = arm * (t > 0)")
    fit = linear(f"y ~ C(t) + C(t):{treated}", data)
    close(fit.fitted, data.groupby(["t", "on"]).y.transform("mean"))
    assert len(fit.coef) == 5 and "which was left out" in str(fit.summary())
    assert fit.anova().df_num.tolist() == [2, 2]
    with pytest.warns(geejax.GeeWarning, match="taken as 0"):
        close(fit.contrast("on", at={"t": 0}).estimate, 0)


def test_a_study_loses_the_empty_column_too():
    design = geejax.Design(clusters=12, size=3, schedule=[[0, 0, 0], [0, 1, 1]], coef={"arm": 0.5})
    analysis = geejax.Analysis(formula="~ C(period) + C(period):arm")
    table = geejax.Study(design, analysis, reps=4).run().set_index(["metric", "target"]).value
    close(table["mean"] - table["bias"], [0, 0, 0, 0.5, 0.5])
