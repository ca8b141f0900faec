"""A factor's levels: their order, and slips in typing them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from geejax.errors import listing, warn

MISSING = ("", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "#N/A", "<NA>")
_NEVER_MEANT = ("", "nan", "NaN", "<NA>", "NaT")
_CODES = {*MISSING, *_NEVER_MEANT}
_MOST_LEVELS = 20  # a column with more is taken for an id, whose order means nothing
_UNSEEN = re.compile(r"[\s\u200b\ufeff\xad]")
_PADDING = re.compile(r"(?<=\0)0+(?=\d)|\.0*(?=\0)")
_AMOUNT = re.compile(
    r"([$€£¥₹<>≤≥~]*) *[-+−]? *(\d[\d.,' \xa0]*|[.,]\d+)([%$€£¥₹]|[^\W\d][^\d]{0,7})?"
)
_FEW_AMOUNTS = 6  # doses or grades, which are often meant as levels
_GENOTYPE = re.compile(r"(?:([a-z])/?\1)+")  # where case matters, as in AA, Aa and aa


def in_sorted_order(column: pd.Series) -> pd.Series:
    return column.cat.reorder_categories(column.cat.categories.sort_values())


def are_by_appearance(column: pd.Series) -> bool:
    """Whether unordered levels are listed as the rows first show them, and not as they sort."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or column.cat.ordered:
        return False
    codes = column.cat.codes.to_numpy()
    shown = pd.unique(codes[codes >= 0])
    return bool((np.diff(shown) > 0).all() and not column.cat.categories.is_monotonic_increasing)


def unless_by_appearance(column: pd.Series, name: str) -> pd.Series:
    """Levels that are listed as the rows first show them were not declared, so they are sorted."""
    levels = column.cat.categories
    if column.nunique() < len(levels) or not are_by_appearance(column):
        return column
    if len(levels) <= _MOST_LEVELS:
        warn(
            f"The dictionary of {name!r} is not marked as ordered, and lists {listing(levels)} in "
            "the order of the rows, so its levels were sorted. To keep their order, mark it as "
            "ordered; to sort them, cast the column to strings."
        )
    return in_sorted_order(column)


def _folded(levels: list[str]) -> list[str]:
    """The levels without case, spaces, padding zeros, a last dot, or a letter's encodings."""
    joined = "\0".join(["", *(level.replace("\0", "") for level in levels), ""])
    text = unicodedata.normalize("NFKC", joined)
    return _PADDING.sub("", _UNSEEN.sub("", text.casefold())).split("\0")[1:-1]


def check_spelling(index: pd.Index, name: str) -> None:
    """Warn of levels that are probably one level, or none."""
    if index.inferred_type != "string":
        return
    levels = index.tolist()
    keys = _folded(levels)
    if len(set(keys)) < len(keys):
        twice = (key for key, n in Counter(keys).items() if n > 1 and not _GENOTYPE.fullmatch(key))
        if (first := next(twice, None)) is not None:
            twins = [level for level, key in zip(levels, keys, strict=True) if key == first]
            warn(
                f"Column {name!r} has values that differ only in case, spaces, zeros, a last dot "
                f"or how a letter is encoded: {listing(map(ascii, twins))}. They were kept apart. "
                "If they mean the same, spell them alike."
            )
    codes = [level for level in levels if level.strip() in _CODES]
    if not codes:
        return
    among_numbers = pd.to_numeric(index.drop(codes), errors="coerce").notna().all()
    if among_numbers or any(code.strip() in _NEVER_MEANT for code in codes):
        warn(
            f"Column {name!r} holds the text {listing(map(repr, codes))}, which counts as a level. "
            "If it means missing, replace it with a missing value."
        )


def check_amounts(levels: Sequence[Hashable], name: str) -> None:
    """Warn of text that became a factor, though it reads as numbers. Plain digits are labels."""
    texts = [level.strip() for level in levels if isinstance(level, str)]
    amounts = [match for text in texts if (match := _AMOUNT.fullmatch(text))]
    units = {match[3] for match in amounts}
    is_marked = any(set(match[0]) & set("$€£¥₹%") for match in amounts)
    is_many = len(amounts) >= max(3 if is_marked else _FEW_AMOUNTS, 0.8 * len(texts))
    if is_many and len(units) <= 2 and not all(text.isdigit() for text in texts):
        odd = sorted(texts, key=lambda text: bool(_AMOUNT.fullmatch(text)))
        warn(
            f"Column {name!r} holds text, such as {listing(map(repr, odd[:3]))}, so it became a "
            f"factor with {len(levels):,} levels. For one slope, convert it to numbers. If the "
            f"levels are meant, write C({name})."
        )
