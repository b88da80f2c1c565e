"""Extreme eigenvalues of a symmetric operator that is known only by its products."""

import math
from collections.abc import Callable

import numpy as np

from ...checks import Array


def lanczos(
    apply: Callable[[Array], Array],
    start: Array,
    steps: int,
    *,
    solve: Callable[[Array], Array] | None = None,
    largest: bool = False,
    tolerance: float = 0.0,
) -> tuple[float, Array, float]:
    """The least (or largest) Ritz value of ``H v = lambda M v``, its vector, and the largest ``|lambda|``.

    `apply` multiplies by H and `solve` by the inverse of M, which is I by default. The vector has
    ``v'Mv = 1``. The iteration ends early once the residual is below `tolerance` times the value.
    SciPy's `eigsh` cannot be held to a number of products, nor give its answer so far.
    """
    steps = min(steps, len(start))
    vectors, duals = np.zeros((2, steps, len(start)))  # duals[k] = M vectors[k]
    T = np.zeros((steps, steps))
    dual = start
    pick = -1 if largest else 0
    vector = dual if solve is None else solve(dual)
    length = math.sqrt(abs(vector @ dual))
    for k in range(steps):
        vectors[k], duals[k] = vector / length, dual / length
        dual = apply(vectors[k])
        for _ in range(2):  # once more, for the orthogonality that rounding loses
            overlaps = vectors[: k + 1] @ dual
            dual = dual - overlaps @ duals[: k + 1]
            T[k, : k + 1] += overlaps
        vector = dual if solve is None else solve(dual)
        length = math.sqrt(max(float(vector @ dual), 0.0))
        values, ritz = np.linalg.eigh(T[: k + 1, : k + 1])
        settled = k > 0 and length * abs(ritz[k, pick]) <= tolerance * abs(values[pick])
        if settled or length <= 1e-12 * abs(values).max():
            break
    return float(values[pick]), ritz[:, pick] @ vectors[: k + 1], float(abs(values).max())
