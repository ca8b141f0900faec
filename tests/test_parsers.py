"""Whatever text the parsers get, the outcome is a result or a GeeError."""

import tomllib
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from conftest import REFERENCE
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st

import geejax
from geejax.data.schedule import Schedule
from geejax.inference.hypotheses import Names, independent, parse
from geejax.simulation import study_files

NAMES = Names(
    ["Intercept", "a", "a:b", "C(t)[T.2]", "C(t)[T.3]", "I(x - 1)"],
    ["Intercept"],
    ["alpha"],
    {"C(t)": [3, 4]},
)
FRAME = pd.DataFrame({"t": [1, 2, 3, 1, 2, 4], "side": list("lrllrr")})
SCHEDULE = Schedule.sort([pd.Series([1, 1, 1, 2, 2, 2])], None)


def joined(*words):
    return st.lists(st.sampled_from(words), max_size=9).map("".join) | st.text(max_size=12)


@settings(max_examples=600)
@given(joined(*NAMES.of("all"), "C(t)", *"+-*/=(),`  02", "1e999", "1e-200", "."))
def test_hypotheses(text):
    with suppress(geejax.GeeError):
        matrix, values, labels = independent(parse(text, NAMES))
        assert (
            np.isfinite(matrix).all()
            and matrix.shape == (len(values), 8)
            and len(labels) == len(values)
        )


@given(st.lists(st.integers(-9, 9), min_size=7, max_size=7).filter(lambda row: any(row[:6])))
def test_a_written_equation_reads_back(row):
    text = " + ".join(f"{c} * {name}" for c, name in zip(row, NAMES.mean, strict=False))
    found = parse(f"{text} = {row[6]}", NAMES)
    close(np.r_[found.matrix[0, :6], found.values], row)


@settings(max_examples=400)
@given(
    joined(
        "same(side)",
        "absdiff(t)",
        "absdiff(side)",
        "pair(t)",
        "both(side)",
        "same(z)",
        *"+-*:()~ 01`",
        "f(t)",
    )
)
def test_pair_formulas(text):
    with suppress(geejax.GeeError):
        corr = geejax.pairs(text)
        frame = geejax.data.frames.Table(FRAME).frame(dict.fromkeys(corr.reads()))
        assert len(corr.bind(SCHEDULE, frame).pairs) == 6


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


def test_a_product_is_named_in_any_order():
    close(parse("b:a = 1", NAMES).matrix, parse("a:b = 1", NAMES).matrix)


def test_a_labelled_matrix_goes_by_its_labels():
    weights = pd.Series({"a:b": 2.0, "a": 1.0})
    for matrix in (weights, weights.reindex(NAMES.mean[::-1], fill_value=0).to_frame().T):
        close(parse(matrix, NAMES).matrix, parse("a + 2*a:b", NAMES).matrix)
    with pytest.raises(geejax.GeeError, match="Unknown coefficient 'c'"):
        parse(pd.Series({"a": 1, "c": 1}), NAMES)
