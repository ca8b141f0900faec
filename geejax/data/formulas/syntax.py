"""A formula's text as lists of terms, before any data are seen."""

import ast
import keyword
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Token

from geejax import limits
from geejax.errors import GeeError, GeeWarning, warn

_QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_PARSER = DefaultFormulaParser()
_MOST_PRODUCTS = 500_000  # of terms in one operation, most of which may coincide


class Atom(NamedTuple):
    """What the operators of a formula join: a column's name, Python code, or a number."""

    text: str
    kind: Literal["name", "python", "value"]

    @property
    def code(self) -> str:
        plain = self.text.isidentifier() and not keyword.iskeyword(self.text)
        return f"`{self.text}`" if self.kind == "name" and not plain else self.text


Term = tuple[Atom, ...]  # a product; the intercept is the empty one
TermSet = dict[frozenset[Atom], Term]


def label(term: Term) -> str:
    quoted = (atom.code if ":" in atom.text else atom.text for atom in term)
    return ":".join(quoted) or "Intercept"


@contextmanager
def explained(formula: str) -> Iterator[None]:
    """Turn any error into one that cites the formula: as Python, it can raise anything."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (GeeError, GeeWarning):
        raise
    except Exception as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).strip().partition("\n")[0]
        raise GeeError(f"Cannot use the formula {formula!r}: {reason}") from error


def _masked(text: str) -> str:
    """The text with whatever is quoted blotted out."""
    return re.sub(_QUOTED, lambda quoted: "_" * len(quoted[0]), text)


def _replaced(pattern: str, new: str, text: str) -> str:
    return re.sub(f"({_QUOTED})|{pattern}", lambda match: match[1] or new, text)


def _in_call(masked: str, at: int) -> bool:
    """Whether a place is in Python code, and not among the formula's own operators."""
    opened: list[str] = []
    for bracket in re.findall(r"\w\(|[(){}]", masked[:at]):
        opened = opened[:-1] if bracket in ")}" else [*opened, bracket]
    return bool(set(opened) - {"("})


def _from_r(text: str) -> str:
    """R's spellings as Python's. In a call, Python would take ^ for an exclusive or."""
    text = _replaced(r"\bas\.factor\(", "factor(", _replaced(r"\^", "**", text))
    text = _replaced(r"\bBoundary\.knots\b", "Boundary_knots", text)
    masked = _masked(text)
    for match in reversed(list(re.finditer("%in%", masked))):
        if _in_call(masked, match.start()):
            text = f"{text[: match.start()]} in {text[match.end() :]}"
    return text


@lru_cache(1024)
def python_tree(code: str) -> tuple[ast.expr, dict[str, str]]:
    """The code's syntax tree, and the column that each stand-in for a quoted name means."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        quoted[name := f"_quoted{len(quoted)}"] = match[0][1:-1]
        return f" {name} "

    return ast.parse(re.sub(_QUOTED, stand_in, code).strip(), mode="eval").body, quoted


@lru_cache(256)
def _postfix(side: str) -> list[ASTNode | Token]:
    """Each operator after its operands. A long sum would be too deep for recursion."""
    if any(token.kind is Token.Kind.OPERATOR and "~" in token.token for token in tokenize(side)):
        raise GeeError(f"A formula has one tilde, as in 'y ~ arm + x', but {side!r} has another.")
    pending, order = [_PARSER.get_ast(side)], []
    while pending and (node := pending.pop()) is not None:
        order.append(node)
        pending += node.args if isinstance(node, ASTNode) else []
    return order[::-1]


def _atom(token: Token) -> Atom:
    return Atom(token.token, token.kind.value)


def atoms(side: str) -> list[Atom]:
    return [_atom(node) for node in _postfix(side) if isinstance(node, Token)]


def _as_written(code: str) -> Atom:
    """Arithmetic, under the name that it would have inside I()."""
    return atoms(f"I({code})")[-1]


def sides(text: object) -> tuple[str, str]:
    """What stands before the tilde, if anything, and after it."""
    if not isinstance(text, str):
        raise GeeError(f"A formula must be text, as in 'y ~ arm + x', not {type(text).__name__}.")
    source = _from_r(text)
    masked = _masked(source)
    bars = re.finditer(r"\|(?=[^()]*\))", masked)
    if any("~" in masked[: bar.start()] and not _in_call(masked, bar.start()) for bar in bars):
        raise GeeError(
            f"The formula {text!r} has a random effect, and GEE has none. Leave it out, and name "
            'the cluster with groups=. corr="exchangeable" is the nearest to a random intercept.'
        )
    for tilde in re.finditer("~", masked):
        before = masked[: tilde.start()]
        if sum(map(before.count, "([{")) == sum(map(before.count, ")]}")):
            return source[: tilde.start()].strip(), source[tilde.end() :].strip()
    return "", source.strip()


def outcome(side: str) -> Atom:
    """The left side, where operators are arithmetic, as in R."""
    masked = _masked(side)
    if re.match(r"cbind\s*\(", masked) or re.fullmatch(r"[\w.]+(\s*\+\s*[^\W\d][\w.]*)+", masked):
        raise GeeError(
            f"A formula must have one outcome, not {side!r}. For a sum, write I(a + b). For "
            "successes out of a number of trials, put the successes on the left and pass trials=."
        )
    if name := re.fullmatch(r"[(\s]*(?:`([^`]*)`|([\w.]+))[)\s]*", side):
        return Atom(name[1] or name[2], "name")
    in_braces = re.fullmatch(r"\{[^{}]*\}", masked)
    if in_braces or isinstance(python_tree(side)[0], ast.Call | ast.Subscript):
        return atoms(side if side.startswith("{") else f"{{{side}}}")[-1]
    return _as_written(side)


def _set_of(terms: Iterable[Iterable[Atom]]) -> TermSet:
    by_atoms: TermSet = {}
    for term in terms:
        distinct = tuple(dict.fromkeys(term))
        by_atoms.setdefault(frozenset(distinct), distinct)
    return by_atoms


def _only(terms: TermSet) -> Atom | None:
    """The one atom of which a set consists."""
    first = next(iter(terms.values()), ())
    return first[0] if len(terms) == len(first) == 1 else None


@dataclass
class Expansion:
    """Multiplies a right side out, and stops as soon as it has too many terms."""

    text: str
    others: Sequence[str]  # the columns that a dot stands for
    nestings: list[tuple[Atom, Atom]] = field(default_factory=list)  # each a/b

    def terms(self, side: str) -> list[Term]:
        values: list[TermSet] = []
        for node in _postfix(side):
            if isinstance(node, ASTNode):
                operands = [values.pop() for _ in node.args][::-1]
                values.append(self._apply(node.operator.symbol, *operands))
            else:
                atom = _atom(node)
                values.append(_set_of([[] if atom == ("1", "value") else [atom]]))
        terms = sorted(values[0].values(), key=lambda term: len(without_numbers(term)))
        bare = [frozenset(without_numbers(term)) for term in terms if term]
        if not all(bare) or len(set(bare)) < len(bare):
            raise GeeError(
                f"The formula {self.text!r} has a number as a term. Arithmetic goes inside I(), "
                "as in I(x / 10)."
            )
        return terms

    def _crossed(self, left: TermSet, right: TermSet) -> TermSet:
        if len(left) * len(right) <= _MOST_PRODUCTS:
            terms = _set_of(a + b for a in left.values() for b in right.values())
            if len(terms) <= 2 * limits.MEAN_COLUMNS:  # some may yet be subtracted
                return terms
        raise GeeError(
            f"The formula multiplies out to more terms than the limit of {limits.MEAN_COLUMNS:,} "
            "columns: each * doubles them. For interactions of pairs only, write (a + b + c)**2."
        )

    def _power(self, base: TermSet, exponent: TermSet) -> TermSet:
        number = Atom("1", "value") if exponent == _set_of([[]]) else _only(exponent)
        if number and (atom := _only(base)) and number.text != "1":
            return _set_of([[_as_written(f"{atom.code} ** {number.code}")]])
        if not number or not number.text.isdigit() or (len(base) == 1 and number.text != "1"):
            raise GeeError(
                f"In {self.text!r}, a power of terms must be like (a + b + c)**2, which gives "
                "their interactions. Arithmetic goes inside I(), as in I((a * b)**2)."
            )
        terms = base
        for _ in range(min(int(number.text), len(base)) - 1):
            terms = self._crossed(terms, base)
        return terms

    def _nested(self, outer: TermSet, inner: TermSet) -> TermSet:
        common = _set_of([[atom for term in outer.values() for atom in term]])
        return _joined(outer, self._crossed(common, inner))

    def _without(self, left: TermSet, right: TermSet) -> TermSet:
        if (atom := _only(right)) and not right.keys() & left.keys():
            warn(
                f"In {self.text!r}, '- {atom.text}' removes a term that is not there, and so does "
                "nothing. Arithmetic goes inside I(), as in I(a - b)."
            )
        return {key: term for key, term in left.items() if key not in right}

    def _apply(self, symbol: str, *operands: TermSet) -> TermSet:
        if symbol == ".":
            return _set_of([Atom(name, "name")] for name in self.others)
        if len(operands) == 1 and symbol in "+-":
            return operands[0] if symbol == "+" else {}
        if symbol == "|":
            raise GeeError(f"The formula {self.text!r} must have the form 'y ~ arm + x'.")
        left, right = operands
        first, second = _only(left), _only(right)
        if symbol in ("*", ":") and first and first == second:
            warn(
                f"In {self.text!r}, {first.text}{symbol}{first.text} means just {first.text}. "
                f"For its square, write I({first.text}**2)."
            )
        if symbol == "/" and first and second:
            self.nestings.append((first, second))
        operations: dict[str, Callable[[TermSet, TermSet], TermSet]] = {
            "+": _joined,
            "-": self._without,
            ":": self._crossed,
            "*": lambda a, b: _joined(a, b, self._crossed(a, b)),
            "/": self._nested,
            "in": lambda inner, outer: self._nested(outer, inner),
            "**": self._power,
        }
        return operations[symbol](left, right)


def _joined(first: TermSet, *others: TermSet) -> TermSet:
    terms = dict(first)
    for other in others:
        terms |= {key: term for key, term in other.items() if key not in terms}
    return terms


def without_numbers(term: Term) -> Term:
    return tuple(atom for atom in term if atom.kind != "value")
