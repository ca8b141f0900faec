"""Several models side by side."""

import docx
import pytest
from helpers import fit

import geejax


def test_a_table_shows_each_fits_own_ratios_in_every_format(visits, tmp_path):
    data = visits.rename(columns={"x": "age_z"})
    fits = {
        "crude": fit(data, "y ~ arm + C(t)"),
        "50% & up": fit(data, "y ~ arm + age_z", cov="md"),
    }
    table = geejax.table(fits, exponentiate=True, keep=["age_z", "arm"])
    table.save("docx", str(tmp_path / "models.docx"))
    (saved,) = docx.Document(tmp_path / "models.docx").tables
    word = " ".join(cell.text for row in saved.rows for cell in row.cells)
    for text in (repr(table), table.to_latex(), table.to_html(), word):
        for model in fits.values():
            row = model.tidy(exponentiate=True).set_index("term").loc["arm"]
            assert "{estimate:.2f} ({conf_low:.2f}, {conf_high:.2f})".format(**row) in text
        assert "crude" in text
        assert "Intercept" not in text
    assert r"age\_z" in table.to_latex()
    assert r"50\% \& up" in table.to_latex()
    factor = repr(geejax.table(fits["crude"], keep="C(t)"))
    assert f"{fits['crude'].coef.iloc[-1]:.3f} ({fits['crude'].se().iloc[-1]:.3f})" in factor
    assert "arm" not in factor


def test_a_table_drops_whole_terms_and_takes_digits_stars_and_a_bare_file_name(
    visits, tmp_path, monkeypatch
):
    found = fit(visits.rename(columns={"t": "xx"}), "y ~ arm + x + xx", time="xx")
    table = geejax.table(found, drop="x", digits=5, signif_code=[0.9997, 0.9998, 0.9999])
    assert list(table.df.index.get_level_values(1)[:3]) == ["arm", "xx", "Intercept"]
    assert f"{found.coef['xx']:.5f}*** ({found.se()['xx']:.5f})" in repr(table)
    monkeypatch.chdir(tmp_path)
    table.save("tex", "models.tex")
    assert (tmp_path / "models.tex").read_text() == table.to_latex()


def test_a_table_refuses_what_it_cannot_show(visits):
    with pytest.raises(geejax.GeeError, match="Did you mean 'arm'"):
        geejax.table([fit(visits)], keep="arms")
    with pytest.raises(geejax.GeeError, match="Did you mean 'caption'"):
        geejax.table([fit(visits)], tex_style={}, captions="Models")
    with pytest.raises(geejax.GeeError, match="list or a dict of fits"):
        geejax.table([fit(visits).tidy()])
