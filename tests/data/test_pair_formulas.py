"""Whatever text `pairs` gets, the outcome is a design or a GeeError."""

from contextlib import suppress

import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import geejax
from geejax.data.schedule import Schedule

FRAME = pd.DataFrame({"t": [1, 2, 3, 1, 2, 4], "side": list("lrllrr")})
SCHEDULE = Schedule.sort([pd.Series([1, 1, 1, 2, 2, 2])], None)


def joined(*words):
    return st.lists(st.sampled_from(words), max_size=9).map("".join) | st.text(max_size=12)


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
