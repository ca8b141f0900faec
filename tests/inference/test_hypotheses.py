"""Hypotheses, read from text and from labelled matrices."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st

import geejax
from geejax.inference.hypotheses import Names, independent, parse

NAMES = Names(
    {
        "mean": ["Intercept", "a", "a:b", "C(t)[T.2]", "C(t)[T.3]", "I(x - 1)"],
        "scale": ["Intercept"],
        "corr": ["alpha"],
    },
    {"C(t)": [3, 4]},
)


def joined(*words):
    return st.lists(st.sampled_from(words), max_size=9).map("".join) | st.text(max_size=12)


@settings(max_examples=600)
@given(joined(*NAMES.of("all"), "C(t)", *"+-*/=(),`  02", "1e999", "1e-200", "."))
def test_hypotheses(text):
    with suppress(geejax.GeeError):
        matrix, values, labels, _ = independent(parse(text, NAMES))
        assert np.isfinite(matrix).all()
        assert matrix.shape == (len(values), 8)
        assert len(labels) == len(values)


@given(st.lists(st.integers(-9, 9), min_size=7, max_size=7).filter(lambda row: any(row[:6])))
def test_a_written_equation_reads_back(row):
    text = " + ".join(f"{c} * {name}" for c, name in zip(row, NAMES.mean, strict=False))
    found = parse(f"{text} = {row[6]}", NAMES)
    close(np.r_[found.matrix[0, :6], found.values], row)


def test_a_product_is_named_in_any_order():
    close(parse("b:a = 1", NAMES).matrix, parse("a:b = 1", NAMES).matrix)


def test_a_labelled_matrix_goes_by_its_labels():
    weights = pd.Series({"a:b": 2.0, "a": 1.0})
    for matrix in (weights, weights.reindex(NAMES.mean[::-1], fill_value=0).to_frame().T):
        close(parse(matrix, NAMES).matrix, parse("a + 2*a:b", NAMES).matrix)
    with pytest.raises(geejax.GeeError, match="Unknown coefficient 'c'"):
        parse(pd.Series({"a": 1, "c": 1}), NAMES)
