"""Inference is right, or says when it is not to be trusted."""

import numpy as np
import pandas as pd
import pytest
from helpers import close

import geejax
from geejax import GeeWarning

rng, row = np.random.default_rng(0), np.arange(120)
ROWS = pd.DataFrame({"id": row // 4, "t": row % 4, "arm": row // 4 % 2, "x": rng.normal(size=120)})
ROWS["y"] = ROWS["x"] + ROWS["arm"] * ROWS["t"] / 2 + rng.normal(size=120)
ROWS["events"] = rng.poisson(3 * np.exp(0.3 * ROWS["x"]))


def gee(formula, data=ROWS, **options):
    return geejax.gee(formula, data, groups="id", **options)


@pytest.mark.parametrize("formula", ["y ~ arm * C(t)", "y ~ arm * t * x"])
@pytest.mark.parametrize("test", ["wald", "score"])
def test_anova_does_not_depend_on_references_or_origins(formula, test):
    recoded = ROWS.assign(t=3 - ROWS["t"], arm=1 - ROWS["arm"], x=ROWS["x"] + 50)
    close(*(gee(formula, data).anova(test=test)["statistic"] for data in (ROWS, recoded)), 1e-6)


def test_a_main_effect_has_the_sum_of_squares_of_type_two():
    fit = gee("y ~ arm * x")
    squares = [(gee(formula).residuals() ** 2).sum() for formula in ("y ~ x", "y ~ arm + x")]
    found = fit.anova(cov="model").set_index("term")["statistic"]
    close(found["arm"], (squares[0] - squares[1]) / fit.scale_coef.iloc[0])
    assert "arm, x are also in an interaction" in " ".join(fit.summary().notes)


def test_exponentiate_spares_what_is_not_on_the_log_scale():
    fit = gee("events ~ x", family="poisson", corr="exchangeable", scale_link="log")
    wanted = [*np.exp(fit.coef), *fit.scale_coef, *fit.corr_coef]
    close(fit.tidy(part="all", exponentiate=True)["estimate"], wanted)
    close(fit.tidy(part="scale", exponentiate=True)["estimate"], np.exp(fit.scale_coef))
    with pytest.warns(GeeWarning, match="not on the log scale"):
        close(fit.tidy(part="corr", exponentiate=True)["estimate"], fit.corr_coef)


def test_exponentiated_coefficients_that_are_no_ratios_warn():
    with pytest.warns(GeeWarning, match="sqrt link.*not ratios"):
        gee("events ~ x", family="poisson", link="sqrt").summary(exponentiate=True)


def imputed(formula, **options):
    tables = (ROWS.assign(x=ROWS["x"].mask(row == 0, value)) for value in (0, 2, 4))
    return [gee(formula, table, **options) for table in tables]


@pytest.mark.parametrize("term", ["bs(x, df=3)", "scale(x)", "I(x - x.mean())", "poly(x, 1)"])
def test_pool_names_terms_that_each_fit_read_in_its_own_way(term):
    with pytest.warns(GeeWarning, match="knots") as seen:
        geejax.pool(imputed(f"y ~ {term}"))
    assert term in str(seen[0].message)


def test_pool_names_a_scale_formulas_terms_only_for_that_part():
    fits = imputed("y ~ x", scale="~ scale(x)", scale_link="log")
    close(geejax.pool(fits)["estimate"], np.mean([fit.coef for fit in fits], 0))
    with pytest.warns(GeeWarning, match=r"scale\(x\) took its knots"):
        geejax.pool(fits, part="scale")


def test_pool_takes_fixed_transforms_and_names_other_models():
    fits = imputed("y ~ np.exp(x - 1)")
    close(geejax.pool(fits)["estimate"], np.mean([fit.coef for fit in fits], 0))
    with pytest.warns(GeeWarning, match=r"outcome \(y, events\).*link \(identity, log\)"):
        geejax.pool([gee("y ~ x"), gee("events ~ x", family="poisson")])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ arm", {"family": "binomial", "trials": 50}, "events are sparse: only 3 of the 30"),
        ("50 - y ~ arm", {"family": "binomial", "trials": 50}, "non-events are sparse"),
        ("y ~ arm", {"family": "poisson"}, "events are sparse"),
        ("I(y + arm) ~ C(arm)", {"family": "poisson"}, "2 of the 15 clusters with arm = 0"),
    ],
)
def test_events_in_a_few_clusters_are_flagged(formula, options, message):
    data = ROWS.assign(y=np.select([ROWS["id"].isin([0, 2]), row == 4], [45, 1]))
    with pytest.warns(GeeWarning, match=message):
        gee(formula, data, **options)


def test_many_outcomes_name_those_with_sparse_events():
    data = ROWS.assign(rare=ROWS["events"].where(ROWS["id"] < 4, 0))
    with pytest.warns(GeeWarning, match="events of rare are sparse"):
        geejax.gee_outcomes(["events", "rare"], "~ arm", data, groups="id", family="poisson")
