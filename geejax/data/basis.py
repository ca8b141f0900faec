"""The working basis of a design: orthogonal columns of mean square 1."""

from collections.abc import Sequence

import numpy as np

from geejax.errors import GeeError, listing

COLLINEAR = 1e-10  # the share of a column's length left after the columns before it
_ROWS = 2**14


def checked_basis(
    design: np.ndarray, names: Sequence[str], what: str, rows: Sequence[int] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """B and its inverse, where X·B is the working design. X must be finite and of full rank."""
    with np.errstate(all="ignore"):
        gram = design.T @ design
    if not np.isfinite(gram).all():
        row, column = np.argwhere(~(np.abs(design) < 1e140))[0]
        raise GeeError(
            f"The {what}'s column {names[column]!r} is {design[row, column]} in row "
            f"{row if rows is None else rows[row]} (rows count from 0). It must be finite."
        )
    if len(design) < len(names):
        raise GeeError(f"The {what} has {len(names)} columns but only {len(design)} rows.")
    length = np.sqrt(np.diag(gram))
    if not length.all():
        empty = [name for name, size in zip(names, length, strict=True) if not size]
        raise GeeError(
            f"These columns of the {what} are zero in every row, and so collinear: "
            f"{listing(empty)}. Leave them out, or merge the levels that have no rows."
        )
    gram = gram / np.outer(length, length)
    if np.linalg.eigvalsh(gram)[0] > 1e-7:
        upper = np.linalg.cholesky(gram).T
    else:  # the Gram matrix has lost half the digits, so factor the design itself
        parts = [design[i : i + _ROWS] / length for i in range(0, len(design), _ROWS)]
        upper = np.asarray(np.linalg.qr(np.vstack([np.linalg.qr(a, "r") for a in parts]), "r"))
        _refuse_collinear(upper, names, what)
    upper = upper / np.sqrt(len(design))
    return np.linalg.inv(upper) / length[:, None], upper * length


def _refuse_collinear(upper: np.ndarray, names: Sequence[str], what: str) -> None:
    for j in np.flatnonzero(np.abs(np.diag(upper)) < COLLINEAR)[:1].tolist():
        mix = np.abs(np.linalg.solve(upper[:j, :j], upper[:j, j]))
        raise GeeError(
            f"The {what} has collinear columns: {names[j]} is a combination of "
            f"{listing(np.array(names[:j])[mix > 1e-7])}. Leave one of them out."
        )
