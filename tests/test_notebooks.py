"""Every notebook runs, at a small count."""

import nbclient
import nbformat
import pytest
from helpers import ROOT

# Each count of clusters compiles anew and runs the same code, so the papers keep their first.
FEWER_SHAPES = """
import dataclasses, numpy
from geejax.simulation.reproduction import PAPERS

def fewer(study):
    designs = [dataclasses.replace(d, clusters=int(numpy.min(d.clusters))) for d in study.designs]
    return dataclasses.replace(study, designs=designs)

for name, paper in PAPERS.items():
    PAPERS[name] = paper._replace(studies=lambda whole=paper.studies: map(fewer, whole()))
"""


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("GEEJAX_REPS", "4")
    notebook = nbformat.read(path, 4)
    assert "site-packages" not in str(outputs_of(notebook))
    notebook.cells.insert(0, nbformat.v4.new_code_cell(FEWER_SHAPES))
    nbclient.execute(notebook, cwd=tmp_path, timeout=380)
    assert any("image/png" in output.get("data", ()) for output in outputs_of(notebook))


def test_a_study_in_a_notebook_shows_a_bar_and_no_warning(tmp_path):
    code = "import geejax; geejax.Study(geejax.Design(clusters=8, size=2, coef={'arm': 0})).run();"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    shown = str(outputs_of(nbclient.execute(notebook, cwd=tmp_path, timeout=120)))
    assert "0/1000" in shown
    assert "Warning" not in shown
