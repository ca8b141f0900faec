"""A fit's summary, as text, HTML or LaTeX."""

import html
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

SMALL = 1e-2  # below this, a number may need an exponent
_WIDTH = 92
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    **{character: "\\" + character for character in "&%$#_{}"},
}


def printable(text: object) -> str:
    """Text that cannot move a terminal's cursor."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(text))


def as_latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in printable(text))


def _cell(column: str, value: object, is_coarse: bool) -> str:
    """A value as text. A coarse row's standard error is so large that four decimals suffice."""
    if not isinstance(value, float):
        return printable(value)
    if column == "p_value":
        return f"{value:.1e}" if value < 1e-4 else f"{value:.4f}"
    if column in ("statistic", "df"):
        return f"{value:.2f}".removesuffix(".00" if column == "df" else "")
    is_small = 0 < abs(value) < SMALL and not is_coarse
    return f"{value:.3e}" if is_small or abs(value) >= 1e5 else f"{value:z.4f}"


def _cells(title: str, table: pd.DataFrame) -> list[list[str]]:
    """A table's header and rows as text, with its title over the terms."""
    names = [title if name == "term" else str(name) for name in table.columns]
    are_ratios = names[0].startswith("exp(")  # their errors are on another scale
    rows = [names]
    for values in table.itertuples(index=False):
        row = dict(zip(names[1:], values[1:], strict=True))
        is_coarse = not are_ratios and row.get("std_error", 0) >= SMALL
        rows.append([printable(values[0]), *(_cell(*cell, is_coarse) for cell in row.items())])
    return rows


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    padded = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return ["  ".join(row) for row in padded]


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text, shows as HTML in a notebook, and exports with `to_html` and `to_latex`."""

    title: str
    facts: Mapping[str, str]
    tables: Mapping[str, pd.DataFrame]
    notes: Sequence[str]

    def __repr__(self) -> str:
        width = max(map(len, self.facts)) + 1
        lines = [printable(self.title), ""]
        lines += [f"{name + ':':<{width}} {printable(fact)}" for name, fact in self.facts.items()]
        for name, table in self.tables.items():
            head, *body = _aligned(_cells(name, table))
            lines += ["", head, "-" * len(head), *body]
        lines += [""] * bool(self.notes)
        for note in self.notes:  # a no-break space keeps each option whole
            text = re.sub(r'", (?=\w+=)', '",\xa0', printable(note))
            wrapped = textwrap.fill(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
            lines.append(wrapped.replace("\xa0", " "))
        return "\n".join(lines)

    def to_html(self) -> str:
        def row(cells: Sequence[str], tag: str = "td") -> str:
            first, *rest = map(html.escape, cells)
            others = "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
            return f'<tr><{tag} style="text-align:left">{first}</{tag}>{others}</tr>'

        facts = "<br>".join(html.escape(f"{name}: {fact}") for name, fact in self.facts.items())
        parts = [f"<p><b>{html.escape(self.title)}</b></p>", f"<p>{facts}</p>"]
        for name, table in self.tables.items():
            head, *body = _cells(name, table)
            parts.append(f"<table>{row(head, 'th')}{''.join(map(row, body))}</table>")
        return "\n".join([*parts, *(f"<p>{html.escape(note)}</p>" for note in self.notes)])

    _repr_html_ = to_html

    def to_latex(self) -> str:
        facts = "; ".join(f"{name}: {fact}" for name, fact in self.facts.items())
        parts = [rf"\textbf{{{as_latex(self.title)}}}", as_latex(facts)]
        for name, table in self.tables.items():
            head, *body = (
                "{}" + " & ".join(map(as_latex, r)) + r" \\" for r in _cells(name, table)
            )
            begin = rf"\begin{{tabular}}{{l{'r' * (table.shape[1] - 1)}}}"
            rule, end = r"\hline", r"\end{tabular}"
            parts.append("\n".join([begin, rule, head, rule, *body, rule, end]))
        return "\n\n".join([*parts, *map(as_latex, self.notes)])
