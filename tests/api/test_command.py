"""The `geejax` command: its formats, exit codes and help, and `reproduce`."""

import io
import json
import re
import shlex
from dataclasses import fields, replace

import pandas as pd
import pytest
from helpers import MODEL, close, command, fit

import geejax
from geejax.api.command import _parser, main
from geejax.options.record import Options
from geejax.simulation.papers import paper_studies
from geejax.simulation.papers.reproduction import PAPERS


def test_formats_and_exit_codes(visits, tmp_path, capsys):
    path = tmp_path / "data.csv"
    visits.rename(columns={"x": "=cmd"}).to_csv(path, index=False)
    model = [path, "y ~ arm + `=cmd` + t", *MODEL[1:]]
    assert "\n'=cmd," in command(capsys, "fit", *model, "--format", "csv")[1]
    rows = json.loads(command(capsys, "fit", *model, "--format", "json")[1])
    close([row["estimate"] for row in rows], fit(visits).coef, 1e-6)
    code, out, err = command(capsys, "fit", *model, "--max-iter", "2")
    assert code == 1 and "max-iter" in out and err.startswith("warning: The fit did not converge")
    assert command(capsys, "fit", tmp_path / "absent.csv", *MODEL)[0] == 2


def one_setting():
    """Gosho's first scenario, at its smallest size."""
    (study,) = paper_studies.gosho()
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


def help_of(name, capsys):
    with pytest.raises(SystemExit):
        main([name, "--help"])
    return capsys.readouterr().out


def test_the_help_gives_each_default(capsys):
    text = " ".join(help_of("fit", capsys).split())
    for option in fields(Options):
        if isinstance(option.default, str):
            assert f"{option.metadata['about']} (default: {option.default})" in text


def test_the_examples_in_the_help_can_be_read(capsys, tmp_path):
    (line,) = re.findall(r"^  geejax (.*)", help_of("fit", capsys).replace("\\\n", ""), re.M)
    assert _parser().parse_args(shlex.split(line)).cov == "md"
    (tmp_path / "study.toml").write_text(help_of("simulate", capsys).split("\n\n")[2])
    assert geejax.Study.from_toml(tmp_path / "study.toml").analyses[0].cov == ["robust", "md"]
