"""The shortest vector in a convex hull."""

import numpy as np
import scipy.optimize

from ..checks import Array


def shortest_combination(vectors: Array) -> Array:
    """The weights, non-negative and of sum 1, that minimize ``|weights @ vectors|``.

    For unit rows G of lengths d, the non-negative least-squares solution of ``G'u = 0``,
    ``(1 / d)'u = const`` is that minimizer up to scale, and an active-set method finds it exactly.
    """
    lengths = np.linalg.norm(vectors, axis=1)
    shortest = np.eye(len(vectors))[lengths.argmin()]
    if len(vectors) == 1 or lengths.min() == 0:
        return shortest
    matrix = np.vstack([vectors.T / lengths, lengths.min() / lengths])
    try:
        solution = (
            scipy.optimize.nnls(matrix, np.eye(len(matrix))[-1], maxiter=50 * len(vectors))[0] / lengths
        )
    except RuntimeError:  # the active set cycles at rounding level
        return shortest
    return solution / solution.sum() if solution.any() else shortest
