"""The formulas that may come from a file: those that run no code of their own."""

import ast

from geejax.data.formulas import syntax
from geejax.data.formulas.vocabulary import ELEMENTWISE, WRAPPERS
from geejax.errors import GeeError

_NUMPY = (*ELEMENTWISE, "log", "square", "power", "minimum", "maximum", "where", "clip")
_CONTRASTS = ("treatment", "SAS", "sum", "helmert", "diff", "poly")
_FUNCTIONS = {
    *WRAPPERS,
    *ELEMENTWISE,
    *("log", "c", "ifelse", "pmin", "pmax", "mean", "median", "sd"),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"np.{name}" for name in _NUMPY),
    *(f"contr.{name}" for name in _CONTRASTS),
}
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.Compare)


def _offender(node: ast.expr, in_arithmetic: bool = False) -> ast.expr | None:
    """The first part of an expression that is not allowed."""
    if isinstance(node, ast.Name):
        return node if node.id.startswith("__") else None
    if isinstance(node, ast.Attribute):
        return None if ast.unparse(node) in {*_FUNCTIONS, "np.pi"} else node
    if isinstance(node, ast.Constant):  # text and lists can be multiplied to any length
        return node if in_arithmetic and not isinstance(node.value, int | float) else None
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func)
        private = any((keyword.arg or "_").startswith("_") for keyword in node.keywords)
        if name not in _FUNCTIONS or private or (in_arithmetic and name == "c"):
            return node
        parts = [*node.args, *(keyword.value for keyword in node.keywords)]
    elif isinstance(node, ast.List | ast.Tuple) and not in_arithmetic:
        parts = node.elts
    elif isinstance(node, _OPERATIONS) and not isinstance(getattr(node, "op", 0), ast.LShift):
        parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
    else:
        return node
    passes_on = isinstance(node, ast.Call) and in_arithmetic and name in ("I", "offset")
    inside = passes_on or isinstance(node, ast.BinOp)
    return next(filter(None, (_offender(part, inside) for part in parts)), None)


def require_harmless(text: str) -> None:
    """Refuse a formula with more than names, literals, arithmetic and well-known transforms.

    Nothing in it is evaluated. It must later be parsed with an empty scope.
    """
    left, right = syntax.sides(text)
    with syntax.explained(text):
        atoms = syntax.atoms(right) + ([syntax.outcome(left)] if left else [])
        for atom in (atom for atom in atoms if atom.kind != "name"):
            if part := _offender(syntax.python_tree(atom.text)[0]):
                raise GeeError(
                    f"A formula in a file cannot run code, so {text!r} may not hold "
                    f"{ast.unparse(part)!r}. It may have names, numbers, arithmetic, comparisons, "
                    "and transforms such as C, I, bs, cr, poly, center, scale, offset and np.log."
                )
