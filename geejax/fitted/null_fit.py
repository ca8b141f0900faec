"""Fits under a null hypothesis, by the same solver on a smaller design."""

from dataclasses import replace
from typing import Any

import numpy as np

from geejax.errors import GeeError
from geejax.fitted.solved import Solved
from geejax.inference.hypotheses import Hypothesis
from geejax.solver.rescue import Solver


@np.errstate(invalid="ignore")  # a replicate with an infinite design already has its status
def under_null(solved: Solved, hypothesis: Hypothesis) -> Solved:
    """The full model, held at the estimates that satisfy the hypothesis."""
    data, p, m = solved.problem.data, solved.p, len(hypothesis.matrix)
    if hypothesis.matrix[:, p:].any():
        raise GeeError("This needs a hypothesis about the mean. For other parameters use wald.")
    rows = hypothesis.matrix[:, :p] @ np.asarray(data.basis)
    length = np.linalg.norm(rows, axis=2, keepdims=True)
    rows, values = rows / length, hypothesis.values[:, None] / length
    fixed = (np.linalg.pinv(rows) @ values)[..., 0]
    free = np.linalg.svd(rows)[2][:, m:]  # orthonormal, so the design stays so
    blocks = []
    for block in data.blocks:
        x = np.asarray(block.x)
        tiles, rows_shape, flat = x.shape[1], x.shape[3:], x.reshape(*x.shape[:3], -1)
        offset: Any = block.offset
        if hypothesis.values.any():  # without one, this is the kernel of a model with fewer terms
            held = (fixed[:, None, None] @ flat).reshape(-1, tiles, *rows_shape)
            offset = held if offset is None else held + np.asarray(offset)
        reduced = (free[:, None] @ flat).reshape(len(x), tiles, p - m, *rows_shape)
        blocks.append(block._replace(x=reduced, offset=offset))
    identity: Any = np.eye(p - m)[None]
    constant = (free @ np.asarray(data.constant)[..., None])[..., 0]
    smaller = data._replace(
        blocks=tuple(blocks), basis=identity, cobasis=identity, constant=constant
    )
    null = Solver(replace(solved.problem, data=smaller)).estimate()
    mean = fixed + (np.asarray(null.theta["mean"])[:, None] @ free)[:, 0]
    return Solved(solved.problem, null._replace(theta=null.theta | {"mean": mean}), solved.times)
