"""How summaries, study plots and the command's help read."""

import re
import shlex
from dataclasses import fields

import pandas as pd
import pytest

import geejax
from geejax import command
from geejax.options import Options
from geejax.results.summary import Summary


def printed(title, **columns):
    table = pd.DataFrame({"term": "x", **{name: [value] for name, value in columns.items()}})
    return repr(Summary("", {"Data": ""}, {title: table}, [])).splitlines()[-1].split()[1:]


def test_an_exponent_appears_only_where_it_adds_digits_that_are_known():
    assert printed("mean", std_error=0.0144, conf_low=0.006104) == ["0.0144", "0.0061"]
    assert printed("mean", estimate=2.5e-5, std_error=1e-5) == ["2.500e-05", "1.000e-05"]
    assert printed("exp(mean)", estimate=2.5e-5, std_error=0.5) == ["2.500e-05", "0.5000"]
    assert printed("scale", estimate=2.5e-5) == ["2.500e-05"]
    assert printed("mean", estimate=2.5e6, std_error=0.5) == ["2.500e+06", "0.5000"]


def test_a_few_counts_of_clusters_get_a_tick_each():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    table = pd.DataFrame({"clusters": [12, 20, 40], "value": 0.05, "mc_se": 0.01})
    assert list(geejax.plot_study(table).axes[0].get_xticks()) == [12, 20, 40]
    pyplot.close("all")


def help_of(name, capsys):
    with pytest.raises(SystemExit):
        command.main([name, "--help"])
    return capsys.readouterr().out


def test_the_help_gives_each_default(capsys):
    text = " ".join(help_of("fit", capsys).split())
    for option in fields(Options):
        if isinstance(option.default, str):
            assert f"{option.metadata['about']} (default: {option.default})" in text


def test_the_examples_in_the_help_can_be_read(capsys, tmp_path):
    (line,) = re.findall(r"^  geejax (.*)", help_of("fit", capsys).replace("\\\n", ""), re.M)
    assert command._parser().parse_args(shlex.split(line)).cov == "md"
    (tmp_path / "study.toml").write_text(help_of("simulate", capsys).split("\n\n")[2])
    assert geejax.Study.from_toml(tmp_path / "study.toml").analyses[0].cov == ["robust", "md"]
