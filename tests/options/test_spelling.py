"""Options as they are written in flags and in study files."""

import pytest

import geejax
from geejax.options import spelling


@pytest.mark.parametrize(
    "option, text, stored, wanted",
    [
        ("corr", "m-dependent(2)", {"m_dependent": 2}, geejax.m_dependent(2)),
        ("corr", "nested(ward, room)", {"nested": ["ward", "room"]}, geejax.nested("ward", "room")),
        ("corr", "decay(t)", {"decay": "t"}, geejax.decay("t")),
        (
            "corr",
            "block-exchangeable(t, id)",
            {"block_exchangeable": ["t", "id"]},
            geejax.block_exchangeable("t", "id"),
        ),
        ("family", "tweedie(1.5)", {"tweedie": 1.5}, geejax.tweedie(1.5)),
        ("cov", "bootstrap(reps=50)", {"bootstrap": {"reps": 50}}, geejax.bootstrap(reps=50)),
    ],
)
def test_flags_and_study_files_spell_the_same_objects(option, text, stored, wanted):
    assert spelling.from_text(option, text) == spelling.from_table(option, stored) == wanted
