"""What the tables of a fit show, and how they are exported."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, fit
from samples.rows import gee

from geejax import GeeWarning
from geejax.results.summary import Summary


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


def test_maketables(visits):
    import maketables

    found = fit(visits)
    assert f"{found.coef['arm']:.3f}" in maketables.ETable([found]).make("tex")


def test_names_stay_text(visits):
    visits["g"] = pd.Series(["<b>", "a_%\\input", "$x$"]).to_numpy()[visits["id"] % 3]
    summary = fit(visits, "y ~ g + x").summary()
    assert "g[T.&lt;b&gt;]" in summary.to_html()
    assert r"a\_\%\textbackslash{}input" in summary.to_latex()
    assert "$x" not in summary.to_latex().replace(r"\$", "")


def printed(title, **columns):
    table = pd.DataFrame({"term": "x", **{name: [value] for name, value in columns.items()}})
    return repr(Summary("", {"Data": ""}, {title: table}, [])).splitlines()[-1].split()[1:]


def test_an_exponent_appears_only_where_it_adds_digits_that_are_known():
    assert printed("mean", std_error=0.0144, conf_low=0.006104) == ["0.0144", "0.0061"]
    assert printed("mean", estimate=2.5e-5, std_error=1e-5) == ["2.500e-05", "1.000e-05"]
    assert printed("exp(mean)", estimate=2.5e-5, std_error=0.5) == ["2.500e-05", "0.5000"]
    assert printed("scale", estimate=2.5e-5) == ["2.500e-05"]
    assert printed("mean", estimate=2.5e6, std_error=0.5) == ["2.500e+06", "0.5000"]
