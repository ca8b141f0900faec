"""`pool` follows Rubin's rules, and says when its fits are not of one model."""

import numpy as np
import pytest
from helpers import close, fit
from samples.rows import ROWS, gee, row

import geejax
from geejax import GeeWarning


def test_rubins_rules(visits):
    rng = np.random.default_rng(0)
    fits = [fit(visits.assign(x=visits["x"] + rng.normal(size=len(visits)))) for _ in range(4)]
    estimates, within = np.array([f.coef for f in fits]), np.mean([f.se() ** 2 for f in fits], 0)
    total = within + 1.25 * estimates.var(0, ddof=1)
    share = 1 - within / total
    table = geejax.pool(fits)
    close(table["estimate"], estimates.mean(0))
    close(table["std_error"] ** 2, total)
    close(table["df"], 3 / share**2)
    close(geejax.pool(fits, df="k-p")["df"], 1 / (share**2 / 3 + 49 / (47 * 46 * (1 - share))))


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
