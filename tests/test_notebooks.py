"""Every notebook runs, at a small count."""

import nbclient
import nbformat
import pytest
from helpers import ROOT
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync

# Each shape compiles anew and runs the same code. So a paper keeps its least count of clusters,
# and only its first design keeps a whole grid of sizes.
FEWER_SHAPES = """
import dataclasses, numpy
from geejax.simulation.papers.reproduction import PAPERS

def fewer(study):
    designs = [dataclasses.replace(d, clusters=int(numpy.min(d.clusters))) for d in study.designs]
    for j, design in enumerate(designs):
        if j and numpy.ndim(design.size):
            designs[j] = dataclasses.replace(design, size=int(numpy.median(design.size)))
    return dataclasses.replace(study, designs=designs)

for name, paper in PAPERS.items():
    PAPERS[name] = paper._replace(studies=lambda whole=paper.studies: map(fewer, whole()))
"""


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


@pytest.fixture(scope="module")
def kernel():
    """One for all the notebooks, which then pay once for imports. Each starts with no names."""
    manager = AsyncKernelManager()
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.docs
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebook(path, kernel, tmp_path):
    notebook = nbformat.read(path, 4)
    assert "site-packages" not in str(outputs_of(notebook))
    start = f"exec({FEWER_SHAPES!r}, {{}})\n%reset -f\n%cd -q {tmp_path}\n%env GEEJAX_REPS=4"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(start))
    client = nbclient.NotebookClient(notebook, kernel, timeout=380)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    assert any("image/png" in output.get("data", ()) for output in outputs_of(notebook))


def test_a_study_in_a_notebook_shows_a_bar_and_no_warning(tmp_path):
    code = "import geejax; geejax.Study(geejax.Design(clusters=8, size=2, coef={'arm': 0})).run();"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    shown = str(outputs_of(nbclient.execute(notebook, cwd=tmp_path, timeout=120)))
    assert "0 of 1,000 replicates" in shown
    assert "Warning" not in shown
