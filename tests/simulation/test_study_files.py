"""Whatever a study file holds, the outcome is a study or a GeeError, and no code runs."""

import tomllib
from contextlib import suppress

import pytest
from helpers import REFERENCE
from hypothesis import given, settings
from hypothesis import strategies as st

import geejax
from geejax.simulation.study import study_files

WORDS = st.sampled_from(
    [
        "arm",
        "ar1",
        "binomial",
        "md",
        "k-p",
        "pairs",
        "fixed",
        "nested",
        "tweedie",
        "normal(0, 1)",
        "3",
        "",
    ]
)
VALUES = st.recursive(
    WORDS | st.integers(-2, 12) | st.floats() | st.booleans() | st.dates() | st.just(10**30),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=4,
)
PLACES = [
    (name.__name__.lower(), key)
    for name in (geejax.Design, geejax.Analysis)
    for key in name.__dataclass_fields__
]


@settings(max_examples=1500)
@given(
    st.sampled_from(
        [*PLACES, *((None, key) for key in ("reps", "seed", "version", "design", "analysis"))]
    ),
    VALUES,
)
def test_study_files(place, value):
    stored = tomllib.loads((REFERENCE / "study-v1.toml").read_text())
    stored.get(place[0], stored)[place[1]] = value
    with suppress(geejax.GeeError):
        assert geejax.Study(**study_files.arguments(stored)).reps >= 1


@pytest.mark.parametrize(
    "line",
    [
        'corr = { pairs = "1 + {open(PATH, chr(119))}" }',
        'terms = ["open(PATH, chr(119))"]',
        'formula = "~ arm + I(open(PATH, chr(119)))"',
        'scale = "~ np.savetxt(PATH, arm)"',
    ],
)
def test_a_study_file_runs_no_code(tmp_path, line):
    text = (REFERENCE / "study-v1.toml").read_text() + line.replace("PATH", f"'{tmp_path}/made'")
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(geejax.GeeError):
        geejax.Study.from_toml(tmp_path / "study.toml").run()
    assert not (tmp_path / "made").exists()
