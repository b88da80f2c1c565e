"""Pull a polygon tight, so that it comes near the shortest path between its ends."""

import math
from itertools import pairwise

import numpy as np
import scipy.sparse.linalg

from ...checks import Array
from ...linalg.dense import inner
from ..gram import gram_solver
from ..metric import Metric
from ..subspace import Subspace
from .equation import MetricAt

MOST_STEPS = 80

# Gauss's rule in the angle of t = sin^2, which takes out the metric's pole at an end near the boundary.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_ANGLES = (_NODES + 1) * math.pi / 4
_RULE = list(zip(np.sin(_ANGLES) ** 2, _WEIGHTS * np.sin(2 * _ANGLES) * math.pi / 4, strict=True))


def side_lengths(metric_at: MetricAt, corners: Array) -> Array:
    """The length of each side of a polygon; inf for one that is seen to leave the manifold."""

    def speed(K: Array, V: Array) -> float:
        metric = metric_at(K)
        return math.inf if metric is None else math.sqrt(inner(V, metric.lower(V)))

    return np.array([sum(w * speed(a + t * (b - a), b - a) for t, w in _RULE) for a, b in pairwise(corners)])


def subdivided(metric_at: MetricAt, corners: Array, sides: int) -> Array:
    """The same polygon with its longest sides halved until it has this many."""
    points, lengths = list(corners), list(side_lengths(metric_at, corners))
    while len(lengths) < sides:
        k = int(np.argmax(lengths))
        points.insert(k + 1, (points[k] + points[k + 1]) / 2)
        lengths[k : k + 1] = side_lengths(metric_at, np.array(points[k : k + 3]))
    return np.array(points)


def relaxed(metric_at: MetricAt, space: Subspace, corners: Array) -> Array:
    """Descend on the polygon's energy: the sum over its sides of their squared lengths at both ends."""
    metrics, energy = _energy(metric_at, corners)
    for _ in range(MOST_STEPS if metrics else 0):
        move, slope = _direction(space, corners, metrics)
        if -slope <= 1e-4 * energy:
            break
        for t in 0.5 ** np.arange(12):
            trial, lower = _energy(metric_at, moved := corners + t * move)
            if lower <= energy + 0.2 * t * slope:
                corners, metrics, energy = moved, trial, lower
                break
        else:
            break
    return corners


def _energy(metric_at: MetricAt, corners: Array) -> tuple[list[Metric], float]:
    metrics = [metric for K in corners if (metric := metric_at(K)) is not None]
    if len(metrics) < len(corners):
        return [], math.inf
    sides = zip(np.diff(corners, axis=0), pairwise(metrics), strict=True)
    return metrics, sum(inner(V, a.lower(V) + b.lower(V)) for V, (a, b) in sides)


def _direction(space: Subspace, corners: Array, metrics: list[Metric]) -> tuple[Array, float]:
    """The Gauss-Newton move of the corners, and the energy's slope along it.

    The unknowns are the sides. Each has its own small system, and one multiplier keeps their sum.
    """
    sides = np.diff(corners, axis=0)
    pulls = [
        m.product_gradient(U, U) + m.product_gradient(V, V)
        for m, (U, V) in zip(metrics[1:], pairwise(sides), strict=False)
    ]
    later = np.cumsum([0 * sides[0], *pulls[::-1]], axis=0)[::-1]
    gradients, solvers = [], []
    for V, (a, b), pull in zip(sides, pairwise(metrics), later, strict=True):
        gradients.append(space.coordinates(2 * (a.lower(V) + b.lower(V)) + pull))
        solvers.append(
            gram_solver(space, 2 * (a.W + b.W), None if a.Theta is None else (a.Theta + b.Theta) / 2)
        )
    shape = (space.dimension,) * 2
    total = scipy.sparse.linalg.LinearOperator(
        shape, lambda g: sum(solve(g) for solve in solvers), dtype=float
    )
    middle = metrics[len(metrics) // 2]
    rough = scipy.sparse.linalg.LinearOperator(
        shape, lambda x: space.coordinates(middle.lower(space.matrix(x))), dtype=float
    )
    drift = sum(solve(g) for solve, g in zip(solvers, gradients, strict=True))
    multiplier = scipy.sparse.linalg.cg(total, drift, rtol=1e-10, M=rough)[0]
    changes = np.array([solve(multiplier - g) for solve, g in zip(solvers, gradients, strict=True)])
    moves = [space.matrix(x) for x in np.cumsum(changes[:-1], axis=0)]
    return np.array([0 * sides[0], *moves, 0 * sides[0]]), inner(changes, np.array(gradients) - multiplier)
