"""Linear hypotheses, from text such as "arm = 0, t = 2*x" or "arm >= 0.2", or from a matrix."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from geejax.errors import GeeError, choose, unknown

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SIDES = {"<=": 1, "≤": 1, ">=": -1, "≥": -1}
_DEEPEST = 30
_MOST_FACTORS = 4  # of a product that may be named in any order

Token = str | float | tuple[int, ...]  # an operator, a number, or the parameters of a name


def span(sizes: Mapping[str, int], part: str) -> slice:
    """Where a part lies in the vector of estimates, whose parts have these sizes."""
    ends = [0, *itertools.accumulate(sizes.values())]
    spans = dict(zip(sizes, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
    return choose("part", part, spans | {"all": slice(0, ends[-1])})


@dataclass(frozen=True)
class Names:
    """The parameters of each part, of which the mean is first, and its coefficients by term."""

    parts: Mapping[str, Sequence[str]]
    terms: Mapping[str, Sequence[int]] = field(default_factory=dict)
    is_brief: bool = False  # among all parameters, a name that is unique goes without its part

    @property
    def mean(self) -> Sequence[str]:
        return self.parts["mean"]

    def span(self, part: str) -> slice:
        return span({name: len(labels) for name, labels in self.parts.items()}, part)

    def of(self, part: str) -> list[str]:
        whole = [*self.mean, *self._qualified[len(self.mean) :]]
        if self.is_brief:
            pairs = zip(self._bare, whole, strict=True)
            whole = [bare if self._bare.count(bare) == 1 else full for bare, full in pairs]
        return list(choose("part", part, {**self.parts, "all": whole}))

    @cached_property
    def _bare(self) -> list[str]:
        return [name for labels in self.parts.values() for name in labels]

    @cached_property
    def _qualified(self) -> list[str]:
        return [f"{part}:{name}" for part, labels in self.parts.items() for name in labels]

    def lookup(self, part: str) -> dict[str, tuple[int, ...]]:
        """Every name that a hypothesis may use. A bare name in `part` wins a clash."""
        places = {name: tuple(index) for name, index in self.terms.items()}
        places |= {name: (j,) for j, name in enumerate(self._qualified) if j >= len(self.mean)}
        stacked = Counter(self._bare[self.span("corr").stop :])
        places |= {name: (self._bare.index(name),) for name in stacked if stacked[name] == 1}
        for owner in ("scale", "corr", "mean", "mean" if part == "all" else part):
            places |= {name: (j,) for j, name in enumerate(self.of(owner), self.span(owner).start)}
        products = {name: name.split(":") for name in (*self.terms, *self.mean)}
        reordered = {
            ":".join(factor.strip() for factor in order): places[name]
            for name, factors in products.items()
            if 1 < len(factors) <= _MOST_FACTORS
            for order in itertools.permutations(factors)
        }
        return places | {name: index for name, index in reordered.items() if name not in places}


class Hypothesis(NamedTuple):
    """matrix · θ = values, or one inequality."""

    matrix: np.ndarray
    values: np.ndarray
    labels: list[str]
    side: int = 0  # on which the alternative lies: 1 above the value, −1 below it, 0 on both


# Equations as text, a matrix, or a matrix and its values.
Statement: TypeAlias = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike] | Hypothesis


def _tokens(text: str, lookup: Mapping[str, tuple[int, ...]]) -> list[tuple[Token, int]]:
    """The longest known name wins, so names may hold spaces, brackets and operators."""
    names, tokens, at = sorted(filter(None, lookup), key=len, reverse=True), [], 0

    def starts_here(name: str) -> bool:
        after = text[at + len(name) : at + len(name) + 1]
        return text.startswith(name, at) and not re.match(r"[\w.:\[]", after)

    while at < len(text):
        token: Token
        if text[at].isspace():
            at += 1
            continue
        if quoted := re.match(r"`([^`]*)`", text[at:]):
            token, length = choose("coefficient", quoted[1], lookup), quoted.end()
        elif name := next(filter(starts_here, names), None):
            token, length = lookup[name], len(name)
        elif text[at] in "+-*/=(),;":
            token, length = text[at].replace(";", ","), 2 if text.startswith("==", at) else 1
        elif inequality := re.match("|".join(_SIDES), text[at:]):
            token, length = inequality[0], inequality.end()
        elif text[at] in "<>≠" or text.startswith("!=", at):
            raise GeeError(
                f"{text!r} reads as an alternative, but a test needs its null hypothesis, with =, "
                "<= or >=. To show that arm > 0, test 'arm <= 0'."
            )
        elif number := _NUMBER.match(text, at):
            token, length = float(number[0]), len(number[0])
        else:
            word = re.match(r"[^\s+\-*/=,;<>≤≥]+", text[at:])
            raise unknown("coefficient", word[0] if word else text[at:], lookup)
        tokens.append((token, at))
        at += length
    return tokens


class _Parser:
    """A recursive descent parser. A value's rows are equations: coefficients, then a constant."""

    def __init__(self, text: str, lookup: Mapping[str, tuple[int, ...]], size: int) -> None:
        self.text, self.size = text, size
        self.tokens = [("", len(text)), *reversed(_tokens(text, lookup))]

    def error(self, cause: str) -> GeeError:
        return GeeError(
            f"Cannot read the hypothesis {self.text!r}: {cause}. "
            "It must be linear in the coefficients, as in 'arm = 0, t = 2*x'."
        )

    def take(self, *operators: str) -> Token | None:
        return self.tokens.pop()[0] if self.tokens[-1][0] in operators else None

    def atom(self, depth: int) -> np.ndarray:
        if depth > _DEEPEST:
            raise self.error("it is nested too deeply")
        if sign := self.take("+", "-"):
            return self.atom(depth + 1) * (1 if sign == "+" else -1)
        if self.take("("):
            inner = self.sum(depth + 1)
            if not self.take(")"):
                raise self.error("a bracket is not closed")
            return inner
        token, at = self.tokens[-1]
        if isinstance(token, str):
            raise self.error(f"a name or a number is missing at character {at + 1}")
        self.tokens.pop()
        columns = [self.size] if isinstance(token, float) else list(token)
        rows = (np.arange(self.size + 1) == np.array(columns)[:, None]).astype(float)
        return rows * token if isinstance(token, float) else rows

    def product(self, depth: int) -> np.ndarray:
        value = self.atom(depth)
        while operator := self.take("*", "/"):
            other = self.atom(depth)
            if operator == "*" and not value[:, :-1].any():
                value, other = other, value
            if other[:, :-1].any():
                raise self.error("it multiplies or divides by a coefficient")
            value = value * other[0, -1] if operator == "*" else value / other[0, -1]
        return value

    def add(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if len(left) != len(right) and min(len(left), len(right)) > 1:
            raise self.error("it joins terms with different numbers of coefficients")
        return left + right

    def sum(self, depth: int = 0) -> np.ndarray:
        value = self.product(depth)
        while operator := self.take("+", "-"):
            value = self.add(value, self.product(depth) * (1 if operator == "+" else -1))
        return value

    def hypothesis(self) -> Hypothesis:
        rows, labels, direction = [], [], 0
        while True:
            begin, sides = self.tokens[-1][1], [self.sum()]
            while relation := self.take("=", *_SIDES):
                sides.append(self.sum())
                direction = _SIDES.get(str(relation), direction)
            equation = np.vstack([self.add(side, -sides[-1]) for side in sides[:-1]] or sides)
            rows.append(equation)
            label = self.text[begin : self.tokens[-1][1]].strip()
            numbered = [f"{label} [{j + 1}]" for j in range(len(equation))]
            labels += [label] if len(equation) == 1 else numbered
            if not self.take(","):
                break
        if len(self.tokens) > 1:
            raise self.error(f"an operator is missing at character {self.tokens[-1][1] + 1}")
        if direction and len(labels) > 1:
            raise GeeError(
                f"A one-sided test is of one inequality, but {self.text!r} states {len(labels)} "
                "conditions. Test them one by one; for equivalence, take the larger p-value."
            )
        stacked = np.vstack(rows)
        return Hypothesis(stacked[:, :-1], -stacked[:, -1], labels, direction)


def parse(hypothesis: Any, names: Names, part: str = "mean") -> Hypothesis:
    """Text, a list of texts, a matrix L, or a pair (L, values). The result covers all of θ."""
    size = len(names.of("all"))
    if isinstance(hypothesis, list | tuple) and all(isinstance(h, str) for h in hypothesis):
        hypothesis = ", ".join(hypothesis)
    if isinstance(hypothesis, str):
        with np.errstate(all="ignore"):
            parsed = _Parser(hypothesis, names.lookup(part), size).hypothesis()
    else:
        parsed = _from_matrix(hypothesis, names, part)
    if not (np.abs(np.c_[parsed.matrix, parsed.values]) < 1e100).all():
        raise GeeError(f"The hypothesis {hypothesis!r} holds a number that is not finite.")
    if not (np.abs(parsed.matrix) > 1e-100).any(1).all():
        raise GeeError(f"Each equation of the hypothesis {hypothesis!r} must hold a coefficient.")
    return parsed


def _in_order(matrix: Any, names: list[str]) -> ArrayLike:
    """The columns of a Series or frame, placed by their labels. Unnamed coefficients get 0."""
    labels = list(getattr(matrix, "axes", [()])[-1])
    if not set(labels) & set(names):
        return matrix
    unit_rows = dict(zip(names, np.eye(len(names)), strict=True))
    return np.asarray(matrix) @ np.array([choose("coefficient", n, unit_rows) for n in labels])


def _from_matrix(hypothesis: Any, names: Names, part: str) -> Hypothesis:
    paired = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0])
    rows, values = hypothesis if paired else (hypothesis, 0.0)
    width, size = len(names.of(part)), len(names.of("all"))
    start = names.span(part).start
    ordered = _in_order(rows, names.of(part))
    try:
        rows = np.atleast_2d(np.asarray(ordered, float))
        values = np.broadcast_to(np.asarray(values, float), len(rows))
    except (TypeError, ValueError) as error:
        raise GeeError(f"A hypothesis is text, a matrix, or (matrix, values): {error}") from error
    if rows.ndim != 2 or rows.shape[1] != width or not len(rows):
        raise GeeError(f"A hypothesis matrix needs {width} columns, but has shape {rows.shape}.")
    matrix = np.pad(rows, [(0, 0), (start, size - start - width)])
    return Hypothesis(matrix, values, [f"row {j + 1}" for j in range(len(rows))])


def independent(hypothesis: Hypothesis) -> Hypothesis:
    """The hypothesis without the equations that follow from earlier ones."""

    def rank(rows: np.ndarray) -> int:
        rows = rows / np.abs(rows).max(1, keepdims=True)
        return int(np.linalg.matrix_rank(rows / np.abs(rows).max(0).clip(min=1e-300), 1e-10))

    matrix, values, labels, _ = hypothesis
    if len(matrix) == 1 or rank(matrix) == len(matrix):
        return hypothesis
    if rank(np.c_[matrix, values]) > rank(matrix):
        raise GeeError(f"The equations {', '.join(labels)} contradict each other.")
    kept: list[int] = []
    for row in range(len(matrix)):
        kept += [row] if rank(matrix[[*kept, row]]) > len(kept) else []
    return Hypothesis(matrix[kept], values[kept], [labels[row] for row in kept])
