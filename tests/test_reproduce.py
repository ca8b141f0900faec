import io
from dataclasses import replace

import pandas as pd

from geejax.command import main
from geejax.simulation import papers
from geejax.simulation.reproduction import PAPERS


def one_setting():
    """Gosho's first scenario, at its smallest size."""
    (study,) = papers.gosho()
    design = replace(study.designs[0], clusters=10, size=5, rho=0.2)
    return [replace(study, designs=design, analyses=replace(study.analyses, corr="exchangeable"))]


def test_the_command_sets_a_study_beside_its_paper(monkeypatch, capsys, tmp_path):
    monkeypatch.setitem(PAPERS, "gosho", PAPERS["gosho"]._replace(studies=one_setting))
    path = tmp_path / "run.json"
    code = main(["reproduce", "gosho", "--reps=2000", "--format=csv", f"--checkpoint={path}"])
    out, err = capsys.readouterr()
    table = pd.read_csv(io.StringIO(out)).set_index("cov")
    compared = table["published"].notna().sum()
    assert code == 0 and path.exists() and list(table.index) == ["model", "robust", "pan", "gosho"]
    assert compared and f"{compared} of {compared} comparable cells agree" in err
    assert table.loc["robust", "value"] > table.loc["gosho", "value"] + 0.02
