"""`pool` follows Rubin's rules, and says when its fits are not of one model."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, fit
from samples.rows import ROWS, gee, row
from scipy import special, stats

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


@pytest.fixture
def fits(visits):
    rng = np.random.default_rng(0)
    noisy = (visits["y"].mask(rng.random(len(visits)) < 0.1, 1) for _ in range(3))
    return [fit(visits.assign(y=y), df="k-p") for y in noisy]


def test_ratios_are_pooled_on_the_log_scale_even_in_a_joined_table(fits):
    def both(fit):
        return pd.concat([fit.contrast("arm", kind=kind) for kind in ("difference", "ratio")])

    estimates, errors = (
        np.array([both(f)[name] for f in fits]) for name in ("estimate", "std_error")
    )
    errors[:, 1], estimates[:, 1] = errors[:, 1] / estimates[:, 1], np.log(estimates[:, 1])
    mean, error = estimates.mean(0), np.sqrt((errors**2).mean(0) + estimates.var(0, ddof=1) * 4 / 3)
    table, ratio = geejax.pool(fits, of=both), np.exp(mean[1])
    close(table["estimate"], [mean[0], ratio])
    close(table["std_error"], error * [1, ratio])
    close(table["statistic"], mean / error)
    close(table["conf_high"][1], ratio * np.exp(stats.t.ppf(0.975, table["df"][1]) * error[1]))
    few = geejax.pool(fits, of=lambda f: f.contrast("arm", kind="ratio")[["estimate", "std_error"]])
    close(few[["estimate", "df"]], table.loc[[1], ["estimate", "df"]])
    with pytest.raises(geejax.GeeError, match="keep that column"):
        geejax.pool(fits, of=lambda f: both(f)[["contrast", "estimate", "std_error"]])


def test_every_way_to_a_coefficients_ratio_agrees(fits):
    plain, columns = geejax.pool(fits), ["estimate", "conf_low", "conf_high"]
    close(geejax.pool(fits, exponentiate=True)["std_error"], plain["std_error"])
    for options in ({}, {"of": geejax.Fit.tidy}, {"of": lambda f: f.tidy(exponentiate=True)}):
        close(geejax.pool(fits, exponentiate=True, **options)[columns], np.exp(plain[columns]))
    curve = geejax.pool(
        fits, of=lambda f: f.curve("t", values=[1, 2], reference=1, exponentiate=True)
    )
    close(curve[columns], [[1, 1, 1], np.exp(plain[columns].iloc[3])])
    one_sided = geejax.pool(fits, of=lambda f: f.combination("arm <= 0"))
    close(one_sided["p_value"], stats.t.sf(plain["statistic"][1], plain["df"][1]))


def test_joined_sides_indexes_and_added_labels_are_kept(fits):
    def equivalence(fit):
        tables = pd.concat([fit.combination("arm <= -0.2"), fit.combination("arm >= 0.2")])
        return tables.assign(outcome="y").set_index("term")

    table = geejax.pool(fits, of=equivalence)
    close(table["p_value"], stats.t.sf(table["statistic"] * [1, -1], table["df"]))
    assert table[["term", "outcome"]].to_numpy().tolist() == [
        ["arm <= -0.2", "y"],
        ["arm >= 0.2", "y"],
    ]
    with pytest.warns(GeeWarning, match="are not ratios"):
        geejax.pool(fits, of=lambda f: f.contrast("arm"), exponentiate=True)


def test_pooled_margins_keep_their_covariance_adjustment_and_limits(fits):
    means = geejax.pool(fits, of=lambda f: f.marginal_means("arm"))
    difference = geejax.pool(fits, of=lambda f: f.contrast("arm"))
    close([-1, 1] @ means.attrs["vcov"] @ [-1, 1], difference["std_error"] ** 2)
    ends = special.logit(means[["conf_low", "conf_high"]])
    close(ends.mean(axis=1), special.logit(means["estimate"]))
    pairs = geejax.pool(fits, of=lambda f: f.contrast("t", pairs=True, adjust="bonferroni"))
    close(pairs["p_adjusted"], np.minimum(len(pairs) * pairs["p_value"], 1))
    effects = geejax.pool(fits, of=lambda f: f.effect("arm", average=["person", "cluster"]))
    close(effects["estimate"][0], np.mean([f.effect("arm")["estimate"] for f in fits]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"of": lambda f: f.wald("arm")}, "must give a table"),
        ({"of": lambda f: f.contrast("arm"), "cov": "md"}, "also chooses any cov"),
        ({"of": lambda f: f.marginal_means({"x": f.coef["x"]})}, "same rows"),
        ({"of": lambda f: f.contrast("t", adjust="holm")[:1]}, "each table whole"),
        ({"of": lambda f: pd.concat(map(f.marginal_means, ["arm", "t"]))}, "join after pooling"),
        ({"of": lambda f: f.tidy(exponentiate=True).round(3)}, "change no numbers"),
        (
            {"of": lambda f: f.tidy(exponentiate=True)[["estimate", "std_error"]]},
            "keep that column",
        ),
    ],
)
def test_tables_that_cannot_be_pooled_say_why(fits, options, cause):
    with pytest.raises(geejax.GeeError, match=cause):
        geejax.pool(fits, **options)
