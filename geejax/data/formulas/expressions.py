"""The Python inside a formula, as steps that keep whatever they learnt from the rows of the fit.

Each part of an expression is evaluated once, from the leaves up. A part that does not have a
value for each row, such as `x.mean()` or a variable of the caller's, becomes a constant.
"""

import ast
import builtins
import copy
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from geejax.data.formulas.steps import MAPPINGS, Column, Constant, CrossRowCall, Operation, Step
from geejax.data.formulas.syntax import Atom, python_tree
from geejax.data.formulas.vocabulary import VALUES, VOCABULARY, WRAPPERS
from geejax.errors import unknown, warn

_SCOPED = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp, ast.JoinedStr)
_ARRAYS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)
_CONTAINERS = (*_ARRAYS, list, tuple, dict, set)
# An import from one of these is not meant to replace a formula's function of the same name.
_LIBRARIES = ("math", "cmath", "numpy", "patsy", "formulaic", "sympy", "logging")


def _local_names(node: ast.AST) -> set[str]:
    """The names that lambdas and comprehensions make for themselves."""
    inside = list(ast.walk(node))
    stored = {n.id for n in inside if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return stored | {n.arg for n in inside if isinstance(n, ast.arg)}


def _warn_of_precedence(code: str, tree: ast.expr) -> None:
    comparisons = (node for node in ast.walk(tree) if isinstance(node, ast.Compare))
    sides = (side for node in comparisons for side in (node.left, *node.comparators))
    if any(isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) for side in sides):
        warn(
            f"In {code}, & and | act before the comparison, unlike in R. Put each comparison in "
            "brackets, as in I((t > 2) & (arm == 1))."
        )


def _dotted(node: ast.AST) -> str:
    if isinstance(node, ast.Attribute):
        return f"{_dotted(node.value)}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else "()"


@dataclass(frozen=True)
class Expression:
    """Code whose names have been looked up: as columns, the caller's values, or transforms."""

    code: str
    leaves: Mapping[ast.AST, Column | Constant] = field(repr=False)
    tree: ast.expr = field(repr=False)

    @staticmethod
    def of(atom: Atom, known: Collection[str], scope: Mapping[str, object]) -> "Expression":
        def column(name: str) -> Column:
            if name not in known:
                raise unknown("column", name, known)
            return Column(name)

        if atom.kind == "name":
            only = ast.Name("column")
            return Expression(atom.text, {only: column(atom.text)}, only)
        tree, quoted = python_tree(atom.text)
        _warn_of_precedence(atom.text, tree)
        bound = _local_names(tree)
        spelt = {unicodedata.normalize("NFKC", str(name)): name for name in known}  # as by Python

        def leaves(node: ast.AST, called: bool) -> Iterator[tuple[ast.AST, Column | Constant]]:
            name = quoted.get(_dotted(node), _dotted(node))
            if isinstance(node, ast.Call) and _dotted(node.func) == "Q":
                yield node, column(ast.literal_eval(node.args[0]))
            elif isinstance(node, ast.Name) and name in bound:
                return
            elif isinstance(node, ast.Name) and called:
                yield node, Constant(_function(name, scope))
            elif _dotted(node) in quoted or (name in spelt and not called):
                yield node, column(name if name in known else spelt.get(name, name))
            elif isinstance(node, ast.Name):
                yield node, Constant(_variable(name, known, scope))
            else:
                for child in ast.iter_child_nodes(node):
                    yield from leaves(child, isinstance(node, ast.Call) and child is node.func)

        return Expression(atom.text, dict(leaves(tree, False)), tree)

    def reads(self, node: ast.AST | None = None) -> list[str]:
        leaves = self.leaves.values() if node is None else map(self.leaves.get, ast.walk(node))
        return list(dict.fromkeys(leaf.name for leaf in leaves if isinstance(leaf, Column)))

    def _wraps(self, node: ast.expr) -> bool:
        leaf = self.leaves.get(node.func) if isinstance(node, ast.Call) and node.args else None
        return isinstance(leaf, Constant) and any(leaf.value is VOCABULARY[n] for n in WRAPPERS)

    def undefined(self, frame: pd.DataFrame, node: ast.expr | None = None) -> np.ndarray:
        """The rows that have no value, found before a missing one can spoil a mean or a knot."""
        node = node or self.tree
        if isinstance(node, ast.Call) and self._wraps(node):
            return self.undefined(frame, node.args[0])
        missing = np.zeros(len(frame), bool)
        for part in self._essential(node):
            missing |= self.undefined(frame, part)
        value = None if node in self.leaves else self.learn(frame, node)[1]
        if by_row(value, frame):
            missing |= np.asarray(np.reshape(pd.isna(value), (len(frame), -1)).any(1))
        return missing

    def _essential(self, node: ast.expr) -> list[ast.expr]:
        """The parts without which it has no value, though a comparison with NaN gives False."""
        if isinstance(node, ast.Compare):
            return [node.left, *node.comparators]
        if isinstance(node, ast.Call) and _dotted(node.func) in ("ifelse", "np.where"):
            parts = node.args[:1]
        elif isinstance(node, ast.BinOp) and not isinstance(node.op, ast.BitAnd | ast.BitOr):
            parts = [node.left, node.right]  # in (x > 0) & (log(x) > 1), one side guards the other
        elif isinstance(node, ast.UnaryOp):
            parts = [node.operand]
        else:
            return []
        return [p for p in parts if any(isinstance(n, ast.Compare) for n in ast.walk(p))]

    def learn(self, frame: pd.DataFrame, node: ast.expr | None = None) -> tuple[Step, Any]:
        """The step that repeats this expression on other rows, and its value on these."""
        node = node or self.tree
        if leaf := self.leaves.get(node):
            return leaf, leaf(frame)
        if isinstance(node, ast.Constant):
            return Constant(node.value), node.value
        code, children = _outline(node, self.leaves)
        learnt = {name: self.learn(frame, child) for name, child in children.items()}
        operation = _operation(node, code, learnt, frame)
        operands = {name: value for name, (_, value) in learnt.items()}
        fixed = {n: p.value for n, p in operation.parts.items() if isinstance(p, Constant)}
        value = operation.apply(operands | fixed)
        if isinstance(node, ast.Lambda | ast.GeneratorExp) or self._wraps(node):
            return _detached(operation), value
        is_data = isinstance(value, _CONTAINERS) or pd.api.types.is_scalar(value)
        is_statistic = is_data and not by_row(value, frame) and not _holds_rows(value, frame)
        if operation.state is None and (is_statistic or len(fixed) == len(operands)):
            return Constant(value), value
        step = _detached(operation)
        if by_row(value, frame) and _may_read_other_rows(node, operation) and self.reads(node):
            return CrossRowCall(self.code, step, frame[self.reads(node)], value), value
        return step, value


def by_row(value: object, frame: pd.DataFrame) -> bool:
    """Whether this holds a value for each row."""
    if isinstance(value, list):
        return len(value) == len(frame)
    return isinstance(value, _ARRAYS) and value.shape[:1] == (len(frame),)


def borrows(step: Step, frame: pd.DataFrame) -> bool:
    """Whether it holds a vector of the caller's that has a value for each of these rows."""
    step = step.operation if isinstance(step, CrossRowCall) else step
    if isinstance(step, Operation):
        is_lookup = step.code.startswith(MAPPINGS)
        return not is_lookup and any(borrows(part, frame) for part in step.parts.values())
    return isinstance(step, Constant) and by_row(step.value, frame)


def _holds_rows(value: object, frame: pd.DataFrame) -> bool:
    """Whether this is several columns, as a function may return them."""
    columns = value.values() if isinstance(value, dict) else value
    return isinstance(value, dict | tuple | list) and any(by_row(c, frame) for c in columns)  # type: ignore[attr-defined]


def _may_read_other_rows(node: ast.expr, operation: Operation) -> bool:
    function = operation.function
    is_known = any(function is known for known in VOCABULARY.values())
    safe = isinstance(function, np.ufunc) or is_known or operation.state is not None
    return isinstance(node, (ast.Call, ast.Subscript, *_SCOPED)) and not safe


def _detached(operation: Operation) -> Operation:
    """The operation with copies of the caller's lists and arrays, which may change later."""
    copies = {
        name: Constant(copy.deepcopy(part.value))
        for name, part in operation.parts.items()
        if isinstance(part, Constant) and isinstance(part.value, _CONTAINERS)
    }
    return replace(operation, parts={**operation.parts, **copies})


def _operation(
    node: ast.expr, code: str, learnt: Mapping[str, tuple[Step, Any]], frame: pd.DataFrame
) -> Operation:
    parts = {name: step for name, (step, _) in learnt.items()}
    with_columns = not all(isinstance(step, Constant) for step in parts.values())
    is_call = isinstance(node, ast.Call) and with_columns and not code.startswith(MAPPINGS)
    for name, (step, value) in learnt.items():  # the caller's Series have other labels by now
        if isinstance(step, Constant) and isinstance(value, pd.Series) and by_row(value, frame):
            if isinstance(node, ast.BinOp | ast.Compare):
                parts[name] = Constant(value.to_numpy())
            elif is_call:
                parts[name] = Constant(value.set_axis(frame.index))
    if not code.startswith("_0("):
        return Operation(code, parts, type(getattr(node, "op", node)))
    function = learnt["_0"][1]
    if function is pd.cut or function is pd.qcut:
        function = VOCABULARY[function.__name__]
        parts["_0"] = Constant(function)
    if getattr(function, "__is_stateful_transform__", False):
        return Operation(f"{code[:-1]}, _state=_state)", parts, ast.Call, {})
    return Operation(code, parts, ast.Call)


def _outline(node: ast.expr, leaves: Mapping[ast.AST, Step]) -> tuple[str, dict[str, ast.expr]]:
    """A node's code with a name in place of each of its parts, and those parts."""
    children: dict[str, ast.expr] = {}
    method = None  # a method of the data, as in x.clip(0), stays in the outline
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        on_rows = any(isinstance(leaves.get(part), Column) for part in ast.walk(node.func))
        method = node.func if on_rows else None

    def hollow(part: Any) -> Any:
        if isinstance(part, list):
            return [hollow(item) for item in part]
        if not isinstance(part, ast.AST):
            return part
        is_outline = part is node or part is method or isinstance(part, ast.Starred | ast.Slice)
        stays = is_outline or isinstance(node, _SCOPED)
        if isinstance(part, ast.expr) and (part in leaves or not stays):
            children[name := f"_{len(children)}"] = part
            return ast.Name(name)
        return type(part)(**{key: hollow(value) for key, value in ast.iter_fields(part)})

    outline = hollow(node)
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
        return "_is_in(_0, _1)" + " == False" * isinstance(node.ops[0], ast.NotIn), children
    return ast.unparse(outline), children


def _function(name: str, scope: Mapping[str, object]) -> object:
    """The function of this name. The caller's own wins over a transform."""
    function = scope.get(name)
    library = (getattr(function, "__module__", None) or "").partition(".")[0]
    imported = library in _LIBRARIES or isinstance(function, np.ufunc)
    if callable(function) and name != "offset" and not (name in VOCABULARY and imported):
        return function
    if name not in VOCABULARY and not hasattr(builtins, name):
        raise unknown("function", name, VOCABULARY)
    return VOCABULARY.get(name) or getattr(builtins, name)


def _variable(name: str, known: Collection[str], scope: Mapping[str, object]) -> object:
    if name in scope and name not in ("np", "contr"):
        return _function(name, scope) if callable(scope[name]) else scope[name]
    if name not in VALUES:
        raise unknown("column", name, known)
    return VALUES[name]
