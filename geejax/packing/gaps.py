"""Which of many outcomes can share one reading of a table, with their missing rows masked.

A mask must give the fit that dropping those rows would. Each test of that is sufficient, and
quick for thousands of outcomes. An outcome that fails one is read alone.
"""

import ast
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from geejax.correlation.autoregressive import Autoregressive
from geejax.correlation.by_time import Fixed, Toeplitz, Unstructured
from geejax.correlation.custom import Custom
from geejax.correlation.exchangeable import Exchangeable, Independence
from geejax.data import formulas
from geejax.data.basis import checked_basis
from geejax.data.formulas.vocabulary import ELEMENTWISE
from geejax.packing.columns import Columns
from geejax.packing.packer import Packer
from geejax.packing.sample import Sample

Seen = Bool[np.ndarray, "outcomes N"]

LEAST_SHARE = 1e-3  # of the information in any direction, for the common basis to serve
NUMBERS = 2**22  # in a working array
_BY_ROW = {"I", "C", "Q", "factor", "relevel", "offset", "log", "Treatment", *ELEMENTWISE}
_PLAIN = (ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple)


def _acts_by_row(code: str, scope: Mapping[str, object]) -> bool:
    """Whether a row's value depends on no other row, as it does through a mean or a knot."""

    def allowed(node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            name = ast.unparse(node.func)
            return "." in name or (name in _BY_ROW and not callable(scope.get(name)))
        if isinstance(node, ast.Attribute):
            owner, is_ufunc = ast.unparse(node.value), isinstance(vars(np).get(node.attr), np.ufunc)
            return owner == "contr" or (owner == "np" and is_ufunc and node.attr != "matmul")
        if isinstance(node, ast.expr):
            return isinstance(node, _PLAIN)
        return not isinstance(node, ast.MatMult)

    try:
        return all(map(allowed, ast.walk(ast.parse(code))))
    except SyntaxError:
        return False


def _formulas_act_by_row(packer: Packer, sample: Sample, scope: Mapping[str, object]) -> bool:
    scale = formulas.parse(str(packer.options.scale or "~ 1"), list(sample.frame), scope)[1]
    parts = filter(None, (sample.terms, sample.offset_terms, scale))
    atoms = (atom for part in parts for term in part.terms for atom in term)
    return all(_acts_by_row(atom.text, scope) for atom in atoms if atom.kind == "python")


def _keeps_rank(design: Float[np.ndarray, "N p"], seen: Seen) -> np.ndarray:
    """Whether the rows seen give the design full rank, which a lost level would not."""
    rows, p = design.shape
    unit = design @ checked_basis(design, [""] * p, "design")[0] / np.sqrt(rows)
    keeps = ~seen @ (unit * unit).sum(1) < 1 - LEAST_SHARE  # the leverage of all that is lost
    doubtful = np.flatnonzero(~keeps)
    for part in np.array_split(doubtful, len(doubtful) * unit.size // NUMBERS + 1):
        keeps[part] = np.linalg.eigvalsh(unit.T * seen[part, None] @ unit)[:, 0] > LEAST_SHARE
    return keeps & (seen.sum(1) > p)


def _counts(seen: Seen, kinds: np.ndarray) -> np.ndarray:
    """How many of each kind each outcome has."""
    kinds = np.unique(kinds, return_inverse=True)[1]
    return seen @ sparse.csr_array((np.ones(len(kinds)), (np.arange(len(kinds)), kinds)))


def _pair_counts(packer: Packer, seen: Seen, sizes: np.ndarray) -> np.ndarray:
    """The fewest pairs on which a parameter of the correlation, or its time unit, rests."""
    structure, schedule, lag = packer.model.structure, packer.schedule, packer.binding.time
    if isinstance(structure, Independence):
        return np.full(len(seen), np.inf)
    if isinstance(structure, Exchangeable | Custom):
        return (sizes * (sizes - 1) / 2).sum(1)
    if isinstance(structure, Autoregressive) and structure.whole_lags and lag is not None:
        left = np.flatnonzero((np.diff(lag) == 1) & (np.diff(schedule.cluster) == 0))
        return (seen[:, left] & seen[:, left + 1]).sum(1)
    if not isinstance(structure, Toeplitz | Unstructured | Fixed):
        return np.zeros(len(seen))
    left, right = schedule.pairs()
    visit = schedule.visit.astype(np.int64)
    times = visit[left] * schedule.n_visits + visit[right]
    kinds = times if lag is None else lag[right] - lag[left]
    parts = np.array_split(seen, min(len(seen) * len(left) // NUMBERS + 1, len(seen)))
    return np.concatenate([_counts(part[:, left] & part[:, right], kinds).min(1) for part in parts])


def _keeps_times(packer: Packer, seen: Seen) -> np.ndarray:
    schedule, structure = packer.schedule, packer.model.structure
    pools = any(estimator.by_time for estimator in packer.options.estimators)
    if isinstance(structure, Independence | Exchangeable) and not pools:
        return np.ones(len(seen), bool)
    if schedule.clock is None:  # a gap moves the later rows to earlier positions
        return ~(seen[:, 1:] & ~seen[:, :-1] & (np.diff(schedule.cluster) == 0)).any(1)
    shown = schedule.clock.shown
    if shown is not None and shown.dtype.kind in "iuf":
        return np.ones(len(seen), bool)
    return _counts(seen, schedule.visit).min(1) > 0  # labels and dates are read as a set


def harmless(
    packer: Packer, columns: Columns, sample: Sample, scope: Mapping[str, object], seen: Seen
) -> Bool[np.ndarray, " outcomes"]:
    """Whether masking the rows that an outcome lacks gives the fit that leaving them out does."""
    whole, schedule, p = np.asarray(seen.all(1)), packer.schedule, columns.x.shape[2]
    draws_slots = any(e.refits and e.refits.draws_slots for e in packer.options.estimators)
    if whole.all() or (draws_slots and len(packer.buckets) > 1):
        return whole
    if not _formulas_act_by_row(packer, sample, scope):
        return whole
    designs = [design[0] for design in (columns.x, columns.z) if design is not None]
    keeps = np.all([_keeps_rank(design, seen) for design in designs], 0)
    seen = seen[:, schedule.original(np.arange(seen.shape[1]))]
    sizes = _counts(seen, schedule.cluster)
    parameters = len(sample.names.of("all"))
    keeps &= (sizes > 0).sum(1) > min(parameters, len(schedule.labels) - 1)
    keeps &= _pair_counts(packer, seen, sizes) > p * (packer.options.moments == "liang-zeger")
    if isinstance(packer.model.structure, Fixed):
        keeps &= _counts(seen, schedule.visit).all(1)
    return whole | (keeps & _keeps_times(packer, seen))
