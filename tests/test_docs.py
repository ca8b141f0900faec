"""Every example in the manual, and every notebook at a small count."""

import re

import examples
import matplotlib
import nbclient
import nbformat
import pytest
from helpers import ROOT

import geejax

matplotlib.use("Agg")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("GEEJAX_REPS", "4")
    notebook = nbformat.read(path, 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=380)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page):
    text = page.read_text("utf-8")
    assert examples.run(page) >= text.count("```python")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    members = [name for own in (geejax.Fit, geejax.BatchFit, geejax.Study) for name in dir(own)]
    names = {*geejax.__all__, *members, *geejax.gee.__kwdefaults__} - {"analyses", "reps", "seed"}
    assert not [name for name in names if name[0] != "_" and not re.search(rf"`\.?{name}\b", text)]
