"""The design in its orthogonal working basis, padded: shared by replicates, or one for each."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from geejax.data.basis import checked_basis
from geejax.errors import GeeError
from geejax.packing.padding import Padding
from geejax.runtime import copies
from geejax.runtime.runner import shared
from geejax.runtime.threads import cores, worker_pool
from geejax.tensors import linalg
from geejax.tensors.blocks import Values

COLLINEAR = 3e-13  # the squared share of a column's length left after the columns before it


class WorkingDesign(NamedTuple):
    """Each block's `x`, and the fields of `Data` that describe it."""

    x: tuple[Float[Values, "tiles p n #K"], ...]
    basis: Float[Values, "p p"]
    cobasis: Float[Values, "p p"]
    constant: Float[Values, " p"]
    reach: Float[Values, ""]
    invalid: Bool[Values, ""] = False
    singular: Bool[Values, ""] = False


def common(
    padding: Padding,
    x: Float[np.ndarray, "N p"],
    live: Bool[np.ndarray, "#R N"] | None,
    names: Sequence[str],
    labels: Sequence[int] | None,
) -> WorkingDesign:
    """The design that replicates share. `labels` number a table's rows, which must be finite."""
    x, invalid = x.astype(float, copy=False), np.zeros(1, bool)
    if labels is None and not (finite := np.isfinite(x)).all():
        invalid = (~finite.all(1)[None] & (True if live is None else live)).any(1)
        x = np.where(finite, x, 0.0)
    rows = x if live is None else x[live.any(0)]
    design = in_basis(padding, x, *checked_basis(rows, names, "design", labels), rows)
    return design._replace(invalid=invalid)


def in_basis(
    padding: Padding,
    x: Float[np.ndarray, "N p"],
    basis: Float[np.ndarray, "p p"],
    cobasis: Float[np.ndarray, "p p"],
    rows: Float[np.ndarray, "used p"] | None = None,
) -> WorkingDesign:
    """A shared design in a given basis. `rows` are those of x that are in use, if not all are."""
    rows = x if rows is None else rows
    blocks = [
        copies.aligned((len(b.design_rows), x.shape[1], *b.design_rows.shape[1:]))
        for b in padding.blocks
    ]

    def fill(tile: np.ndarray, index: np.ndarray) -> float:
        flat = tile.reshape(len(tile), -1)
        np.matmul(basis.T, x.take(index.ravel(), 0).T, out=flat)
        return np.einsum("pr,pr->r", flat, flat).max()

    tiles = (list(chain(*blocks)), list(chain(*(block.design_rows for block in padding.blocks))))
    if x.size < copies.LARGE or len(tiles[0]) < 2 * cores():
        longest = max(map(fill, *tiles))
    else:
        with worker_pool(cores()) as pool:
            longest = max(pool.map(fill, *tiles))
    constant = np.ones(len(rows)) @ rows @ basis / len(rows)
    return shared(WorkingDesign(tuple(blocks), basis, cobasis, constant, np.sqrt(longest)))


def blank(padding: Padding, p: int) -> WorkingDesign:
    """Stands for designs that are yet to be drawn, where only the shapes count."""
    x = [np.broadcast_to(0.0, (len(b.rows), p, *b.rows.shape[1:])) for b in padding.blocks]
    return shared(WorkingDesign(tuple(x), np.eye(p), np.eye(p), np.zeros(p), 0.0))


def of_replicate(
    padding: Padding, x: Float[Array, "N p"], live: Bool[Array, " N"] | None
) -> WorkingDesign:
    """One replicate's working design, in a kernel."""
    (block,) = padding.blocks
    design = linalg.stored(block.of(x.astype(float).T)[:, 0])
    present = jnp.ones((1, 1), bool) if live is None else block.of(live)[0]
    present = present if block.layout.mask is None else present & block.layout.mask[0]
    design = jnp.where(present[None], design, 0)
    count = jnp.broadcast_to(present, design.shape[1:]).sum().astype(float)
    held, p = jax.lax.stop_gradient(design), len(design)
    gram = linalg.gram(held, held) / count
    squares = jnp.diag(gram)
    length = jnp.sqrt(jnp.where((squares > 0) & (squares < jnp.inf), squares, 1))
    unit = gram / jnp.outer(length, length)
    root = linalg.inverse_root(unit, COLLINEAR * p)
    regular = jnp.isfinite(root).all()
    root, unit = (jnp.where(regular, matrix, jnp.eye(p)) for matrix in (root, unit))
    working = linalg.mix(root / length[None], design)
    return WorkingDesign(
        x=(working[None],),
        basis=root.T / length[:, None],
        cobasis=root @ unit * length[None],
        constant=working.sum((1, 2)) / count,
        reach=jnp.sqrt((working * working).sum(0).max()),
        invalid=~jnp.isfinite(gram).all(),
        singular=~regular,
    )


def with_second_look(
    designs: WorkingDesign,
    padding: Padding,
    x: Float[np.ndarray, "R N p"],
    live: Bool[np.ndarray, "#R N"] | None,
) -> WorkingDesign:
    """Factor on the host the designs that seemed singular: squaring them cost half the digits."""
    doubtful = np.flatnonzero(designs.singular & ~designs.invalid)
    designs = jax.tree.map(np.array, designs) if len(doubtful) else designs
    for r in doubtful:
        rows = None if live is None else live[r % len(live)][None]
        with suppress(GeeError):
            design = common(padding, x[r], rows, [""] * x.shape[2], None)
            for whole, one in zip(jax.tree.leaves(designs), jax.tree.leaves(design), strict=True):
                whole[r] = one[0]
    return designs
