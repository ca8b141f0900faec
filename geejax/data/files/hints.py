"""What the command knows about a file before reading it."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

_EVERY_COLUMN = re.compile(r"[~+(]\s*\.(?![\w.])")


def names_in(text: str, name: str) -> bool:
    """Whether the text has the column's name as a word."""
    return bool(name and name in text and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text))


@dataclass(frozen=True)
class Hints:
    """The command's flags. `wanted` is the text in which the used columns are named."""

    wanted: str = ""
    labels: Sequence[str] = ()  # columns that are ids, whatever they look like
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int | None = None
    sheet: str | None = None
    na: Sequence[str] = ()  # each a code, or COLUMN=CODE
    date_format: str | None = None
    factors: str | None = None  # the parts of `wanted` that can take a factor; None: all
    time: str = ""

    @staticmethod
    def for_model(
        formula: str, groups: Sequence[str], options: Mapping[str, str], **flags: Any
    ) -> "Hints":
        """`options` are those of `gee`, as the text that the command was given."""
        model = " ".join([formula, *options.values()])
        binary = options.get("family") == "binomial" and "trials" not in options
        terms = formula if binary else "~" + formula.partition("~")[2]
        return Hints(
            wanted=" ".join([model, *groups]),
            labels=[name for name in groups if not names_in(model, name)],
            factors=" ".join([terms, options.get("scale", ""), options.get("dropout", "")]),
            time=options.get("time", ""),
            **flags,
        )

    def names(self, name: str) -> bool:
        return names_in(self.wanted, name)

    def uses(self, name: str) -> bool:
        """Whether the column is named, or is among those that a formula's dot stands for."""
        return self.names(name) or bool(name and _EVERY_COLUMN.search(self.wanted))

    def spelled(self, name: str) -> str:
        """A column's name without spaces around it, and with accents encoded as they were typed."""
        forms = (unicodedata.normalize(form, name.strip()) for form in ("NFC", "NFD"))
        return next(filter(self.names, forms), name.strip())

    def codes(self, name: str) -> list[str]:
        """The user's codes for a missing value in this column."""
        return [code.removeprefix(f"{name}=").strip() for code in self.na]
