"""What each link is worth, by the cost's quadratic model. A link is the entries with one label."""

import numpy as np

from ...checks import Array
from ...costs.quadratic.trace import Quadratic
from ...linalg.dense import cholesky_solver


def losses(cost: Quadratic, K: Array, labels: Array, kept: Array) -> Array:
    """The model's rise when a link goes: the geometric mean of that with its rows adapting, and without.

    The first alone rates all of several correlated links as worthless, and then keeps an arbitrary one.
    """
    left, W = cost.model
    total = np.zeros(len(kept))
    for gains, row, weight in zip(K, labels, left.diagonal(), strict=True):
        J = np.flatnonzero(kept[row])
        if not len(J):
            continue
        seen = W[np.ix_(J, J)]
        own = row[J]
        inverse = cholesky_solver(seen)(np.eye(len(J)))
        if len(np.unique(own)) == len(J):
            total[own] += weight * gains[J] ** 2 * np.sqrt(seen.diagonal() / inverse.diagonal())
            continue
        for label in np.unique(own):
            k = gains[J][own == label]
            block = np.ix_(own == label, own == label)
            total[label] += weight * np.sqrt(
                abs(k @ seen[block] @ k * (k @ cholesky_solver(inverse[block])(k)))
            )
    return total


def promises(cost: Quadratic, labels: Array, kept: Array) -> Array:
    """The model's fall when an absent link comes back and its rows adapt, summed over its entries."""
    left, W = cost.model
    total = np.zeros(len(kept))
    for slopes, row, weight in zip(cost.gradient, labels, left.diagonal(), strict=True):
        J = kept[row]
        explained = (W[J] * cholesky_solver(W[np.ix_(J, J)])(W[J])).sum(axis=0) if J.any() else 0.0
        np.add.at(
            total,
            row,
            slopes**2 / (weight * np.maximum(W.diagonal() - explained, 1e-10 * W.diagonal()) + 1e-300),
        )
    return total
